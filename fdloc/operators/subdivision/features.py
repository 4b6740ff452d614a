"""Interval arithmetic that also bounds the features which a Gauss rule cannot follow.

The bounds of a whole formula cannot tell a narrow well from their own overestimate, or from a slope
around the well. So each operation is judged alone. An operation makes a *feature* where it switches
branches, or where its argument runs through more than the rule can follow, as in exp(−t²) for t
from −100 to 100. The feature's height is carried through the later operations. Overestimates shrink
with the region, so halving a region often enough clears a smooth formula of all features.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from fdloc.coefficients.formulas.intervals import enclosure
from fdloc.coefficients.formulas.programs import COMPARISONS, IN_NUMPY, Instruction, Terms, run
from fdloc.coefficients.tables.table import Table
from fdloc.runtime.arrays import Array

SMOOTH_WIDTH = {"exp": 1.0, "wave": 1.5, "step": 0.5, "pole": 0.5}
"""Over the number of Gauss points: the widest range of an argument that counts as smooth, and near
a pole the largest ratio of its ends. The rule then integrates to 1e-3 or better, and its error
falls fast enough with the degree to show in the changes of an eigenvalue."""

_PAIRS = 2**14  # of a term and a region, which are bounded at once


class Bounds(NamedTuple):
    """Bounds for some values on each of some regions, and for the height of their features.

    `samples` has the values at points whose hull is the region, along a last axis. It is kept for
    as long as the values are linear in the variables, since x − y then gets exact bounds on a
    triangle.
    """

    low: Any
    high: Any
    feature: Any = 0.0
    samples: Any = None

    @classmethod
    def of_samples(cls, samples: Array, feature: Any = 0.0) -> "Bounds":
        """The bounds of values that are extreme at some of these samples."""
        return cls(samples.min(axis=-1), samples.max(axis=-1), feature, samples)

    @property
    def width(self) -> Array:
        """The distance between the bounds, which is infinite if they are unknown."""
        return np.where(self.low == self.high, 0.0, np.fmin(self.high - self.low, np.inf))

    @property
    def largest(self) -> Array:
        """An upper bound for the modulus."""
        return np.fmin(np.maximum(-self.low, self.high), np.inf)

    @property
    def least(self) -> Array:
        """A lower bound for the modulus."""
        return np.fmax(np.maximum(self.low, -self.high), 0.0)

    def chosen(self, regions: Any) -> "Bounds":
        """A variable's bounds on some of the regions."""
        samples = None if self.samples is None else self.samples[regions]
        return Bounds(self.low[regions], self.high[regions], 0.0, samples)


def formula_bounds(
    formula: Sequence[Terms], variables: Sequence[Bounds], points: int, negligible: float
) -> Bounds:
    """Bounds for a formula on some regions, and for the features that `points` Gauss points miss.

    The variables' arrays are broadcast. Of many alike terms, those that stay below `negligible`
    are left out.
    """
    shape = np.broadcast_shapes(*(np.shape(each.low) for each in variables))
    totals = np.zeros((3, math.prod(shape)))
    rules = _rules(points)
    with np.errstate(all="ignore"):
        for program, parameters in formula:
            if len(parameters) == 1:
                found = run(program, rules, variables, [_number(p) for p in parameters[0]])
                for total, part in zip(totals, found, strict=False):
                    total += np.broadcast_to(part, shape).ravel()
                continue
            flat = [_flattened(each, shape) for each in variables]
            for regions, rows in _neighbourhoods(Terms(program, parameters), flat, negligible):
                near = [each.chosen(regions) for each in flat]
                found = run(program, rules, near, [_number(p) for p in rows.T[..., None]])
                for total, part in zip(totals, found, strict=False):
                    total[regions] += np.broadcast_to(part, (len(rows), len(regions))).sum(axis=0)
    return Bounds(*totals.reshape(3, *shape))


def formula_values(formula: Sequence[Terms], variables: Array, negligible: float) -> Array:
    """A formula's values, from those of its variables in an array [variable, region, point]."""
    total = np.zeros(variables.shape[1:])
    with np.errstate(all="ignore"):
        for terms in formula:
            if len(terms.parameters) == 1:
                total += run(terms.program, IN_NUMPY, list(variables), list(terms.parameters[0]))
                continue
            hulls = [Bounds.of_samples(each) for each in variables]
            pairs = _PAIRS * 16 // variables.shape[-1]
            for regions, rows in _neighbourhoods(terms, hulls, negligible, pairs):
                parameters = list(rows.T[..., None, None])
                found = run(terms.program, IN_NUMPY, list(variables[:, regions]), parameters)
                total[regions] += found.sum(axis=0)
    return total


def _flattened(variable: Bounds, shape: tuple[int, ...]) -> Bounds:
    if variable.samples is not None:
        return variable
    return Bounds(*(np.broadcast_to(end, shape).ravel() for end in variable[:2]))


