"""A lazy potential with formulas or smooth samples, as a `BoxCoefficient` that holds no bounds."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.formulas.coefficient import FormulaCoefficient
from fdloc.coefficients.formulas.evaluation import Formula
from fdloc.coefficients.formulas.tiles import EvaluatedTiles
from fdloc.coefficients.lazy.array import Bounds, tile_shape
from fdloc.coefficients.lazy.derived import Computed
from fdloc.coefficients.on_box import BoxCoefficient, highest, lowest, subdivided
from fdloc.coefficients.roughness import Roughness
from fdloc.geometry.windows import Window, cut, tiled, volume
from fdloc.runtime.arrays import Array
from fdloc.runtime.sharing import shared_map

_KEPT = 16  # tiles whose ranges are kept, as their lower and typical values are asked for in turn


class _Summary(NamedTuple):
    """What the interval bounds tell of a tile.

    Attributes
    ----------
    lower, cell, typical
        The least known lower bound, the cell that has it, and the least typical value.
    of_formula
        The least known lower bound for the formula alone.
    bounded
        Whether a lower bound is known on all cells.
    """

    lower: float
    cell: tuple[int, ...]
    typical: float
    of_formula: float
    bounded: bool


class LazyFormulaCoefficient(FormulaCoefficient):
    """A potential whose bounds are worked out on the tiles that are asked for. Collective.

    The Gauss points replace the bounds where interval arithmetic fails, and in the cell with the
    lowest bound, which `exact` indexes. One pass over the box finds that cell. It is spared if a
    sharp `floor` is given, which holds for a formula that is nothing but smooth samples.
    """

    def __init__(
        self,
        cells: Any,
        formula: Formula,
        refinements: int,
        comm: MPI.Comm,
        walls: Callable[[float], float],
        floor: float | None = None,
    ) -> None:
        BoxCoefficient.__init__(self, cells, refinements)
        self.formula = formula
        self.comm = comm
        self.constant = None
        self._given = cells
        self._walls_from = walls
        self._shape = formula.box.cells
        self._sides = tuple(math.ceil(side / 2) for side in tile_shape(self._shape))
        self._lowest_cell: tuple[int, ...] | None = None
        self._ranges_on = lru_cache(_KEPT)(self._evaluated_ranges)
        if floor is None:
            self._survey()
            return
        self._close_above(floor, floor)
        self.lower = self._lazy_range(0, floor)
        self.typical = self.upper = self.point_values(0)

    def tighten(self, slack: float) -> bool:
        return False

    def point_values(self, splits: int) -> Any:
        shape = tuple(n << splits for n in self._shape)
        sides = tuple(side << splits for side in self._sides)
        known = Bounds(self.lower.min(), sharp_low=True)
        return Computed(partial(self._point_values_on, splits), shape, sides, known)

    def softest_wall_below(self, limit: float) -> float:
        return self.softest_wall if self.wall >= limit else self._held.softest_wall_below(limit)

    def roughness(self, reached: float, gentle: float) -> Roughness:
        return self._held.roughness(reached, gentle)

    @cached_property
    def _held(self) -> FormulaCoefficient:
        """The coefficient with bounds on all cells, for what cannot do without them."""
        cells = np.asarray(self._given)
        return FormulaCoefficient(
            cells, self.formula, self.refinements, self.comm, self._walls_from
        )

    def _survey(self) -> None:
        """Set the wall and the ranges, from a pass over the box."""
        tiles = tiled(tuple(map(range, self._shape)), self._sides)
        found = shared_map(self.comm, self._summary, tiles, [*map(volume, tiles)])
        deepest = min(found)
        self._close_above(deepest.lower, min(each.of_formula for each in found))
        self._lowest_cell = deepest.cell
        self.exact = deepest.cell  # type: ignore[assignment]

        least = np.array([(each.lower, each.typical) for each in found])
        changed = [k for k, each in enumerate(found) if each is deepest or not each.bounded]

        def least_on(k: int) -> list[float]:
            return [float(values.min()) for values in self._ranges_on(tiles[k])]

        least[changed] = shared_map(self.comm, least_on, changed, [1] * len(changed))
        self.lower = self._lazy_range(0, float(least[:, 0].min()))
        self.typical = self.upper = self._lazy_range(1, float(least[:, 1].min()))

    def _close_above(self, least: float, of_formula: float) -> None:
        """Set the wall, so high that neither summand can cancel one that the other makes."""
        wall = self._walls_from(least)
        depth = -lowest(self._given)
        if highest(self._given) >= wall:
            depth = max(depth, -of_formula)
        self.close(self._walls_from(depth) if depth > wall / 2 else wall)
        self._tiles = EvaluatedTiles(self.formula, self.refinements, self.wall)

    def _lazy_range(self, which: int, least: float) -> Any:
        """The lower bounds for 0, or the typical values for 1."""
        known = Bounds(least, sharp_low=True)
        return Computed(lambda tile: self._ranges_on(tile)[which], self._shape, self._sides, known)

    def _summary(self, tile: Window) -> _Summary:
        low, middle = self._intervals(tile)
        cells = cut(self._given, tile)
        known = low > -np.inf
        with np.errstate(invalid="ignore"):
            lower = np.where(known, low + cells, np.inf)
            typical = np.where(known, middle + cells, np.inf)
        within = np.unravel_index(lower.argmin(), lower.shape)
        return _Summary(
            lower=float(lower.min()),
            cell=tuple(own[k] for own, k in zip(tile, within, strict=True)),
            typical=float(np.fmin.reduce(typical, axis=None, initial=np.inf)),
            of_formula=float(low.min(initial=np.inf, where=known)),
            bounded=bool(known.all()),
        )

    def _intervals(self, tile: Window) -> tuple[Array, Array]:
        """A lower bound for the formula on each cell of a tile, and the middle of its bounds."""
        low, high = self.formula.bounds(tile, self.refinements)
        with np.errstate(all="ignore"):
            return low, low / 2 + high / 2

    def _evaluated_ranges(self, tile: Window) -> list[Array]:
        """The lower bounds and the typical values on a tile."""
        ranges = self._intervals(tile)
        exact = ~(ranges[0] > -np.inf)
        cell = self._lowest_cell
        if cell is not None and all(k in own for k, own in zip(cell, tile, strict=True)):
            exact[tuple(own.index(k) for k, own in zip(cell, tile, strict=True))] = True
        if exact.any():
            within = tuple(slice(own.min(), own.max() + 1) for own in exact.nonzero())
            block = tuple(own[part] for own, part in zip(tile, within, strict=True))
            for target, values in zip(ranges, self._tiles.statistics(block, 2), strict=True):
                target[within] = values
        cells = cut(self._given, tile)
        return [values + cells for values in ranges]

    def _point_values_on(self, splits: int, fine: Window) -> Array:
        """`point_values` on a tile of halved cells."""
        tile = tuple(range(own.start >> splits, own.stop >> splits) for own in fine)
        of_formula = self.formula.lower_at_middles(self.refinements, splits, tile)
        with np.errstate(invalid="ignore"):
            values = subdivided(cut(self._given, tile), splits) + of_formula
        # On a wall, and where interval arithmetic fails, the bound for the whole cell serves.
        usable = np.isfinite(values) & (values < self.wall)
        if not usable.all():
            values = np.where(usable, values, subdivided(cut(self.lower, tile), splits))
        return np.asarray(np.maximum(values, self.lower.min()))
