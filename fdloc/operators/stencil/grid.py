"""The coefficients on one uniform grid, and the cells and nodes that each rank holds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.on_box import BoxCoefficient, is_constant
from fdloc.geometry.windows import Window, cut
from fdloc.operators.stencil.detail import GridDetail
from fdloc.operators.stencil.layout import Layout
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import share, together, total


@dataclass(frozen=True, eq=False)
class GridCoefficient:
    """A coefficient on a grid: the sum of its cell values and of multiples of formulas.

    Attributes
    ----------
    values
        The values on all unrefined cells, or an array without axes for a constant.
    formulas
        A factor and a `GridDetail` for each formula.
    """

    values: Array
    formulas: tuple[tuple[float, GridDetail], ...] = ()

    def scaled(self, factor: float) -> "GridCoefficient":
        """The coefficient times a number."""
        formulas = tuple((factor * old, detail) for old, detail in self.formulas)
        return GridCoefficient(factor * self.values, formulas)

    def __add__(self, other: "GridCoefficient") -> "GridCoefficient":
        return GridCoefficient(self.values + other.values, self.formulas + other.formulas)

    def coarser(self) -> "GridCoefficient":
        """The coefficient on the grid with one refinement less."""
        formulas = tuple((factor, detail.coarser) for factor, detail in self.formulas)
        return GridCoefficient(self.values, formulas)

    def couplings(self, layout: Layout, scale: float) -> Array | None:
        """`scale` times the formulas' couplings among a layout's nodes. None without a formula."""
        terms = [scale * factor * detail.couplings_on(layout) for factor, detail in self.formulas]
        return sum(terms[1:], terms[0]) if terms else None


ONE = GridCoefficient(np.array(1.0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """A uniform grid with the coefficients of −∇·(a∇u) + Vu = λρu, shared among ranks in slabs.

    Attributes
    ----------
    potential, diffusion, weight
        V, a and ρ. The potential has a value for each unrefined cell, even if it is constant.
    spacing
        The side lengths of an unrefined cell. That is an ε-cell, except on the levels of a
        multigrid cycle that are coarser still. An anisotropy stretches the cell: see `Medium`.
    refinements
        How often the unrefined cells are halved to give the grid's cells.
    degree
        The degree of the elements, and so the number of intervals between nodes along a cell.
    periodic
        Whether each axis wraps around.
    natural
        Whether the lower and the upper end of each axis are Neumann walls.
    walls
        The detail that holds the hard walls, if any rank has some.
    """

    potential: GridCoefficient
    diffusion: GridCoefficient = ONE
    weight: GridCoefficient = ONE
    spacing: tuple[float, ...]
    refinements: int = 0
    degree: int = 1
    periodic: tuple[bool, ...]
    natural: tuple[tuple[bool, bool], ...]
    walls: GridDetail | None = None
    comm: MPI.Comm

    @classmethod
    def of(cls, subdomain: BoxSubdomain, comm: MPI.Comm) -> "Grid":
        """The finest grid of a subdomain. Collective."""
        medium = subdomain.medium
        slab = (share(comm, subdomain.shape[0]), *map(range, subdomain.shape[1:]))
        # At a cut or a periodic seam, a rank's first nodes also touch the ε-cells before its own.
        starts = [
            own.start - 1 if wraps or own.start > 0 else own.start
            for own, wraps in zip(slab, subdomain.periodic, strict=True)
        ]
        touched = tuple(
            range(cells.start + start, cells.start + own.stop)
            for cells, start, own in zip(subdomain.window, starts, slab, strict=True)
        )

        def detail_of(coefficient: BoxCoefficient, gradients: bool = False) -> GridDetail:
            with together(comm) as walled:
                detail = coefficient.detail(touched)
                walled.append(detail.walls is not None)
            return GridDetail(
                couplings=detail.couplings,
                walls=detail.walls,
                start=tuple(start << subdomain.refinements for start in starts),
                walled=any(walled),
                samples=detail.samples,
                gradients=gradients,
            )

        def on_grid(coefficient: BoxCoefficient, gradients: bool = False) -> GridCoefficient:
            values = cut(coefficient.cells, subdomain.window)
            if is_constant(coefficient.cells):
                values = np.array(values.flat[0])
            if not coefficient.has_formula:
                return GridCoefficient(values)
            return GridCoefficient(values, ((1.0, detail_of(coefficient, gradients)),))

        # The potential's detail is needed even without a formula, as it holds the hard walls.
        detail = detail_of(medium.potential)
        formulas = ((1.0, detail),) if medium.potential.has_formula else ()
        diffusion = on_grid(medium.diffusion, gradients=True)
        return cls(
            potential=GridCoefficient(cut(medium.potential.cells, subdomain.window), formulas),
            diffusion=diffusion if medium.stretch == 1 else diffusion.scaled(medium.stretch),
            weight=on_grid(medium.weight),
            spacing=medium.stretched_spacing,
            refinements=subdomain.refinements,
            degree=subdomain.element.degree,
            periodic=subdomain.periodic,
            natural=subdomain.natural,
            walls=detail if detail.walled else None,
            comm=comm,
        )

    # The whole grid

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of unrefined cells along each axis."""
        return self.potential.values.shape

    @property
    def cells(self) -> tuple[int, ...]:
        """The number of the grid's cells along each axis."""
        return tuple(n << self.refinements for n in self.shape)

    @property
    def sides(self) -> tuple[float, ...]:
        """The side lengths of the grid's cells."""
        return tuple(side / 2**self.refinements for side in self.spacing)

    @property
    def has_neumann_wall(self) -> bool:
        """Whether any axis ends in a Neumann wall."""
        return any(map(any, self.natural))

    @property
    def has_formula(self) -> bool:
        """Whether any coefficient has a formula."""
        return bool(self.potential.formulas or self.diffusion.formulas or self.weight.formulas)

    @property
    def coarsens(self) -> bool:
        """Whether there is a `coarser` grid with unknowns."""
        if self.degree > 3:
            return True
        # The coarser grid has degree 1, with no unknown in a single cell between Dirichlet walls.
        axes = zip(self.shape, self.periodic, self.natural, strict=True)
        single_cell = any(n == 1 and not (wraps or any(ends)) for n, wraps, ends in axes)
        refinements = self.refinements if self.degree > 1 else self.refinements - 1
        return refinements >= (1 if single_cell else 0)

    def coarser(self) -> "Grid":
        """The grid of about half the degree, or for degree 1 the grid with one refinement less."""
        if self.degree > 1:
            return replace(self, degree=1 if self.degree < 4 else (self.degree + 1) // 2)
        return replace(
            self,
            refinements=self.refinements - 1,
            potential=self.potential.coarser(),
            diffusion=self.diffusion.coarser(),
            weight=self.weight.coarser(),
            walls=None if self.walls is None else self.walls.coarser,
        )

    # This rank's slab

    @cached_property
    def own_cells(self) -> Window:
        """The cells of this rank's slab. Slabs end at unrefined cells, so levels share the cuts."""
        slab = (share(self.comm, self.shape[0]), *map(range, self.shape[1:]))
        return tuple(
            range(cells.start << self.refinements, cells.stop << self.refinements) for cells in slab
        )

    @cached_property
    def own_natural(self) -> tuple[tuple[bool, bool], ...]:
        """Whether the two ends of each axis of this rank's slab are Neumann walls."""
        low, high = self.natural[0]
        is_first = self.comm.rank == 0
        is_last = self.comm.rank == self.comm.size - 1
        return (low and is_first, high and is_last), *self.natural[1:]

    @cached_property
    def layout(self) -> Layout:
        """This rank's nodes. A node between two slabs belongs to the upper slab."""
        owned = []
        axes = zip(self.own_cells, self.periodic, self.own_natural, strict=True)
        for cells, wraps, (natural_low, natural_high) in axes:
            start = cells.start * self.degree
            stop = cells.stop * self.degree
            if start == 0 and not (wraps or natural_low):
                start = 1  # node 0 lies on a Dirichlet wall
            if natural_high:
                stop += 1
            owned.append(range(start, stop))
        return Layout(tuple(owned), self.periodic, self.comm)

    @cached_property
    def off_walls(self) -> Array | None:
        """A mask that is False on the owned nodes of hard walls. None without hard walls."""
        return None if self.walls is None else self.walls.off_walls(self.layout, self.degree)

    # Coefficients on cells and nodes

    def own_means(self, coefficient: GridCoefficient, formulas: bool = True) -> Array:
        """Estimate a coefficient's mean on each of this rank's cells, with or without formulas."""
        values = coefficient.values
        if values.ndim:
            slab = self.own_cells[0]
            values = values[slab.start >> self.refinements : slab.stop >> self.refinements]
            if self.refinements:
                for axis in range(values.ndim):
                    values = values.repeat(1 << self.refinements, axis)
        if formulas:
            for factor, detail in coefficient.formulas:
                values = values + factor * self.on_own_cells(detail.cell_means())
        return np.broadcast_to(values, [*map(len, self.own_cells)])

    def means(self, coefficient: GridCoefficient, wall: float = 0.0) -> Array:
        """Estimate a coefficient's mean on all cells of a grid without refinements. Collective.

        `wall` is added on the cells that are hard walls.
        """
        detail = self.walls if wall else None
        if not coefficient.formulas and detail is None:
            return coefficient.values
        slab = self.own_cells[0]
        means = np.zeros(self.shape)
        means[slab.start : slab.stop] = self.own_means(coefficient)
        if detail is not None and detail.walls is not None:
            means[slab.start : slab.stop] += np.where(self.on_own_cells(detail.walls), wall, 0)
        return total(self.comm, means)

    def on_own_cells(self, values: Array) -> Array:
        """Cut an array over the cells of a `GridDetail` down to this rank's cells."""
        return values[tuple(slice(-len(cells), None) for cells in self.own_cells)]

    def on_numbered_cells(self, values: Array, numbers: list[Array]) -> Array:
        """Pick the values of the unrefined cells with these numbers along each axis.

        Cells beyond a Neumann wall get zero. All other numbers wrap around.
        """
        if not values.ndim:
            values = np.broadcast_to(values, self.shape)
        for axis, (wanted, ends) in enumerate(zip(numbers, self.natural, strict=True)):
            values = values.take(wanted, axis, mode="wrap")
            if any(ends):
                outside = (wanted < 0) | (wanted >= self.shape[axis])
                values.swapaxes(0, axis)[outside] = 0
        return values

    def couplings(self, coefficient: GridCoefficient) -> Array | None:
        """What a coefficient's formulas add to a Q1 matrix, among the nodes and the padding."""
        if not coefficient.formulas:
            return None
        # A detail stores its couplings over the cell's volume, and the diffusion's also over Σ1/h².
        scale = math.prod(self.sides)
        _, detail = coefficient.formulas[0]
        if detail.gradients:
            scale *= sum(side**-2 for side in self.sides)
        return coefficient.couplings(self.layout, scale)

    def around_nodes(self, cell_values: Array) -> Array:
        """Average values on this rank's cells over the cells around each node. Collective.

        Cells beyond a Neumann wall count as zero.
        """
        layout = self.layout
        sums = cell_values
        for axis, (cells, owned) in enumerate(zip(self.own_cells, layout.owned, strict=True)):
            # Each interval gives half of its value to the node at each of its ends.
            halves = sums.swapaxes(0, axis).repeat(self.degree, 0) / 2
            first = cells.start * self.degree - owned.start + 1
            sums = np.zeros((layout.shape[axis], *halves.shape[1:]), cell_values.dtype)
            for start in (first, first + 1):
                sums[start : start + len(halves)] += halves
            sums = sums.swapaxes(0, axis)
        result = np.ascontiguousarray(sums).reshape(1, -1)
        layout.assemble(result)
        return result[0]
