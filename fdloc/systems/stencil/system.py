"""The operators of a lattice as a `System`."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc.linalg.pencil import Preconditioner
from fdloc.model.element import Element, positions
from fdloc.model.fields import GridFields, Patch, units
from fdloc.model.lattice import Lattice
from fdloc.model.windows import cut
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import total
from fdloc.systems.stencil.cellwise import CellOperator, CellTransfer
from fdloc.systems.stencil.cycle import StencilCycle
from fdloc.systems.stencil.grid import Grid, Part
from fdloc.systems.stencil.linear import Operator, Transfer


class StencilSystem:
    """A and M on a lattice, applied without matrices and shared among ranks in slabs.

    A lattice too thin to give each rank two layers of ε-cells is held whole by every rank.
    """

    def __init__(
        self,
        lattice: Lattice,
        comm: MPI.Comm = MPI.COMM_SELF,
        dtype: type = np.float64,
        grid: Grid | None = None,
    ) -> None:
        self.lattice, self.dim, self.dtype = lattice, lattice.box.dim, dtype
        self.comm = lattice.sharing(comm)
        self.unknowns = lattice.unknowns
        element, self.couplings = lattice.element, lattice.element.couplings
        formula = (2 if element.degree == 1 else element.points / element.degree) ** self.dim
        medium = lattice.medium
        each = 150 + 30 * formula * sum(each.has_formula for each in medium.coefficients)
        memory.require(
            each * self.unknowns / self.comm.size, f"a grid of {self.unknowns:,} unknowns"
        )
        self.grid = grid or Grid.of(lattice, self.comm)
        self.layout = self.grid.layout
        self.size = self.layout.size
        self.free = np.ones(self.size, bool)
        self.layout.clear(self.free)
        if self.grid.open is not None:
            self.free &= self.grid.open
            self.unknowns = self.comm.allreduce(int(np.count_nonzero(self.free)))
        self.floor = float(cut(medium.lower, lattice.window).min())
        self.lumped_mass = np.array(lattice.node_mass)
        if medium.weight.constant is None or self.grid.open_ended:
            weights = self.grid.around_nodes(self.grid.own_means(self.grid.weight))
            weights = np.where(weights > 0, weights / medium.weight.range.usual, 1)
            self.lumped_mass = (lattice.node_mass * weights).astype(dtype)
        curvature = element.degree**2.5 * sum(side**-2 for side in self.grid.sides)
        self._laplacian = curvature * math.sqrt(medium.kinetic.usual * medium.kinetic.most)

    @cached_property
    def _operator(self) -> Operator | CellOperator:
        return (Operator if self.grid.degree == 1 else CellOperator)(self.grid, self.dtype)

    @property
    def _diffusion(self) -> float:
        return self.lattice.medium.diffusion.range.usual

    def coordinates(self) -> Array:
        box, window, degree = self.lattice.box, self.lattice.window, self.grid.degree
        axes = [
            box.origin[a]
            + window[a].start * box.spacing[a]
            + positions(degree, self.layout.numbers(a)) * side
            for a, side in enumerate(self.grid.sides)
        ]
        return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), -1).reshape(self.size, -1)

    def integrals(self) -> Array:
        return self.free * self.apply(np.ones((1, self.size), self.dtype))[1][0]

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        operator = self._operator
        ax, mx = out or (operator.zeros(len(x)), operator.zeros(len(x)))
        if len(x):
            operator.apply(x, ax, mx)
        return self._closed(ax), self._closed(mx)

    def residuals(self, x: Block, values: Array, out: Block) -> None:
        self._operator.shifted(x, np.array(values, x.dtype), out)
        self._closed(out)

    def interaction(self, state: Array, x: Block) -> Block:
        both = [
            np.array(each, order="C", copy=self.layout.fills or None) for each in (state[None], x)
        ]
        for each in both if self.layout.fills else ():
            self.layout.fill(each)
        return self._closed(self._operator.interaction(*both))

    def local_cycle(self, shift: float = 0.0, density: Array | None = None) -> StencilCycle:
        return StencilCycle(self._with(density), shift, self._diffusion, local=True)

    def preconditioner(
        self, shift: float, density: Array | None = None, spare: Preconditioner | None = None
    ) -> StencilCycle:
        if not isinstance(spare, StencilCycle):
            return StencilCycle(self._with(density), shift, self._diffusion, local=False)
        spare.load(self._with(density), shift)
        return spare

    def coarser(self) -> "StencilSystem | None":
        if not self.grid.coarsens or min(self.lattice.shape) < 2:
            return None
        grid = self.grid.coarser()
        element = Element(self.dim, grid.degree)
        coarser = replace(self.lattice, refinements=grid.refinements, element=element)
        return StencilSystem(coarser, self.comm, self.dtype, grid)

    def single(self) -> "StencilSystem | None":
        """None also where the units or the potential would exhaust its range or its digits."""
        sides = self.grid.sides
        if self.dtype is np.float32 or not 1e-9 < min(sides) <= max(sides) < 1e6:
            return None
        a, rho = (each.range for each in self.lattice.medium.coefficients[1:])
        if any(
            not 1e-4 < each.least <= each.most < min(100 * each.least, 1e4) for each in (a, rho)
        ):
            return None
        highest = self.grid.potential.values.max()
        if (couplings := self.grid.potential.couplings(self.layout, 1.5**self.dim)) is not None:
            highest += max(self.comm.allgather(couplings.max()))
        if abs(self.floor) > self._laplacian or highest > 30 * self._laplacian * rho.usual:
            return None
        return StencilSystem(self.lattice, self.comm, np.float32, self.grid)

    def rounding(self, values: Array) -> Array:
        """The residual norms that rounding leaves in eigenvectors, within a factor of about 1.5."""
        return np.finfo(self.dtype).eps * (self._laplacian + np.abs(values))

    def prolong(self, coarser: "StencilSystem", x: Block) -> Block:
        result = self._operator.zeros(len(x))
        kind = Transfer if self.grid.degree == 1 else CellTransfer
        kind(self.grid, coarser.grid, self.dtype).prolong(x.copy(), result)
        self.layout.unfill(result)
        return result

    def rows(self) -> tuple[Any, Any]:
        import scipy.sparse

        count = int(np.count_nonzero(self.free))
        numbers = np.zeros(self.layout.shape, np.int32 if self.unknowns < 2**31 else np.int64)
        first = self.comm.scan(count) - count
        numbers.flat[self.free] = np.arange(first, first + count) + 1  # 0 is left for the boundary
        self.layout.fill(numbers)
        entries = np.broadcast_arrays(*self._operator.entries(numbers - 1))
        inner = (entries[0] >= 0) & (entries[1] >= 0)
        rows, columns, a, m = (each[inner] for each in entries)
        if self.comm.size > 1 and self.grid.degree > 1:
            # The last layer of cells reaches into the next rank's rows.
            own = (rows >= first) & (rows < first + count)
            steps = ((self.comm.rank + step) % self.comm.size for step in (1, -1))
            parts = rows, columns, a, m
            came = self.comm.sendrecv(
                [each[~own] for each in parts], next(steps), source=next(steps)
            )
            rows, columns, a, m = map(np.append, (each[own] for each in parts), came)
        where, shape = (rows - first, columns), (count, self.unknowns)
        return scipy.sparse.csr_array((a, where), shape), scipy.sparse.csr_array((m, where), shape)

    def patch(self, x: Block) -> Patch:
        """The functions with these coefficients, whole on every rank."""
        values = self.layout.view(x)[self.layout.interior]
        if self.comm.size > 1:
            plane = math.prod(values.shape[2:])
            counts = np.array(self.comm.allgather(values.shape[1] * plane))
            whole = np.zeros((len(x), counts.sum() // plane, *values.shape[2:]), float)
            whole[:, counts[: self.comm.rank].sum() // plane :][:, : values.shape[1]] = values
            for target in whole:
                self.comm.Allgatherv(MPI.IN_PLACE, (target, counts))
            values = whole
        return Patch(self.lattice.first_node, np.ascontiguousarray(values))

    def fields(self, x: Block) -> GridFields:
        return self.lattice.fields((self.patch(x),), units(range(len(x))))

    def vectors(self, fields: GridFields, least: float = 0.0) -> Block:
        """Functions cut to the lattice, less those whose norm on this rank is below `least`."""
        offsets = (cells.start * self.lattice.per_cell for cells in self.lattice.window)
        owned = zip(self.layout.owned, offsets, strict=True)
        nodes = tuple(range(own.start + offset, own.stop + offset) for own, offset in owned)
        mass = self.lumped_mass
        mass = self.layout.view(mass)[self.layout.interior][0] if mass.ndim else mass
        cuts = (fields.on(k, nodes) for k in range(len(fields)))
        kept = [part for part in cuts if not least or np.vdot(part * mass, part) >= least**2]
        result = np.zeros((len(kept), self.size))
        for target, part in zip(self.layout.view(result)[self.layout.interior], kept, strict=True):
            target[...] = part
        return self._closed(result)

    def _closed(self, x: Block) -> Block:
        """x, set to zero on the hard walls."""
        if self.grid.open is not None:
            x *= self.grid.open
        return x

    def _with(self, density: Array | None) -> Grid:
        """The grid with a function's mean on each ε-cell added to V/ρ."""
        if density is None:
            return self.grid
        weight = self.lattice.medium.weight
        added = self.cell_means(density) * (
            weight.constant or cut(weight.typical, self.lattice.window)
        )
        return replace(self.grid, potential=self.grid.potential + Part(added))

    def cell_means(self, nodal: Array) -> Array:
        """The mean of a function on each ε-cell of the lattice, on every rank."""
        means = self.layout.view(nodal.copy())
        self.layout.fill(means)
        means, per_cell = means[0], self.lattice.per_cell
        cells = []
        for axis in range(means.ndim):
            # Slabs and periodic axes begin with a cell that belongs to the far side.
            start = self.layout.owned[axis].start - 1
            skip = int(start != 0)
            line = means.swapaxes(0, axis)[skip : -1 if self.grid.ends[axis][1] else None]
            line = (line[:-1] + line[1:]).reshape(-1, per_cell, *line.shape[1:]).mean(1) / 2
            means = line.swapaxes(0, axis)
            first = (start + skip) // per_cell
            cells.append(slice(first, first + len(line)))
        result = np.zeros(self.lattice.shape)
        result[tuple(cells)] = means
        return total(self.comm, result)
