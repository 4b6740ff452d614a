"""Windows: the sub-boxes of a grid, given by the numbers of their cells or nodes."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from fdloc.runtime.arrays import Array

Window = tuple[range, ...]
"""The numbers of a sub-box's cells along each axis. On a periodic box they may wrap around."""


def volume(window: Window) -> int:
    """The number of cells in a window."""
    return math.prod(map(len, window))


def widened(window: Window, layers: int) -> Window:
    """A window with some more layers of cells on each side, whether or not a box holds them."""
    return tuple(range(cells.start - layers, cells.stop + layers) for cells in window)


def in_box(numbers: Array, tile: Window, shape: Sequence[int]) -> Array:
    """Turn the flat numbers of some cells within a tile into those within the box."""
    within = np.unravel_index(numbers, [len(cells) for cells in tile])
    places = [index + cells.start for index, cells in zip(within, tile, strict=True)]
    return np.asarray(np.ravel_multi_index(places, shape))


def covering(nodes: range, per_cell: int) -> range:
    """The cells that touch some nodes along an axis, where a cell spans `per_cell` intervals."""
    return range((nodes.start - 1) // per_cell, (nodes.stop - 1) // per_cell + 1)


def cut(values: Any, window: Window) -> Array:
    """An array over all cells on a window: a view, unless it wraps or `values` is lazy."""
    axes = list(zip(window, values.shape, strict=True))
    if all(cells.start >= 0 and cells.stop <= n for cells, n in axes):
        return values[tuple(slice(cells.start, cells.stop) for cells in window)]
    return values[np.ix_(*(np.arange(cells.start, cells.stop) % n for cells, n in axes))]


def overlaps(
    first: Sequence[range], second: Sequence[range], period: Sequence[int] | None
) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Where two boxes of nodes coincide, as pairs of indices into arrays over each of them.

    `period` is the number of nodes after which each axis repeats, or 0 for one that does not.
    """
    axes = []
    for axis, (a, b) in enumerate(zip(first, second, strict=True)):
        n = 0 if period is None else period[axis]
        starts: Sequence[int] = [b.start]
        if n:
            # Take every periodic image of b, from the last one that begins before a.
            starts = range(a.start + (b.start - a.start) % n - n, a.stop, n)
        common = [(max(a.start, start), min(a.stop, start + len(b)), start) for start in starts]
        pieces = [
            (slice(low - a.start, high - a.start), slice(low - start, high - start))
            for low, high, start in common
            if low < high
        ]
        axes.append(pieces)
    for pairs in itertools.product(*axes):
        in_first, in_second = zip(*pairs, strict=True)
        yield in_first, in_second


def meet(first: Sequence[range], second: Sequence[range], period: Sequence[int]) -> bool:
    """Whether two boxes intersect. Each axis repeats after its `period`, unless that is 0."""
    for a, b, n in zip(first, second, period, strict=True):
        # Two ranges intersect if one of them begins inside the other.
        ahead = b.start - a.start
        behind = a.start - b.start
        if n:
            ahead %= n
            behind %= n
        if not (0 <= ahead < len(a) or 0 <= behind < len(b)):
            return False
    return True


class Directory:
    """A spatial hash, which finds the boxes among many that intersect a given box.

    Space is divided into bins of the boxes' median size, and each bin lists the boxes that touch
    it. `period` is the number of nodes after which each axis repeats, or 0 for one that does not.
    """

    def __init__(self, boxes: Sequence[Sequence[range]], period: Sequence[int]) -> None:
        self._boxes = boxes
        self._period = period
        self._sides = np.median([[*map(len, box)] for box in boxes], axis=0).astype(int).tolist()
        self._bins: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for number, box in enumerate(boxes):
            for key in self._keys(box):
                self._bins[key].append(number)

    def meeting(self, box: Sequence[range]) -> list[int]:
        """The numbers of the boxes that share a node with the given box, in order."""
        near = {number for key in self._keys(box) for number in self._bins.get(key, ())}
        return sorted(number for number in near if meet(box, self._boxes[number], self._period))

    def _keys(self, box: Sequence[range]) -> Iterator[tuple[int, ...]]:
        """The bins that a box touches."""
        axes: list[Iterable[int]] = []
        for nodes, side, n in zip(box, self._sides, self._period, strict=True):
            if n:
                bins = max(n // side, 1)  # a whole number of them fills the period
                first = nodes.start * bins // n
                last = (nodes.stop - 1) * bins // n
                axes.append({k % bins for k in range(first, last + 1)})
            else:
                axes.append(range(nodes.start // side, (nodes.stop - 1) // side + 1))
        return itertools.product(*axes)


def tiled(window: Window, shape: Sequence[int]) -> list[Window]:
    """Split a window into tiles of a given shape. The last tile of an axis may be smaller."""
    axes = [
        [cells[first : first + size] for first in range(0, len(cells), size)]
        for cells, size in zip(window, shape, strict=True)
    ]
    return list(itertools.product(*axes))


def even_tiles(shape: Sequence[int], counts: Array) -> list[Window]:
    """Split a box of this shape into tiles of about equal size, with `counts` along each axis."""
    axes = [
        [range(n * k // count, n * (k + 1) // count) for k in range(count)]
        for n, count in zip(shape, map(int, counts), strict=True)
    ]
    return list(itertools.product(*axes))
