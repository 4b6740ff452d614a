"""The fine cells and the nodes of one refined ε-cell, which serve for all ε-cells of a mesh.

The nodes of an ε-cell are named by the points of a lattice with degree·2**refinements steps along
each edge. From degree 3 on they lie a little off those points.
"""

import itertools
from functools import cache, cached_property
from typing import Any

import numpy as np
from FIAT.reference_element import make_lattice
from mpi4py import MPI

from fdloc.fem.loose_cells import lagrange_space
from fdloc.fem.reference_cell import ReferenceCell
from fdloc.fem.subcells import simplices
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import PETSc

TETRAHEDRON_ORDERS = np.array([*itertools.permutations(range(4))])
"""PETSc cuts a tetrahedron along a diagonal that depends on its own order of the corners. So there
is a *variant* of the template for each order. Any other cell has one variant."""


class Template:
    """One ε-cell with its fine cells, its *children*, and with the nodes of a degree.

    Attributes
    ----------
    children
        The children's corners in the reference cell: (variants, children, corners, dim).
    child_weights
        The weights of the ε-cell's corners in those: (variants, children, corners, corners).
    lattice
        The lattice point of each node, in whole numbers.
    child_nodes
        The nodes of each child, in the element's order: (variants, children, element nodes).
    places
        Where the nodes lie in the reference cell: (variants, nodes, dim).
    node_entities
        For each node, the number of the reference cell's entity inside which it lies.
    """

    def __init__(self, cell: ReferenceCell, refinements: int, degree: int) -> None:
        self.cell = cell
        self.degree = degree
        self.steps = degree << refinements
        self.space = lagrange_space(cell, degree)
        self.children = _children(cell, refinements)
        self.child_weights = cell.weights(self.children)

        element_nodes = backend.reference_nodes(self.space)
        self.element_lattice = _lattice_points(cell, element_nodes, degree)
        points = np.rint(self.steps * self._in_children(self.element_lattice / degree)).astype(int)
        shape = (self.steps + 1,) * cell.dim
        flat = np.ravel_multi_index(tuple(np.moveaxis(points, -1, 0)), shape)
        distinct = np.unique(flat)
        self.lattice = np.stack(np.unravel_index(distinct, shape), axis=1)
        self.child_nodes = distinct.searchsorted(flat)
        self.places = np.empty((len(self.children), *self.lattice.shape))
        variants = np.arange(len(self.children))[:, None, None]
        self.places[variants, self.child_nodes] = self._in_children(element_nodes)

        denominator = self.steps ** len(cell.factors)
        self._whole_weights = np.rint(denominator * cell.weights(self.lattice / self.steps))
        supports = self._whole_weights[:, None] > 0
        self.node_entities = (supports == cell.entities).all(axis=2).argmax(axis=1)
        self._ranks: dict[tuple[int, bytes], Array] = {}

    @cached_property
    def entity_sizes(self) -> Array:
        """The number of nodes inside each entity of the reference cell."""
        return np.bincount(self.node_entities, minlength=len(self.cell.entities))

    def ranks(self, entity: int, order: Array) -> Array:
        """A numbering of the nodes inside an entity, on which all cells that share it agree.

        `order` sorts the entity's corners by their numbers in the mesh.
        """
        key = entity, order.tobytes()
        if key not in self._ranks:
            weights = self._whole_weights[self.node_entities == entity]
            weights = weights[:, self.cell.entities[entity]][:, order]
            self._ranks[key] = np.lexsort(weights.T).argsort()
        return self._ranks[key]

    def restrictions(self, space: Any) -> Array:
        """The matrices that take the nodal values of an element on the ε-cell to each child's."""
        return basis_at(space, self._in_children(backend.reference_nodes(space)))

    def sampling(self, variant: int, points: Array) -> tuple[Array, Array]:
        """For points of the ε-cell, the nodes of a child that holds each, and their weights."""
        cell = self.cell
        corners = self.children[variant]
        # A child is an affine image of the reference cell.
        inverses = np.linalg.inv(cell.jacobians(corners, cell.corners[:1])[0])
        owners = np.empty(len(points), int)
        for some in np.array_split(np.arange(len(points)), 1 + len(points) * len(corners) // 2**20):
            local = np.einsum("cij,pcj->pci", inverses, points[some, None] - corners[:, 0])
            depths = [np.minimum(x.min(axis=2), 1 - x.sum(axis=2)) for x in cell.split(local)]
            owners[some] = np.min(depths, axis=0).argmax(axis=1)
        local = np.einsum("pij,pj->pi", inverses[owners], points - corners[owners, 0])
        weights = basis_at(self.space, local)
        weights[np.abs(weights) < 1e-12] = 0  # rounding would widen supports
        return self.child_nodes[variant, owners], weights

    def _in_children(self, points: Array) -> Array:
        """Where some points of the reference cell lie in each child of each variant."""
        return self.cell.weights(points) @ self.children


template = cache(Template)


def basis_at(space: Any, points: Array, axis: int | None = None) -> Array:
    """The basis of a space's element at points of the reference cell, or its slopes on an axis."""
    dim = points.shape[-1]
    derivative = tuple(int(each == axis) for each in range(dim))
    rows = points.reshape(-1, dim)
    table = np.ones((len(rows), 1))
    first = 0
    for element in backend.factor_elements(space):
        own = slice(first, first + element.get_reference_element().get_spatial_dimension())
        factor = element.tabulate(sum(derivative[own]), rows[:, own])[derivative[own]]
        table = (table[:, :, None] * factor.T[:, None]).reshape(len(rows), -1)
        first = own.stop
    return table.reshape(*points.shape[:-1], -1)


def _lattice_points(cell: ReferenceCell, nodes: Array, degree: int) -> Array:
    """The equispaced points, in whole numbers, that the Gauss–Lobatto nodes of a cell stand for."""
    result = []
    for dim, own in zip(cell.factors, cell.split(nodes), strict=True):
        vertices = np.eye(dim + 1, dim, -1)
        spectral = np.array(make_lattice(vertices, degree, variant="gll"))
        equispaced = np.array(make_lattice(vertices, degree, variant="equispaced"))
        distances = np.abs(own[:, None] - spectral).max(axis=2)
        if distances.min(axis=1).max() > 1e-12:
            raise RuntimeError("the nodes of Firedrake's elements are not Gauss–Lobatto's")
        result.append(equispaced[distances.argmin(axis=1)])
    return np.rint(degree * np.concatenate(result, axis=1)).astype(int)


def _children(cell: ReferenceCell, refinements: int) -> Array:
    """The corners of the children in each variant, as Firedrake's hierarchy has them."""
    if cell.factors == (3,) and refinements:
        return _tetrahedron_weights(refinements) @ cell.corners[TETRAHEDRON_ORDERS][:, None]
    pieces = [simplices(dim, 1 << refinements) / (1 << refinements) for dim in cell.factors]
    children = [
        [np.concatenate(corner) for corner in itertools.product(*child)]
        for child in itertools.product(*pieces)
    ]
    variants = len(TETRAHEDRON_ORDERS) if cell.factors == (3,) else 1
    return np.array([children] * variants)


def _tetrahedron_weights(refinements: int) -> Array:
    """PETSc's children of a tetrahedron, by the weights of the corners in PETSc's order."""
    cell = ReferenceCell((3,))
    vertices = np.arange(4, dtype=np.int32)[None]
    plex = PETSc.DMPlex().createFromCellList(3, vertices, cell.corners, comm=MPI.COMM_SELF)
    order = backend.tetrahedron_vertices(plex, [0])[0] - plex.getDepthStratum(0)[0]
    for _ in range(refinements):
        plex.setRefinementUniform(True)
        plex = plex.refine()
    corners = backend.tetrahedron_vertices(plex, range(*plex.getHeightStratum(0)))
    points = plex.getCoordinatesLocal().array.reshape(-1, 3)
    return cell.weights(points[corners - plex.getDepthStratum(0)[0]])[..., order]
