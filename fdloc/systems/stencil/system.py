"""The operators of a lattice as a `System`."""

import itertools
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc.linalg.pencil import Preconditioner
from fdloc.model.fields import GridFields, Patch
from fdloc.model.lattice import Lattice
from fdloc.model.windows import cut
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address
from fdloc.runtime.parallel import total
from fdloc.systems.stencil.cycle import StencilCycle
from fdloc.systems.stencil.element import element
from fdloc.systems.stencil.grid import Grid, Operator, Transfer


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
        each = 150 + 30 * 2**self.dim * (lattice.potential.lower is not lattice.potential.typical)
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
        self.floor = float(cut(lattice.potential.lower, lattice.window).min())
        self.lumped_mass = np.array(math.prod(self.grid.sides))
        self._laplacian = sum(side**-2 for side in self.grid.sides)

    @cached_property
    def _operator(self) -> Operator:
        return Operator(self.grid, self.dtype)

    def coordinates(self) -> Array:
        box, window = self.lattice.box, self.lattice.window
        axes = [
            box.origin[a] + window[a].start * box.spacing[a] + self.layout.numbers(a) * side
            for a, side in enumerate(self.grid.sides)
        ]
        return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), -1).reshape(self.size, -1)

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        operator = self._operator
        ax, mx = out or (operator.zeros(len(x)), operator.zeros(len(x)))
        if len(x):
            self.layout.fill(x)
            operator.kernels.apply(operator.handle, len(x), address(x), address(ax), address(mx))
            self.layout.unfill(x)
        return self._closed(ax), self._closed(mx)

    def residuals(self, x: Block, values: Array, out: Block) -> None:
        operator, shifts = self._operator, np.array(values, x.dtype)
        self.layout.fill(x)
        operator.kernels.shifted(operator.handle, len(x), address(x), address(shifts), address(out))
        self.layout.unfill(x)
        self._closed(out)

    def interaction(self, state: Array, x: Block) -> Block:
        operator, layout = self._operator, self.layout
        both = np.vstack([state, x])
        layout.fill(both)
        result = operator.zeros(len(x))
        operator.kernels.interaction(
            operator.handle, len(x), address(both), address(both[1:]), address(result)
        )
        layout.clear(result)
        return self._closed(result)

    def local_cycle(self, shift: float = 0.0, density: Array | None = None) -> StencilCycle:
        return StencilCycle(self._with(density), shift, local=True)

    def preconditioner(
        self, shift: float, density: Array | None = None, spare: Preconditioner | None = None
    ) -> StencilCycle:
        if not isinstance(spare, StencilCycle):
            return StencilCycle(self._with(density), shift, local=False)
        spare.load(self._with(density), shift)
        return spare

    def coarser(self) -> "StencilSystem | None":
        lattice = self.lattice
        if lattice.refinements == 0 or min(lattice.shape) < 2:
            return None
        coarser = replace(lattice, refinements=lattice.refinements - 1)
        return StencilSystem(coarser, self.comm, self.dtype, self.grid.coarser())

    def single(self) -> "StencilSystem | None":
        """None also where the units or the potential would exhaust its range or its digits."""
        sides = self.grid.sides
        if self.dtype is np.float32 or not 1e-9 < min(sides) <= max(sides) < 1e6:
            return None
        highest = self.grid.values.max()
        if (couplings := self.grid.couplings) is not None:
            highest += max(self.comm.allgather(couplings.max())) * 1.5**self.dim
        if abs(self.floor) > self._laplacian or highest > 30 * self._laplacian:
            return None
        return StencilSystem(self.lattice, self.comm, np.float32, self.grid)

    def rounding(self, values: Array) -> Array:
        """The residual norms that rounding leaves in eigenvectors, within a factor of about 1.5."""
        return np.finfo(self.dtype).eps * (self._laplacian + np.abs(values))

    def prolong(self, coarser: "StencilSystem", x: Block) -> Block:
        result = self._operator.zeros(len(x))
        Transfer(self.grid, coarser.grid, self.dtype).prolong(x.copy(), result)
        self.layout.unfill(result)
        return result

    def rows(self) -> tuple[Any, Any]:
        import scipy.sparse

        layout, cells = self.layout, self.grid.values
        for axis in range(self.dim):
            cells = cells.take(self.grid.cell_numbers(axis), axis, mode="wrap")
        stiffness, mass = element(self.grid.sides)
        inside = layout.interior[1:]
        own, couplings = self.free.reshape(layout.shape)[inside].ravel(), self.grid.couplings
        count = int(np.count_nonzero(own))
        numbers = np.zeros(layout.shape)  # from 1, which leaves 0 for the boundary
        first = self.comm.scan(count) - count + 1
        numbers.flat[self.free] = np.arange(first, first + count)
        layout.fill(numbers)
        columns, a, m = [], [], []
        for offset in itertools.product((-1, 0, 1), repeat=cells.ndim):
            shifted = (slice(1 + o, n - 1 + o) for o, n in zip(offset, layout.shape, strict=True))
            columns.append(numbers[tuple(shifted)].astype(np.int64).ravel()[own] - 1)
            before, after = slice(None, -1), slice(1, None)
            sides = [{-1: [before], 0: [before, after], 1: [after]}[o] for o in offset]
            shared = [cells[side] for side in itertools.product(*sides)]
            entry = tuple(map(abs, offset))
            entries = len(shared) * stiffness[entry] + mass[entry] * np.sum(shared, 0)
            if couplings is not None:
                axes = zip(offset, layout.shape, strict=True)
                between = tuple(slice(2 + o, 2 * n - 3 + o, 2) for o, n in axes)
                entries += self.grid.weight * couplings[between]
            a.append(entries.ravel()[own])
            m.append(np.full(count, len(shared) * mass[entry]))
        inner = np.array(columns) >= 0
        where = np.nonzero(inner)[1], np.array(columns)[inner]
        shape = count, self.unknowns
        return (
            scipy.sparse.csr_array((np.array(a)[inner], where), shape),
            scipy.sparse.csr_array((np.array(m)[inner], where), shape),
        )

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
        return self.lattice.fields((self.patch(x),), np.eye(len(x)))

    def vectors(self, fields: GridFields, least: float = 0.0) -> Block:
        """Functions cut to the lattice, less those whose norm on this rank is below `least`."""
        offsets = (cells.start << self.lattice.refinements for cells in self.lattice.window)
        owned = zip(self.layout.owned, offsets, strict=True)
        nodes = tuple(range(own.start + offset, own.stop + offset) for own, offset in owned)
        cuts = (fields.on(k, nodes) for k in range(len(fields)))
        kept = [part for part in cuts if np.linalg.norm(part) * self.lumped_mass**0.5 >= least]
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
        """The grid with a function's mean on each ε-cell added to the potential."""
        if density is None:
            return self.grid
        return replace(self.grid, values=self.grid.values + self._cell_means(density))

    def _cell_means(self, nodal: Array) -> Array:
        """The mean of a function on each ε-cell of the lattice, on every rank."""
        means = self.layout.view(nodal.copy())
        self.layout.fill(means)
        means, refinements = means[0], self.lattice.refinements
        cells = []
        for axis in range(means.ndim):
            # Slabs and periodic axes begin with a cell that belongs to the far side.
            start = self.layout.owned[axis].start - 1
            skip = int(start != 0)
            line = means.swapaxes(0, axis)[skip:]
            line = (line[:-1] + line[1:]).reshape(-1, 2**refinements, *line.shape[1:]).mean(1) / 2
            means = line.swapaxes(0, axis)
            first = (start + skip) >> refinements
            cells.append(slice(first, first + len(line)))
        result = np.zeros(self.lattice.shape)
        result[tuple(cells)] = means
        return total(self.comm, result)
