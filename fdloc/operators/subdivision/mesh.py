"""A coefficient and the states on the cells of Firedrake's global mesh, as polynomials."""

from functools import cached_property, reduce
from typing import Any

import FIAT
import finat.ufl
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from fdloc.coefficients.formulas.tracing import Untraceable, traced
from fdloc.coefficients.tables.symbols import Symbol
from fdloc.fem.element import Element, basis, gauss, lobatto
from fdloc.operators.subdivision.cells import Cells, Rule, along_axes, shrunk
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd
from fdloc.runtime.parallel import private

_INSET = 1e-8  # of a cell: a step this close to a face lies on it
_VARIABLES = (ufl.classes.Grad, ufl.classes.Coefficient, ufl.classes.GeometricQuantity)


class _Fit:
    """Turns scalar expressions into polynomials of one degree on each owned cell. Collective.

    Firedrake evaluates an expression at enough quadrature points for a least-squares fit.
    """

    def __init__(self, mesh: Any, degree: int) -> None:
        self._degree = degree
        self._dim = mesh.topological_dimension
        self._simplex = _simplex_axes(mesh.ufl_cell())
        self._space = backend.quadrature_space(mesh, 2 * degree + 1)
        place = ufl.classes.CellCoordinate(mesh)
        own = np.concatenate([self._at_points(place[axis])[:1] for axis in range(self._dim)])
        points = max(private(mesh.comm).allgather(own), key=np.size)  # a rank may own no cell
        self._inverse = np.linalg.pinv(self._basis(points.T))

    def nodal_values(self, expression: Any, degree: int, which: Any) -> Array:
        """The fit on some of the cells, at the cube's Gauss–Lobatto nodes for any degree."""
        values = self._at_points(expression)[which]
        nodes = _grid(degree, self._dim)
        matrix = (
            self._basis(_collapsed(nodes, self._simplex).reshape(-1, self._dim)) @ self._inverse
        )
        # Differences keep the digits of a small cell far from the origin.
        first = values[:, :1]
        return (first + (values - first) @ matrix.T).reshape(-1, *nodes.shape[:-1])

    def _at_points(self, expression: Any) -> Array:
        values = fd.Function(self._space).interpolate(expression).dat.data_ro
        return values.reshape(-1, self._space.finat_element.space_dimension())

    def _basis(self, points: Array) -> Array:
        """Products of Legendre polynomials that span the polynomials, at rows of points."""
        orders = np.array([*np.ndindex((self._degree + 1,) * self._dim)])
        orders = orders[orders[:, : self._simplex].sum(axis=1) <= self._degree]
        lines = np.polynomial.legendre.legvander(2 * points.T - 1, self._degree)
        return reduce(np.multiply, (line[:, k] for line, k in zip(lines, orders.T, strict=True)))


