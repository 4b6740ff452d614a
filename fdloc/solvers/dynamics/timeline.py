"""When something happens in formulas that hold a clock, so that no time step can skip it.

A step's error estimate sees the formulas only at the ends of the steps, between which a short pulse
could hide. Interval arithmetic sees all times. It is applied to each function within a formula, as
a weak pulse on top of a large ramp would not show in the sum.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.coefficients.formulas.intervals import Interval, enclosure
from fdloc.coefficients.formulas.programs import (
    COMPARISONS,
    IN_NUMPY,
    Instruction,
    Program,
    leading_to,
    run,
)
from fdloc.coefficients.formulas.tracing import Terms
from fdloc.coefficients.timed import TIME_AXIS
from fdloc.geometry.box import Box
from fdloc.runtime.arrays import Array

_SHORTEST = 2.0**-50  # of the run: the length to which a piece of it can be halved
_BESIDE = 2.0**-45  # of the run: the distance from a break at which one of its sides is evaluated
_ROUNDING = 1e-10  # of a function's size: a change that may be nothing but rounding
_PROBES = 256  # places at which a function of both x and t is watched, for all alike terms together
_MOST_PIECES = 2**20  # that are halved at once, beyond which the steps' own control takes over
_AT_ONCE = 2**18  # values

_SWITCHES = (*COMPARISONS, "abs", "min_value", "max_value")
"""Operations that jump or have a kink where their operands are equal, or the only one is zero."""
_PLAIN = ("x", "parameter", "sum", "product", "conditional")
"""Operations that do nothing fast unless their operands do."""


class Timeline(NamedTuple):
    """The course of some formulas over a run.

    Attributes
    ----------
    breaks
        The ascending times of jumps and kinks, strictly within the run.
    knots
        Ascending times from 0 to the run's end, between which nothing changes much.
    """

    breaks: Array
    knots: Array

    def longest_step(self, time: float) -> float:
        """The longest step from a time that passes only one knot, and no break."""
        second_next = int(self.knots.searchsorted(time, "right")) + 1
        end = self.knots[min(second_next, len(self.knots) - 1)]
        return min(float(end), self.next_break(time)) - time

    def longest_stride(self, time: float) -> float:
        """The `longest_step`, or inf if only a break or the run's end limits that."""
        step = self.longest_step(time)
        end = min(self.next_break(time), float(self.knots[-1]))
        return step if step < end - time else math.inf

    def next_break(self, time: float) -> float:
        """The first break after a time, or inf."""
        number = self.breaks.searchsorted(time, "right")
        return float(self.breaks[number]) if number < len(self.breaks) else math.inf

    def inside(self, time: float, start: float, end: float) -> float:
        """The time at which to evaluate, if a time is to count as lying between two breaks."""
        duration = float(self.knots[-1])
        gap = _BESIDE * duration
        return min(max(time, start + gap), min(end, duration) - gap)


