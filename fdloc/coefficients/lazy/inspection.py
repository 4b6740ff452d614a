"""What a solve must know of the walls and the jumps of lazy cell values, found tile by tile."""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from fdloc.coefficients.lazy.array import LazyArray
from fdloc.coefficients.roughness import Roughness, face_jumps, has_corners, magnitudes
from fdloc.coefficients.walls import touching
from fdloc.geometry.boundary import Boundary
from fdloc.geometry.windows import cut, widened
from fdloc.runtime.arrays import Array

_TYPICAL_TILES = 4  # which show all kinds of jumps of a homogeneous array


@lru_cache(4)
def least_from(values: LazyArray, height: float) -> float:
    """The least entry that is at least `height`, or +inf."""
    tiles = (cut(values, tile) for tile in values.tiles())
    return min(float(each.min(initial=np.inf, where=each >= height)) for each in tiles)


def lazy_roughness(values: Any, reached: float, gentle: float) -> Roughness:
    """`BoxCoefficient.roughness` for lazy cell values."""
    floor = float(values.min())
    rise = values.bounds.high - floor
    if rise <= gentle:
        return Roughness(floor, np.array([rise]))
    jumps = []
    corners = False
    for block in _inspected(values):
        jumps.append(face_jumps(block, reached))
        # `has_corners` joins opposite ends, where a mirrored block has no corner of its own.
        walls = block == np.inf
        corners = corners or (bool(walls.any()) and has_corners(_mirrored(walls)))
    if values.is_homogeneous and values.bounds.sharp_high:
        jumps.append(magnitudes(np.array([rise])))  # in case a period is longer than the tiles
    return Roughness(floor, np.unique(np.concatenate(jumps)), corners=corners)


def lazy_varying_axes(values: Any) -> int:
    """The number of axes along which lazy cell values vary."""
    varies = np.zeros(values.ndim, bool)
    for block in _inspected(values):
        varies |= [np.ptp(block, axis).any() for axis in range(values.ndim)]
    return int(varies.sum())


def lazy_open_nodes(values: Any, wall: float, per_cell: int, boundary: Boundary) -> int:
    """`open_nodes` for the cells of a lazy array from the height `wall` up.

    A tile counts the nodes on its lower faces, and on those upper ones that end the box.
    """
    count = 0
    for tile in values.tiles():
        walls = cut(values, widened(tile, 1)) >= wall
        faces = []
        for axis, (own, n) in enumerate(zip(tile, values.shape, strict=True)):
            layers = walls.swapaxes(0, axis)
            is_bounded = not boundary.wraps[axis]
            low_is_free, high_is_free = boundary.free_ends[axis]
            if is_bounded and own.start == 0:
                layers[0] = False
            if is_bounded and own.stop == n:
                layers[-1] = False
            first = 1 if is_bounded and own.start == 0 and not low_is_free else 0
            has_last = is_bounded and own.stop == n and high_is_free
            faces.append(slice(first, None if has_last else -1))
        for on_faces in itertools.product((False, True), repeat=walls.ndim):
            closed = walls
            for axis in np.flatnonzero(on_faces).tolist():
                closed = touching(closed, axis)
            own_nodes = [
                face if on else slice(1, -1) for face, on in zip(faces, on_faces, strict=True)
            ]
            nodes_per_entry = math.prod(per_cell - 1 for on in on_faces if not on)
            count += int(np.count_nonzero(~closed[*own_nodes])) * nodes_per_entry
    return count


def _inspected(values: LazyArray) -> Iterator[Array]:
    """The tiles with one more layer around them, or a few of them if those are typical."""
    tiles = values.tiles()
    if values.is_homogeneous:
        tiles = tiles[:: max(len(tiles) // _TYPICAL_TILES, 1)]
    return (cut(values, widened(tile, 1)) for tile in tiles)


def _mirrored(block: Array) -> Array:
    """A block followed by its mirror image along each axis, so that its opposite ends agree."""
    return np.pad(block, [(0, n) for n in block.shape], "symmetric")
