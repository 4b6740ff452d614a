"""A scalar coefficient on a box, which can be asked for its values and bounds on any part."""

import math
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.model.box import Box
from fdloc.model.roughness import Roughness, face_jumps, has_corners
from fdloc.model.walls import wall_height
from fdloc.model.windows import Window, cut
from fdloc.runtime.arrays import Array

_GENTLE = 5  # over ε²: a range of V that saves looking for its jumps
_FEW = 50  # the lowest cells of a sample, which may be spikes


class Detail(NamedTuple):
    """What a coefficient has on the fine cells of a window, beside its cell values.

    Attributes
    ----------
    couplings
        ∫Vφᵢφⱼ for Q1, over a fine cell's volume, at the index i + j: along each axis, an even entry
        belongs to a node and an odd one to a cell. Entries on the window's faces are undefined.
    walls
        A mask of the fine cells that are hard walls.
    samples
        For higher degrees, the values at each fine cell's Gauss points, of shape (*cells, *points).
    """

    couplings: Array | None
    walls: Array | None
    samples: Array | None = None


class Coefficient:
    """Cell values.

    Attributes
    ----------
    cells
        The part that is constant on each ε-cell. On a hard wall it is any modest number.
    wall, softest_wall
        The value from which it is a hard wall, and the lowest such cell value, or +inf.
    lower
        A lower bound on each ε-cell.
    typical
        About the mean on each ε-cell. Only guesses may rest on it.
    floor
        The least of the lower bounds.
    bottom, spiked
        The least typical value, and whether a few far deeper cells were left out of that.
    attained
        The lowest value that it is known to take.
    """

    def __init__(self, cells: Array, box: Box, refinements: int) -> None:
        self.lower = self.typical = cells
        self._refinements, self._spike = refinements, sum(side**-2 for side in box.spacing)
        self._summarize()
        self._split(cells, wall_height(box.refined(refinements).spacing, self.floor))

    def detail(self, window: Window) -> Detail:
        """The rest of the coefficient on a window."""
        if self._walls is None or not (walls := cut(self._walls, window)).any():
            return Detail(None, None)
        for axis in range(walls.ndim):
            walls = walls.repeat(1 << self._refinements, axis)
        return Detail(None, walls)

    def means(self, cells: Array, splits: int) -> Array:
        """The mean on the fine cells with these rows of numbers, which are halved to integrate."""
        return self.cells[tuple((cells >> self._refinements).T)]

    def at_points(self, cells: Array) -> Array:
        """A row for each such cell: one value, or those at its Gauss points. A wall has +inf."""
        coarse = tuple((cells >> self._refinements).T)
        walls = False if self._walls is None else self._walls[coarse]
        return np.where(walls, np.inf, self.cells[coarse])[:, None]

    def height(self, level: float) -> float:
        """How far an energy lies above the floor, but for spikes, which tell nothing of tails."""
        return min(level - self.floor, abs(level - self.bottom) + self._spike)

    def tighten(self, level: float) -> bool:
        """Raise the lower bounds, if that may matter below an energy. Collective."""
        return False

    def roughness(self, level: float) -> Roughness:
        """What states below an energy feel of it."""
        if (rise := float(self.lower.max()) - self.floor) <= _GENTLE * self._spike:
            return Roughness(self.floor, np.array([rise]))
        jumps = face_jumps(self.lower, level + margins.OPAQUE * self._spike)
        return Roughness(self.floor, jumps, corners=has_corners(self.lower == np.inf))

    def _split(self, cells: Array, wall: float) -> None:
        self.cells, self.wall, self.softest_wall = cells, wall, math.inf
        self._walls: Array | None = None
        if cells.max() >= wall:
            self._walls = cells >= wall
            self.softest_wall = float(cells[self._walls].min())
            self.cells = np.where(self._walls, least if (least := cells.min()) < wall else 0, cells)

    def _summarize(self) -> None:
        self.floor = self.attained = float(self.lower.min())
        least = self.floor if self.typical is self.lower else float(self.typical.min())
        sample = self.typical.ravel()[:: 1 + 2 * (self.typical.size // 60_000)]
        few = min(_FEW, len(sample) // 100)
        usual = float(np.partition(sample, few)[few])
        self.spiked = least + self._spike < usual < np.inf
        self.bottom = usual if self.spiked else least
