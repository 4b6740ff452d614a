"""Interval arithmetic: the range of a program's values while x runs through a box.

An interval is a pair of arrays. NaN at either end means that nothing is known, not even that the
value is a number. A condition is an interval within [0, 1]. Ends are rounded to the nearest, as the
values are, so they can be off in the last digits.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from fdloc.model.formulas.programs import Program, run

Interval = tuple[Any, Any]


def _hull(*values: Any) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _unless(unknown: Any, a: Interval) -> Interval:
    if not np.any(unknown):
        return a
    return np.where(unknown, np.nan, a[0]), np.where(unknown, np.nan, a[1])


def _at_corners(function: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    """For a function that is monotone in each argument. A parameter has only one end."""
    ends = [each[:1] if each[0] is each[1] else each for each in (a, b)]
    values = [function(p, q) for p in ends[0] for q in ends[1]]
    return _hull(*values)


def _holds_zero(a: Interval) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _sum(*terms: Interval) -> Interval:
    low, high = zip(*sorted(terms, key=lambda term: np.size(term[0])), strict=True)
    return reduce(np.add, low), reduce(np.add, high)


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
        return _power(base, (np.float64(exponent),) * 2)
    low, high = _abs(base)
    return low * low, high * high


def _wave(a: Interval, crest: float) -> Interval:
    """The cosine that has a crest at a given place."""
    turns, radius = ((a[0] + a[1]) / 2 - crest) / (2 * np.pi), (a[1] - a[0]) / 2
    distance = 2 * np.pi * np.abs(turns - np.rint(turns))
    return np.cos(np.minimum(distance + radius, np.pi)), np.cos(np.maximum(distance - radius, 0))


def _tan(a: Interval) -> Interval:
    pole = np.rint(a[0] / np.pi) != np.rint(a[1] / np.pi)
    return _unless(pole, (np.tan(a[0]), np.tan(a[1])))


def _atan2(y: Interval, x: Interval) -> Interval:
    (low, high), cut = _at_corners(np.arctan2, y, x), _holds_zero(y) & (x[0] <= 0)
    return np.where(cut, 0 * low - np.pi, low), np.where(cut, 0 * high + np.pi, high)


def _bessel_j(order: float, a: Interval) -> Interval:
    """Neither J nor its slope exceeds 1, for a whole order."""
    middle, radius = special.jv(order, (a[0] + a[1]) / 2), (a[1] - a[0]) / 2
    return _unless(order % 1, (np.maximum(middle - radius, -1), np.minimum(middle + radius, 1)))


def _verdict(true: Any, false: Any, a: Interval, b: Interval) -> Interval:
    known = ~np.isnan(a[0] + a[1] + b[0] + b[1])
    return true & known, ~(false & known)


def _less(a: Interval, b: Interval) -> Interval:
    """Also "less or equal", as ends that touch decide nothing."""
    return _verdict(a[1] < b[0], a[0] > b[1], a, b)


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
    return lambda *given: (function(*(a[0] for a in given)), function(*(a[1] for a in given)))


def _no_rule(*given: Any) -> Interval:
    return np.float64(np.nan), np.float64(np.nan)


_RULES: dict[str, Callable[..., Interval]] = defaultdict(
    lambda: _no_rule,
    sum=_sum,
    product=lambda a, b: _at_corners(np.multiply, a, b),
    division=lambda a, b: _unless(_holds_zero(b), _at_corners(np.divide, a, b)),
    power=_power,
    fixed_power=_fixed_power,
    abs=_abs,
    sqrt=_rising(np.sqrt),
    exp=_rising(np.exp),
    ln=_rising(np.log),
    cos=lambda a: _wave(a, 0.0),
    sin=lambda a: _wave(a, np.pi / 2),
    tan=_tan,
    cosh=lambda a: _rising(np.cosh)(_abs(a)),
    sinh=_rising(np.sinh),
    tanh=_rising(np.tanh),
    acos=lambda a: (np.arccos(a[1]), np.arccos(a[0])),
    asin=_rising(np.arcsin),
    atan=_rising(np.arctan),
    atan2=_atan2,
    erf=_rising(special.erf),
    bessel_j=_bessel_j,
    min_value=_rising(np.minimum),
    max_value=_rising(np.maximum),
    lt=_less,
    le=_less,
    gt=lambda a, b: _less(b, a),
    ge=lambda a, b: _less(b, a),
    eq=_equal,
    ne=lambda a, b: _not(_equal(a, b)),
    and_condition=_rising(np.logical_and),
    or_condition=_rising(np.logical_or),
    not_condition=_not,
    conditional=_conditional,
)


def enclosure(program: Program, x: Sequence[Interval], parameters: Sequence[Any]) -> Interval:
    """Bounds for a program's values. The arrays of x and of the parameters are broadcast."""
    with np.errstate(all="ignore"):
        low, high = run(program, _RULES, x, [(each, each) for each in parameters])
        return _unless(np.isnan(low) | np.isnan(high), (low, high))


def largest_step(program: Program, x: Sequence[Interval], parameters: Sequence[Any]) -> Any:
    """A bound for the steps of a program's values, which is zero where no condition switches."""
    switching = [np.False_]

    def conditional(condition: Interval, a: Interval, b: Interval) -> Interval:
        switching[0] = switching[0] | (condition[0] != condition[1])
        return _conditional(condition, a, b)

    rules: dict[str, Any] = defaultdict(lambda: _no_rule, _RULES, conditional=conditional)
    with np.errstate(all="ignore"):
        low, high = run(program, rules, x, [(each, each) for each in parameters])
        return np.where(switching[0] & (low != high), np.fmin(high - low, np.inf), 0.0)
