"""The global fine space without its mesh: a number for each node, and parts of the space.

A node lies inside one entity of the ε-mesh: a vertex, an edge, a face or a cell. The nodes are
numbered entity by entity, and that number is a node's *key*. A *part* is a set of ε-cells with
their fine cells and nodes. Nothing here sends a message.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from fdloc.fem.coarse_mesh import CoarseMesh
from fdloc.fem.templates import template
from fdloc.runtime.arrays import Array

_CELLS_AT_ONCE = 1 << 16  # fine cells in a piece of the whole mesh


class Numbering:
    """The nodes of a degree on the refined ε-mesh.

    `dirichlet_facets` marks the facets of each ε-cell that have a Dirichlet condition.
    """

    def __init__(
        self, mesh: CoarseMesh, refinements: int, degree: int, dirichlet_facets: Array
    ) -> None:
        self.mesh = mesh
        self.refinements = refinements
        self.degree = degree
        self.dirichlet_facets = dirichlet_facets
        self.template = template(mesh.reference, refinements, degree)

    @cached_property
    def entity_sizes(self) -> Array:
        """The number of nodes inside each entity of the mesh."""
        sizes = np.empty(len(self.mesh.valences), np.int64)
        sizes[self.mesh.entities] = self.template.entity_sizes
        return sizes

    @cached_property
    def first_keys(self) -> Array:
        """The key of the first node inside each entity."""
        return np.cumsum(self.entity_sizes) - self.entity_sizes

    @cached_property
    def dirichlet_entities(self) -> Array:
        """Which entities lie in a facet with a Dirichlet condition."""
        reference = self.mesh.reference
        within = (reference.entities <= reference.facets[:, None]).all(axis=2)
        cells, facets = np.nonzero(self.dirichlet_facets)
        marks = np.zeros(len(self.entity_sizes), bool)
        marks[self.mesh.entities[cells][within[facets]]] = True
        return marks

    @cached_property
    def size(self) -> int:
        """The number of all nodes."""
        return int(self.entity_sizes.sum())

    @cached_property
    def unknowns(self) -> int:
        """The number of nodes off the Dirichlet part of the boundary."""
        return self.size - int(self.entity_sizes[self.dirichlet_entities].sum())

    @cached_property
    def coarser(self) -> "Numbering | None":
        """The numbering with one refinement less, or else with degree 1, or else None."""
        if self.refinements:
            return Numbering(self.mesh, self.refinements - 1, self.degree, self.dirichlet_facets)
        if self.degree > 1:
            return Numbering(self.mesh, 0, 1, self.dirichlet_facets)
        return None

    def part(self, cells: Array) -> "Part":
        """The part with some ε-cells, whose numbers must ascend."""
        return Part(self, np.asarray(cells, np.int64))

    def pieces(self, cells: Array | None = None) -> Iterator["Part"]:
        """Parts of a modest size that make up some ε-cells, by default all, in their order."""
        if cells is None:
            cells = np.arange(len(self.mesh))
        step = max(_CELLS_AT_ONCE // self.template.child_nodes[0].size * 4, 1)
        for first in range(0, len(cells), step):
            yield self.part(cells[first : first + step])


class Part:
    """Some ε-cells, with their fine cells and their nodes in the order of the keys.

    The fine cells come ε-cell by ε-cell, with `children` to each. All is computed on first use.
    """

    def __init__(self, numbering: Numbering, cells: Array) -> None:
        self.numbering = numbering
        self.cells = cells
        self.template = numbering.template
        self.children = self.template.children.shape[1]
        self.variants = numbering.mesh.variants[cells]

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.keys)

    @cached_property
    def keys(self) -> Array:
        """The global number of each node, in ascending order."""
        offsets = self.numbering.first_keys[self._entities] - self._first_nodes
        shifts = self._on_nodes(offsets)
        return np.arange(len(shifts)) + shifts

    @cached_property
    def nodes(self) -> Array:
        """For each ε-cell, the part's numbers of the template's nodes."""
        mesh = self.numbering.mesh
        own_entities = self._entities.searchsorted(mesh.entities[self.cells])
        result = self._first_nodes[own_entities][:, self.template.node_entities]
        vertices = mesh.cells[self.cells]
        for entity in np.flatnonzero(self.template.entity_sizes > 1).tolist():
            orders = vertices[:, mesh.reference.entities[entity]].argsort(axis=1)
            codes = orders @ 8 ** np.arange(orders.shape[1])
            _, examples, which = np.unique(codes, return_index=True, return_inverse=True)
            ranks = [self.template.ranks(entity, order) for order in orders[examples]]
            if ranks:
                result[:, self.template.node_entities == entity] += np.array(ranks)[which]
        return result

    @cached_property
    def rim(self) -> Array:
        """Which nodes also lie in an ε-cell outside the part."""
        mesh = self.numbering.mesh
        _, counts = np.unique(mesh.entities[self.cells], return_counts=True)
        return self._on_nodes(counts < mesh.valences[self._entities])

    @cached_property
    def dirichlet(self) -> Array:
        """Which nodes lie on the Dirichlet part of the boundary."""
        return self._on_nodes(self.numbering.dirichlet_entities[self._entities])

    @cached_property
    def coordinates(self) -> Array:
        """The position of each node."""
        return self.at_nodes(self.points(self.template.places))

    @property
    def fine_cells(self) -> Array:
        """The nodes of each fine cell, in the element's order."""
        local = self.template.child_nodes[self.variants]
        rows = np.arange(len(self.cells))[:, None, None]
        return self.nodes[rows, local].reshape(-1, local.shape[2])

    @property
    def fine_corners(self) -> Array:
        """The corners of each fine cell: (fine cells, corners, dim)."""
        variants, _, corners, dim = self.template.children.shape
        places = self.template.children.reshape(variants, -1, dim)
        return self.points(places).reshape(-1, corners, dim)

    @property
    def middles(self) -> Array:
        """The middle of each fine cell."""
        places = self.template.children.mean(axis=2)
        return self.points(places).reshape(-1, places.shape[2])

    @property
    def volumes(self) -> Array:
        """The volume of each fine cell."""
        return self.template.cell.volumes(self.fine_corners)

    def points(self, places: Array) -> Array:
        """Where places of the reference cell, given for each variant, lie in each ε-cell."""
        mesh = self.numbering.mesh
        corners = mesh.points[mesh.cells[self.cells]]
        weights = mesh.reference.weights(places)
        # Offsets from one corner lose no digits on a mesh that lies far from the origin.
        offsets = corners - corners[:, :1]
        return corners[:, :1] + weights[self.variants if len(weights) > 1 else 0] @ offsets

    def at_nodes(self, values: Array) -> Array:
        """A value for each node, from values at the template's nodes in each ε-cell."""
        result = np.empty((self.size, *values.shape[2:]), values.dtype)
        result[self.nodes] = values
        return result

    def positions(self, keys: Array) -> tuple[Array, Array]:
        """Which of some keys the part has, and the part's numbers of those nodes."""
        places = self.keys.searchsorted(keys)
        found = np.append(self.keys, -1)[places] == keys
        return found, places[found]

    def coarser(self) -> "Part | None":
        """These ε-cells with one refinement less, or else with degree 1, or else None."""
        numbering = self.numbering.coarser
        return None if numbering is None else numbering.part(self.cells)

    def interpolation(self, source: "Part") -> sparse.csr_array:
        """The matrix that interpolates from these ε-cells at any other resolution."""
        return source.sampling(self.template.places, self.nodes, self.size)

    def sampling(self, places: Array, numbers: Array, count: int) -> sparse.csr_array:
        """The matrix that gives a function's values at `count` points.

        `places` lie in the reference cell, and are given for each variant. `numbers` says for each
        ε-cell which point each place is.
        """
        homes = np.empty(count, np.int64)
        homes[numbers.ravel()] = np.arange(numbers.size)
        cells, local = np.divmod(homes, numbers.shape[1])
        width = self.template.child_nodes.shape[2]
        columns = np.empty((count, width), np.int64)
        entries = np.empty((count, width))
        for variant in np.unique(self.variants).tolist():
            nodes, weights = self.template.sampling(variant, places[variant])
            own = self.variants[cells] == variant
            columns[own] = self.nodes[cells[own, None], nodes[local[own]]]
            entries[own] = weights[local[own]]
        rows = entries.ravel(), columns.ravel(), np.arange(count + 1) * width
        matrix = sparse.csr_array(rows, shape=(count, self.size))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    @cached_property
    def _entities(self) -> Array:
        return np.unique(self.numbering.mesh.entities[self.cells])

    @cached_property
    def _first_nodes(self) -> Array:
        sizes = self.numbering.entity_sizes[self._entities]
        return np.cumsum(sizes) - sizes

    def _on_nodes(self, values: Array) -> Array:
        """A value for each node, from one for each of the part's entities."""
        return values.repeat(self.numbering.entity_sizes[self._entities])
