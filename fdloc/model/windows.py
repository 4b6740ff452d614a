"""Sub-boxes of a grid, by the numbers of their cells or nodes."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fdloc.runtime.arrays import Array

Window = tuple[range, ...]
"""The numbers of a sub-box's cells along each axis. On a periodic box they may wrap around."""


def volume(window: Window) -> int:
    """The number of cells in a window."""
    return math.prod(map(len, window))


def covering(nodes: range, per_cell: int) -> range:
    """The cells that touch some nodes along an axis, with so many intervals to a cell."""
    return range((nodes.start - 1) // per_cell, (nodes.stop - 1) // per_cell + 1)


def cut(values: Array, window: Window) -> Array:
    """The part of an array over all cells that lies in a window."""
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
        starts = [b.start]
        if period is not None and (n := period[axis]):
            starts = list(range(a.start + (b.start - a.start) % n - n, a.stop, n))
        common = [(max(a.start, start), min(a.stop, start + len(b)), start) for start in starts]
        axes.append([
            (slice(low - a.start, high - a.start), slice(low - start, high - start))
            for low, high, start in common
            if low < high
        ])  # fmt: skip
    for pieces in itertools.product(*axes):
        yield tuple(a for a, _ in pieces), tuple(b for _, b in pieces)


def meet(first: Sequence[range], second: Sequence[range], period: Sequence[int]) -> bool:
    """Whether two boxes share an entry."""
    for a, b, n in zip(first, second, period, strict=True):
        ahead, behind = b.start - a.start, a.start - b.start
        if not (
            0 <= (ahead % n if n else ahead) < len(a) or 0 <= (behind % n if n else behind) < len(b)
        ):
            return False
    return True


class Directory:
    """Finds which of many boxes of nodes overlap another. `period` is as for `overlaps`."""

    def __init__(self, boxes: Sequence[Sequence[range]], period: Sequence[int]) -> None:
        self._boxes, self._period = boxes, period
        self._sides = np.median([[*map(len, box)] for box in boxes], axis=0).astype(int).tolist()
        self._bins: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for number, box in enumerate(boxes):
            for key in self._keys(box):
                self._bins[key].append(number)

    def meeting(self, box: Sequence[range]) -> list[int]:
        """The numbers of the boxes that share a node with one."""
        near = {number for key in self._keys(box) for number in self._bins.get(key, ())}
        return sorted(number for number in near if meet(box, self._boxes[number], self._period))

    def _keys(self, box: Sequence[range]) -> Iterator[tuple[int, ...]]:
        axes = []
        for nodes, side, n in zip(box, self._sides, self._period, strict=True):
            bins = max(n // side, 1)
            first, last = (k * bins // n if n else k // side for k in (nodes.start, nodes.stop - 1))
            axes.append({k % bins if n else k for k in range(first, last + 1)})
        return itertools.product(*axes)


def tiled(window: Window, shape: Sequence[int]) -> list[Window]:
    """A window in tiles of at most a given shape."""
    axes = [
        [cells[first : first + size] for first in range(0, len(cells), size)]
        for cells, size in zip(window, shape, strict=True)
    ]
    return list(itertools.product(*axes))


def even_tiles(shape: Sequence[int], counts: Array) -> list[Window]:
    """A box in so many tiles of about one size along each axis."""
    axes = [
        [range(n * k // count, n * (k + 1) // count) for k in range(count)]
        for n, count in zip(shape, map(int, counts), strict=True)
    ]
    return list(itertools.product(*axes))
