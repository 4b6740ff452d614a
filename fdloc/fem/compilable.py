"""What Firedrake's kernels cannot be trusted with, and how formulas are kept clear of it."""

import math
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from fdloc.fem.infinities import finite, with_infinities  # noqa: F401
from fdloc.runtime import backend
from fdloc.runtime.backend import fd
from fdloc.runtime.parallel import private

_WITH_LIMITS = {"exp", "tanh", "atan", "atan2", "erf", "min_value", "max_value"}
"""Operations that turn the stand-in into what they would turn infinity into."""

_DEMANDS = {
    "the potential": "finite or +inf",
    "the diffusion": "positive and finite",
    "the weight": "positive and finite",
}


def refuse_miscompiled(expression: Any, role: str) -> None:
    """Raise if an expression has an operation that Firedrake compiles wrongly or not at all."""
    for node in unique_post_traversal(expression):
        if isinstance(node, classes.ComplexValue):
            raise ValueError(f"{role} must be real, but its formula holds {node.value()}")
        if isinstance(node, classes.BesselI | classes.BesselK):
            raise ValueError(
                f"{role} uses a modified Bessel function, which Firedrake cannot compile; use "
                "bessel_J or bessel_Y, or pass values from scipy.special as an array"
            )
        if isinstance(node, classes.BesselFunction):
            order = float(node.ufl_operands[0])
            if not order.is_integer():
                raise ValueError(
                    f"{role} uses a Bessel function of order {order:g}, which Firedrake would cut "
                    f"to {int(order)}; use a whole order, write half orders with sin and cos, or "
                    "pass values from scipy.special as an array"
                )


def without_infinities(expression: Any, role: str) -> Any:
    """An expression with finite copies of its numbers, constants and functions that are infinite.

    It is checked by `infinite_terminals`, and is collective if it holds a function.
    """
    copies = {each: _finite_copy(each) for each in infinite_terminals(expression, role)}
    # TSFC takes a whole number that overflows 64 bits for a complex one.
    for each in traverse_unique_terminals(expression):
        if isinstance(each, classes.IntValue) and abs(each.value()) >= 2**63:
            copies[each] = ufl.as_ufl(float(each.value()))
    return ufl.replace(expression, copies) if copies else expression


def infinite_terminals(expression: Any, role: str) -> list[Any]:
    """The numbers, constants and functions in an expression that are infinite somewhere.

    Raises if one is NaN, or if the stand-in for infinity would lead to a wrong finite value.
    """
    found = []
    for terminal in traverse_unique_terminals(expression):
        size = _largest_modulus(terminal)
        if math.isnan(size):
            demand = _DEMANDS.get(role, "finite")
            raise ValueError(f"{role} must be {demand}, but a number in its formula is NaN")
        if math.isinf(size):
            found.append(terminal)
    if found:
        _refuse_shrinking(expression, found, role)
    return found


def _largest_modulus(terminal: Any) -> float:
    """The largest modulus of the numbers that a terminal holds, or NaN if any of them is."""
    if isinstance(terminal, classes.RealValue):
        return abs(float(terminal.value()))
    if isinstance(terminal, fd.Constant):
        return float(np.abs(terminal.values()).max())
    if isinstance(terminal, fd.Function):
        own = [np.abs(part.data_ro).max(initial=0) for part in terminal.dat]
        return float(np.max(private(terminal.comm).allgather(own)))
    return 0.0


def _finite_copy(terminal: Any) -> Any:
    if isinstance(terminal, fd.Function):
        copy = fd.Function(terminal.function_space())
        for target, source in zip(copy.dat, terminal.dat, strict=True):
            target.data[...] = finite(source.data_ro)
        return copy
    if isinstance(terminal, fd.Constant):
        return fd.Constant(finite(terminal.values()).reshape(terminal.ufl_shape))
    # With a literal, the compiler could fold a product into infinity again.
    return fd.Constant(finite(terminal.value()))


def _refuse_shrinking(expression: Any, terminals: list[Any], role: str) -> None:
    """Raise if an infinite number enters an operation, such as ln, that shrinks the stand-in."""
    infinite = set(terminals)
    for node in unique_post_traversal(expression):
        operands = [each in infinite for each in node.ufl_operands]
        if not any(operands):
            continue
        name = backend.operation(node)
        if name in _WITH_LIMITS or isinstance(node, classes.Condition):
            continue
        if name == "division" and not operands[0]:
            continue
        if name == "division":
            shrinks = operands[1]
        elif name == "power":
            exponent = node.ufl_operands[1]
            large = isinstance(exponent, classes.RealValue) and abs(exponent.value()) >= 1
            shrinks = operands[0] and not large
        else:
            shrinks = isinstance(node, classes.MathFunction | classes.BesselFunction)
        if shrinks:
            raise ValueError(
                f"{role} passes an infinite number to UFL's {name}, which Firedrake cannot "
                "evaluate; write a hard wall as ufl.conditional(condition, inf, formula)"
            )
        infinite.add(node)
