"""Interval arithmetic: the range of a program's values while x runs through a box.

An interval is a pair of arrays. NaN at either end means that nothing is known, not even that the
value is a number. A condition is an interval within [0, 1].

Each operation that rounds moves its ends outwards. So the bounds hold for the exact values, and for
those of a compiled kernel, which may add in another order and has other libraries for its
functions. Only underflow is ignored: an end that is zero stays zero.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from fdloc.coefficients.formulas.programs import Program, run, special

Interval = tuple[Any, Any]

_ROUNDING = 2.0**-49
"""The share of itself by which an end is moved. That is 8 units in the last place or more, which
leaves 4 each to the vectorized functions of NumPy and of the C library."""

_BESSEL_ROUNDING = 1e-13
"""The share of a Bessel function's amplitude by which SciPy and the C library may differ."""


def _outwards(a: Interval, share: float = _ROUNDING) -> Interval:
    """A slightly wider interval. Multiplying keeps infinite ends from turning into NaN."""
    low = np.copysign(share, -a[0])
    low += 1
    low *= a[0]
    high = np.copysign(share, a[1])
    high += 1
    high *= a[1]
    return low, high


def _outwards_above_zero(a: Interval) -> Interval:
    """A slightly wider interval, for ends that are not negative. That is much cheaper."""
    return a[0] * (1 - _ROUNDING), a[1] * (1 + _ROUNDING)


def _rounded(rule: Callable[..., Interval]) -> Callable[..., Interval]:
    """A rule whose result is moved outwards."""
    return lambda *given: _outwards(rule(*given))


def _within_one(rule: Callable[..., Interval]) -> Callable[..., Interval]:
    """A rule whose result is moved outwards, for a function with values in [−1, 1]."""

    def clipped(*given: Any) -> Interval:
        low, high = _outwards(rule(*given))
        return np.maximum(low, -1.0), np.minimum(high, 1.0)

    return clipped


def _hull(*values: Any) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _unless(unknown: Any, a: Interval) -> Interval:
    """An interval with NaN at both ends wherever the mask `unknown` is set."""
    if not np.any(unknown):
        return a
    return np.where(unknown, np.nan, a[0]), np.where(unknown, np.nan, a[1])


