"""From UFL expressions of x to programs."""

import operator
import zlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from fdloc.coefficients.formulas.programs import (
    COMPARISONS,
    IN_NUMPY,
    Instruction,
    Program,
    Terms,
    balanced_sum,
    tables_in,
)
from fdloc.coefficients.tables.symbols import Symbol
from fdloc.runtime import backend

_MANY = 16  # alike terms, from which each is evaluated on its own, and only where it is not tiny

_FUNCTIONS = "sqrt exp ln cos sin tan cosh sinh tanh acos asin atan atan2 erf min_value max_value"

IN_UFL: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in (*_FUNCTIONS.split(), *COMPARISONS, "conditional")},
    **{f"bessel_{kind.lower()}": getattr(ufl, f"bessel_{kind}") for kind in "JY"},
    "sum": balanced_sum,
    "product": operator.mul,
    "division": operator.truediv,
    "power": operator.pow,
    "fixed_power": lambda exponent, base: base**exponent,
    "abs": abs,
    "and_condition": ufl.And,
    "or_condition": ufl.Or,
    "not_condition": ufl.Not,
}
"""The rules that turn a program back into UFL."""


class Untraceable(Exception):
    """The expression needs more than x and constants, such as a function on a mesh."""


class _Node:
    """A scalar operation. `form` is a hash that ignores numbers, and is equal in every process."""

    def __init__(self, name: str, operands: Sequence["_Node"], detail: Any) -> None:
        self.name = name
        self.operands = operands
        self.detail = detail
        self.varies: bool = name == "x" or any(each.varies for each in operands)
        self.reads_table: bool = name == "table" or any(each.reads_table for each in operands)
        described = name, None if name == "parameter" else detail, [o.form for o in operands]
        self.form: int = zlib.crc32(repr(described).encode())
        self.value: Any = None if self.varies else _value_of(name, operands, detail)


def _value_of(name: str, operands: Sequence[_Node], detail: Any) -> Any:
    """The result of an operation that does not depend on x: a number, or a condition's truth."""
    if name == "parameter":
        return np.float64(detail[0])
    literal = () if detail is None else (detail,)
    with np.errstate(all="ignore"):
        return np.asarray(IN_NUMPY[name](*literal, *(each.value for each in operands)))[()]


class _Tracer:
    """Takes tensors apart into scalars. Equal operations become one node."""

    def __init__(self, x: Any) -> None:
        self._x = x
        self._nodes: dict[Any, _Node] = {}
        self._seen: dict[Any, tuple[Any, _Node]] = {}

    def node(self, name: str, operands: Sequence[_Node] = (), detail: Any = None) -> _Node:
        """The one node for an operation on some operands, which is created if it is new."""
        if name == "sum" and len(operands) == 1:
            return operands[0]
        if name == "product" and operands[0] is operands[1]:  # whose bounds are tighter
            return self.node("fixed_power", operands[:1], 2)
        if name in ("sum", "product"):  # UFL orders these by their numbers
            operands = sorted(operands, key=lambda each: each.form)
        key = (name, detail, *operands)
        if key not in self._nodes:
            self._nodes[key] = self._folded(_Node(name, operands, detail))
        return self._nodes[key]

    def _folded(self, node: _Node) -> _Node:
        """A parameter in place of arithmetic on constants.

        The kernel and the bounds then see the very same number, so that a condition such as
        sin(t) > 0 is decided exactly, and alike for both.
        """
        if node.operands and isinstance(node.value, float) and np.isfinite(node.value):
            return self._number(node.value, node)
        return node

    def scalar(self, e: Any, part: tuple[int, ...], indices: Mapping[int, int]) -> _Node:
        """A component of an expression, for some values of its free indices."""
        free = () if isinstance(e, classes.Condition) else e.ufl_free_indices
        key = (id(e), part, *(indices[i] for i in free))
        if key not in self._seen:
            self._seen[key] = e, self._traced(e, part, indices)  # which keeps e and its id alive
        return self._seen[key][1]

    def addends(self, node: _Node) -> list[_Node]:
        """The terms of a sum. A factor on a long one, such as an envelope, is taken inside."""
        if node.name == "sum":
            return [term for each in node.operands for term in self.addends(each)]
        if node.name not in ("product", "division") or node.reads_table:
            return [node]
        linear_in = node.operands if node.name == "product" else node.operands[:1]
        for operand in linear_in:
            terms = self.addends(operand) if operand.varies else []
            # Only alike terms make a group. Others would each repeat the factor for nothing.
            most_alike = max(Counter(term.form for term in terms).values(), default=0)
            if most_alike >= _MANY and node.operands.count(operand) == 1:
                return [
                    self.node(node.name, [term if o is operand else o for o in node.operands])
                    for term in terms
                ]
        return [node]

    def _number(self, value: float, owner: Any = None) -> _Node:
        """A parameter. Those of different constants stay apart, even while they are equal."""
        return self.node("parameter", (), (float(value), owner))

    def _traced(self, e: Any, part: tuple[int, ...], indices: Mapping[int, int]) -> _Node:
        """Translate the outermost operation of an expression. Arguments as for `scalar`."""
        name = backend.operation(e)
        operands = e.ufl_operands
        if isinstance(e, backend.fd.Constant):
            return self._number(e.values().reshape(e.ufl_shape)[part], (id(e), part))
        if isinstance(e, Symbol):
            coordinates = [self.node("x", (), axis) for axis in range(e.table.box.dim)]
            return self.node("table", coordinates, e.table)
        if isinstance(e, classes.RealValue | classes.Zero):
            return self._number(0 if name == "zero" else e.value())
        if name == "identity":
            return self._number(part[0] == part[1])
        if name == "spatial_coordinate" and e == self._x:
            return self.node("x", (), part[0])
        if name == "sum":
            return self.node(name, [self.scalar(each, part, indices) for each in _flattened(e)])
        if name == "indexed":
            fixed = classes.FixedIndex
            part = tuple(
                int(i) if isinstance(i, fixed) else indices[i.count()] for i in operands[1]
            )
            return self.scalar(operands[0], part, indices)
        if name == "component_tensor":
            bound = {i.count(): k for i, k in zip(operands[1], part, strict=True)}
            return self.scalar(operands[0], (), {**indices, **bound})
        if name == "index_sum":
            choices = ({**indices, e.index().count(): k} for k in range(e.dimension()))
            return self.node("sum", [self.scalar(operands[0], part, each) for each in choices])
        if name == "list_tensor":
            return self.scalar(operands[part[0]], part[1:], indices)
        if name in ("variable", "conj", "real"):
            return self.scalar(operands[0], part, indices)
        if name == "power" and isinstance(operands[1], classes.RealValue):
            base = self.scalar(operands[0], part, indices)
            return self.node("fixed_power", [base], operands[1].value())
        if name.startswith("bessel"):
            return self.node(name, [self.scalar(operands[1], (), indices)], float(operands[0]))
        if name in IN_UFL:
            parts = [() if _is_scalar(each) else part for each in operands]
            scalars = [self.scalar(o, p, indices) for o, p in zip(operands, parts, strict=True)]
            return self.node(name, scalars)
        if operands:
            # UFL can rewrite derivatives, and compound operations such as `dot`, by plainer ones.
            plain = expand_derivatives(e)
            if type(plain) is not type(e):
                return self.scalar(plain, part, indices)
        raise Untraceable(name)


