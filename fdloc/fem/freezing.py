"""Formulas that keep the values which their `Constant`s and `Function`s have now."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from fdloc.runtime.backend import FrozenConstant, fd


def inputs(expressions: Sequence[Any]) -> list[Any]:
    """The `Constant`s and `Function`s in some UFL expressions, oldest first."""
    found = {
        terminal
        for expression in expressions
        for terminal in traverse_unique_terminals(expression)
        if isinstance(terminal, fd.Constant | fd.Function)
    }
    return sorted(found, key=lambda each: each.count())


def copied_inputs(expressions: Sequence[Any]) -> dict[Any, Any]:
    """A copy of each `Constant` and `Function` in some UFL expressions. Collective.

    UFL numbers a form's inputs by their age. The copies keep that order, so no form compiles anew.
    """
    return {each: _copy(each) for each in inputs(expressions)}


def frozen_formulas(
    expressions: Sequence[Any], mesh: Any, copies: Mapping[Any, Any]
) -> tuple[Callable[[Any], Any], ...]:
    """Callables of x that give some expressions on a mesh, with the copies for their inputs."""
    return tuple(partial(_evaluated, each, mesh, copies) for each in expressions)


def is_component(function: Any) -> bool:
    """Whether a function is a view of one component of another, as `vector.sub(0)` is.

    Firedrake cannot copy such a view, and prolongs the wrong entries of it.
    """
    return getattr(function.function_space(), "component", None) is not None


def with_own_values(component: Any) -> Any:
    """A copy of a component of a function, in a space of its own. Collective."""
    space = component.function_space()
    copy = fd.Function(fd.FunctionSpace(space.mesh(), space.ufl_element()), name=component.name())
    copy.dat.data[:] = component.dat.data_ro
    return copy


def _copy(given: Any) -> Any:
    if isinstance(given, fd.Constant):
        copy = FrozenConstant(given.dat.data_ro.reshape(given.ufl_shape), given.name)
        copy.original = given  # by which `derivatives` finds the copy of a user's constant
        return copy
    return with_own_values(given) if is_component(given) else given.copy(deepcopy=True)


def _evaluated(expression: Any, mesh: Any, copies: Mapping[Any, Any], x: Any) -> Any:
    return ufl.replace(expression, {**copies, ufl.SpatialCoordinate(mesh): x})
