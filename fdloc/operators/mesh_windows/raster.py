"""The box of cells over a mesh on which the wells are screened and the windows are drawn."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fdloc.fem.domain import Domain
from fdloc.geometry.boundary import Boundary
from fdloc.geometry.box import Box
from fdloc.geometry.windows import Window, cut
from fdloc.runtime.arrays import Array

TOUCH = 1e-6
"""The share of a raster cell's side up to which an overlap with that cell is only rounding."""

_MOST_CELLS = 4  # of the raster for each ε-cell, if a mesh is graded or fills little of its box
_FINER = ((2, 2**16), (1, 2**21))  # halvings of the raster, and the most cells that they may give
_WIDE = 2  # raster cells: an ε-cell that spans more may hold a whole window of the screening
_TAIL = 3  # fine cells, in which the tail of a finite element function falls below 2 %


class Raster:
    """A box of equal cells that covers a domain. Every rank holds it whole."""

    def __init__(self, domain: Domain, box: Box) -> None:
        self._domain = domain
        self._mesh = domain.coarse_mesh
        self.box = box

    @classmethod
    def over(cls, domain: Domain, lattices: Sequence[Box]) -> "Raster":
        """The ε-cells of a box, or a raster of about as many cells as a mesh has. Collective.

        `lattices` are the boxes of the coefficients' cell values, whose faces it shares if it can.
        """
        return cls(domain, domain.box or domain.comm.bcast(_box_over(domain, lattices)))

    def finer(self) -> "Raster | None":
        """This raster with its cells halved once or twice, or None if that is too costly."""
        if self._domain.box is not None:  # whose windows are always boxes of ε-cells
            return None
        for halvings, most_cells in _FINER:
            box = self.box.refined(halvings)
            if math.prod(box.cells) <= most_cells:
                return Raster(self._domain, box)
        return None

    def places(self, points: Array) -> Array:
        """Points, whose coordinates run along the last axis, in cells from the raster's corner."""
        return np.asarray((points - self.box.origin) / self.box.spacing)

    def cells_under(self, window: Window) -> Array:
        """The ascending numbers of the ε-cells that a window holds.

        Those are the ones whose bounding boxes meet it, and some more around any that are wide.
        """
        firsts, spans = self._spans
        cells = np.flatnonzero(_meet(firsts[0], spans[0], window[0]))
        for axis in range(1, self.box.dim):
            cells = cells[_meet(firsts[axis, cells], spans[axis, cells], window[axis])]
        wide = cells[self._wide[cells]]
        if not len(wide):
            return cells
        layers = math.ceil(_TAIL / 2**self._domain.refinements)
        return np.union1d(cells, self._mesh.grown(wide, layers))

    def bounds(self, cells: Array, window: Window) -> Window:
        """A box of raster cells that holds all nodes of a window's ε-cells in its inside."""
        if not len(cells):
            return window
        firsts, spans = self._spans
        starts = firsts[:, cells].min(axis=1)
        stops = (firsts[:, cells] + spans[:, cells]).max(axis=1)
        return tuple(map(range, (starts - 1).tolist(), (stops + 1).tolist()))

    def window_of(self, cells: Array) -> Window:
        """The smallest window that meets each of some ε-cells of a mesh."""
        firsts, spans = self._spans
        starts = (firsts[:, cells] + spans[:, cells] - 1).min(axis=1)
        lasts = firsts[:, cells].max(axis=1)
        ends = np.sort([starts, lasts], axis=0)
        return tuple(map(range, ends[0].tolist(), (ends[1] + 1).tolist()))

    def holds_whole(self, cells: Array) -> bool:
        """Whether each of some ε-cells lies in a single raster cell."""
        return bool((self._spans[1][:, cells] == 1).all())

    def load(self, window: Window) -> float:
        """A window's share of the ε-cells, times the number of all raster cells."""
        return float(cut(self._counts, window).sum()) * self._counts.size / len(self._mesh)

    @cached_property
    def boundary(self) -> Boundary:
        """Walls for the raster that lower no energy less than the domain's own boundary does."""
        if self._domain.box is not None:
            return self._domain.boundary
        kind = "neumann" if len(self._neumann_facets) else "dirichlet"
        return Boundary.of_box(kind, self.box.dim)

    @cached_property
    def crossed(self) -> Array | None:
        """A mask of the cells at a Neumann boundary inside the raster, or None if it has none."""
        if self._domain.box is not None:
            return None
        shape = np.array(self.box.cells)
        places = self.places(self._neumann_facets)
        lows = places.min(axis=1)
        highs = places.max(axis=1)
        inside = ~((highs < TOUCH) | (lows > shape - TOUCH)).any(axis=1)
        if not inside.any():
            return None
        # A facet in a face of the raster marks the cells on both sides.
        starts = (lows[inside] - TOUCH).astype(int).clip(0, shape - 1)
        stops = (highs[inside] + TOUCH).astype(int) + 1
        marks = np.zeros(shape, bool)
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            marks[tuple(map(slice, start, stop))] = True
        return marks

    @cached_property
    def _neumann_facets(self) -> Array:
        """The corners of the boundary facets that have no Dirichlet condition."""
        mesh = self._mesh
        cells, facets = np.nonzero(mesh.boundary & ~self._domain.numbering.dirichlet_facets)
        # The two kinds of facet of a prism differ in their corners, so some corners are repeated.
        marks = mesh.reference.facets
        corners = np.where(marks, np.arange(marks.shape[1]), marks.argmax(axis=1)[:, None])
        return np.asarray(mesh.points[mesh.cells[cells[:, None], corners[facets]]])

    @cached_property
    def _spans(self) -> tuple[Array, Array]:
        """For each axis and ε-cell, the first raster cell that it meets, and how many it meets."""
        last = np.subtract(self.box.cells, 1)
        firsts = (self.places(self._mesh.lows) + TOUCH).astype(np.int32).clip(0, last)
        lasts = (self.places(self._mesh.highs) - TOUCH).astype(np.int32).clip(firsts, last)
        spans = lasts - firsts + 1
        return firsts.T.astype(np.int32, order="C"), spans.T.astype(np.int32, order="C")

    @cached_property
    def _wide(self) -> Array:
        sides = (self._mesh.highs - self._mesh.lows) / self.box.spacing
        return np.asarray(sides.max(axis=1) > _WIDE)

    @cached_property
    def _counts(self) -> Array:
        """The number of ε-cells whose middles lie in each raster cell."""
        middles = self.places(self._mesh.middles).astype(int)
        numbers = np.ravel_multi_index(tuple(middles.T), self.box.cells, mode="clip")
        return np.bincount(numbers, minlength=math.prod(self.box.cells)).reshape(self.box.cells)