def _is_scalar(e: Any) -> bool:
    return isinstance(e, classes.Condition) or not e.ufl_shape


def _flattened(e: Any) -> list[Any]:
    """The terms of nested sums. A loop may have nested them too deeply for recursion."""
    waiting = [e]
    terms = []
    while waiting:
        each = waiting.pop()
        if isinstance(each, classes.Sum):
            waiting += each.ufl_operands
        else:
            terms.append(each)
    return terms


def _listed(root: _Node) -> tuple[Program, list[float]]:
    """A node's program and parameters."""
    steps: list[Instruction] = []
    numbers: list[float] = []
    places: dict[_Node, int] = {}

    def place(node: _Node) -> int:
        if node not in places:
            operands = tuple(map(place, node.operands))
            detail = node.detail
            if node.name == "parameter":
                detail = len(numbers)
                numbers.append(node.detail[0])
            places[node] = len(steps)
            steps.append(Instruction(node.name, operands, detail))
        return places[node]

    place(root)
    return tuple(steps), numbers


def traced(expressions: Sequence[Any], x: Any) -> list[Terms]:
    """The sum of some scalar expressions of x, with their constants as they stand now.

    Many terms that share a program make a group of their own. So does a term that is just a table.
    Other terms that read tables make one group, and the rest another, which can be compiled.
    """
    tracer = _Tracer(x)
    alike: dict[Program, list[tuple[_Node, list[float]]]] = {}
    for expression in expressions:
        for term in tracer.addends(tracer.scalar(expression, (), {})):
            program, numbers = _listed(term)
            alike.setdefault(program, []).append((term, numbers))
    result = []
    rest: list[_Node] = []
    tabulated: list[_Node] = []
    for program, members in alike.items():
        if program[-1].name == "table":
            result += [Terms(program, np.zeros((1, 0)))] * len(members)
        elif tables_in(program):
            tabulated += [term for term, _ in members]
        elif len(members) >= _MANY and members[0][0].varies:
            result.append(Terms(program, np.array([numbers for _, numbers in members])))
        else:
            rest += [term for term, _ in members]
    for terms in filter(None, (rest, tabulated)):
        program, numbers = _listed(tracer.node("sum", terms))
        result.append(Terms(program, np.array([numbers])))
    return result
