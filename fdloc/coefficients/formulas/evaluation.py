"""Traced formulas as numbers and bounds on any cells of a box.

Firedrake is imported only for a program that it evaluates, which is one that reads no table.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from fdloc.coefficients.formulas.intervals import Interval, enclosure, largest_step
from fdloc.coefficients.formulas.programs import (
    COMPARISONS,
    IN_NUMPY,
    KINKS,
    Instruction,
    Terms,
    run,
    tables_in,
)
from fdloc.coefficients.formulas.rule import TILE, gauss_rule
from fdloc.coefficients.on_box import subdivided
from fdloc.coefficients.tables.table import Table
from fdloc.fem.element import Element, gauss
from fdloc.fem.infinities import finite, with_infinities
from fdloc.geometry.box import Box
from fdloc.geometry.windows import Window, cut, tiled
from fdloc.runtime.arrays import Array

_ON_A_FACE = 1e-10  # ε-cells: a step this close to a face lies on it
_AT_ONCE = 2**15  # cells
_PICTURE = 2**18  # cells, up to which those of a picture are refined
_SLABS = 256  # along each axis, in which the reach of a term is recorded
_SPARSEST = 4  # cells are evaluated on the grid that they span, if that has so many for each


class Summands(Protocol):
    """The formulas and samples of one coefficient on a box.

    `Expressions` holds any of them in UFL. `Samples` holds samples alone, and needs no UFL.
    """

    @property
    def foreign(self) -> bool:
        """Whether a formula uses a mesh other than that of the x which it was given."""

    @property
    def traceable(self) -> bool:
        """Whether the formulas need nothing but x, constants and tables."""

    def groups(self) -> list[Terms]:
        """The programs of traceable formulas, with the constants as they stand."""

    def now(self, element: Element, negligible: float | None = None) -> "Formula | None":
        """The sum with its constants as they stand, or None if it needs a mesh. Collective."""


class Samples:
    """The sum of some tables as `Summands`."""

    foreign = False
    traceable = True

    def __init__(self, tables: Sequence[Table], name: str, box: Box) -> None:
        self._tables = tables
        self._name = name
        self._box = box

    def __str__(self) -> str:
        return " + ".join(map(repr, self._tables))

    def groups(self) -> list[Terms]:
        """One program for each table."""
        axes = tuple(range(self._box.dim))
        x = tuple(Instruction("x", (), axis) for axis in axes)
        programs = [(*x, Instruction("table", axes, table)) for table in self._tables]
        return [Terms(program, np.zeros((1, 0))) for program in programs]

    def now(self, element: Element, negligible: float | None = None) -> "Formula":
        """The sum as numbers and bounds."""
        return Formula(self.groups(), self._name, self._box, element, negligible or 0.0)


def nudge(box: Box) -> Array:
    """A shift of x by a few roundings, and in a skew direction.

    Gauss points often lie exactly where a condition switches, as on the diagonal x = y. Rounding
    would then decide, and differently on a window and on the global mesh.
    """
    reach = np.maximum(np.abs(box.origin), np.abs(np.add(box.origin, box.lengths)))
    return 2.0**-47 * reach * np.exp(np.arange(box.dim))


class Formula:
    """A function of x on a box. A method's cells are the ε-cells, halved `refinements` times.

    One of many alike terms is left out where its modulus is at most `negligible`.
    """

    def __init__(
        self, groups: Sequence[Terms], name: str, box: Box, element: Element, negligible: float
    ) -> None:
        self.groups = groups
        self.name = name
        self.box = box
        self.element = element
        self.negligible = negligible
        operations = {step.name for each in groups for step in each.program}
        tables = [table for each in groups for table in tables_in(each.program)]
        self.kinked = not operations.isdisjoint(KINKS) or any(
            each.has_knots_inside(box) for each in tables
        )
        self._switches = not operations.isdisjoint(COMPARISONS)
        self._origin = box.origin + nudge(box) if self._switches else np.array(box.origin)
        # Along each axis, the slab of each ε-cell
        self._slabs = [np.arange(n) * min(n, _SLABS) // n for n in box.cells]
        self._reach = [self._reach_of(each) for each in groups]

    @property
    def is_one_table(self) -> bool:
        """Whether the formula does nothing but read one table."""
        return [step.name for each in self.groups for step in each.program if step.name != "x"] == [
            "table"
        ]

    @property
    def is_polynomial(self) -> bool:
        """Whether all summands are samples that are polynomials on the ε-cells, or nearly so."""
        last_steps = [each.program[-1] for each in self.groups]
        return all(
            step.name == "table" and step.detail.is_polynomial_on(self.box) for step in last_steps
        )

    @property
    def smooth_tables(self) -> list[Table]:
        """The cubic and Fourier samples that the formula reads."""
        tables = [table for each in self.groups for table in tables_in(each.program)]
        return [each for each in tables if each.interpolation in ("cubic", "fourier")]

    def lower_at_middles(self, refinements: int, splits: int, window: Window) -> Array:
        """A lower bound on a window's halved cells, with `smooth_tables` taken at their middles."""
        box = self.box
        compiled = [each for each in self.groups if not tables_in(each.program)]
        rest = Formula(compiled, self.name, box, self.element, self.negligible)
        total = subdivided(rest.bounds(window, refinements)[0], splits)
        cells = np.ix_(*(np.arange(own.start, own.stop, 0.5**splits) for own in window))
        side = 0.5**splits
        inset = 1e-6 * side  # which keeps the cells clear of a step on a face
        x = [self._span(axis, k + inset, k + side - inset) for axis, k in enumerate(cells)]
        middles = [
            o + (k + side / 2) * h for o, k, h in zip(box.origin, cells, box.spacing, strict=True)
        ]
        # The tables' values become further variables.
        variables: dict[Table, Instruction] = {}
        for table in dict.fromkeys(self.smooth_tables):
            variables[table] = Instruction("x", (), len(x))
            x.append((table.at(*middles),) * 2)
        for program, parameters in self.groups:
            if tables_in(program):
                steps = tuple(variables.get(step.detail, step) for step in program)
                with np.errstate(all="ignore"):
                    total += enclosure(steps, x, [*parameters[0]])[0]
        return np.asarray(total)

    def bounds(self, window: Window, refinements: int | None) -> Interval:
        """Bound the values on each ε-cell of a window. A bound is NaN where nothing is known.

        With `refinements`, the bounds hold only at the Gauss points of the fine cells. That keeps
        them clear of a step or a pole on a face. With None, they hold on the whole closed cell.
        """
        inset = 0.0
        if refinements is not None:
            first_point = gauss(self.element.points)[0][0]
            inset = 0.999 * first_point / 2**refinements
        cells = [np.arange(each.start, each.stop) for each in window]
        low, high = np.zeros((2, *map(len, cells)))
        for (program, parameters), reach in zip(self.groups, self._reach, strict=True):
            for term, masks in zip(*self._reaching(reach, cells), strict=True):
                places = np.ix_(*masks)
                numbers = [each[place] for each, place in zip(cells, places, strict=True)]
                x = [self._span(a, k + inset, k + 1 - inset) for a, k in enumerate(numbers)]
                where: Any = ... if all(mask.all() for mask in masks) else places
                ends = enclosure(program, x, [*finite(parameters[term])])
                with np.errstate(all="ignore"):
                    low[where] += ends[0]
                    high[where] += ends[1]
        return with_infinities(low), with_infinities(high)

    def largest_step(self, cells: Array, refinements: int) -> float:
        """Bound the formula's steps inside the fine cells of some ε-cells, given as rows."""
        if not self._switches or not len(cells):
            return 0.0
        halves = np.array([*np.ndindex((2,) * self.box.dim)])
        largest = 0.0
        # Follow the cells that have a step through the levels, unless they become too many.
        for level in range(refinements + 1):
            parts = np.array_split(cells, 1 + len(cells) // _AT_ONCE)
            steps = np.concatenate([self._steps(part, level) for part in parts])
            largest = float(steps.max())
            cells = cells[steps > 0]
            if not 0 < len(cells) < 8 * _AT_ONCE:
                break
            cells = (2 * cells[:, None] + halves).reshape(-1, self.box.dim)
        return largest

    def values(self, cells: Array, refinements: int) -> Array:
        """The values at the Gauss points of the cells whose numbers are the rows of `cells`."""
        sides = np.divide(self.box.spacing, 2**refinements)
        corners = self._origin + cells * sides
        return self._sampled(corners, sides, cells >> refinements, self.element.points)

    def at(self, places: Array) -> Array:
        """The values at some points, whose rows give their places in ε-cells."""
        box = self.box
        cells = places.astype(int).clip(0, np.subtract(box.cells, 1))
        return self._sampled(box.origin + places * box.spacing, np.zeros(box.dim), cells, 1)[:, 0]

    def _sampled(self, corners: Array, sides: Array, cells: Array, points: int) -> Array:
        """The values by a Gauss rule on the cells with these corners, within these ε-cells."""
        result = np.zeros((len(cells), points**self.box.dim))
        for (program, parameters), reach in zip(self.groups, self._reach, strict=True):
            if tables_in(program):
                result += _tabulated(Terms(program, parameters), corners, sides, points)
                continue
            from fdloc.coefficients.formulas.sampling import sampler

            sample = sampler(program, self.box.dim, points, reach is not None)
            for first in range(0, len(cells), sample.batch):
                rows = slice(first, first + sample.batch)
                if reach is None:
                    result[rows] += sample(corners[rows], sides, parameters)
                    continue
                # Evaluate each pair of a cell and a term that reaches it, and sum cell by cell.
                terms, masks = self._reaching(reach, cells[rows].T)
                if not len(terms):
                    continue
                pair_cells, pair_terms = np.nonzero(np.all(masks, axis=1).T)
                for first_pair in range(0, len(pair_cells), sample.batch):
                    pairs = slice(first_pair, first_pair + sample.batch)
                    own_parameters = parameters[terms[pair_terms[pairs]]]
                    found = sample(corners[rows][pair_cells[pairs]], sides, own_parameters)
                    targets, starts = np.unique(pair_cells[pairs], return_index=True)
                    result[rows][targets] += np.add.reduceat(found, starts)
        return result

    def cell_means(self, cells: Array, refinements: int, splits: int = 0) -> Array:
        """The mean on each of some cells, by the Gauss points of its parts after some halvings."""
        _, weights = gauss_rule(self.element)
        parts = np.ndindex((1 << splits,) * self.box.dim)
        means = (self.values((cells << splits) + p, refinements + splits) @ weights for p in parts)
        return sum(means, np.zeros(len(cells))) / 2 ** (splits * self.box.dim)

    def means(self, refinements: int) -> Array:
        """The mean on every ε-cell. A large box gets fewer points than its fine cells have."""
        box = self.box
        result = np.empty(box.cells)
        affordable = math.log2(_PICTURE / math.prod(box.cells)) / box.dim
        splits = max(min(refinements, int(affordable)), 0)
        for tile in tiled(tuple(map(range, box.cells)), TILE[box.dim]):
            cells = np.stack(np.meshgrid(*tile, indexing="ij"), -1).reshape(-1, box.dim)
            cut(result, tile).flat[:] = self.cell_means(cells, 0, splits)
        return result

    def _steps(self, cells: Array, refinements: int) -> Array:
        """For each of some cells, a bound for the formula's steps inside that cell."""
        result = np.zeros(len(cells))
        # Far from the origin, the nudge and the outward rounding blur a face more widely.
        insets = _ON_A_FACE + 8 * nudge(self.box) / self.box.spacing
        for (program, parameters), reach in zip(self.groups, self._reach, strict=True):
            for term, masks in zip(*self._reaching(reach, (cells >> refinements).T), strict=True):
                near = np.all(masks, axis=0)
                ends = cells[near].T / 2**refinements
                x = [
                    self._span(a, k + insets[a], k + 2.0**-refinements - insets[a])
                    for a, k in enumerate(ends)
                ]
                result[near] += largest_step(program, x, parameters[term])
        return result

    def _span(self, axis: int, low: Any, high: Any) -> Interval:
        """The coordinates between two places, which are given in ε-cells."""
        origin = self._origin[axis]
        side = self.box.spacing[axis]
        return origin + low * side, origin + high * side

    def _reach_of(self, terms: Terms) -> list[Array] | None:
        """For each axis, a mask over terms and slabs of where a term is not negligible.

        A lone term gets None, and is evaluated everywhere.
        """
        if len(terms.parameters) == 1:
            return None
        reach = []
        for axis, slabs in enumerate(self._slabs):
            edges = np.searchsorted(slabs, np.arange(slabs[-1] + 2))
            x = [self._span(a, np.zeros(1), np.array([n])) for a, n in enumerate(self.box.cells)]
            x[axis] = self._span(axis, edges[:-1], edges[1:])
            low, high = enclosure(terms.program, x, [*terms.parameters.T[..., None]])
            shape = len(terms.parameters), len(edges) - 1
            faint = (low >= -self.negligible) & (high <= self.negligible)
            reach.append(np.broadcast_to(~faint, shape))
        return reach

    def _reaching(self, reach: list[Array] | None, cells: Any) -> tuple[Array, list[Any]]:
        """The terms that are not negligible on some ε-cells, whose numbers are given for each axis.

        Returns the terms' numbers, and for each term and axis a mask of the cells that it reaches.
        """
        if reach is None:
            return np.zeros(1, int), [[np.ones(len(each), bool) for each in cells]]
        slabs = [table[each] for table, each in zip(self._slabs, cells, strict=True)]
        axes = list(zip(reach, slabs, strict=True))
        near = [mask[:, each.min() : each.max() + 1].any(axis=1) for mask, each in axes]
        terms = np.flatnonzero(np.all(near, axis=0))
        return terms, list(zip(*(mask[terms][:, each] for mask, each in axes), strict=True))


def _tabulated(terms: Terms, corners: Array, sides: Array, points: int) -> Array:
    """A program that reads tables, by a Gauss rule on the cells with these corners."""
    count, dim = corners.shape
    within = gauss(points)[0]
    parameters = [*terms.parameters[0]]
    lines = [np.unique(each, return_inverse=True) for each in corners.T]
    shape = [len(starts) for starts, _ in lines]
    if not count:
        return np.zeros((0, points**dim))
    if math.prod(shape) > _SPARSEST * count:
        offsets = within[np.indices((points,) * dim).reshape(dim, 1, -1)] * sides[:, None, None]
        with np.errstate(all="ignore"):
            return np.asarray(
                run(terms.program, IN_NUMPY, [*(corners.T[..., None] + offsets)], parameters)
            )
    axes = [
        np.add.outer(starts, side * within).ravel()
        for (starts, _), side in zip(lines, sides, strict=True)
    ]
    with np.errstate(all="ignore"):
        values = run(terms.program, IN_NUMPY, np.ix_(*axes), parameters)
    # Each axis is split into its cells and their points, and the cells are moved to the front.
    split = values.reshape([n for cells in shape for n in (cells, points)])
    by_cell = split.transpose([*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)])
    return np.asarray(by_cell[tuple(numbers for _, numbers in lines)].reshape(count, -1))
