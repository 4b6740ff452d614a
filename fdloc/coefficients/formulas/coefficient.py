"""Cell values plus a formula as a `BoxCoefficient`."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.formulas.evaluation import Formula, Summands
from fdloc.coefficients.formulas.rule import TILE
from fdloc.coefficients.formulas.tiles import EvaluatedTiles
from fdloc.coefficients.on_box import BoxCoefficient, Detail, is_constant, subdivided
from fdloc.coefficients.roughness import Roughness
from fdloc.coefficients.walls import bad_formula
from fdloc.fem.domain import Domain
from fdloc.geometry.windows import Window, cut, tiled, volume
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.sharing import shared_map

NEGLIGIBLE = 1e-17
"""One of many alike terms is left out where it is below this share of the least a, the least ρ, or
for V the least a/L². Such a term of V is 1e-14 of the least scale of `tol`."""

_AT_ONCE = 2**15  # cells that are bounded or evaluated in one call
_SEARCHED_TILES = 8  # that the search for the minimum may evaluate


def formula_coefficient(
    cells: Array,
    expressions: Summands,
    domain: Domain,
    walls: Callable[[float], float] | None,
    kinetic: float | None,
    anisotropy: tuple[float, ...] | None = None,
) -> "FormulaCoefficient | None":
    """Cell values plus formulas as they stand now, or None if those need a mesh. Collective.

    The arguments `walls`, `kinetic` and `anisotropy` are those of `Coefficient.on_box`.
    """
    comm = domain.comm

    def cut_off_at(negligible: float | None) -> FormulaCoefficient | None:
        formula = expressions.now(domain.element, negligible)
        if formula is None:
            return None
        return FormulaCoefficient(cells, formula, domain.refinements, comm, walls, anisotropy)

    if walls:
        return cut_off_at(None if kinetic is None else NEGLIGIBLE * kinetic)
    # The least value of a or ρ is known only afterwards. A high contrast needs a second pass.
    coefficient = cut_off_at(None)
    if coefficient is None:
        return None
    allowed = NEGLIGIBLE * comm.bcast(float(coefficient.lower.min()))
    return coefficient if coefficient.formula.negligible <= allowed else cut_off_at(allowed)


class FormulaCoefficient(BoxCoefficient):
    """Cell values plus a formula. Creating one is collective, and raises if a value is not allowed.

    Interval arithmetic bounds the sum on all ε-cells. Only the values at the Gauss points enter the
    discrete problem. They replace the bounds where interval arithmetic fails, and where the sum
    seems lowest.

    `walls` gives a potential's wall height from its least value. Without `walls`, the coefficient
    must be positive.
    """

    has_formula = True

    def __init__(
        self,
        cells: Array,
        formula: Formula,
        refinements: int,
        comm: MPI.Comm,
        walls: Callable[[float], float] | None,
        anisotropy: tuple[float, ...] | None = None,
    ) -> None:
        box = formula.box
        memory.require(48 * math.prod(box.cells), f"a formula on {box.cells} cells")
        super().__init__(cells, refinements)
        self.formula = formula
        self.comm = comm
        self.constant = None
        self.exact: Array = np.zeros(box.cells, bool)
        self._given = cells  # with their walls, which `close` takes out of `self.cells`
        self._whole = tuple(map(range, box.cells))
        self._block_shape = [max(n >> refinements, 1) for n in TILE[box.dim]]  # in ε-cells
        self._slack = 0.0  # the most that evaluating a block has raised its lower bounds on average

        self._ranges = self._interval_ranges(count=2 if walls else 3)
        self.lower = self._ranges[0]
        self.typical = self._ranges[1]
        self.upper = self._ranges[-1]
        known = self.lower > -np.inf if walls else (self.lower > 0) & (self.upper < np.inf)
        self._least_bound = float(self.lower.min(initial=np.inf, where=known))
        self._bounded_everywhere = bool(known.all())
        if walls:
            self.close(self._wall_height(walls, self._least_bound))

        self._tiles = EvaluatedTiles(formula, refinements, self.wall, anisotropy)
        self._evaluate(~known)
        self._evaluate_lowest()
        if not walls and self.lower.min() <= 0:
            middle = np.add(np.unravel_index(self.lower.argmin(), box.cells), 0.5)
            raise bad_formula(formula.name, box.origin + middle * box.spacing)

    def detail(self, window: Window) -> Detail:
        couplings, walls, samples = self._tiles.detail(window)
        given_walls = super().detail(window).walls
        if given_walls is not None:
            walls |= given_walls
        return Detail(couplings, walls if walls.any() else None, samples)

    def means(self, cells: Array, splits: int) -> Array:
        of_formula = self.formula.cell_means(cells, self.refinements, splits)
        return super().means(cells, splits) + of_formula

    def at_points(self, cells: Array) -> Array:
        values = self.formula.values(cells, self.refinements)
        values[values.max(axis=1) >= self.wall] = np.inf
        return values + super().at_points(cells)

    def band(self, wraps: Sequence[bool]) -> Array | None:
        tables = self.formula.smooth_tables
        if not tables or not all(each.joins_up(self.formula.box, wraps) for each in tables):
            return None
        return np.asarray(self.comm.bcast(np.max([each.fastest_waves for each in tables], axis=0)))

    def point_values(self, splits: int) -> Array:
        lower = super().point_values(splits)
        with np.errstate(invalid="ignore"):
            values = subdivided(self._given, splits) + self.formula.lower_at_middles(
                self.refinements, splits, self._whole
            )
        # On a wall, and where interval arithmetic fails, the bound for the whole cell serves.
        usable = np.isfinite(values) & (lower < self.wall)
        return np.where(usable, np.maximum(values, lower), lower)

    def tighten(self, slack: float) -> bool:
        if self.formula.is_one_table:  # whose bounds give away next to nothing
            return False
        with np.errstate(invalid="ignore"):  # both are infinite on walls
            loose = ~self.exact & (self.typical - self.lower > slack)
        if self._slack <= slack or not loose.any():
            return False
        self._evaluate(loose)
        vars(self).pop("range", None)  # a cached property, which rests on the bounds
        return True

    def softest_wall_below(self, limit: float) -> float:
        softest = super().softest_wall_below(limit)
        if self.wall >= limit:
            return softest
        _, upper = self.formula.bounds(self._whole, self.refinements)
        doubtful = ~(upper < self.wall)  # which is true of NaN too
        parts = np.array([*np.ndindex((1 << self.refinements,) * doubtful.ndim)])
        coarse = np.argwhere(doubtful & (self._given < self.wall))
        for some in np.array_split(coarse, 1 + len(coarse) * len(parts) // _AT_ONCE):
            cells = ((some[:, None] << self.refinements) + parts).reshape(-1, doubtful.ndim)
            highs = self.formula.values(cells, self.refinements).max(axis=1)
            softest = float(highs.min(initial=softest, where=highs >= self.wall))
        return softest

    def roughness(self, reached: float, gentle: float) -> Roughness:
        near = self.lower < reached
        of_cells = super().roughness(reached, gentle)
        # The interval bounds also see a well that lies between the Gauss points.
        floor = min(self._least_bound, of_cells.floor)
        spread = 2 * float((self.typical[near] - self.lower[near]).max(initial=0))
        # A cell is a wall as soon as the formula's wall reaches into it.
        closed = (self.lower == np.inf) & (self._given < self.wall)
        polynomial = self.formula.is_polynomial
        jumps = of_cells.jumps
        if polynomial and is_constant(self._given):  # the steps of the bounds are then no jumps
            jumps = np.zeros(0)
        return Roughness(
            floor=floor,
            jumps=jumps,
            spread=spread + of_cells.floor - floor,
            cut=self.formula.largest_step(np.argwhere(near | closed), self.refinements),
            corners=of_cells.corners,
            erratic=self.formula.kinked or not self._bounded_everywhere,
            polynomial=polynomial,
        )

    def _wall_height(self, walls: Callable[[float], float], least: float) -> float:
        """The height from which the cell values, or the formula, make a hard wall on their own.

        It is raised if the other part is so far below zero that it could cancel such a wall.
        """
        wall = walls(least)
        depth = -float(self._given.min())
        closed = (self._given >= wall) & np.isfinite(self.lower)
        if closed.any():
            depth = max(depth, float((self._given[closed] - self.lower[closed]).max()))
        return walls(depth) if depth > wall / 2 else wall

    def _interval_ranges(self, count: int) -> Array:
        """On each ε-cell, the first `count` of: a lower bound, the middle, an upper bound."""

        def on_strip(strip: Window) -> list[Array]:
            low, high = self.formula.bounds(strip, self.refinements)
            cells = cut(self._given, strip)
            with np.errstate(all="ignore"):
                middle = low / 2 + high / 2  # which cannot overflow
                return [each + cells for each in (low, middle, high)[:count]]

        shape = self.formula.box.cells
        rows = max(_AT_ONCE // math.prod(shape[1:]), 1)
        strips = tiled(self._whole, (rows, *shape[1:]))
        ranges = np.empty((count, *shape))
        for strip, found in zip(strips, _shared(self.comm, on_strip, strips), strict=True):
            for target, values in zip(ranges, found, strict=True):
                cut(target, strip)[...] = values
        return ranges

    def _block_at(self, cell: Any) -> Window:
        """The block of ε-cells that are evaluated together with a given ε-cell."""
        axes = zip(map(int, cell), self._block_shape, self.lower.shape, strict=True)
        return tuple(range(k - k % size, min(k - k % size + size, n)) for k, size, n in axes)

    def _evaluate(self, marked: Array) -> None:
        """Make the bounds of the marked ε-cells exact. Collective."""
        if not marked.any():
            return
        # Reduce the mask of cells to one of blocks.
        for axis, size in enumerate(self._block_shape):
            marked = np.logical_or.reduceat(marked, range(0, marked.shape[axis], size), axis)
        corners = np.argwhere(marked) * self._block_shape
        self._make_exact([self._block_at(corner) for corner in corners], self.comm)

    def _evaluate_lowest(self) -> None:
        """Evaluate a few blocks with the lowest bounds, or fewer if the lowest becomes exact."""
        for _ in range(_SEARCHED_TILES):
            lowest = np.unravel_index(self.lower.argmin(), self.lower.shape)
            if self.exact[lowest]:
                return
            self._make_exact([self._block_at(lowest)], MPI.COMM_SELF)

    def _make_exact(self, blocks: list[Window], comm: MPI.Comm) -> None:
        """Replace the interval bounds on some blocks by what the Gauss points give."""
        statistics = partial(self._tiles.statistics, count=len(self._ranges))
        for block, found in zip(blocks, _shared(comm, statistics, blocks), strict=True):
            cells = cut(self._given, block)
            with np.errstate(all="ignore"):  # walls give inf − inf
                gains = found[0] + cells - cut(self.lower, block)
                slack = float(np.nan_to_num(gains, posinf=0).mean())
                for target, values in zip(self._ranges, found, strict=True):
                    cut(target, block)[...] = values + cells
            cut(self.exact, block)[...] = True
            self._slack = max(self._slack, slack)


def _shared(
    comm: MPI.Comm, function: Callable[[Window], list[Array]], windows: list[Window]
) -> Iterable[list[Array]]:
    """Map a function over windows. A single rank does so lazily, which saves memory."""
    if comm.size == 1:
        return map(function, windows)
    return shared_map(comm, function, windows, [*map(volume, windows)])