def _neighbourhoods(
    terms: Terms, variables: Sequence[Bounds], negligible: float, pairs: int = _PAIRS
) -> Iterator[tuple[Array, Array]]:
    """Groups of nearby regions, each with the parameters of the terms that matter there."""
    least = negligible / len(terms.parameters)
    waiting = [(np.arange(len(variables[0].low)), terms.parameters)]
    while waiting:
        regions, rows = waiting.pop()
        if not len(regions):
            continue
        hull = [(each.low[regions].min(), each.high[regions].max()) for each in variables]
        low, high = enclosure(terms.program, hull, list(rows.T))
        rows = rows[~((low >= -least) & (high <= least))]
        if not len(rows):
            continue
        if len(regions) == 1 or len(regions) * len(rows) <= pairs:
            yield regions, rows
            continue
        places = max((each.low[regions] for each in variables), key=np.ptp)
        ordered = regions[np.argsort(places, kind="stable")]
        waiting += [(half, rows) for half in np.array_split(ordered, 2)]


def _number(value: Any) -> Bounds:
    value = np.asarray(value, float)
    return Bounds(value, value, 0.0, value[..., None])


def _is_number(a: Bounds) -> bool:
    return a.samples is not None and a.samples.shape[-1] == 1


def _plain(name: str, *operands: Bounds, literal: Any = None) -> Bounds:
    """The bounds of one operation by the ordinary interval rules, without any feature."""
    places = tuple(range(len(operands)))
    program = (*(Instruction("x", (), k) for k in places), Instruction(name, places, literal))
    return Bounds(*enclosure(program, [(each.low, each.high) for each in operands], []))


def _scaled(feature: Any, factor: Any) -> Any:
    """A feature's height times a factor, which is zero without a feature whatever the factor."""
    if not np.any(feature):
        return 0.0
    return np.where((feature > 0) & (factor != 0), np.fmin(feature * factor, np.inf), 0.0)


def _with_feature(result: Bounds, feature: Any) -> Bounds:
    """No feature is higher than the bounds are apart."""
    if not np.any(feature):
        return result
    return result._replace(feature=np.minimum(feature, result.width))


def _sum(*terms: Bounds) -> Bounds:
    feature = reduce(np.add, (each.feature for each in terms))
    linear = [each.samples for each in terms if each.samples is not None]
    others = [each for each in terms if each.samples is None]
    if not others:
        return Bounds.of_samples(reduce(np.add, linear), feature)
    if linear:
        others.append(Bounds.of_samples(reduce(np.add, linear)))
    return _plain("sum", *others)._replace(feature=feature)


def _difference(a: Bounds, b: Bounds) -> Bounds:
    samples = None if b.samples is None else -b.samples
    return _sum(a, Bounds(-b.high, -b.low, b.feature, samples))


def _product(a: Bounds, b: Bounds) -> Bounds:
    if a.samples is not None and b.samples is not None and (_is_number(a) or _is_number(b)):
        return Bounds.of_samples(a.samples * b.samples)
    result = _plain("product", a, b)
    if not (np.any(a.feature) or np.any(b.feature)):
        return result
    return _with_feature(result, _scaled(a.feature, b.largest) + _scaled(b.feature, a.largest))


def _division(points: int, a: Bounds, b: Bounds) -> Bounds:
    if a.samples is not None and _is_number(b):
        return Bounds.of_samples(a.samples / b.samples)
    result = _plain("division", a, b)
    inherited = _scaled(a.feature, 1 / b.least) + _scaled(b.feature, result.largest / b.least)
    return _with_feature(result, np.where(_near_pole(points, b), np.inf, inherited))


def _near_pole(points: int, distance: Bounds) -> Array:
    """Whether the distance from a pole or branch point varies by too large a factor."""
    far = distance.largest <= SMOOTH_WIDTH["pole"] * points * distance.least
    return ~far & (distance.width > 0)


def _composed(result: Bounds, argument: Bounds, rough: Any) -> Bounds:
    """A function's result, which is all feature where `rough` and else has its argument's."""
    inherited = _scaled(argument.feature, 2 * result.width / argument.width)
    return _with_feature(result, np.where(rough, np.inf, inherited))


def _function(points: int, name: str, a: Bounds, order: Any = None) -> Bounds:
    result = _plain(name, a, literal=order)
    if _is_number(a):
        return _number(result.low)
    if name == "exp":
        # In the tail of exp(−t²), a range of t that is smooth at the peak gives t² a wider range.
        widest = SMOOTH_WIDTH["exp"] * points
        tail = 2 * np.sqrt(widest * np.maximum(-a.high, 0))
        rough = a.width > np.fmin(widest + tail, 4 * widest)
    elif name in ("cosh", "sinh"):
        rough = a.width > SMOOTH_WIDTH["exp"] * points
    elif name in ("sin", "cos", "bessel_j"):
        rough = a.width > SMOOTH_WIDTH["wave"] * points
    elif name in ("tanh", "erf"):
        rough = a.width > SMOOTH_WIDTH["step"] * points
    elif name == "atan":  # whose branch points are ±i
        rough = a.width > SMOOTH_WIDTH["step"] * points * np.maximum(a.least, 1) / 2
    elif name in ("asin", "acos"):
        rough = _near_pole(points, Bounds(1 - a.largest, 1 - a.least))
    elif name == "tan":
        rough = _near_pole(points, _plain("cos", a))
    elif name in ("sqrt", "ln"):
        rough = _near_pole(points, a)
    else:  # the other Bessel functions
        rough = _near_pole(points, a) | (a.width > SMOOTH_WIDTH["exp"] * points)
    return _composed(result, a, rough)


