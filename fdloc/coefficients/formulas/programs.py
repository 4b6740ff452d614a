"""A scalar formula as a list of steps, with its numbers taken out as parameters.

Formulas that differ only in their numbers have one program, and so share one compiled kernel.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fdloc.coefficients.tables.table import Table
from fdloc.runtime.arrays import Array


class Instruction(NamedTuple):
    """An operation on the results of earlier steps.

    `detail` is the axis of an "x", the number of a "parameter", or the literal that belongs to the
    operation: the exponent of a "fixed_power", the order of a Bessel function, or the `Table` of a
    "table", whose operands are the coordinates.
    """

    name: str
    operands: tuple[int, ...]
    detail: Any = None


Program = tuple[Instruction, ...]
"""A program's value is that of its last step. Operations carry UFL's names."""

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
KINKS = ("conditional", "abs", "min_value", "max_value", "sqrt", "power", "atan2")
"""Operations whose results need not be smooth."""


class Terms(NamedTuple):
    """The sum of a program's values over the rows of `parameters`."""

    program: Program
    parameters: Array


def leading_to(program: Program, last: int) -> Program:
    """The program that gives the result of one step, without the steps that this does not need."""
    needed = {last}
    for number in range(last, -1, -1):
        if number in needed:
            needed.update(program[number].operands)
    places = {old: new for new, old in enumerate(sorted(needed))}
    return tuple(
        program[old]._replace(operands=tuple(places[k] for k in program[old].operands))
        for old in places
    )


def tables_in(program: Program) -> list[Table]:
    """The tables of samples or cell values that a program reads."""
    return [step.detail for step in program if step.name == "table"]


def run(
    program: Program,
    rules: Mapping[str, Callable[..., Any]],
    x: Sequence[Any],
    parameters: Sequence[Any],
) -> Any:
    """The value of a program, in the arithmetic that `rules` define."""
    last_use = {k: step for step, each in enumerate(program) for k in each.operands}
    values: dict[int, Any] = {}
    for step, (name, operands, detail) in enumerate(program):
        if name in ("x", "parameter"):
            values[step] = (x if name == "x" else parameters)[detail]
            continue
        literal = () if detail is None else (detail,)
        values[step] = rules[name](*literal, *(values[k] for k in operands))
        for k in operands:  # large arrays are freed as early as possible
            if last_use[k] == step:
                values.pop(k, None)
    return values[len(program) - 1]


def balanced_sum(*terms: Any) -> Any:
    """A sum in pairs. UFL's algorithms would recurse once for each term of a chain."""
    half = len(terms) // 2
    return balanced_sum(*terms[:half]) + balanced_sum(*terms[half:]) if half else terms[0]


def special(name: str) -> Callable[..., Any]:
    """A special function of SciPy, which is slow to import and is so only at the first call."""

    def function(*arguments: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return function


IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("cos", "sin", "tan", "cosh", "sinh", "tanh")},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "abs", "power")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("acos", "asin", "atan", "atan2")},
    **{name: getattr(operator, name) for name in COMPARISONS},
    "table": lambda table, *x: table.at(*x),
    "ln": np.log,
    "erf": special("erf"),
    "bessel_j": special("jv"),
    "bessel_y": special("yv"),
    "min_value": np.minimum,
    "max_value": np.maximum,
    "conditional": np.where,
    "sum": balanced_sum,
    "product": np.multiply,
    "division": np.divide,
    "fixed_power": lambda exponent, base: np.power(base, float(exponent)),
    "and_condition": np.logical_and,
    "or_condition": np.logical_or,
    "not_condition": np.logical_not,
}
"""The rules that evaluate a program without compiling it."""
