"""The coefficients on one uniform grid, and the nodes that each rank holds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fdloc.model.coefficient import Coefficient, is_constant
from fdloc.model.lattice import Lattice
from fdloc.model.windows import Window, cut
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import share, together, total
from fdloc.systems.stencil.detail import GridDetail
from fdloc.systems.stencil.layout import Layout


@dataclass(frozen=True, eq=False)
class Part:
    """A coefficient on a grid: its cell values or one number, plus formulas with a factor each."""

    values: Array
    formulas: tuple[tuple[float, GridDetail], ...] = ()

    def scaled(self, factor: float) -> "Part":
        """A multiple."""
        return Part(factor * self.values, tuple((factor * k, each) for k, each in self.formulas))

    def __add__(self, other: "Part") -> "Part":
        return Part(self.values + other.values, self.formulas + other.formulas)

    def coarser(self) -> "Part":
        """The same with one refinement less."""
        return Part(self.values, tuple((k, each.coarser) for k, each in self.formulas))

    def couplings(self, layout: Layout, factor: float) -> Array | None:
        """A multiple of the formulas' couplings on all nodes with the padding, if it has any."""
        terms = [factor * k * each.couplings_on(layout) for k, each in self.formulas]
        return sum(terms[1:], terms[0]) if terms else None


