"""Formulas on a user's mesh that any fine cell can evaluate, without the global fine mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from finat.ufl import FiniteElement, TensorElement, TensorProductElement, VectorElement
from ufl.corealg.traversal import traverse_unique_terminals

from fdloc.coefficients.tables.symbols import Symbol
from fdloc.fem.expressions import scalar_of
from fdloc.runtime import backend
from fdloc.runtime.backend import fd
from fdloc.runtime.parallel import private, together

_FAMILIES = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
_SYNTAX = ufl.classes.MultiIndex | ufl.classes.Label
_VARIANTS = (None, "spectral", "equispaced", "gll", "gl")


@dataclass(frozen=True, eq=False)
class Portable:
    """Summands in the x of the ε-mesh, constants, tables, and Lagrange functions on that mesh."""

    terms: tuple[Any, ...]
    mesh: Any


def portable(formulas: Sequence[Any], mesh: Any, role: str) -> Portable | None:
    """What some formulas give on the ε-mesh, or None if they need the fine mesh. Collective."""
    if backend.follows_geometry(mesh):  # whose hierarchy may start from another mesh
        return None
    newest = ufl.Coefficient(mesh.coordinates.ufl_function_space()).count()
    with together(private(mesh.comm)):
        terms = tuple(scalar_of(each, fd.SpatialCoordinate(mesh), role) for each in formulas)
    for term in terms:
        for terminal in traverse_unique_terminals(term):
            # A formula that makes a function of its x means that function on the fine mesh.
            is_new = isinstance(terminal, fd.Function) and terminal.count() > newest
            if is_new or not _is_portable(terminal, mesh):
                return None
    return Portable(terms, mesh)


def is_number(function: Any) -> bool:
    """Whether a function lies in the space "R", which Firedrake offers in place of a `Constant`."""
    element = function.ufl_element()
    return isinstance(element, FiniteElement) and element.family() == "Real"


def _is_portable(terminal: Any, mesh: Any) -> bool:
    if isinstance(terminal, fd.Function):
        is_carried = is_number(terminal) or _is_lagrange(terminal.ufl_element())
        return is_carried and terminal.function_space().mesh() is mesh
    if isinstance(terminal, ufl.SpatialCoordinate):
        return bool(terminal == fd.SpatialCoordinate(mesh))
    return isinstance(terminal, fd.Constant | ufl.classes.ConstantValue | Symbol | _SYNTAX)


def _is_lagrange(element: Any) -> bool:
    """Whether an element is made of values at nodes, and holds its functions on refined cells."""
    if isinstance(element, VectorElement | TensorElement):
        return _is_lagrange(element.sub_elements[0])
    if isinstance(element, TensorProductElement):
        return all(map(_is_lagrange, element.factor_elements))
    is_plain = isinstance(element, FiniteElement)
    return is_plain and element.family() in _FAMILIES and element.variant() in _VARIANTS
