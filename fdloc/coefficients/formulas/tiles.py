"""A formula's values and integrals on the fine cells of a box, evaluated one tile at a time.

A tile is the block of fine cells that one call of the compiled kernel takes. Windows overlap and
are visited again, so the latest tiles are kept.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np

from fdloc.coefficients.formulas.evaluation import Formula
from fdloc.coefficients.formulas.rule import TILE, gauss_rule
from fdloc.coefficients.walls import bad_formula
from fdloc.fem.element import Element
from fdloc.geometry.windows import Window
from fdloc.runtime.arrays import Array

_CACHE_BYTES = 2**27

Slices = tuple[slice, ...]


class _Tile(NamedTuple):
    """A formula on the fine cells of one tile.

    Attributes
    ----------
    couplings, samples
        As in `Detail`.
    statistics
        The least value and the mean on each cell, which are +inf on a wall. A coefficient that must
        be positive has the largest value as a third array.
    """

    couplings: Array
    samples: Array | None
    statistics: list[Array]


class EvaluatedTiles:
    """A formula on any window of fine cells. It makes a hard wall where it reaches `wall`.

    The couplings of a diffusion have the factors of its `anisotropy` along the axes.
    """

    def __init__(
        self,
        formula: Formula,
        refinements: int,
        wall: float,
        anisotropy: tuple[float, ...] | None = None,
    ) -> None:
        box = formula.box
        self._cells = box.cells
        self._refinements = refinements
        self._points = _sample_shape(formula.element)
        numbers_per_cell = 1 + 2**box.dim + math.prod(self._points)
        capacity = _CACHE_BYTES // (8 * numbers_per_cell * math.prod(TILE[box.dim]))
        sides = None
        if formula.name == "diffusion":
            sides = tuple((box.spacing / np.sqrt(anisotropy or 1.0)).tolist())
        # A bound method would tie this object into a cycle, and keep the tiles alive.
        self._tile = lru_cache(capacity)(partial(_evaluated, formula, refinements, wall, sides))

    def detail(self, window: Window) -> tuple[Array, Array, Array | None]:
        """The formula's couplings, walls and samples on a window, as `Detail` describes them."""
        shape = np.left_shift([len(each) for each in window], self._refinements)
        couplings = np.zeros(2 * shape + 1)
        walls = np.zeros(shape, bool)
        samples = np.empty((*shape, *self._points)) if self._points else None
        for tile, in_window, in_tile in self._pieces(window):
            walls[in_window] = tile.statistics[0][in_tile] == np.inf
            if samples is not None and tile.samples is not None:
                samples[in_window] = tile.samples[in_tile]
            couplings[_coupling_slices(in_window)] += tile.couplings[_coupling_slices(in_tile)]
        return couplings, walls, samples

    def statistics(self, window: Window, count: int) -> list[Array]:
        """The first `count` of: the least value, the mean and the largest value on each ε-cell."""
        fine = np.empty((count, *(len(each) << self._refinements for each in window)))
        for tile, in_window, in_tile in self._pieces(window):
            for target, values in zip(fine, tile.statistics, strict=False):
                target[in_window] = values[in_tile]
        # Each axis is split in two, of which the second runs over the fine cells of an ε-cell.
        shape = [n for each in window for n in (len(each), 1 << self._refinements)]
        within = tuple(range(1, len(shape), 2))
        lows, means, *highs = fine.reshape(count, *shape)
        return [lows.min(within), means.mean(within), *(each.max(within) for each in highs)]

    def _pieces(self, window: Window) -> Iterator[tuple[_Tile, Slices, Slices]]:
        """Each tile under a window, with their common fine cells in the window and in the tile."""
        axes = [
            self._pieces_along(cells, n, size)
            for cells, n, size in zip(window, self._cells, TILE[len(window)], strict=True)
        ]
        for piece in itertools.product(*axes):
            number, in_window, in_tile = zip(*piece, strict=True)
            yield self._tile(number), in_window, in_tile

    def _pieces_along(self, cells: range, n: int, size: int) -> list[tuple[int, slice, slice]]:
        """Cut some of an axis' `n` ε-cells at the ends of tiles, and at the end of the box."""
        start = cells.start << self._refinements
        wanted = len(cells) << self._refinements
        period = n << self._refinements
        pieces = []
        done = 0
        while done < wanted:
            place = (start + done) % period
            number, first = divmod(place, size)
            length = min(wanted - done, size - first, period - place)
            pieces.append((number, slice(done, done + length), slice(first, first + length)))
            done += length
        return pieces


def _sample_shape(element: Element) -> list[int]:
    """The shape of one cell's samples. Degree 1 needs none, as its couplings say everything."""
    return [element.points] * element.dim if element.degree > 1 else []


def _coupling_slices(cells: Slices) -> Slices:
    """The entries of an array of couplings that belong to some cells or to their nodes."""
    return tuple(slice(2 * each.start, 2 * each.stop + 1) for each in cells)


@lru_cache(maxsize=64)
def _moment_weights(element: Element, sides: tuple[float, ...] | None) -> Array:
    """Rows that integrate values against 1, and then against φ₀², φ₀φ₁ and φ₁² along each axis.

    Given a cell's `sides`, the products are those of the gradients.
    """
    points, weights = gauss_rule(element)
    axes = [np.array([(1 - t) ** 2, t * (1 - t), t**2]) for t in points.T]

    def product(factors: list[Array]) -> Array:
        return reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(weights)), factors)

    if sides is None:
        return np.vstack([weights, product(axes) * weights])
    slopes = np.outer([1, -1, 1], np.ones(len(weights)))
    parts = [product([*axes[:a], slopes, *axes[a + 1 :]]) for a in range(len(sides))]
    return np.vstack([weights, np.average(parts, 0, np.power(sides, -2.0)) * weights])


def _evaluated(
    formula: Formula,
    refinements: int,
    wall: float,
    sides: tuple[float, ...] | None,
    number: tuple[int, ...],
) -> _Tile:
    """Evaluate the tile with a given number along each axis. Raises if a value is not allowed.

    `sides` is for `_moment_weights`.
    """
    box = formula.box
    element = formula.element
    must_be_positive = formula.name != "potential"
    size = np.array(TILE[box.dim])
    first = number * size
    shape = np.minimum(np.left_shift(box.cells, refinements) - first, size)
    cells = np.indices(shape).reshape(box.dim, -1).T + first
    values = formula.values(cells, refinements).T.copy()  # with a column for each cell

    lows = values.min(axis=0)
    highs = values.max(axis=0)
    walls = highs >= wall
    bad = ~(lows > -np.inf)  # which is true of NaN too
    if must_be_positive:
        bad |= walls
    if bad.any():
        middle = cells[bad.argmax()] + 0.5
        raise bad_formula(formula.name, box.origin + middle * box.spacing / 2**refinements)

    values[:, walls] = 0  # all nodes of a wall are constrained, so any finite value will do
    moments = _moment_weights(element, sides) @ values
    couplings = np.zeros(2 * shape + 1)
    for offsets, moment in zip(np.ndindex((3,) * box.dim), moments[1:], strict=True):
        places = (slice(o, o + 2 * n, 2) for o, n in zip(offsets, shape, strict=True))
        couplings[tuple(places)] += moment.reshape(shape)

    samples = None
    if element.degree > 1:
        samples = values.T.reshape(*shape, *_sample_shape(element))

    statistics = [np.where(walls, np.inf, lows), np.where(walls, np.inf, moments[0])]
    if must_be_positive:
        statistics.append(highs)
    return _Tile(couplings, samples, [each.reshape(shape) for each in statistics])