ONE = Part(np.array(1.0))


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells, each split `refinements` times, with the nodes shared among ranks in slabs.

    A cell has `degree` intervals between nodes along each side. The potential's values lie on all
    cells. `natural` marks the Neumann walls at the two ends of each axis.
    """

    potential: Part
    spacing: tuple[float, ...]
    refinements: int
    periodic: tuple[bool, ...]
    natural: tuple[tuple[bool, bool], ...]
    comm: MPI.Comm
    diffusion: Part = ONE
    weight: Part = ONE
    walls: GridDetail | None = None
    degree: int = 1

    @classmethod
    def of(cls, lattice: Lattice, comm: MPI.Comm) -> "Grid":
        """The fine grid of a lattice. Collective."""
        r, medium = lattice.refinements, lattice.medium
        slab = (share(comm, lattice.shape[0]), *map(range, lattice.shape[1:]))
        starts = [
            own.start - (wraps or own.start > 0)
            for own, wraps in zip(slab, lattice.periodic, strict=True)
        ]
        axes = zip(lattice.window, starts, slab, strict=True)
        held = tuple(range(cells.start + k, cells.start + own.stop) for cells, k, own in axes)

        def detail(coefficient: Coefficient) -> GridDetail:
            with together(comm) as walled:
                couplings, walls, samples = coefficient.detail(held)
                walled.append(walls is not None)
            start, gradients = tuple(k << r for k in starts), coefficient is medium.diffusion
            return GridDetail(couplings, walls, start, any(walled), samples, gradients)

        def part(coefficient: Coefficient) -> Part:
            values = cut(coefficient.cells, lattice.window)
            formulas = ((1.0, detail(coefficient)),) if coefficient.has_formula else ()
            return Part(
                np.array(values.flat[0]) if is_constant(coefficient.cells) else values, formulas
            )

        own = detail(medium.potential)
        values = cut(medium.potential.cells, lattice.window)
        return cls(
            Part(values, ((1.0, own),) * medium.potential.has_formula),
            lattice.box.spacing,
            r,
            lattice.periodic,
            lattice.natural,
            comm,
            part(medium.diffusion),
            part(medium.weight),
            own if own.walled else None,
            lattice.element.degree,
        )

    @property
    def parts(self) -> tuple[Part, Part, Part]:
        """V, a and ρ."""
        return self.potential, self.diffusion, self.weight

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of unrefined cells along each axis."""
        return self.potential.values.shape

    @property
    def open_ended(self) -> bool:
        """Whether it has a Neumann wall."""
        return any(map(any, self.natural))

    def coarser(self) -> "Grid":
        """The grid of about half the degree, or from degree 1 on with one refinement less."""
        if self.degree > 1:
            return replace(self, degree=1 if self.degree < 4 else (self.degree + 1) // 2)
        potential, diffusion, weight = (each.coarser() for each in self.parts)
        return replace(
            self,
            refinements=self.refinements - 1,
            potential=potential,
            diffusion=diffusion,
            weight=weight,
            walls=self.walls and self.walls.coarser,
        )

    @property
    def coarsens(self) -> bool:
        """Whether `coarser` has unknowns. A single cell between two walls has none for Q1."""
        axes = zip(self.shape, self.periodic, self.natural, strict=True)
        least = int(any(n == 1 and not (wraps or any(ends)) for n, wraps, ends in axes))
        return self.degree > 3 or self.refinements + (self.degree > 1) > least

    def own_means(self, part: Part, formulas: bool = True) -> Array:
        """About a coefficient's mean on each of this rank's cells, or its cell values alone."""
        r, slab, values = self.refinements, self.own_cells[0], part.values
        if values.ndim:
            values = values[slab.start >> r : slab.stop >> r]
            for axis in range(values.ndim if r else 0):
                values = values.repeat(1 << r, axis)
        for factor, detail in part.formulas * formulas:
            values = values + factor * self.on_own_cells(detail.cell_means())
        return np.broadcast_to(values, [*map(len, self.own_cells)])

    def means(self, part: Part, wall: float = 0.0) -> Array:
        """The same on all cells of an unrefined grid, on every rank. Hard walls gain `wall`."""
        walls = self.walls if wall else None
        if not part.formulas and walls is None:
            return part.values
        slab, means = self.own_cells[0], np.zeros(self.shape)
        means[slab.start : slab.stop] = self.own_means(part)
        if walls is not None and walls.walls is not None:
            means[slab.start : slab.stop] += wall * self.on_own_cells(walls.walls)
        return total(self.comm, means)

    def gathered(self, values: Array, numbers: list[Array]) -> Array:
        """Cell values on the unrefined cells with these numbers. Beyond a Neumann wall, zero."""
        values = np.broadcast_to(values, self.shape) if not values.ndim else values
        for axis, (own, ends) in enumerate(zip(numbers, self.natural, strict=True)):
            values = values.take(own, axis, mode="wrap")
            if any(ends):
                values.swapaxes(0, axis)[(own < 0) | (own >= self.shape[axis])] = 0
        return values

    @cached_property
    def open(self) -> Array | None:
        """A mask that is False on the owned nodes of hard walls, if there are any."""
        return None if self.walls is None else self.walls.open_on(self.layout, self.degree)

    def couplings(self, part: Part) -> Array | None:
        """The formulas' part of a Q1 matrix, on all nodes with the padding."""
        if not part.formulas:
            return None
        gradients = sum(side**-2 for side in self.sides) if part.formulas[0][1].gradients else 1
        return part.couplings(self.layout, gradients * math.prod(self.sides))

    @property
    def cells(self) -> tuple[int, ...]:
        """The number of the grid's cells along each axis."""
        return tuple(n << self.refinements for n in self.shape)

    @property
    def sides(self) -> tuple[float, ...]:
        """The side lengths of the grid's cells."""
        return tuple(side / 2**self.refinements for side in self.spacing)

    @cached_property
    def layout(self) -> Layout:
        """This rank's nodes. Slabs end at unrefined cells, so refinements share their cuts."""
        owned = tuple(
            range(max(own.start * self.degree, not (wraps or low)), own.stop * self.degree + high)
            for own, wraps, (low, high) in zip(
                self.own_cells, self.periodic, self.ends, strict=True
            )
        )
        return Layout(owned, self.periodic, self.comm)

    @cached_property
    def ends(self) -> tuple[tuple[bool, bool], ...]:
        """The Neumann walls of this rank's slab."""
        (low, high), rank = self.natural[0], self.comm.rank
        return (low and rank == 0, high and rank == self.comm.size - 1), *self.natural[1:]

    def around_nodes(self, means: Array) -> Array:
        """For each entry, the mean over the cells around it of some values on this rank's cells."""
        layout, sums = self.layout, means
        for axis, (cells, own) in enumerate(zip(self.own_cells, layout.owned, strict=True)):
            line, first = (
                sums.swapaxes(0, axis).repeat(self.degree, 0) / 2,
                cells.start * self.degree,
            )
            sums = np.zeros((layout.shape[axis], *line.shape[1:]), means.dtype)
            for step in (1, 2):
                sums[first - own.start + step :][: len(line)] += line
            sums = sums.swapaxes(0, axis)
        result = np.ascontiguousarray(sums).reshape(1, -1)
        layout.assemble(result)
        return result[0]

    @cached_property
    def own_cells(self) -> Window:
        """The cells of this rank's slab."""
        slab = (share(self.comm, self.shape[0]), *map(range, self.shape[1:]))
        return tuple(range(k.start << self.refinements, k.stop << self.refinements) for k in slab)

    def on_own_cells(self, values: Array) -> Array:
        """The part of an array of a `GridDetail` that lies on those."""
        return values[tuple(slice(-len(cells), None) for cells in self.own_cells)]

    def cell_numbers(self, axis: int) -> Array:
        """For each cell between this rank's nodes along an axis, the unrefined one it lies in."""
        return self.layout.numbers(axis)[:-1] >> self.refinements