def _bessel(points: int, name: str, order: float, a: Bounds) -> Bounds:
    return _function(points, name, a, order)


def _fixed_power(points: int, exponent: float, base: Bounds) -> Bounds:
    result = _plain("fixed_power", base, literal=exponent)
    if _is_number(base):
        return _number(result.low)
    polynomial = exponent >= 0 and exponent % 1 == 0
    rough: Any = False
    if abs(exponent) > 4:  # which acts like an exponential
        rough = abs(exponent) * base.width > SMOOTH_WIDTH["exp"] * points * base.largest
    if not polynomial:
        rough = rough | _near_pole(points, base)
    return _composed(result, base, rough)


def _power(points: int, base: Bounds, exponent: Bounds) -> Bounds:
    if _is_number(exponent) and exponent.low.size == 1:
        return _fixed_power(points, exponent.low.item(), base)
    result = _plain("power", base, exponent)
    steep = result.largest > math.exp(SMOOTH_WIDTH["exp"] * points) * result.least
    rough = steep | _near_pole(points, base) | (exponent.feature > 0)
    return _composed(result, base, rough)


def _atan2(points: int, y: Bounds, x: Bounds) -> Bounds:
    """The angle is smooth while it varies little, as the origin and the cut are then far away."""
    result = _plain("atan2", y, x)
    inherited = _scaled(x.feature + y.feature, 1 / np.hypot(x.least, y.least))
    near_origin = _near_pole(
        points, Bounds(np.hypot(x.least, y.least), np.hypot(x.largest, y.largest))
    )
    return _with_feature(result, np.where(near_origin | (result.width > 2), np.inf, inherited))


def _kink(points: int, a: Bounds) -> Array:
    """The height of the kink in max(a, 0). It cannot rise far between two Gauss points."""
    overlap = np.fmin(np.minimum(-a.low, a.high), np.inf)
    return np.minimum(overlap, a.width / points).clip(min=0)


def _abs(points: int, a: Bounds) -> Bounds:
    return _with_feature(_plain("abs", a), a.feature + 2 * _kink(points, a))


def _extreme(points: int, name: str, a: Bounds, b: Bounds) -> Bounds:
    lead = _difference(a, b) if name == "max_value" else _difference(b, a)
    inherited = np.where(lead.high <= 0, 0.0, a.feature) + np.where(lead.low >= 0, 0.0, b.feature)
    return _with_feature(_plain(name, a, b), inherited + _kink(points, lead))


def _comparison(name: str, a: Bounds, b: Bounds) -> Bounds:
    """A condition's bounds say whether it holds surely, and whether it holds perhaps."""
    result = _plain(name, _difference(a, b), _number(0))
    return Bounds(np.asarray(result.low, bool), np.asarray(result.high, bool))


def _conditional(condition: Bounds, a: Bounds, b: Bounds) -> Bounds:
    inherited = np.where(condition.low, a.feature, b.feature)
    switches = condition.low != condition.high
    low = np.where(switches, np.minimum(a.low, b.low), np.where(condition.low, a.low, b.low))
    high = np.where(switches, np.maximum(a.high, b.high), np.where(condition.low, a.high, b.high))
    result = Bounds(low, high)
    return _with_feature(result, np.where(switches, np.inf, inherited))


def _table(points: int, table: Table, *x: Bounds) -> Bounds:
    spans = [(each.low, each.high) for each in x]
    return _with_feature(Bounds(*table.bounds(*spans)), table.features(spans, points))


def _rules(points: int) -> dict[str, Callable[..., Bounds]]:
    """The rule for each operation of a program."""
    rules: dict[str, Callable[..., Bounds]] = {}
    for name in IN_NUMPY:
        if name in COMPARISONS:
            rules[name] = partial(_comparison, name)
        elif name in ("min_value", "max_value"):
            rules[name] = partial(_extreme, points, name)
        elif name.startswith("bessel"):
            rules[name] = partial(_bessel, points, name)
        else:
            rules[name] = partial(_function, points, name)
    return rules | {
        "table": partial(_table, points),
        "sum": _sum,
        "product": _product,
        "conditional": _conditional,
        "and_condition": lambda a, b: Bounds(a.low & b.low, a.high & b.high),
        "or_condition": lambda a, b: Bounds(a.low | b.low, a.high | b.high),
        "not_condition": lambda a: Bounds(~a.high, ~a.low),
        "division": partial(_division, points),
        "fixed_power": partial(_fixed_power, points),
        "power": partial(_power, points),
        "atan2": partial(_atan2, points),
        "abs": partial(_abs, points),
    }