def _at_corners(function: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    """The range of a function that is monotone in each argument. A parameter has only one end."""
    ends = [each[:1] if each[0] is each[1] else each for each in (a, b)]
    values = [function(p, q) for p in ends[0] for q in ends[1]]
    return _hull(*values)


def _holds_zero(a: Interval) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _sum(*terms: Interval) -> Interval:
    """Add intervals. Widening the terms, and not their sum, covers cancellation in any order."""
    share = max(_ROUNDING, len(terms) * 2.0**-52)
    small_first = sorted(terms, key=lambda term: np.size(term[0]))
    lows, highs = zip(*(_outwards(term, share) for term in small_first), strict=True)
    return reduce(np.add, lows), reduce(np.add, highs)


def _abs(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _power(base: Interval, exponent: Interval) -> Interval:
    fixed = exponent[0] == exponent[1]
    even = fixed & (exponent[0] % 2 == 0)
    low, high = (np.where(even, p, q) for p, q in zip(_abs(base), base, strict=True))
    unknown = ((low < 0) & ~fixed) | (_holds_zero(base) & (exponent[0] < 0))
    return _unless(unknown, _at_corners(np.power, (low, high), exponent))


def _fixed_power(exponent: float, base: Interval) -> Interval:
    if exponent != 2:
        return _outwards(_power(base, (np.float64(exponent),) * 2))
    low, high = _abs(base)
    return _outwards_above_zero((low * low, high * high))


def _meets(a: Interval, place: float, period: float) -> Any:
    """Whether an interval may hold a point that lies a whole number of periods from a place."""
    first, last = _outwards(((a[0] - place) / period, (a[1] - place) / period))
    return np.ceil(first) <= last


def _wave(function: Callable[..., Any], crest: float) -> Callable[[Interval], Interval]:
    """The rule for the sine or the cosine, which are monotone between crests and troughs."""

    def rule(a: Interval) -> Interval:
        low, high = _hull(function(a[0]), function(a[1]))
        trough = np.where(_meets(a, crest - np.pi, 2 * np.pi), -1.0, 1.0)
        peak = np.where(_meets(a, crest, 2 * np.pi), 1.0, -1.0)
        return np.minimum(low, trough), np.maximum(high, peak)  # which keep NaN

    return rule


def _tan(a: Interval) -> Interval:
    return _unless(_meets(a, np.pi / 2, np.pi), (np.tan(a[0]), np.tan(a[1])))


def _atan2(y: Interval, x: Interval) -> Interval:
    low, high = _at_corners(np.arctan2, y, x)
    cut = _holds_zero(y) & (x[0] <= 0) & ~np.isnan(low)
    return np.where(cut, -np.pi, low), np.where(cut, np.pi, high)


def _around_middle(function: Callable[..., Any], a: Interval, size: Any) -> Interval:
    """For a Bessel function whose modulus and slope are both at most `size`."""
    middle = function((a[0] + a[1]) / 2)
    reach = size * ((a[1] - a[0]) / 2 + _BESSEL_ROUNDING)
    return np.maximum(middle - reach, -size), np.minimum(middle + reach, size)


def _bessel_j(order: float, a: Interval) -> Interval:
    """Neither J nor its slope exceeds 1, as the order is whole."""
    return _around_middle(lambda x: special("jv")(order, x), a, 1.0)


def _bessel_y(order: float, a: Interval) -> Interval:
    """Bound Y by its slope, which is half the difference of the neighbouring orders.

    |Y| is at most the modulus of the Hankel function, which falls with x and rises with the order.
    """
    above = abs(order) + 1
    start = np.minimum(a[0], 1e6)  # far beyond that, SciPy loses the phase between J and Y
    size = np.hypot(special("jv")(above, start), special("yv")(above, start))
    return _unless(a[0] <= 0, _around_middle(lambda x: special("yv")(order, x), a, size))


def _verdict(true: Any, false: Any, a: Interval, b: Interval) -> Interval:
    """A comparison as (surely, perhaps), from masks of where it is always true or false."""
    known = ~np.isnan(a[0] + a[1] + b[0] + b[1])
    return true & known, ~(false & known)


def _less(a: Interval, b: Interval) -> Interval:
    return _verdict(a[1] < b[0], a[0] >= b[1], a, b)


def _at_most(a: Interval, b: Interval) -> Interval:
    return _verdict(a[1] <= b[0], a[0] > b[1], a, b)


def _equal(a: Interval, b: Interval) -> Interval:
    return _verdict((a[0] == b[1]) & (a[1] == b[0]), (a[1] < b[0]) | (a[0] > b[1]), a, b)


def _not(a: Interval) -> Interval:
    return ~a[1], ~a[0]


def _conditional(condition: Interval, a: Interval, b: Interval) -> Interval:
    surely, perhaps = condition
    low, high = (
        np.where(surely, p, np.where(perhaps, either(p, q), q))
        for either, p, q in zip((np.minimum, np.maximum), a, b, strict=True)
    )
    return low, high


def _rising(function: Callable[..., Any]) -> Callable[..., Interval]:
    """The rule for a function that rises with each of its arguments."""
    return lambda *given: (function(*(a[0] for a in given)), function(*(a[1] for a in given)))


_RULES: dict[str, Callable[..., Interval]] = {
    "table": lambda table, *x: table.bounds(*x),
    "sum": _sum,
    "product": _rounded(lambda a, b: _at_corners(np.multiply, a, b)),
    "division": _rounded(lambda a, b: _unless(_holds_zero(b), _at_corners(np.divide, a, b))),
    "power": _rounded(_power),
    "fixed_power": _fixed_power,
    "abs": _abs,
    "sqrt": lambda a: _outwards_above_zero(_rising(np.sqrt)(a)),
    "exp": lambda a: _outwards_above_zero(_rising(np.exp)(a)),
    "ln": _rounded(_rising(np.log)),
    "cos": _within_one(_wave(np.cos, 0.0)),
    "sin": _within_one(_wave(np.sin, np.pi / 2)),
    "tan": _rounded(_tan),
    "cosh": _rounded(lambda a: _rising(np.cosh)(_abs(a))),
    "sinh": _rounded(_rising(np.sinh)),
    "tanh": _within_one(_rising(np.tanh)),
    "acos": _rounded(lambda a: (np.arccos(a[1]), np.arccos(a[0]))),
    "asin": _rounded(_rising(np.arcsin)),
    "atan": _rounded(_rising(np.arctan)),
    "atan2": _rounded(_atan2),
    "erf": _within_one(_rising(special("erf"))),
    "bessel_j": _within_one(_bessel_j),
    "bessel_y": _rounded(_bessel_y),
    "min_value": _rising(np.minimum),
    "max_value": _rising(np.maximum),
    "lt": _less,
    "le": _at_most,
    "gt": lambda a, b: _less(b, a),
    "ge": lambda a, b: _at_most(b, a),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "and_condition": _rising(np.logical_and),
    "or_condition": _rising(np.logical_or),
    "not_condition": _not,
    "conditional": _conditional,
}


def _run(
    program: Program, rules: dict[str, Any], x: Sequence[Interval], parameters: Sequence[Any]
) -> Interval:
    """A program's interval. A kernel rounds x too, but it takes the parameters as they are."""
    numbers = [np.asarray(each, float)[()] for each in parameters]
    with np.errstate(all="ignore"):
        low, high = run(program, rules, [*map(_outwards, x)], [(each, each) for each in numbers])
    return _unless(np.isnan(low) | np.isnan(high), (low, high))


def enclosure(program: Program, x: Sequence[Interval], parameters: Sequence[Any]) -> Interval:
    """Bounds for a program's values. The arrays of x and of the parameters are broadcast."""
    return _run(program, _RULES, x, parameters)


def largest_step(program: Program, x: Sequence[Interval], parameters: Sequence[Any]) -> Any:
    """A bound for the steps of a program's values, which is zero where no condition switches."""
    switching = np.False_

    def conditional(condition: Interval, a: Interval, b: Interval) -> Interval:
        nonlocal switching
        switching = switching | (condition[0] != condition[1])
        return _conditional(condition, a, b)

    low, high = _run(program, {**_RULES, "conditional": conditional}, x, parameters)
    with np.errstate(all="ignore"):
        steps = np.fmin(high - low, np.inf)  # which turns NaN into inf
        return np.where(switching & (low != high), steps, 0.0)
