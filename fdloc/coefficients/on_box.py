"""A scalar coefficient on a box, which can be asked for its values and bounds on any part."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.lazy.array import Bounds, LazyArray, is_large
from fdloc.coefficients.lazy.derived import Mapped
from fdloc.coefficients.lazy.inspection import lazy_roughness, least_from
from fdloc.coefficients.ranges import Range
from fdloc.coefficients.roughness import Roughness, face_jumps, has_corners
from fdloc.geometry.windows import Window, cut
from fdloc.runtime.arrays import Array


class Detail(NamedTuple):
    """What a coefficient has on the fine cells of a window, beside its cell values.

    Attributes
    ----------
    couplings
        ∫Vφᵢφⱼ for Q1, over a fine cell's volume, at the index i + j: along each axis, an even entry
        belongs to a node and an odd one to a cell. Entries on a face inside the box are undefined.
        The diffusion has ∫a∇φᵢ·∇φⱼ there, also over Σ1/h².
    walls
        A mask of the fine cells that are hard walls.
    samples
        For higher degrees, the values at each fine cell's Gauss points, of shape (*cells, *points).
    """

    couplings: Array | None
    walls: Array | None
    samples: Array | None = None


def is_constant(values: Array) -> bool:
    """Whether an array is one number that has been broadcast."""
    if isinstance(values, LazyArray):
        return False
    return values.size == 1 or not any(values.strides)


def lowest(values: Array) -> float:
    """The least entry of an array that may be broadcast, or a sharp bound for a lazy one."""
    return float(values.flat[0] if is_constant(values) else values.min())


def highest(values: Array) -> float:
    """The largest entry of an array that may be broadcast, or any upper bound for a lazy one."""
    if isinstance(values, LazyArray):
        return values.bounds.high
    return float(values.flat[0] if is_constant(values) else values.max())


def thinned(values: Array) -> Array:
    """Up to some 60,000 of an array's entries, from all over the array."""
    if isinstance(values, LazyArray):
        return values.sample
    if is_constant(values):
        return values.flat[:1]
    stride = 1 + 2 * (values.size // 60_000)  # odd, or it would hit few columns of most grids
    return values.flat[::stride]


def subdivided(values: Array, halvings: int) -> Array:
    """A copy of some cell values, on cells that are halved so often along each axis."""
    for axis in range(values.ndim):
        values = values.repeat(1 << halvings, axis)
    return values


class BoxCoefficient:
    """A coefficient that is constant on each ε-cell. `FormulaCoefficient` adds a formula.

    Attributes
    ----------
    cells
        The part that is constant on each ε-cell. On a hard wall it is any modest number. This and
        the other arrays over all cells may be `LazyArray`s.
    constant
        The coefficient's value if that is a single number, and otherwise None.
    wall, softest_wall
        The value from which a cell is a hard wall, and the lowest such cell value, or +inf.
    lower, upper
        Bounds on each ε-cell. A potential keeps no upper ones.
    exact
        A mask of the cells where the lower bound is attained, True for all cells, or the index of
        one cell.
    typical
        About the mean on each ε-cell. Only guesses may rest on it.
    refinements, comm
        How often the ε-cells are halved, and the ranks that share the evaluation of a formula.
    """

    has_formula = False
    comm: MPI.Comm = MPI.COMM_SELF

    def __init__(self, cells: Array, refinements: int) -> None:
        self.cells = self.lower = self.upper = self.typical = cells
        self.constant = float(cells.flat[0]) if is_constant(cells) else None
        self.exact: Array | bool | tuple[int, ...] = True
        self.wall = self.softest_wall = math.inf
        self.refinements = refinements
        self._walls: Array | None = None

    @cached_property
    def range(self) -> Range:
        """The bounds and the geometric mean of a positive coefficient."""
        if self.constant is not None:
            return Range(self.constant, self.constant, self.constant)
        usual = math.exp(np.log(thinned(self.typical)).mean())
        return Range(float(self.lower.min()), usual, float(self.upper.max()))

    def close(self, wall: float) -> None:
        """Make hard walls of the cell values from a height up."""
        self.wall = wall
        if highest(self.cells) < wall:
            return
        if isinstance(self.cells, LazyArray):
            self._close_lazily(self.cells)
            return
        self._walls = self.cells >= wall
        self.softest_wall = float(self.cells[self._walls].min())
        # All nodes of a wall are constrained, so a value that cannot overflow may stand in.
        least = self.cells.min()
        self.cells = np.where(self._walls, least if least < wall else 0, self.cells)

    def _close_lazily(self, cells: LazyArray) -> None:
        wall = self.wall
        least = cells.min()
        stand_in = least if least < wall else 0.0
        walls: Any = Mapped(lambda values: values >= wall, (cells,), dtype=np.dtype(bool))
        known = Bounds(stand_in, sharp_low=True)
        opened: Any = Mapped(
            lambda values: np.where(values < wall, values, stand_in), (cells,), known
        )
        self.softest_wall = least_from(cells, wall)
        self._walls = walls
        self.cells = opened

    def softest_wall_below(self, limit: float) -> float:
        """The lowest value that counts as a hard wall. Above `limit`, any such value may do."""
        return self.softest_wall

    def detail(self, window: Window) -> Detail:
        """What the coefficient has on the fine cells of a window, beside its cell values."""
        walls = None if self._walls is None else cut(self._walls, window)
        if walls is None or not walls.any():
            return Detail(None, None)
        return Detail(None, subdivided(walls, self.refinements))

    def means(self, cells: Array, splits: int) -> Array:
        """The mean on some fine cells, each of which is halved `splits` times to integrate.

        `cells` has a row for each cell, with its number along each axis.
        """
        return self.cells[tuple((cells >> self.refinements).T)]

    def at_points(self, cells: Array) -> Array:
        """For each of some fine cells, one value or those at its Gauss points. A wall has +inf."""
        coarse = tuple((cells >> self.refinements).T)
        walls = False if self._walls is None else self._walls[coarse]
        return np.where(walls, np.inf, self.cells[coarse])[:, None]

    def band(self, wraps: Sequence[bool]) -> Array | None:
        """The largest wave number along each axis in the smooth samples, if there are any.

        `wraps` tells which axes are periodic.
        """
        return None

    def point_values(self, splits: int) -> Any:
        """Lower bounds on halved cells, but with smooth samples taken at the cells' middles."""
        return subdivided(self.lower, splits)

    def tighten(self, slack: float) -> bool:
        """Tighten bounds that give away more than `slack`, and tell if any did. Collective."""
        return False

    def roughness(self, reached: float, gentle: float) -> Roughness:
        """The roughness of the values below `reached`. A range up to `gentle` is a single jump."""
        if is_constant(self.lower):
            return Roughness(lowest(self.lower), np.zeros(1))
        if is_large(self.lower):
            return lazy_roughness(self.lower, reached, gentle)
        floor = float(self.lower.min())
        rise = float(self.lower.max()) - floor
        if rise <= gentle:
            return Roughness(floor, np.array([rise]))
        jumps = face_jumps(self.lower, reached)
        return Roughness(floor, jumps, corners=has_corners(self.lower == np.inf))
