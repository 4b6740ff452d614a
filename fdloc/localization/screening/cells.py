"""Tools for sets of ε-cells.

A cell is given by its coordinates, or by its *flat number* in the C order of a box or a window.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from fdloc.geometry.windows import Window
from fdloc.localization.screening.envelope import kernels
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime.arrays import Array
from fdloc.runtime.compiled import address


def flat_numbers(cells: Array, shape: Sequence[int]) -> Array:
    """The flat numbers of the cells whose coordinates are given as rows, and may wrap around."""
    return np.asarray(np.ravel_multi_index(tuple(cells.T), shape, mode="wrap"))


def enclosing(cells: Array) -> Window:
    """The smallest window that holds the cells whose coordinates are given as rows."""
    return tuple(range(numbers.min(), numbers.max() + 1) for numbers in cells.T)


def components(
    shape: Sequence[int], periodic: Sequence[bool], marked: Array, peaks: Array
) -> list[Array]:
    """The connected sets of `marked` cells that include one of the `peaks`.

    The marked cells, each once, and the peaks are given by their flat numbers. Each set has its
    coordinates as rows, and these run on across a periodic seam. Cells are connected through
    their faces.
    """
    marked = np.sort(np.asarray(marked, np.int64), kind="stable")  # which is quick on sorted runs
    starts = marked.searchsorted(peaks)
    starts = starts[np.append(marked, -1)[starts] == peaks]
    if not len(starts):
        return []
    waiting = np.ones(len(marked), bool)
    places = np.empty_like(marked)
    sizes = np.array(shape, np.int64)
    wraps = np.array(periodic, np.int64)
    cells = np.empty((len(marked), len(shape)), np.int64)
    ends = np.empty_like(starts)
    kernels(len(shape)).flood(
        address(sizes),
        address(wraps),
        len(marked),
        address(marked),
        address(waiting),
        address(places),
        len(starts),
        address(starts),
        address(cells),
        address(ends),
    )
    # A peak whose set an earlier peak has taken repeats the end before it.
    bounds = [0, *np.unique(ends).tolist()]
    return [cells[start:stop] for start, stop in itertools.pairwise(bounds)]


def highest(values: Array, count: int) -> Array:
    """The places of the `count` highest values, in their own order. Of equals, the first win."""
    if len(values) <= count:
        return np.arange(len(values))
    least = np.partition(values, -count)[-count]
    chosen = values > least
    ties = np.flatnonzero(values == least)
    chosen[ties[: count - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)


def disjoint_windows(
    subdomain: BoxSubdomain, cells: Array, heights: Array, radii: Array, count: int
) -> list[Window]:
    """Up to `count` windows that do not meet, around the cells with the greatest heights.

    `cells` and `radii` have a row for each axis and a column for each cell. The highest cell gets
    a window first, and rules out all cells whose windows would meet that one.
    """
    radii = np.ceil(radii).clip(2, max(subdomain.box.cells))
    period = np.array(subdomain.cell_period)[:, None]
    # Sorting along the first axis spares comparing each window with every cell.
    order = np.argsort(cells[0], kind="stable")
    line = cells[0, order]
    widest = radii[0].max()
    images = np.array([-period[0, 0], 0, period[0, 0]] if subdomain.wraps[0] else [0])

    def ruled_out(chosen: int) -> Array:
        reach = radii[0, chosen] + widest
        limits = np.add.outer(cells[0, chosen] + images, [-reach, reach + 1])
        stretches = line.searchsorted(limits.astype(line.dtype))
        near = np.concatenate([order[start:stop] for start, stop in stretches])
        distance = np.abs(cells[:, near] - cells[:, chosen, None])
        if any(subdomain.wraps):
            distance = np.minimum(distance, np.abs(period - distance))
        return np.asarray(near[(distance <= radii[:, near] + radii[:, chosen, None]).all(axis=0)])

    windows: list[Window] = []
    free = np.ones(len(heights), bool)
    for chosen in np.argsort(-heights, kind="stable").tolist():
        if len(windows) == count:
            break
        if not free[chosen]:
            continue
        axes = zip(cells[:, chosen].tolist(), radii[:, chosen].astype(int).tolist(), strict=True)
        window = tuple(range(centre - radius, centre + radius + 1) for centre, radius in axes)
        windows.append(subdomain.on(window).window)
        free[ruled_out(chosen)] = False
    return windows
