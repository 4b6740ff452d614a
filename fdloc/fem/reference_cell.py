"""The shapes of cells, each as a product of simplices."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fdloc.runtime.arrays import Array

_FACTORS = {
    "interval": (1,),
    "triangle": (2,),
    "tetrahedron": (3,),
    "quadrilateral": (1, 1),
    "hexahedron": (1, 1, 1),
}


@dataclass(frozen=True)
class ReferenceCell:
    """A product of unit simplices, whose corners are in Firedrake's order.

    `factors` holds the dimensions of the simplices. The last factor of an `extruded` cell is the
    interval along which Firedrake has extruded the others.
    """

    factors: tuple[int, ...]
    extruded: bool = False

    @classmethod
    def of(cls, mesh: Any) -> "ReferenceCell":
        """The cell of a Firedrake mesh."""
        cell = mesh.ufl_cell()
        if mesh.extruded:
            return cls((*_FACTORS[cell.sub_cells[0].cellname], 1), extruded=True)
        return cls(_FACTORS[cell.cellname])

    @property
    def dim(self) -> int:
        """The dimension of the cell."""
        return sum(self.factors)

    @property
    def base(self) -> "ReferenceCell":
        """The cell before any extrusion."""
        return ReferenceCell(self.factors[:-1]) if self.extruded else self

    @cached_property
    def corners(self) -> Array:
        """The coordinates of the corners, as rows."""
        vertices = [np.eye(dim + 1, dim, -1) for dim in self.factors]
        return np.array([np.concatenate(each) for each in itertools.product(*vertices)])

    @cached_property
    def entities(self) -> Array:
        """The vertices, edges, faces and the cell itself, each as a row that marks its corners."""
        subsets = [[*itertools.product((0, 1), repeat=dim + 1)][1:] for dim in self.factors]
        products = (map(np.array, each) for each in itertools.product(*subsets))
        return np.array([reduce(np.kron, each) for each in products], bool)

    @cached_property
    def entity_dims(self) -> Array:
        """The dimension of each of the `entities`."""
        spans = (self.corners[marks] - self.corners[marks][0] for marks in self.entities)
        return np.array([np.linalg.matrix_rank(each) for each in spans])

    @property
    def facets(self) -> Array:
        """The rows of `entities` that are facets."""
        return self.entities[self.entity_dims == self.dim - 1]

    def split(self, points: Array) -> list[Array]:
        """The coordinates of some points in each factor."""
        return np.split(points, np.cumsum(self.factors)[:-1], axis=-1)

    def weights(self, points: Array) -> Array:
        """The weights of the corners whose mean is each point. They take the last axis."""
        result = np.ones((*points.shape[:-1], 1))
        for own in self.split(points):
            barycentric = np.concatenate([1 - own.sum(axis=-1, keepdims=True), own], axis=-1)
            products = result[..., None] * barycentric[..., None, :]
            result = products.reshape(*points.shape[:-1], -1)
        return result

    def jacobians(self, corners: Array, points: Array) -> Array:
        """∂xᵢ/∂ξⱼ at some points ξ in the cells with these corners: (points, cells, i, j)."""
        # The weights are linear along each axis, so a difference is their derivative.
        slopes = self.weights(points[:, None] + np.eye(self.dim)) - self.weights(points[:, None])
        return np.einsum("pjv,cvi->pcij", slopes, corners - corners[:, :1], optimize=True)

    def stretches(self, corners: Array, points: Array) -> Array:
        """|det ∂x/∂ξ| at some points ξ in the cells with these corners: (points, cells)."""
        if len(self.factors) == 1:  # whose cells are affine images of the reference cell
            sizes = np.abs(_determinants(self.jacobians(corners, points[:1])))
            return np.broadcast_to(sizes, (len(points), len(corners)))
        if self.dim == 2 and len(points) > len(self.corners):  # where the determinant is linear
            return self.weights(points) @ self.stretches(corners, self.corners)
        return np.abs(_determinants(self.jacobians(corners, points)))

    def volumes(self, corners: Array) -> Array:
        """The volumes of the cells with these corners."""
        # The middle serves as a rule unless the cell is a prism or a hexahedron.
        points = self.corners.mean(axis=0, keepdims=True)
        if self.dim == 3 and len(self.factors) > 1:
            points = points + (self.corners - points) * self._shrinking
        return self.stretches(corners, points).mean(axis=0) / math.prod(
            map(math.factorial, self.factors)
        )

    @property
    def _shrinking(self) -> Array:
        """Along each axis, the factor that draws the corners in to a rule of degree 2."""
        return np.repeat([(dim + 2) ** -0.5 for dim in self.factors], self.factors)


def _determinants(matrices: Array) -> Array:
    """The determinants of many small matrices. LAPACK takes ten times as long in 1D and 2D."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0]
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return np.linalg.det(matrices)
