"""Scalar UFL expressions from what users give."""

import traceback
from typing import Any, NamedTuple

import numpy as np
import ufl

from fdloc.fem.compilable import refuse_miscompiled

_MATRIX_ROLES = ("the diffusion", "the derivative of the diffusion", "the factor of a potential")


def scalar_of(formula: Any, x: Any, role: str) -> Any:
    """What a user's callable gives for x, or the user's UFL itself, checked to be a scalar.

    As the diffusion, or as a factor of it, it may be a square matrix too, with a row for each axis.
    """
    may_be_matrix = role in _MATRIX_ROLES
    try:
        given = formula if hasattr(formula, "ufl_shape") else formula(x)
    except (TypeError, ValueError) as error:
        error.add_note("x is symbolic: write ufl.exp or ufl.conditional, not NumPy or `if`")
        if "bessel" in "".join(traceback.format_tb(error.__traceback__)).lower():
            error.add_note("the order of a Bessel function must be a plain whole number")
        raise
    try:
        rows = given.tolist() if isinstance(given, np.ndarray) else given
        is_table = may_be_matrix and isinstance(rows, list | tuple)
        result = ufl.as_tensor(rows) if is_table else ufl.as_ufl(given)
    except (TypeError, ValueError):
        raise TypeError(f"{role} must give a UFL expression, got {given!r}") from None
    if isinstance(result, ufl.Cofunction):
        raise TypeError(f"{role} must be a Function, got a Cofunction; use riesz_representation()")
    dim = len(x)
    shapes = [(), (dim, dim)] if may_be_matrix else [()]
    if getattr(result, "ufl_shape", None) not in shapes or result.ufl_free_indices:
        also = f" or a {dim}×{dim} matrix" if may_be_matrix else ""
        raise ValueError(f"{role} must be a scalar expression{also}, got {str(result)[:60]}")
    refuse_miscompiled(result, role)
    return result


class Integrand(NamedTuple):
    """A coefficient in UFL, and the measure to integrate it with."""

    value: Any
    dx: ufl.Measure


def summands_of(expression: Any) -> list[Any]:
    """The terms of nested sums. A loop may have nested them too deeply for recursion."""
    waiting = [expression]
    terms = []
    while waiting:
        each = waiting.pop()
        if isinstance(each, ufl.classes.Sum):
            waiting += each.ufl_operands
        else:
            terms.append(each)
    return terms