def timeline_of(groups: Sequence[Terms], box: Box, times: Array) -> Timeline:
    """The timeline of programs of x and t, for a run with these requested times."""
    duration = float(times[-1])
    switches = []
    watched = []
    for program, parameters in groups:
        for number, step in enumerate(program):
            axes = _axes(leading_to(program, number))
            if TIME_AXIS not in axes or step.name in _PLAIN or step.name.endswith("_condition"):
                continue
            is_uniform = axes == {TIME_AXIS}
            places = _probes(box, 1 if is_uniform else max(_PROBES // len(parameters), 4))
            if step.name in _SWITCHES and is_uniform:
                switches.append(_Curves(_difference(program, step), parameters, places))
            if step.name not in COMPARISONS:
                watched.append(
                    _Curves(leading_to(program, number), parameters, places).changes_much
                )
            elif not is_uniform:  # an edge that moves
                edge = _Curves(_difference(program, step), parameters, places)
                watched.append(edge.may_hide_zeros)

    crossings = np.concatenate([np.zeros(0), *(_zeros(each, duration) for each in switches)])
    breaks = _tidied(crossings, times)
    knots = np.r_[0, breaks, duration]
    for is_coarse in watched:
        knots = _halved(knots, is_coarse)
    return Timeline(breaks, knots)


class _Curves:
    """A program as a function of time, for each row of parameters and each of some places.

    Arrays have an axis each for the times, the rows and the places.
    """

    def __init__(self, program: Program, parameters: Array, places: Array) -> None:
        self._program = program
        # The last parameter serves `_difference`.
        self._parameters = [*parameters.T[:, None, :, None], -1.0]
        self._places = [*places.T[:, None, None, :]]
        self._shape = len(parameters), len(places)
        # The range of the finite values that each row has shown so far
        self._least = np.full((len(parameters), 1), np.inf)
        self._most = -self._least

    def changes_much(self, starts: Array, ends: Array) -> Array:
        """A mask of the pieces of time on which a curve may cover much of its whole range."""

        def on_some(starts: Array, ends: Array) -> Array:
            finite_at_an_end = np.isfinite(self._at(starts)) | np.isfinite(self._at(ends))
            low, high = self._bounds(starts, ends)
            allowed = margins.CHANGE_BETWEEN_KNOTS * (self._most - self._least) + self._rounding
            # Bounds may be unknown for long in a branch that is not taken, but so are the values.
            return finite_at_an_end & ~(high - low <= allowed)

        return self._for_any_curve(on_some, starts, ends)

    def crosses_zero(self, starts: Array, ends: Array) -> Array:
        """A mask of the pieces of time at whose ends a curve has different signs."""

        def on_some(starts: Array, ends: Array) -> Array:
            return abs(np.sign(self._at(starts)) - np.sign(self._at(ends))) > 0

        return self._for_any_curve(on_some, starts, ends)

    def may_hide_zeros(self, starts: Array, ends: Array) -> Array:
        """A mask of the pieces of time on which a curve may change its sign and change it back."""

        def on_some(starts: Array, ends: Array) -> Array:
            same_sign = np.sign(self._at(starts)) == np.sign(self._at(ends))
            low, high = self._bounds(starts, ends)
            # The bounds are rounded outwards, so that a curve which only touches zero straddles it.
            depth = 1e-4 * self._rounding
            return same_sign & (low < -depth) & (high > depth)

        return self._for_any_curve(on_some, starts, ends)

    @property
    def _rounding(self) -> Array:
        return _ROUNDING * np.maximum(abs(self._least), abs(self._most))

    def _for_any_curve(
        self, test: Callable[[Array, Array], Array], starts: Array, ends: Array
    ) -> Array:
        """For each piece of time, whether a test holds for any curve."""
        batches = 1 + len(starts) * math.prod(self._shape) // _AT_ONCE
        masks = []
        with np.errstate(all="ignore"):
            for numbers in np.array_split(np.arange(len(starts)), batches):
                masks.append(test(starts[numbers], ends[numbers]).any(axis=(1, 2)))
        return np.concatenate(masks)

    def _at(self, times: Array) -> Array:
        """The values at some times, which also go into the range."""
        x = [*self._places, times[:, None, None]]
        values = run(self._program, IN_NUMPY, x, self._parameters)
        values = np.broadcast_to(values, (len(times), *self._shape))
        finite = np.isfinite(values)
        least = values.min(axis=(0, 2), initial=np.inf, where=finite)
        most = values.max(axis=(0, 2), initial=-np.inf, where=finite)
        self._least = np.minimum(self._least, least[:, None])
        self._most = np.maximum(self._most, most[:, None])
        return values

    def _bounds(self, starts: Array, ends: Array) -> Interval:
        x = [(each, each) for each in self._places]
        x.append((starts[:, None, None], ends[:, None, None]))
        return enclosure(self._program, x, self._parameters)


def _halved(knots: Array, is_coarse: Callable[[Array, Array], Array]) -> Array:
    """Knots with as many more between them that no piece is coarse."""
    shortest = _SHORTEST * knots[-1]
    found = [knots]
    starts = knots[:-1]
    ends = knots[1:]
    while 0 < len(starts) <= _MOST_PIECES:
        coarse = is_coarse(starts, ends) & (ends - starts > shortest)
        middles = (starts[coarse] + ends[coarse]) / 2
        found.append(middles)
        starts = np.r_[starts[coarse], middles]
        ends = np.r_[middles, ends[coarse]]
    return np.unique(np.concatenate(found))


def _zeros(curves: _Curves, duration: float) -> Array:
    """The times at which a curve changes its sign."""

    def may_cross(starts: Array, ends: Array) -> Array:
        return curves.crosses_zero(starts, ends) | curves.may_hide_zeros(starts, ends)

    knots = _halved(np.array([0, duration]), may_cross)
    return knots[1:][curves.crosses_zero(knots[:-1], knots[1:])]


def _tidied(crossings: Array, times: Array) -> Array:
    """Breaks that lie well apart, and that differ from no requested time by mere rounding."""
    duration = times[-1]
    close = _BESIDE * duration / 4
    stops = np.r_[0, times]
    nearest = stops[stops.searchsorted(crossings - close).clip(max=len(times))]
    breaks = np.sort(np.where(abs(nearest - crossings) <= close, nearest, crossings))
    breaks = breaks[np.diff(breaks, prepend=0) > close]
    return breaks[breaks < duration]


def _probes(box: Box, count: int) -> Array:
    """Some places in a box, as rows with an entry for each axis before that of time."""
    places = np.zeros((count, TIME_AXIS))
    shares = np.random.default_rng(0).random((count, box.dim))
    places[:, : box.dim] = box.origin + shares * box.lengths
    return places


def _axes(program: Program) -> set[int]:
    """The axes on which a program depends."""
    return {step.detail for step in program if step.name == "x"}


def _difference(program: Program, switch: Instruction) -> Program:
    """The program whose zeros are where one of the `_SWITCHES` switches."""
    if len(switch.operands) == 1:
        return leading_to(program, switch.operands[0])
    first, second = switch.operands
    end = len(program)
    further = (
        Instruction("parameter", (), -1),
        Instruction("product", (second, end)),
        Instruction("sum", (first, end + 1)),
    )
    return leading_to(program + further, end + 2)
