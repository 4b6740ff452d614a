"""Tables inside UFL expressions."""

from collections.abc import Sequence
from typing import Any

import finat.ufl
import ufl
from ufl.algorithms import extract_coefficients

from fdloc.coefficients.tables.table import Table
from fdloc.runtime.backend import fd


class Symbol(ufl.Coefficient):
    """Stands for a table's value at x. It lies on no mesh, so no kernel can be compiled with it.

    On a box it becomes a step of a program. On a mesh a function takes its place.
    """

    def __init__(self, table: Table) -> None:
        super().__init__(ufl.FunctionSpace(None, finat.ufl.FiniteElement("DG", ufl.interval, 0)))
        self.table = table

    def __str__(self) -> str:
        return repr(self.table)


def symbols(expressions: Sequence[Any]) -> list[Symbol]:
    """The tables' symbols in some expressions, oldest first."""
    found = {each for expression in expressions for each in extract_coefficients(expression)}
    return sorted((each for each in found if isinstance(each, Symbol)), key=Symbol.count)


def without_symbols(product: Any) -> Any:
    """The factor of a table's symbol in a product."""
    return ufl.replace(product, dict.fromkeys(symbols([product]), ufl.as_ufl(1.0)))


def tabulated(table: Table, space: Any) -> Any:
    """The function with a table's values at the nodes of a discontinuous space. Collective."""
    x = fd.SpatialCoordinate(space.mesh())
    nodes = space.finat_element.space_dimension()
    coordinates = [fd.Function(space).interpolate(each).dat.data_ro for each in x]
    function = fd.Function(space, name="table")
    function.dat.data[:] = table.at(*(each.reshape(-1, nodes) for each in coordinates)).ravel()
    return function
