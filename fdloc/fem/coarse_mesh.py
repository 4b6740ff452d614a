"""The ε-mesh as plain arrays, whole on every rank.

Vertices are numbered by their coordinates, and all else by its vertices. So the numbers depend
neither on the number of ranks, nor on whether the mesh has been through a file.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from fdloc.fem.hierarchy import boundary_tags
from fdloc.fem.reference_cell import ReferenceCell
from fdloc.fem.templates import TETRAHEDRON_ORDERS
from fdloc.geometry.boundary import Boundary
from fdloc.geometry.box import Box
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import private


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """Straight cells of one shape.

    Attributes
    ----------
    points, cells
        The coordinates of the vertices, and each cell's vertices in Firedrake's order.
    variants
        For each cell, the variant of the `Template` by which it is refined.
    tagged
        For each tag, rows with the number of a cell and of a facet of that cell. The tags of a box
        are (axis, 0) for the lower end of an axis, and (axis, 1) for the upper one.
    sources
        For each cell, its place among the cells that the ranks own in turn.
    """

    reference: ReferenceCell
    points: Array
    cells: Array
    variants: Array
    tagged: Mapping[Any, Array]
    sources: Array

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def corners(self) -> Array:
        """The coordinates of each cell's vertices: (cells, corners, dim)."""
        return self.points[self.cells]

    @cached_property
    def lows(self) -> Array:
        """The lower corner of each cell's bounding box."""
        return reduce(np.minimum, (self.points[each] for each in self.cells.T))

    @cached_property
    def highs(self) -> Array:
        """The upper corner of each cell's bounding box."""
        return reduce(np.maximum, (self.points[each] for each in self.cells.T))

    @cached_property
    def middles(self) -> Array:
        """The mean of each cell's vertices."""
        return reduce(np.add, (self.points[each] for each in self.cells.T)) / self.cells.shape[1]

    @cached_property
    def volumes(self) -> Array:
        """The volume of each cell."""
        return self.reference.volumes(self.corners)

    @cached_property
    def entities(self) -> Array:
        """For each cell, the numbers of its vertices, edges and faces, and its own number.

        The columns follow `ReferenceCell.entities`. One count runs through all kinds of entity.
        """
        marks = self.reference.entities
        result = np.empty((len(self), len(marks)), np.int64)
        kinds = [*zip(self.reference.entity_dims, marks.sum(axis=1), strict=True)]
        first = 0
        for kind in sorted(set(kinds)):
            columns = [k for k, each in enumerate(kinds) if each == kind]
            corners = np.array([np.flatnonzero(marks[k]) for k in columns])
            if kind[0] == self.reference.dim:
                numbers = np.arange(len(self))
            else:
                numbers = _set_numbers(self.cells[:, corners].reshape(-1, corners.shape[1]))
            result[:, columns] = first + numbers.reshape(len(self), -1)
            first += int(numbers.max()) + 1
        return result

    @cached_property
    def valences(self) -> Array:
        """The number of cells that hold each entity."""
        return np.bincount(self.entities.ravel())

    @cached_property
    def boundary(self) -> Array:
        """Which facets of each cell lie on the boundary."""
        facets = self.reference.entity_dims == self.reference.dim - 1
        return self.valences[self.entities[:, facets]] == 1

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The matrix that marks the vertices of each cell."""
        starts = np.arange(len(self) + 1) * self.cells.shape[1]
        entries = np.ones(self.cells.size, bool), self.cells.ravel(), starts
        return sparse.csr_array(entries, shape=(len(self), len(self.points)), copy=True)

    def grown(self, cells: Array, layers: int = 1) -> Array:
        """Some cells with so many layers of those that share a vertex, in ascending order."""
        for _ in range(layers):
            cells = np.unique(self._cells_of_vertices[np.unique(self.cells[cells])].indices)
        return cells

    def dirichlet_facets(self, boundary: Boundary) -> Array:
        """Which facets of each cell have a Dirichlet condition."""
        if boundary.plain == "dirichlet":
            return self.boundary
        tags: list[Any] = [*(boundary.tags or ())]
        for axis, kinds in enumerate(boundary.ends):
            tags += [(axis, end) for end, kind in enumerate(kinds) if kind == "dirichlet"]
        marks = np.zeros(self.boundary.shape, bool)
        for tag in tags:
            marks[*self.tagged[tag].T] = True
        return marks

    def has_boundary_of(self, mesh: Any) -> bool:
        """Whether as many facets are outer ones as Firedrake counts. Collective.

        That fails if vertices do not tell the facets apart, as on a slit that is one facet long.
        """
        count = mesh.exterior_facets.set.size
        if mesh.extruded:
            count = count * (mesh.layers - 1) + 2 * mesh.cell_set.size
        return bool(private(mesh.comm).allreduce(count) == self.boundary.sum())

    def nodal_values(self, function: Any) -> Array:
        """A function on the user's mesh at the nodes of each cell. Collective."""
        own = function.dat.data_ro_with_halos[backend.cell_nodes(function.function_space())]
        return np.concatenate(private(function.comm).allgather(own))[self.sources]

    def equals(self, other: "CoarseMesh") -> bool:
        """Whether another mesh has these vertices and cells, and so these numbers."""
        if self is other:
            return True
        return np.array_equal(self.points, other.points) and np.array_equal(
            np.sort(self.cells), np.sort(other.cells)
        )

    @cached_property
    def _cells_of_vertices(self) -> sparse.csr_array:
        return self.incidence.T.tocsr()


