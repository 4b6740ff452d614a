"""Formulas that hold a clock, taken apart into V₀(x) + Σ fⱼ(t)Vⱼ(x) and a rest."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import ufl
from finat.ufl import VectorElement
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from fdloc.coefficients.formulas.programs import balanced_sum
from fdloc.coefficients.formulas.tracing import Terms, Untraceable, traced
from fdloc.fem.expressions import summands_of

TIME_AXIS = 3
"""The axis that stands for the clock in a program of x and t. It follows those of any space."""

_MOST_PRODUCTS = 16  # each of which keeps its values at all points
_ONE = ufl.as_ufl(1)


class Product(NamedTuple):
    """f(t)·V(x), as two UFL expressions."""

    factor: Any
    profile: Any


class Separation(NamedTuple):
    """The summands of some formulas: those without the clock, products, and all others."""

    steady: list[Any]
    products: list[Product]
    rest: list[Any]


def holds(expression: Any, clock: Any) -> bool:
    """Whether a `Constant` occurs in a UFL expression."""
    return any(terminal is clock for terminal in traverse_unique_terminals(expression))


def separated(expressions: Sequence[Any], clock: Any) -> Separation:
    """Sort the summands of some UFL expressions. Products with one factor are added up."""
    steady = []
    rest = []
    profiles: dict[Any, list[Any]] = {}
    for summand in (each for expression in expressions for each in summands_of(expression)):
        if not holds(summand, clock):
            steady.append(summand)
            continue
        products = _products(summand, clock)
        if products is None or len(profiles) + len(products) > _MOST_PRODUCTS:
            rest.append(summand)
            continue
        for factor, profile in products:
            if holds(factor, clock):
                profiles.setdefault(factor, []).append(profile)
            else:
                steady.append(profile)
    products = [Product(factor, balanced_sum(*each)) for factor, each in profiles.items()]
    return Separation(steady, products, rest)


def programs_in_time(expression: Any, clock: Any) -> list[Terms]:
    """A scalar expression as programs of x and t.

    If it needs more than that, such as a function on a mesh, the result holds those of its parts
    with the clock that do not.
    """
    events = _events()
    if extract_type(expression, ufl.classes.Derivative):  # which would see the axis of time
        expression = expand_derivatives(expression)
    in_events = {clock: events[TIME_AXIS]}
    for x in extract_type(expression, ufl.classes.SpatialCoordinate):
        in_events[x] = ufl.as_vector([events[axis] for axis in range(len(x))])
    try:
        if _is_scalar(expression):
            return traced([ufl.replace(expression, in_events)], events)
    except Untraceable:
        pass
    operands = expression.ufl_operands
    if isinstance(expression, ufl.classes.Sum):
        operands = summands_of(expression)
    parts = [_as_number(each) for each in operands if holds(each, clock)]
    return [group for part in parts for group in programs_in_time(part, clock)]


@cache
def _events() -> Any:
    """Symbolic coordinates of space and time."""
    element = VectorElement("P", ufl.interval, 1, dim=TIME_AXIS + 1)
    return ufl.SpatialCoordinate(ufl.Mesh(element))


def _varies_in_space(expression: Any) -> bool:
    spatial = ufl.classes.GeometricQuantity | ufl.classes.Coefficient
    return any(isinstance(each, spatial) for each in traverse_unique_terminals(expression))


def _is_scalar(expression: Any) -> bool:
    return not expression.ufl_shape and not expression.ufl_free_indices


def _as_number(expression: Any) -> Any:
    """An expression itself, or for a condition one that switches with it."""
    if isinstance(expression, ufl.classes.Condition):
        return ufl.conditional(expression, 1, 0)
    return expression


def _products(expression: Any, clock: Any) -> list[Product] | None:
    """A scalar expression as a short sum of products, or None if it is not written as one."""
    if not holds(expression, clock):
        return [Product(_ONE, expression)]
    if not _varies_in_space(expression):
        return [Product(expression, _ONE)]
    if isinstance(expression, ufl.classes.Sum):
        operands = summands_of(expression)
    elif isinstance(expression, ufl.classes.Product | ufl.classes.Division):
        operands = expression.ufl_operands
    else:
        return None
    parts = []
    for operand in operands:
        part = _products(operand, clock)
        if part is None:
            return None
        parts.append(part)

    if isinstance(expression, ufl.classes.Sum):
        products = [each for part in parts for each in part]
    elif isinstance(expression, ufl.classes.Product):
        products = [Product(f * g, p * q) for f, p in parts[0] for g, q in parts[1]]
    elif len(parts[1]) == 1:
        products = [Product(f / g, p / q) for f, p in parts[0] for g, q in parts[1]]
    else:
        return None
    return products if len(products) <= _MOST_PRODUCTS else None