class MeshCells:
    """The owned cells of a mesh, with an element. All methods are collective."""

    def __init__(self, mesh: Any, element: Element) -> None:
        self._mesh = mesh
        self._element = element
        self._simplex = _simplex_axes(mesh.ufl_cell())
        self._fits: dict[int, _Fit] = {}

    def cells(self, coefficient: Any) -> Cells | None:
        """A coefficient on all cells, or None if interval arithmetic cannot take it apart."""
        coefficient = expand_derivatives(coefficient)
        x = fd.SpatialCoordinate(self._mesh)
        leaves = [x, *(each for each in _leaves(coefficient) if each != x)]
        scalars = [leaf[index] for leaf in leaves for index in np.ndindex(leaf.ufl_shape)]
        # Functions on the mesh pass for further coordinates.
        element = finat.ufl.VectorElement("P", ufl.interval, 1, dim=len(scalars))
        variables = ufl.SpatialCoordinate(ufl.Mesh(element))
        components = iter([variables[k] for k in range(len(scalars))])
        substitutes = {leaf: _tensor(components, leaf.ufl_shape) for leaf in leaves}
        try:
            formula = traced([ufl.replace(coefficient, substitutes)], variables)
        except Untraceable:
            return None
        functions = [self._mesh.coordinates, *ufl.algorithms.extract_coefficients(coefficient)]
        degree = max(int(np.max(each.ufl_element().degree())) for each in functions)
        nodal = np.stack([self._polynomials(each, degree, degree) for each in scalars], axis=1)
        volumes, density = self._volumes
        return Cells(
            formula,
            shrunk(nodal, _INSET),
            _INSET,
            np.zeros(len(nodal)),
            volumes,
            _sides(nodal, self._element.dim),
            self._element.points,
            0.0,
            density,
            self._rule(),
        )

    def squares(self, u: Any, which: Array, gradient: bool) -> Array:
        """u² or |∇u|² on some cells, as polynomials of twice the element's degree."""
        degree = self._element.degree
        factors = [u.dx(axis) for axis in range(self._element.dim)] if gradient else [u]
        return np.sum([self._polynomials(f, degree, 2 * degree, which) ** 2 for f in factors], 0)

    def _polynomials(self, expression: Any, degree: int, nodes: int, which: Any = ...) -> Array:
        if degree not in self._fits:
            self._fits[degree] = _Fit(self._mesh, degree)
        return self._fits[degree].nodal_values(expression, nodes, which)

    @cached_property
    def _volumes(self) -> tuple[Array, Array]:
        """Each cell's volume, and the volume element over that as a polynomial on the cube."""
        dim = self._element.dim
        degree = dim  # enough for the determinant of a multilinear map, and for the collapse
        determinant = self._polynomials(abs(fd.JacobianDeterminant(self._mesh)), degree, degree)
        density = determinant * _collapse_determinant(_grid(degree, dim), self._simplex)
        points, weights = gauss(degree)
        integral = (weights @ basis(degree, points))[None, None]
        volumes = along_axes(density, [integral] * dim).ravel()
        return volumes, density / np.expand_dims(volumes, tuple(range(1, dim + 1)))

    def _rule(self) -> Rule | None:
        """Firedrake's quadrature in the cube's coordinates, unless it is the cube's Gauss rule."""
        simplex = self._simplex
        if simplex == 1:
            return None
        rule = FIAT.create_quadrature(FIAT.ufc_simplex(simplex), self._element.quadrature_degree)
        places = np.array(rule.get_points())
        points = places / (1 - (np.cumsum(places, axis=1) - places))
        weights = rule.get_weights() / _collapse_determinant(points, simplex)
        if simplex < self._element.dim:  # a prism
            heights, shares = gauss(self._element.points)
            points = np.c_[np.repeat(points, len(heights), axis=0), np.tile(heights, len(points))]
            weights = np.outer(weights, shares).ravel()
        return Rule(points, weights)


def _simplex_axes(cell: Any) -> int:
    """The number of leading axes that span a simplex in a reference cell."""
    base = cell.sub_cells[0] if isinstance(cell, ufl.TensorProductCell) else cell
    return {"triangle": 2, "tetrahedron": 3}.get(base.cellname, 1)


def _grid(degree: int, dim: int) -> Array:
    """The cube's Gauss–Lobatto nodes, with their coordinates along a last axis."""
    return np.stack(np.meshgrid(*[lobatto(degree)] * dim, indexing="ij"), axis=-1)


def _collapsed(points: Array, simplex: int) -> Array:
    """Duffy's map from the unit cube onto the reference cell."""
    result = points.copy()
    for axis in range(1, simplex):
        result[..., axis] *= np.prod(1 - points[..., :axis], axis=-1)
    return result


def _collapse_determinant(points: Array, simplex: int) -> Array:
    """The determinant of Duffy's map."""
    return np.prod((1 - points[..., :simplex]) ** np.arange(simplex)[::-1], axis=-1)


def _sides(variables: Array, dim: int) -> Array:
    """The longest side of each cell's bounding box."""
    return np.ptp(variables[:, :dim], axis=tuple(range(2, 2 + dim))).max(axis=1)


def _leaves(expression: Any) -> list[Any]:
    """The functions, their gradients and the mesh's geometry in an expression, in a fixed order."""
    found: dict[Any, None] = {}
    seen = set()
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        if isinstance(node, _VARIABLES) and not isinstance(node, Symbol):
            found[node] = None
        else:
            waiting += node.ufl_operands
    return list(found)


def _tensor(components: Any, shape: tuple[int, ...]) -> Any:
    """A tensor of a shape, filled from an iterator of scalars."""
    if not shape:
        return next(components)
    return ufl.as_tensor([_tensor(components, shape[1:]) for _ in range(shape[0])])
