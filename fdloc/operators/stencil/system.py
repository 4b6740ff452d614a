"""The matrix-free operators on a subdomain of a box, as the `System` that solvers see."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc.fem.element import Element, positions
from fdloc.fields.grid import GridFields, Patch, units
from fdloc.geometry.windows import cut
from fdloc.linalg.pencil import Preconditioner
from fdloc.operators.local_inverse import CycleInverse
from fdloc.operators.point_rule import PointRule
from fdloc.operators.stencil.assembly import matrix_rows
from fdloc.operators.stencil.band import with_band
from fdloc.operators.stencil.cellwise import CellOperator, CellTransfer
from fdloc.operators.stencil.cycle import StencilCycle
from fdloc.operators.stencil.gauss_points import GaussPoints
from fdloc.operators.stencil.grid import Grid, GridCoefficient
from fdloc.operators.stencil.line import negative_pivots
from fdloc.operators.stencil.linear import Operator, Transfer
from fdloc.operators.stencil.places import node_places
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.operators.system import Modified, Places
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import total


def _bytes_per_unknown(subdomain: BoxSubdomain) -> float:
    """Estimate the memory that a system needs for each unknown, with its formulas."""
    element = subdomain.element
    medium = subdomain.medium
    # Along each axis a formula keeps two couplings for a Q1 node, or else its Gauss points.
    per_axis = 2 if element.degree == 1 else element.points / element.degree
    coefficients = (medium.potential, medium.diffusion, medium.weight)
    formulas = [each for each in coefficients if each.has_formula]
    return 150 + 30 * per_axis**element.dim * len(formulas)


class StencilSystem:
    """A and M on a subdomain, applied without matrices and shared among ranks in slabs.

    A subdomain too thin to give each rank two layers of ε-cells is held whole by every rank. A
    vector has an entry for each node of the `layout`, and is zero on padding and hard walls.
    The `System` protocol describes the methods that have no docstring here.
    """

    def __init__(
        self,
        subdomain: BoxSubdomain,
        comm: MPI.Comm = MPI.COMM_SELF,
        dtype: type = np.float64,
        grid: Grid | None = None,
    ) -> None:
        medium = subdomain.medium
        self.subdomain = subdomain
        self.dim = subdomain.box.dim
        self.dtype = dtype
        self.comm = subdomain.sharing(comm)
        self.unknowns = subdomain.unknowns
        self.couplings = subdomain.element.couplings
        needed = _bytes_per_unknown(subdomain) * self.unknowns / self.comm.size
        memory.require(needed, f"a grid of {self.unknowns:,} unknowns")

        self.grid = grid or Grid.of(subdomain, self.comm)
        self.layout = self.grid.layout
        self.size = self.layout.size
        self.free = np.ones(self.size, bool)
        self.layout.clear(self.free)
        if self.grid.off_walls is not None:
            self.free &= self.grid.off_walls
            self.unknowns = self.comm.allreduce(int(np.count_nonzero(self.free)))

        self.floor = float(cut(medium.lower, subdomain.window).min())
        self.lumped_mass = np.array(subdomain.node_mass)
        if medium.weight.constant is None or self.grid.has_neumann_wall:
            weights = self.grid.around_nodes(self.grid.own_means(self.grid.weight))
            # The padding gets a positive mass too, so that solvers may divide by the whole array.
            relative = np.where(weights > 0, weights / medium.weight.range.usual, 1)
            self.lumped_mass = (subdomain.node_mass * relative).astype(dtype)

        # The order of the highest kinetic energy on the grid, which sets the rounding error of Ax.
        curvature = subdomain.element.degree**2.5 * sum(side**-2 for side in self.grid.sides)
        curvature *= medium.stretch
        self._kinetic_scale = curvature * math.sqrt(medium.kinetic.usual * medium.kinetic.most)

    @cached_property
    def _operator(self) -> Operator | CellOperator:
        if self.grid.degree == 1:
            return Operator(self.grid, self.dtype)
        return CellOperator(self.grid, self.dtype)

    @property
    def _usual_diffusion(self) -> float:
        return self.subdomain.medium.stretched_diffusion.usual

    def coordinates(self) -> Array:
        box = self.subdomain.box
        axes = []
        for axis, side in enumerate(self.subdomain.fine.spacing):
            corner = box.origin[axis] + self.subdomain.window[axis].start * box.spacing[axis]
            axes.append(corner + positions(self.grid.degree, self.layout.numbers(axis)) * side)
        return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), -1).reshape(self.size, -1)

    def integrals(self) -> Array:
        # The ones in the padding stand for the basis functions on Dirichlet walls.
        _, row_sums = self.apply(np.ones((1, self.size), self.dtype))
        return np.where(self.free, row_sums[0], 0)

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        operator = self._operator
        ax, mx = out or (operator.zeros(len(x)), operator.zeros(len(x)))
        if len(x):
            operator.apply(x, ax, mx)
        return self._zero_on_walls(ax), self._zero_on_walls(mx)

    def residuals(self, x: Block, values: Array, out: Block) -> None:
        self._operator.shifted(x, np.array(values, x.dtype), out)
        self._zero_on_walls(out)

    def interaction(self, state: Array, x: Block) -> Block:
        if self.layout.fills:
            states = np.array(state[None], order="C")
            x = np.array(x, order="C")
            self.layout.fill(states)
            self.layout.fill(x)
        else:
            states = np.ascontiguousarray(state[None])
            x = np.ascontiguousarray(x)
        return self._zero_on_walls(self._operator.interaction(states, x))

    def local_inverse(self, shift: float) -> CycleInverse:
        def linearized(delta: float, state: Array | None) -> tuple[Modified, StencilCycle]:
            density = None if state is None else delta * state**2
            return Modified(self, shift, delta, state), self.local_cycle(shift, density)

        return CycleInverse(linearized)

    def local_cycle(self, shift: float = 0.0, density: Array | None = None) -> StencilCycle:
        """The paper's V-cycle, which keeps supports local. Arguments as for `preconditioner`."""
        grid = self._grid_with(density)
        return StencilCycle(grid, shift, self._usual_diffusion, local=True)

    def preconditioner(
        self, shift: float, density: Array | None = None, spare: Preconditioner | None = None
    ) -> StencilCycle:
        grid = self._grid_with(density)
        if not isinstance(spare, StencilCycle):
            return StencilCycle(grid, shift, self._usual_diffusion, local=False)
        spare.load(grid, shift)
        return spare

    def coarser(self) -> "StencilSystem | None":
        if not self.grid.coarsens or min(self.subdomain.shape) < 2:
            return None
        grid = self.grid.coarser()
        element = Element(self.dim, grid.degree)
        coarser = replace(self.subdomain, refinements=grid.refinements, element=element)
        return StencilSystem(coarser, self.comm, self.dtype, grid)

    def single(self) -> "StencilSystem | None":
        """The system in single precision, or None if its range or its digits would not suffice."""
        if self.dtype is np.float32:
            return None
        # These limits are absolute because the range of the number format is. They only decide
        # whether a solver may take its first steps in single precision.
        sides = self.grid.sides
        if not 1e-9 < min(sides) <= max(sides) < 1e6:
            return None
        diffusion = self.subdomain.medium.stretched_diffusion
        weight = self.subdomain.medium.weight.range
        for values in (diffusion, weight):
            if not 1e-4 < values.least <= values.most < min(100 * values.least, 1e4):
                return None
        # A potential far above the kinetic energy would take all the digits.
        highest = self.grid.potential.values.max()
        # The largest coupling is a node's own, which is (2/3)ᵈ times the formula's value.
        formula = self.grid.potential.couplings(self.layout, scale=1.5**self.dim)
        if formula is not None:
            highest += max(self.comm.allgather(formula.max()))
        kinetic = self._kinetic_scale
        if abs(self.floor) > kinetic or highest > 30 * kinetic * weight.usual:
            return None
        return StencilSystem(self.subdomain, self.comm, np.float32, self.grid)

    def rounding(self, values: Array) -> Array:
        """The residual norms that rounding leaves in eigenvectors, within a factor of about 1.5."""
        return np.finfo(self.dtype).eps * (self._kinetic_scale + np.abs(values))

    def prolong(self, coarser: "StencilSystem", x: Block) -> Block:
        result = self._operator.zeros(len(x))
        transfer = Transfer if self.grid.degree == 1 else CellTransfer
        transfer(self.grid, coarser.grid, self.dtype).prolong(x.copy(), result)
        self.layout.unfill(result)
        return result

    def band_preconditioner(
        self, cycle: Preconditioner, lowest: Array, gap: float
    ) -> Preconditioner | None:
        if self.grid.degree > 1:
            return None
        squares = self.cell_means(lowest * lowest)
        return with_band(self.grid, cycle, self.subdomain, lowest, squares, gap)

    def mass_solver(self, softness: float) -> Preconditioner:
        from fdloc.operators.stencil.mass import mass_solver  # which imports SciPy

        return mass_solver(self, self.grid, softness)

    def places(self, u: Block, delta: float) -> Places:
        return node_places(self, self.grid, self.subdomain, u, delta)

    def point_rule(self) -> PointRule:
        return GaussPoints(self.grid, self.subdomain, self.free)

    def rows(self) -> tuple[Any, Any]:
        return matrix_rows(self.grid, self.free, self.unknowns)

    def negative_pivots(self, shift: float, allowance: float) -> int | None:
        """The count of the protocol `Recurrent`, which only a line has."""
        if self.dim > 1:
            return None
        return negative_pivots(self.subdomain, shift, allowance, self.comm)

    def patch(self, x: Block) -> Patch:
        """The nodal values of a block's functions, whole on every rank. Collective."""
        values = self.layout.view(x)[self.layout.interior]
        if self.comm.size > 1:
            own_layers = values.shape[1]
            layers = np.array(self.comm.allgather(own_layers))
            first = layers[: self.comm.rank].sum()
            whole = np.zeros((len(x), layers.sum(), *values.shape[2:]), float)
            whole[:, first : first + own_layers] = values
            counts = layers * math.prod(values.shape[2:])
            for function in whole:
                self.comm.Allgatherv(MPI.IN_PLACE, (function, counts))
            values = whole
        return Patch(self.subdomain.first_node, np.ascontiguousarray(values))

    def fields(self, x: Block) -> GridFields:
        return self.subdomain.fields((self.patch(x),), units(range(len(x))))

    def vectors(self, fields: GridFields, least: float = 0.0) -> Block:
        """Cut functions to the subdomain. Drop those whose norm on this rank is below `least`."""
        layout = self.layout
        offsets = (cells.start * self.subdomain.per_cell for cells in self.subdomain.window)
        axes = zip(layout.owned, offsets, strict=True)
        nodes = tuple(range(owned.start + offset, owned.stop + offset) for owned, offset in axes)
        mass = self.lumped_mass
        if mass.ndim:
            mass = layout.view(mass)[layout.interior][0]
        parts = (fields.on(number, nodes) for number in range(len(fields)))
        kept = [part for part in parts if not least or np.vdot(part * mass, part) >= least**2]
        result = np.zeros((len(kept), self.size))
        for target, part in zip(layout.view(result)[layout.interior], kept, strict=True):
            target[...] = part
        return self._zero_on_walls(result)

    def cell_means(self, nodal: Array) -> Array:
        """Average a function over each ε-cell of the subdomain, on every rank. Collective.

        The trapezoidal rule treats the nodes as equally spaced, so for degrees above 1 the means
        are only estimates.
        """
        filled = self.layout.view(nodal.copy())
        self.layout.fill(filled)
        means = filled[0]
        per_cell = self.subdomain.per_cell
        own_cells = []
        for axis in range(means.ndim):
            nodes = means.swapaxes(0, axis)
            first_node = self.layout.owned[axis].start - 1
            # Padding is a corner of this rank's cells only on a Dirichlet wall, or past the last
            # cell where no Neumann wall ends the axis.
            if first_node != 0:
                nodes = nodes[1:]
                first_node += 1
            _, ends_in_neumann_wall = self.grid.own_natural[axis]
            if ends_in_neumann_wall:
                nodes = nodes[:-1]
            cells = (nodes[:-1] + nodes[1:]).reshape(-1, per_cell, *nodes.shape[1:]).mean(1) / 2
            means = cells.swapaxes(0, axis)
            first_cell = first_node // per_cell
            own_cells.append(slice(first_cell, first_cell + len(cells)))
        result = np.zeros(self.subdomain.shape)
        result[tuple(own_cells)] = means
        return total(self.comm, result)

    def _zero_on_walls(self, x: Block) -> Block:
        """Set a block to zero on the hard walls, in place, and return the block."""
        if self.grid.off_walls is not None:
            x *= self.grid.off_walls
        return x

    def _grid_with(self, density: Array | None) -> Grid:
        """The grid whose V/ρ is raised by the mean of a nodal function on each ε-cell."""
        if density is None:
            return self.grid
        weight = self.subdomain.medium.weight
        cell_weights = weight.constant or cut(weight.typical, self.subdomain.window)
        added = GridCoefficient(self.cell_means(density) * cell_weights)
        return replace(self.grid, potential=self.grid.potential + added)
