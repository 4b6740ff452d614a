"""Firedrake's quadrature on the cells of the fine mesh that a rank owns."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fdloc.coefficients.coefficient import Coefficient
from fdloc.fem.domain import Domain
from fdloc.fields.conversion import to_functions
from fdloc.fields.grid import NEGLIGIBLE
from fdloc.fields.parts import PartFields
from fdloc.fields.protocol import Fields
from fdloc.fields.quadrature.slab import SLAB_POINTS, Slab
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import total

if TYPE_CHECKING:
    from fdloc.fields.quadrature.on_parts import PartSlabs


class _Rule(NamedTuple):
    """A space of values at the points, and the points' coordinates and weights by `_by_cell`."""

    space: Any
    coordinates: list[Array]
    weights: Array


class MeshQuadrature:
    """A `Quadrature` on Firedrake's fine mesh.

    Firedrake evaluates a function on all cells at once, and the slabs are views of such arrays.
    Functions on parts do without that mesh, unless a factor needs it.
    """

    is_unstructured = True

    def __init__(self, domain: Domain, factors: Sequence[Coefficient]) -> None:
        self.comm = domain.comm
        self.axis_groups = [list(range(domain.dim))]
        self._domain = domain
        self._has_formula = any(each.formulas for each in factors)
        self._coefficients = factors
        self._degrees: set[int] = set()
        self._rules: dict[int, _Rule] = {}

    def slabs(self, fields: Fields, exactness: int, faint: float = NEGLIGIBLE) -> Iterator[Slab]:
        if isinstance(fields, PartFields):
            return self.slabs_in(fields.support(faint).cells, fields, exactness)
        return self.slabs_of(to_functions(self._domain, fields), exactness)

    def slabs_in(self, cells: Array, fields: PartFields, exactness: int) -> Iterator[Slab]:
        """Slabs that hold at least some ε-cells."""
        if self._on_parts is None:
            return self.slabs_of(to_functions(self._domain, fields), exactness)
        return self._on_parts.slabs(fields, cells, self._degree(exactness))

    def slabs_of(self, functions: Sequence[Any], exactness: int) -> Iterator[Slab]:
        """The slabs for any functions on the fine mesh. A rank without cells has an empty one."""
        from fdloc.runtime.backend import fd

        rule = self._rule(exactness)
        factors = self._factors

        def evaluated(expression: Any) -> Array:
            values = fd.Function(rule.space).interpolate(expression).dat.data_ro
            return _by_cell(values, rule.space)

        # The ranks evaluate together, as each asks for the same things in its first slab.
        @cache
        def values(k: int) -> Array:
            return evaluated(functions[k])

        @cache
        def gradient(k: int) -> list[Array]:
            return [evaluated(functions[k].dx(axis)) for axis in range(self._domain.dim)]

        def slab(own: slice) -> Slab:
            return Slab(
                coordinates=[x[:, own] for x in rule.coordinates],
                weights=rule.weights[:, own],
                factors=[each[:, own] if each.ndim else each for each in factors],
                count=len(functions),
                values=lambda k: values(k)[:, own],
                gradient=lambda k: (each[:, own] for each in gradient(k)),
            )

        points, cells = rule.weights.shape
        step = max(SLAB_POINTS // points, 1)
        return (slab(slice(first, first + step)) for first in range(0, max(cells, 1), step))

    def total(self, own: Any) -> Array:
        return total(self.comm, own)

    def shortest_side(self, fields: Fields) -> float:
        from fdloc.runtime.backend import cell_nodes

        if isinstance(fields, PartFields):
            mesh = self._domain.coarse_mesh
            return float((mesh.highs - mesh.lows).min()) / 2**self._domain.refinements
        coordinates = self._domain.fine_mesh.mesh.coordinates
        points = coordinates.dat.data_ro_with_halos.reshape(-1, self._domain.dim)
        corners = points[cell_nodes(coordinates.function_space())]
        return self._domain.fine_mesh.least(np.ptp(corners, axis=1))

    def reach(self, fields: Fields, centre: Array, of_slabs: float) -> float:
        if not isinstance(fields, PartFields):
            return of_slabs
        return float(np.linalg.norm(self._domain.coarse_mesh.points - centre, axis=1).max())

    @cached_property
    def _factors(self) -> list[Array]:
        return [_sampled(each, self._domain) for each in self._coefficients]

    @cached_property
    def _on_parts(self) -> "PartSlabs | None":
        from fdloc.coefficients.on_parts import is_portable
        from fdloc.fields.quadrature.on_parts import PartSlabs

        if all(is_portable(each, self._domain) for each in self._coefficients):
            return PartSlabs(self._domain, self._coefficients)
        return None

    def _degree(self, exactness: int) -> int:
        """A rule's degree for polynomials. One that is in use serves, as each takes compiling."""
        # On a box Gauss rules have odd degrees. The extra one also serves bilinear cells' volumes.
        degree = exactness | 1
        if self._has_formula:
            degree = self._domain.element.quadrature_degree
        degree = min((known for known in self._degrees if known >= degree), default=degree)
        self._degrees.add(degree)
        return degree

    def _rule(self, exactness: int) -> _Rule:
        """A rule of at least this degree on the fine mesh."""
        from fdloc.fem.hierarchy import node_coordinates
        from fdloc.runtime.backend import fd, quadrature_space

        degree = self._degree(exactness)
        if degree not in self._rules:
            space = quadrature_space(self._domain.fine_mesh.mesh, degree)
            weights = fd.assemble(fd.TestFunction(space) * fd.dx(degree=degree)).dat.data_ro
            coordinates = [_by_cell(x, space) for x in node_coordinates(space).T]
            self._rules[degree] = _Rule(space, coordinates, _by_cell(weights, space))
        return self._rules[degree]


def _by_cell(values: Array, space: Any) -> Array:
    """The values at all points, with a column for each cell."""
    return values.reshape(-1, space.finat_element.space_dimension()).T


def _sampled(coefficient: Coefficient, domain: Domain) -> Array:
    """A coefficient as one number, or with a column of one or all values for each cell."""
    if coefficient.constant is not None:
        return np.array(coefficient.constant)
    from fdloc.coefficients.on_mesh import MeshCoefficient

    return MeshCoefficient(coefficient.name, coefficient.for_the_mesh, domain).samples().T
