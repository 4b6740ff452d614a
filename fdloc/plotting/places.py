"""Where a state is worth looking at, and its values there.

The search sums u² from the state's patches into a bounded number of bins, so neither the search nor
the pictures need an array over the whole fine grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdloc.fields.grid import GridFields, Patch, units
from fdloc.fields.mesh import FieldsOnMesh
from fdloc.fields.protocol import Fields
from fdloc.geometry.windows import Window
from fdloc.plotting.options import Plane
from fdloc.runtime.arrays import Array

FAINTEST = 1e-4
"""The share of its peak down to which a state is drawn."""

_SAMPLES = 1 << 20  # the most bins of the search, and the most nodes of a picture
_LIGHTEST = 0.01  # the share of the heaviest lump's mass below which a lump is no place
_SPARSEST = 6  # lumps share a picture if it is at most this many times as wide as the heaviest


@dataclass(frozen=True)
class Place:
    """A window of fine cells with its share of ∫u², and the cell and size of the largest |u|."""

    window: Window
    share: float
    peak: tuple[int, ...]
    height: float


@dataclass(frozen=True)
class _Lump:
    """A part of a state: the nodes at the corners of its bounding box, and its share of ∫u²."""

    low: Array
    high: Array
    share: float


def strides(shape: Sequence[int], most: int) -> list[int]:
    """Steps along each axis that thin out an array to about `most` entries or fewer."""
    steps = [1] * len(shape)
    while math.prod(shape) > most * math.prod(steps):
        longest = np.divide(shape, steps).argmax()
        steps[longest] *= 2
    return steps


def states_of(fields: Fields, indices: Sequence[int]) -> list["State"]:
    """Some functions of a result, ready to be drawn. Collective."""
    on_grid = _on_raster(fields.chosen(indices))
    return [State(on_grid, k, fields.wraps) for k in range(len(on_grid))]


def modulus(parts: Fields) -> "State":
    """The modulus of a function whose real and imaginary `parts` share a patch. Collective."""
    on_grid = _on_raster(parts)
    shared, _ = next(on_grid.terms(0))
    values = np.hypot(on_grid.on(0, shared.nodes), on_grid.on(1, shared.nodes))
    patch = Patch(shared.start, values[None])
    return State(replace(on_grid, patches=(patch,), mixes=units([0])), 0, parts.wraps)


def _on_raster(fields: Fields) -> GridFields:
    """The functions on an equispaced grid. Nothing else in a figure tells a box from a mesh."""
    if isinstance(fields, FieldsOnMesh):
        return _rastered(fields)
    return fields.on_grid().equispaced()


def _rastered(fields: FieldsOnMesh) -> GridFields:
    """The values at the nearest nodes, on a raster that resolves the smallest cells if it can.

    Where no node is as near as one would be inside a cell, the values are zero.
    """
    from fdloc.runtime.backend import nearest_points

    points, cells, values = fields.gathered
    corners = points[cells]
    smallest = np.ptp(corners, axis=1).max(1).min()
    grid = fields.raster
    while max(grid.spacing) > 1.5 * smallest and math.prod(grid.refined(1).cells) <= _SAMPLES:
        grid = grid.refined(1)
    wanted = np.stack(np.meshgrid(*grid.nodes(), indexing="ij"), -1)
    distances, nearest = nearest_points(points, wanted)
    radii = np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2).max(axis=1)
    reaches = np.zeros(len(points))
    np.maximum.at(reaches, cells.ravel(), radii.repeat(cells.shape[1]))
    # The nearest node may belong to a smaller cell next door.
    inside = distances <= 1.25 * reaches[nearest]
    patch = Patch((0,) * grid.dim, np.where(inside, values[:, nearest], 0))
    return GridFields(grid, (False,) * grid.dim, (patch,), units(range(len(fields))))


class State:
    """One function of a result. Along the axes that `wraps` marks, a window may leave the box."""

    def __init__(self, fields: GridFields, k: int, wraps: tuple[bool, ...]) -> None:
        self.grid = fields.grid
        self.wraps = wraps
        self._fields = fields
        self._k = k

    @cached_property
    def places(self) -> list[Place]:
        """One place for the state, or one for each of its lumps if they lie far apart.

        The heaviest comes first.
        """
        lumps = self._lumps
        heavy = [lump for lump in lumps if lump.share >= _LIGHTEST * lumps[0].share]
        widest = _SPARSEST * self._width(lumps[0])
        # On a line each zero of u ends a lump, so the light lumps are the state's tails.
        if self.grid.dim == 1 and self._width(_hull(lumps)) <= widest:
            return [self.whole]
        if self._width(_hull(heavy)) <= widest:
            return [self._place(_hull(heavy))]
        return [self._place(lump) for lump in heavy]

    @cached_property
    def whole(self) -> Place:
        """One place for all that is strong enough to be drawn, however far it is spread."""
        return self._place(_hull(self._lumps))

    def picture(self, window: Window, plane: Plane) -> tuple[list[Array], Array]:
        """The coordinates along a picture's axes, and |u| there. In 3D it is a cut."""
        grid = self.grid
        shown_axes = plane.shown_axes(grid.dim)
        nodes = _thinned_nodes(tuple(window[axis] for axis in shown_axes))
        coordinates = [
            grid.origin[axis] + grid.spacing[axis] * numbers
            for axis, numbers in zip(shown_axes, nodes, strict=True)
        ]
        if grid.dim < 3:
            return coordinates, np.abs(self._at(nodes))
        layer, depth = plane.layer(grid)
        nodes.insert(plane.normal, np.array([layer, layer + 1]))
        below, above = np.moveaxis(self._at(nodes), plane.normal, 0)
        return coordinates, np.abs((1 - depth) * below + depth * above)

    def _at(self, nodes: Sequence[Array]) -> Array:
        axes = zip(nodes, self.grid.cells, self.wraps, strict=True)
        return self._fields.at(self._k, [i % n if wraps else i for i, n, wraps in axes])

    def _binned(self, steps: Sequence[int]) -> Array:
        """The sum of u² over bins, which span `steps` nodes along each axis."""
        cells = self.grid.cells
        masses = np.zeros([math.ceil(n / step) for n, step in zip(cells, steps, strict=True)])
        for nodes, values in self._fields.pieces(self._k):
            squares = np.square(values, out=values)
            bins = []
            for axis, (own, n, step) in enumerate(zip(nodes, cells, steps, strict=True)):
                numbers = np.arange(own.start, own.stop)
                numbers = numbers % n if self.wraps[axis] else numbers.clip(0, n - 1)
                bin_of_node = numbers // step
                firsts = np.flatnonzero(np.diff(bin_of_node, prepend=-1))
                squares = np.add.reduceat(squares, firsts, axis)
                bins.append(bin_of_node[firsts])
            np.add.at(masses, np.ix_(*bins), squares)
        return masses

    @cached_property
    def _lumps(self) -> list[_Lump]:
        """The connected parts in which the state is strong enough to be drawn, heaviest first."""
        from scipy import ndimage

        cells = np.array(self.grid.cells)
        steps = strides(self.grid.cells, _SAMPLES)
        masses = self._binned(steps)
        masses[masses < FAINTEST**2 * masses.max()] = 0
        cuts = [_cut(masses, axis) if wraps else 0 for axis, wraps in enumerate(self.wraps)]
        masses = np.roll(masses, np.negative(cuts), range(masses.ndim))
        labels, count = ndimage.label(masses > 0, np.ones((3,) * masses.ndim))
        if count == 0:  # the raster of a mesh can miss a state on its smallest cells
            return [_Lump(np.zeros_like(cells), cells, 1.0)]
        shares = np.bincount(labels.ravel(), masses.ravel())[1:] / masses.sum()

        def node(rolled_bin: list[int]) -> Array:
            turns, rest = np.divmod(np.add(rolled_bin, cuts), masses.shape)
            return turns * cells + rest * steps

        lumps = [
            _Lump(node([own.start for own in box]), node([own.stop for own in box]), share)
            for box, share in zip(ndimage.find_objects(labels), shares.tolist(), strict=True)
        ]
        return sorted(lumps, key=lambda lump: -lump.share)

    def _width(self, lump: _Lump) -> float:
        return float(((lump.high - lump.low) * self.grid.spacing).max())

    def _framed(self, lump: _Lump) -> Window:
        """A cube around a lump, with some padding, as far as the box allows."""
        grid = self.grid
        side = 1.15 * ((lump.high - lump.low + 4) * grid.spacing).max()
        window = []
        axes = zip(lump.low, lump.high, grid.spacing, grid.cells, self.wraps, strict=True)
        for low, high, spacing, n, wraps in axes:
            size = n if side > 0.8 * n * spacing else math.ceil(side / spacing)
            start = round((low + high - size) / 2)
            # Only a lump that touches the seam of a periodic box takes its window across it.
            seam = low // n * n
            if not wraps or seam < low < high < seam + n or (low, high) == (0, n):
                start = int(np.clip(start, seam, seam + n - size))
            window.append(range(start, start + size))
        return tuple(window)

    def _place(self, lump: _Lump) -> Place:
        window = self._framed(lump)
        nodes = _thinned_nodes(window)
        values = np.abs(self._at(nodes))
        height = float(values.max())
        for axis in range(values.ndim):  # sum the corners of each cell
            line = values.swapaxes(0, axis)
            values = (line[1:] + line[:-1]).swapaxes(0, axis)
        best = np.unravel_index(values.argmax(), values.shape)
        # Of a periodic box's copies, show the one that has the peak in the box itself.
        found = [numbers[i] for numbers, i in zip(nodes, best, strict=True)]
        turns, peak = np.divmod(found, self.grid.cells)
        moves = zip(window, (turns * self.grid.cells).tolist(), strict=True)
        window = tuple(range(cells.start - move, cells.stop - move) for cells, move in moves)
        return Place(window, lump.share, tuple(peak.tolist()), height)