def _meet(firsts: Array, spans: Array, own: range) -> Array:
    """Which of some stretches of raster cells along an axis meet a window's own."""
    return np.asarray((firsts < own.stop) & (firsts + spans > own.start))


def _box_over(domain: Domain, lattices: Sequence[Box]) -> Box:
    """A box around a mesh, in cells of about the size of its usual ε-cell."""
    mesh = domain.coarse_mesh
    low = mesh.points.min(axis=0)
    high = mesh.points.max(axis=0)
    sides = np.median(mesh.highs - mesh.lows, axis=0)
    crowding = np.prod((high - low) / sides) / (_MOST_CELLS * len(mesh))
    sides *= max(crowding, 1) ** (1 / domain.dim)
    finest = max(lattices, key=lambda box: math.prod(box.cells), default=None)
    if finest is None or math.prod(finest.cells) == 1:
        return Box(np.rint((high - low) / sides).astype(int).clip(1), high - low, low)
    # Cell values that the fine mesh resolves keep their own cells, and wide ones are divided.
    ratios = finest.spacing / sides
    parts = np.floor(ratios + 0.4).clip(1)
    joined = np.floor(1 / (ratios * 2**domain.refinements) + 0.4).clip(1)
    spacing = finest.spacing * joined / parts
    first = np.floor((low - finest.origin) / spacing + TOUCH)
    stop = np.ceil((high - finest.origin) / spacing - TOUCH)
    counts = (stop - first).astype(int).clip(1)
    return Box(counts, counts * spacing, finest.origin + first * spacing)
