"""Prove by inertia counts that some Ritz pairs are the nearest to an energy, and rank them.

Take an interval around the wanted pairs, and count at both ends. If it holds no more eigenvalues
than known pairs, none was missed, and the lower count gives the ranks. All unknown eigenvalues then
lie beyond the ends, which is the gap in Kato and Temple's bound for the errors.

The lowest states are those nearest to the energy −∞, and need the upper count alone.
"""

import math
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.linalg.counts import Counts
from fdloc.runtime.arrays import Array, Block
from fdloc.solvers.eigen.inertia import farthest
from fdloc.solvers.eigen.solution import Task

TIE = 1e-9
"""Eigenvalues inside the spectrum may swap ranks if they differ by this share of their height above
min V. A loose tolerance does not widen that, as a rank would then say little."""


class Pairs(NamedTuple):
    """M-orthonormal Ritz vectors, their ascending values and the norms of their residuals.

    `rounding` is how far a count must keep from each value, for rounding in the matrices alone.
    """

    x: Block
    values: Array
    residuals: Array
    rounding: Array

    @property
    def blur(self) -> Array:
        """The distance from each value beyond which a count surely puts it on the right side."""
        return self.residuals / margins.RESIDUAL_SAFETY + self.rounding

    def chosen(self, mask: Array) -> "Pairs":
        """The pairs that a mask marks."""
        return Pairs(*(each[mask] for each in self))


class Verdict(NamedTuple):
    """The rank of the first wanted pair, and how many more eigenvalues than pairs were counted.

    The rank, the choice of the pairs and their tolerance are proved if `surplus` is 0.
    """

    rank: int
    surplus: int


def nearest(values: Array, energy: float, count: int) -> slice:
    """The ascending values that lie nearest. Of two at the same distance, the lower wins."""
    first = int(np.count_nonzero(values[:-count] / 2 + values[count:] / 2 < energy))
    return slice(first, first + count)


def height(task: Task, energy: float) -> float:
    """The scale of an energy, less any part that only stems from the zero of energy."""
    return min(float(task.scale(energy)), max(energy - task.floor, task.scale.least))


def judge(counts: Counts, task: Task, energy: float, pairs: Pairs) -> Verdict:
    """Count just outside the wanted pairs, and if a tie may have spoilt that, just inside."""
    wanted = nearest(pairs.values, energy, task.count)
    verdict = _counted(counts, pairs.values, wanted, *_outer_ends(task, energy, pairs, wanted))
    if verdict.surplus == 0:
        return verdict
    ends = _inner_ends(task, energy, pairs, wanted)
    if ends is None:
        return verdict
    low, high = ends
    if low >= high:  # all wanted values are tied with the energy itself
        below = pairs.values[wanted.start] - (low - high) - 2 * pairs.blur[wanted].max()
        return Verdict(counts.at_least(below), 0)
    return _counted(counts, pairs.values, wanted, low, high)


def _counted(counts: Counts, values: Array, wanted: slice, low: float, high: float) -> Verdict:
    """Compare the eigenvalues between two ends with the Ritz values there."""
    below = 0 if low == -math.inf else counts.at_least(low)
    first, last = np.searchsorted(values, (low, high)).tolist()
    surplus = counts.at_most(high) - below - (last - first)
    return Verdict(below + wanted.start - first, surplus)


def _span(values: Array, energy: float) -> tuple[float, float]:
    """The ends of the smallest interval that holds some values and has the energy at its middle."""
    if energy == -math.inf:
        return -math.inf, float(values[-1])
    reach = float(np.abs(values - energy).max())
    return energy - reach, energy + reach


def needed_gaps(task: Task, pairs: Pairs) -> Array:
    """The distance from all unknown eigenvalues at which each pair meets the tolerance."""
    residuals = pairs.residuals / margins.RESIDUAL_SAFETY
    return residuals * (residuals / (task.tol * task.scale(pairs.values)))


def _outer_ends(task: Task, energy: float, pairs: Pairs, wanted: slice) -> tuple[float, float]:
    """The nearest ends around the wanted pairs that keep clear of all known pairs."""
    values = pairs.values
    clearance = np.maximum(pairs.blur, TIE * height(task, float(values[wanted][-1])))
    clearance[wanted] = np.maximum(clearance, needed_gaps(task, pairs))[wanted]
    low, high = _span(values[wanted], energy)
    while True:
        touched = (values + clearance >= low) & (values - clearance <= high)
        lower = min(low, float((values - clearance)[touched].min()))
        higher = max(high, float((values + clearance)[touched].max()))
        if (lower, higher) == (low, high):
            return low, high
        low = lower
        high = higher


def _inner_ends(
    task: Task, energy: float, pairs: Pairs, wanted: slice
) -> tuple[float, float] | None:
    """Ends just short of the farthest wanted pair, or None if the pairs are too blurred for that.

    An unknown eigenvalue between such an end and that pair is tied with it, and either will do.
    """
    values = pairs.values[wanted]
    low, high = _span(values, energy)
    depths = np.minimum(values - low, high - values)
    edge = int(depths.argmin())
    blur = float(pairs.blur[wanted][edge])
    width = float(task.allowed_error(values[edge]))
    if energy > -math.inf:
        # A rank can be off by a tie on each side of the energy, and by the blur.
        width = min(width / 4, max(TIE * height(task, energy), 4 * blur))
    if 2 * blur > width:
        return None
    depth = farthest(width * np.linspace(0.5, 1, 16), depths)
    # Without a gap, the residual itself bounds the error.
    gaps = np.maximum(depths - depth, task.allowed_error(values))
    if (needed_gaps(task, pairs)[wanted] > gaps).any():
        return None
    return low + depth, high - depth