def packet_places(snapshots: Sequence[State]) -> list[Place]:
    """A place for each snapshot of a packet. They share one window unless it has travelled far."""
    places = [snapshot.whole for snapshot in snapshots]
    grid = snapshots[0].grid
    shared = []
    for axis, (n, wraps) in enumerate(zip(grid.cells, snapshots[0].wraps, strict=True)):
        spans = [place.window[axis] for place in places]
        widest = max(spans, key=len)
        ends = np.array([(span.start, span.stop) for span in spans])
        if wraps:  # take each span's copy that lies nearest to the widest
            distances = ends.mean(axis=1) - (widest.start + widest.stop) / 2
            ends -= n * np.rint(distances / n).astype(int)[:, None]
        union = range(ends.min(), ends.max())
        if len(union) > _SPARSEST * len(widest):
            return places
        shared.append(widest if len(widest) == n else union[:n])
    return [replace(place, window=tuple(shared)) for place in places]


def _hull(lumps: Sequence[_Lump]) -> _Lump:
    """Several lumps as one."""
    low = np.min([lump.low for lump in lumps], axis=0)
    high = np.max([lump.high for lump in lumps], axis=0)
    return _Lump(low, high, sum(lump.share for lump in lumps))


def _thinned_nodes(window: Window) -> list[Array]:
    """The numbers of a window's nodes along each axis, or of some of them if there are too many."""
    steps = strides([len(cells) for cells in window], _SAMPLES)
    axes = zip(window, steps, strict=True)
    return [np.arange(cells.start, cells.stop + step, step) for cells, step in axes]


def _cut(masses: Array, axis: int) -> int:
    """The bin at which to open a periodic axis: at the seam, unless that would split the state."""
    profile = masses.sum(tuple(other for other in range(masses.ndim) if other != axis))
    filled = np.flatnonzero(profile)
    if 0 < len(filled) < len(profile):
        gaps_before = np.diff(filled, prepend=filled[-1] - len(profile))
        return int(filled[gaps_before.argmax()])
    faint = 1e-3 * profile.max()
    if max(profile[0], profile[-1]) > faint > profile.min():
        return int(profile.argmin())
    return 0