def of_box(box: Box) -> CoarseMesh:
    """The ε-cells of a box in C order, without regard to any periodic axis."""
    reference = ReferenceCell((1,) * box.dim, extruded=box.dim > 1)
    points = np.stack(np.meshgrid(*box.nodes(), indexing="ij"), axis=-1).reshape(-1, box.dim)
    places = np.indices(box.cells).reshape(box.dim, -1)
    corners = places[:, :, None] + reference.corners.astype(int).T[:, None]
    cells = np.ravel_multi_index(tuple(corners), tuple(n + 1 for n in box.cells))
    tagged = {}
    for axis, end in np.ndindex(box.dim, 2):
        outermost = np.flatnonzero(places[axis] == end * (box.cells[axis] - 1))
        facet = _facet_number(reference, reference.corners[:, axis] == end)
        tagged[axis, end] = np.c_[outermost, np.full(len(outermost), facet)]
    return CoarseMesh(
        reference, points, cells, np.zeros(len(cells), int), tagged, np.arange(len(cells))
    )


def obstacle_in(mesh: Any, refinements: int) -> str | None:
    """Why the refinements of a Firedrake mesh do not follow from its vertices alone, if so."""
    if backend.is_periodic(mesh):
        return "the mesh is periodic"
    if np.max(mesh.ufl_coordinate_element().degree()) > 1:
        return "the mesh has curved cells"
    if refinements and backend.follows_geometry(mesh):
        return "refining the mesh moves its vertices onto a curved boundary"
    if refinements and mesh.extruded and not backend.has_plain_layers(mesh):
        return "Firedrake cannot refine the layers of the mesh"
    return None


def of_mesh(mesh: Any) -> CoarseMesh:
    """A Firedrake mesh with straight cells and no seams, as it stands. Collective."""
    comm = private(mesh.comm)

    def gathered(own: Array) -> Array:
        return np.concatenate(comm.allgather(own)) if comm.size > 1 else own

    reference = ReferenceCell.of(mesh)
    space = mesh.coordinates.function_space()
    own_cells = space.dof_dset.lgmap.block_indices[backend.cell_nodes(space)]
    cells = gathered(own_cells)
    points = gathered(mesh.coordinates.dat.data_ro.reshape(-1, reference.dim))
    vertex_order = _vertex_order(points, cells)
    cells = _inverse(vertex_order)[cells]
    cell_numbers = _set_numbers(cells)
    sources = _inverse(cell_numbers)

    first_cell = sum(comm.allgather(len(own_cells))[: comm.rank])
    tagged = {}
    for tag in boundary_tags(mesh):
        rows = gathered(_tagged_facets(mesh, reference, tag) + np.array([first_cell, 0]))
        tagged[tag] = np.c_[cell_numbers[rows[:, 0]], rows[:, 1]]
    variants = gathered(_variants(mesh, reference, len(own_cells)))
    return CoarseMesh(
        reference, points[vertex_order], cells[sources], variants[sources], tagged, sources
    )


def _inverse(permutation: Array) -> Array:
    result = np.empty(len(permutation), np.int64)
    result[permutation] = np.arange(len(permutation))
    return result


def _vertex_order(points: Array, cells: Array) -> Array:
    """The vertices in the order of their coordinates."""
    order = np.lexsort(points.T[::-1])
    if np.diff(points[order], axis=0).any(axis=1).all():
        return order
    # The two banks of a slit have their vertices in the same places, but not their cells.
    farthest = np.full(points.shape, -np.inf)
    np.maximum.at(farthest, cells, np.sort(points[cells], axis=1).sum(axis=1, keepdims=True))
    return np.lexsort(np.c_[points, farthest].T[::-1])


def _set_numbers(rows: Array) -> Array:
    """For each row of vertices, the rank of its set of vertices among the distinct sets."""
    if rows.shape[1] == 1:
        return rows[:, 0]
    rows = np.sort(rows, axis=1)
    base = int(rows.max()) + 1
    codes = rows[:, 0]
    for column in rows.T[1:]:
        if (int(codes.max()) + 1) * base >= 2**63:
            codes = np.unique(codes, return_inverse=True)[1]
        codes = codes * base + column
    return np.unique(codes, return_inverse=True)[1]


def _facet_number(reference: ReferenceCell, corners: Array) -> int:
    """The number of the reference cell's facet that has the marked corners."""
    return int((reference.facets == corners).all(axis=1).argmax())


def _tagged_facets(mesh: Any, reference: ReferenceCell, tag: int | str) -> Array:
    """The facets with a tag, as rows of an owned cell and a facet of that cell."""
    layers = mesh.layers - 1 if mesh.extruded else 1
    if isinstance(tag, str):
        end = int(tag == "top")
        cells = np.arange(mesh.cell_set.size) * layers + end * (layers - 1)
        facet = _facet_number(reference, reference.corners[:, -1] == end)
        return np.c_[cells, np.full(len(cells), facet)]
    rows = []
    for corners, columns in backend.tagged_facets(mesh, tag):
        marks = np.isin(np.arange(len(reference.base.corners)), corners)
        facet = _facet_number(reference, marks.repeat(2) if mesh.extruded else marks)
        cells = np.add.outer(columns * layers, np.arange(layers)).ravel()
        rows.append(np.c_[cells, np.full(len(cells), facet)])
    return np.concatenate(rows)


def _variants(mesh: Any, reference: ReferenceCell, count: int) -> Array:
    """The variant of the template for each of the `count` cells that this rank owns."""
    if reference.factors != (3,):
        return np.zeros(count, int)
    closures = mesh.cell_closure[:count]
    vertices = backend.tetrahedron_vertices(mesh.topology_dm, closures[:, -1].tolist())
    orders = (vertices[:, :, None] == closures[:, None, :4]).argmax(axis=2)
    digits = 4 ** np.arange(4)[::-1]
    return (TETRAHEDRON_ORDERS @ digits).searchsorted(orders @ digits)
