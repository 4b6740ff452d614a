"""A potential on one uniform grid, and the nodes that each rank holds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fdloc.model.lattice import Lattice
from fdloc.model.windows import Window, cut
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import share, together, total
from fdloc.systems.stencil.detail import GridDetail
from fdloc.systems.stencil.layout import Layout


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell values, each split `refinements` times, with the nodes shared among ranks in slabs.

    A cell has `degree` intervals between nodes along each side. `detail` counts `gain` times.
    """

    values: Array
    spacing: tuple[float, ...]
    refinements: int
    periodic: tuple[bool, ...]
    comm: MPI.Comm
    detail: GridDetail | None = None
    gain: float = 1.0
    degree: int = 1

    @classmethod
    def of(cls, lattice: Lattice, comm: MPI.Comm) -> "Grid":
        """The fine grid of a lattice. Collective."""
        values, r = cut(lattice.potential.cells, lattice.window), lattice.refinements
        slab = (share(comm, len(values)), *map(range, values.shape[1:]))
        starts = [
            own.start - (wraps or own.start > 0)
            for own, wraps in zip(slab, lattice.periodic, strict=True)
        ]
        axes = zip(lattice.window, starts, slab, strict=True)
        held = tuple(range(cells.start + k, cells.start + own.stop) for cells, k, own in axes)
        with together(comm) as walled:
            couplings, walls, samples = lattice.potential.detail(held)
            walled.append(walls is not None)
        detail = None
        if couplings is not None or any(walled):
            detail = GridDetail(
                couplings, walls, tuple(k << r for k in starts), any(walled), samples
            )
        spacing, degree = lattice.box.spacing, lattice.element.degree
        return cls(values, spacing, r, lattice.periodic, comm, detail, degree=degree)

    def coarser(self) -> "Grid":
        """The grid of about half the degree, or from degree 1 on with one refinement less."""
        if self.degree > 1:
            return replace(self, degree=1 if self.degree < 4 else (self.degree + 1) // 2)
        detail = self.detail and self.detail.coarser
        return replace(self, refinements=self.refinements - 1, detail=detail)

    @property
    def coarsens(self) -> bool:
        """Whether `coarser` has unknowns. A single cell between two walls has none for Q1."""
        axes = zip(self.values.shape, self.periodic, strict=True)
        least = int(any(n == 1 and not wraps for n, wraps in axes))
        return self.degree > 3 or self.refinements + (self.degree > 1) > least

    def means(self, wall: float) -> Array:
        """About the potential's mean on all cells of an unrefined grid, on every rank."""
        if self.detail is None:
            return self.values
        slab, means = share(self.comm, len(self.values)), np.zeros(self.values.shape)
        found = self.detail.cell_means(wall / self.gain) * self.gain
        own = means[slab.start : slab.stop]
        own[...] = found[tuple(slice(-n, None) for n in own.shape)]
        return self.values + total(self.comm, means)

    @cached_property
    def open(self) -> Array | None:
        """A mask that is False on the owned nodes of hard walls, if there are any."""
        return None if self.detail is None else self.detail.open_on(self.layout, self.degree)

    @property
    def couplings(self) -> Array | None:
        """The formula's part of A, over `weight`, on all nodes with the padding."""
        return None if self.detail is None else self.detail.couplings_on(self.layout)

    @property
    def weight(self) -> float:
        """The factor of the couplings."""
        return self.gain * math.prod(self.sides)

    @property
    def cells(self) -> tuple[int, ...]:
        """The number of the grid's cells along each axis."""
        return tuple(n << self.refinements for n in self.values.shape)

    @property
    def sides(self) -> tuple[float, ...]:
        """The side lengths of the grid's cells."""
        return tuple(side / 2**self.refinements for side in self.spacing)

    @cached_property
    def layout(self) -> Layout:
        """This rank's nodes. Slabs end at unrefined cells, so refinements share their cuts."""
        owned = tuple(
            range(max(cells.start * self.degree, not wraps), cells.stop * self.degree)
            for cells, wraps in zip(self.own_cells, self.periodic, strict=True)
        )
        return Layout(owned, self.periodic, self.comm)

    @cached_property
    def own_cells(self) -> Window:
        """The cells of this rank's slab."""
        slab = (share(self.comm, len(self.values)), *map(range, self.values.shape[1:]))
        return tuple(range(k.start << self.refinements, k.stop << self.refinements) for k in slab)

    def on_own_cells(self, values: Array) -> Array:
        """The part of an array of `detail` that lies on those."""
        return values[tuple(slice(-len(cells), None) for cells in self.own_cells)]

    def cell_numbers(self, axis: int) -> Array:
        """For each cell between this rank's nodes along an axis, the unrefined one it lies in."""
        return self.layout.numbers(axis)[:-1] >> self.refinements
