"""Sub-boxes of a grid, by the numbers of their cells or nodes."""

import itertools
import math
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


def tiled(window: Window, shape: Sequence[int]) -> list[Window]:
    """A window in tiles of at most a given shape."""
    axes = [
        [cells[first : first + size] for first in range(0, len(cells), size)]
        for cells, size in zip(window, shape, strict=True)
    ]
    return list(itertools.product(*axes))
