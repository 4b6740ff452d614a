"""The derivative of a frozen problem's coefficient with respect to a user's `Constant`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.formulas.programs import balanced_sum
from fdloc.coefficients.potential import PotentialSum
from fdloc.fem.expressions import summands_of
from fdloc.fem.freezing import frozen_formulas, inputs
from fdloc.problem.problem import Problem, formulas_in_ufl
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import FrozenConstant, fd

_LONG_SUM = 16  # terms


def differentiated(
    problem: Problem, coefficient: Coefficient, constant: Any, component: tuple[int, ...]
) -> Coefficient | None:
    """The derivative by one component of a constant, or None if the coefficient lacks the constant.

    It is taken at the values that the problem has kept. Collective.
    """
    if not coefficient.given.symbolic:
        return None
    expressions, mesh = formulas_in_ufl(problem, coefficient)
    copies = [each for each in inputs(expressions) if _is_copy(each, constant)]
    if not copies:
        return None
    _refuse_moving_steps(expressions, copies, coefficient.name)
    slopes = [_slope(each, copy, component) for each in expressions for copy in copies]
    given = PotentialSum(None, frozen_formulas(slopes, mesh, {}))
    return Coefficient(f"derivative of the {coefficient.name}", given, problem.domain)


def user_form_slopes(
    problem: Problem, functions: Sequence[Any], constant: Any, component: tuple[int, ...]
) -> Array | None:
    """The derivative of the form in `terms` at (u, u) for each function u. Collective.

    It is None if the form lacks the constant.
    """
    user_form = problem.forms.user_form
    copies = [each for each in user_form.inputs if _is_copy(each, constant)]
    if not copies:
        return None
    u = fd.Function(problem.domain.space)
    integrals = user_form.at(u, u).integrals()
    _refuse_moving_steps([each.integrand() for each in integrals], copies, "terms")
    slopes = [
        each.reconstruct(integrand=_slope(each.integrand(), copy, component))
        for each in integrals
        for copy in copies
        if any(copy is held for held in inputs([each.integrand()]))
    ]
    form = ufl.Form(slopes)
    values = []
    for function in functions:
        u.assign(function)
        values.append(fd.assemble(form))
    return np.array(values)


def _is_copy(candidate: Any, constant: Any) -> bool:
    """Whether an input is the constant, or was frozen from it, perhaps by way of other results."""
    while candidate is not None and candidate is not constant:
        candidate = getattr(candidate, "original", None)
    return candidate is constant


def _slope(expression: Any, constant: Any, component: tuple[int, ...]) -> Any:
    """The derivative along the line constant + step·direction, at the step 0.

    The direction is a `Constant` too. Literal zeros in it could drop another constant from the
    compiled kernel, which Firedrake's interpolation does not survive.
    """
    unit = np.zeros(constant.ufl_shape)
    unit[component] = 1
    direction = FrozenConstant(unit, "direction")
    step = ufl.variable(FrozenConstant(0.0, "step"))
    moved = ufl.replace(_balanced(expression), {constant: constant + step * direction})
    return expand_derivatives(ufl.diff(moved, step))


def _balanced(expression: Any) -> Any:
    """An expression with its long sums in pairs. UFL's derivative recurses along a chain."""
    starts = [expression]
    for node in unique_pre_traversal(expression):
        if not isinstance(node, ufl.classes.Sum):
            starts += node.ufl_operands
    sums = {start: summands_of(start) for start in starts if isinstance(start, ufl.classes.Sum)}
    long = {start: balanced_sum(*terms) for start, terms in sums.items() if len(terms) > _LONG_SUM}
    return ufl.replace(expression, long) if long else expression


def _refuse_moving_steps(expressions: Sequence[Any], copies: Sequence[Any], name: str) -> None:
    """UFL's derivative leaves out the delta function that a moving step has."""
    for expression in expressions:
        for node in unique_pre_traversal(expression):
            if not isinstance(node, ufl.classes.Condition):
                continue
            terminals = list(traverse_unique_terminals(node))
            moves = any(terminal is copy for terminal in terminals for copy in copies)
            if moves and ufl.domain.extract_domains(node):
                raise ValueError(
                    f"the constant moves the edge of a conditional in the {name}, where a step has "
                    "no derivative; smooth a step with tanh, and write a kink with max_value or abs"
                )
