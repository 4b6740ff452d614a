"""The finite elements on a well, which is any connected set of ε-cells, and their assembly.

The stencil's assembler does not serve here. It needs a box, where a well may have long thin arms.
And it sums Q1 entries node by node, where the relaxed form weights each cell's gradient by a tent.
The two share the element matrices, and a test holds this assembly against an independent one.
"""

from functools import cache, reduce
from typing import Any

import numpy as np

from fdloc.fem.element import gauss
from fdloc.linalg.factor import reserve_factor
from fdloc.operators.stencil.cellwise import sampled_matrices, tensor
from fdloc.operators.stencil.element import interval, ramped
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array

_BYTES_PER_ENTRY = 50  # of an element matrix, during the assembly


class WellMesh:
    """The fine cells and nodes of a well, with the coefficients of A − energy·M on them.

    Attributes
    ----------
    cells
        The coordinates of the well's ε-cells as rows. They may run on across a periodic seam.
    free
        A mask of the well's nodes that are unknowns of the whole problem.
    """

    def __init__(self, subdomain: BoxSubdomain, cells: Array, energy: float) -> None:
        self.subdomain = subdomain
        self.cells = cells
        element = subdomain.element
        dim = subdomain.box.dim
        splits = 1 << subdomain.refinements
        reserve_factor(len(cells) * subdomain.per_cell**dim, dim, element.couplings, 1)
        entries = len(cells) * splits**dim * (element.degree + 1) ** (2 * dim)
        memory.require(_BYTES_PER_ENTRY * entries, "a local count")

        # The fine cells of each ε-cell follow each other.
        self._within = np.indices((splits,) * dim).reshape(dim, -1).T
        fine_cells = (splits * cells[:, None] + self._within).reshape(-1, dim)

        # A coefficient has a row for each fine cell: one value, or those at the Gauss points.
        places = fine_cells % subdomain.fine.cells
        potential = subdomain.medium.potential.at_points(places)
        weight = subdomain.medium.weight.at_points(places)
        self._diffusion = subdomain.medium.diffusion.at_points(places)
        hard_wall = potential[:, :1] == np.inf
        self._excess = np.where(hard_wall, 0, potential - energy * weight)

        # These arrays have a row for each fine cell, and a column for each of its nodes.
        local = np.indices((element.degree + 1,) * dim).reshape(dim, -1)
        positions = fine_cells.T[:, :, None] * element.degree + local[:, None]
        self._nodes = _node_numbers(subdomain, positions)
        on_dirichlet_wall, self._cells_around = _surroundings(subdomain, positions)
        self.free = np.ones(self._nodes.max() + 1, bool)
        self.free[self._nodes[on_dirichlet_wall | hard_wall]] = False

    def interior(self) -> Array:
        """A mask of the nodes whose basis functions vanish outside the well."""
        shares = np.bincount(self._nodes.ravel(), 1 / self._cells_around.ravel())
        return np.asarray(shares == 1)  # sums of powers of 2 are exact

    def matrix(self, tents: Array, added: Array, unknowns: Array) -> Any:
        """The CSR matrix of Σ∫wa(∂u)² + ∫(V − energy·ρ + added)u², over a fine cell's volume.

        Parameters
        ----------
        tents
            The weight w at the two faces of each ε-cell along each axis, of shape (cells, axes, 2).
            Between the faces it is linear.
        added
            A number for each ε-cell.
        unknowns
            A mask of the nodes that get a row and a column.
        """
        import scipy.sparse

        entries = self._element_matrices(self._on_fine_cells(tents), added)
        # All other nodes go to one extra row and column, which are then cut off.
        size = int(np.count_nonzero(unknowns))
        numbers = np.where(unknowns, np.cumsum(unknowns) - 1, size).astype(np.int32)[self._nodes]
        rows = numbers.repeat(numbers.shape[1], 1).ravel()
        columns = np.tile(numbers, numbers.shape[1]).ravel()
        matrix = scipy.sparse.csr_array((entries.ravel(), (rows, columns)), (size + 1, size + 1))
        return matrix[:size, :size]

    def _on_fine_cells(self, tents: Array) -> Array:
        """Interpolate weights from the faces of the ε-cells to the faces of the fine cells."""
        t = (self._within[:, :, None] + [0, 1]) / (1 << self.subdomain.refinements)
        weights = tents[:, None, :, :1] * (1 - t) + tents[:, None, :, 1:] * t
        return weights.reshape(-1, *tents.shape[1:])

    def _element_matrices(self, tents: Array, added: Array) -> Array:
        """The flattened matrix of each fine cell, given the weights at that cell's faces."""
        element = self.subdomain.element
        dim = element.dim
        tents = tents / np.square(self.subdomain.fine_kinetic_spacing)[:, None]
        excess_varies = self._excess.shape[1] > 1
        diffusion_varies = self._diffusion.shape[1] > 1

        # A coefficient that is constant on each cell only multiplies the unit cell's matrices.
        factors = np.zeros((len(tents), 1 + 2 * dim))
        factors[:, 0] = added.repeat(len(self._within))
        if not excess_varies:
            factors[:, 0] += self._excess[:, 0]
        if not diffusion_varies:
            factors[:, 1:] = self._diffusion * tents.reshape(len(tents), -1)
        entries = factors @ _unit_matrices(dim, element.degree)

        # A formula is integrated by the same Gauss rule as in the discrete problem.
        points, weights = gauss(element.points)

        def integrated(samples: Array, axis: int | None = None) -> Array:
            weighted = samples * tensor([weights] * dim)
            return sampled_matrices(weighted, element.degree, dim, axis).reshape(entries.shape)

        if excess_varies:
            entries += integrated(self._excess)
        if diffusion_varies:
            for axis, coordinates in enumerate(np.meshgrid(*[points] * dim, indexing="ij")):
                t = coordinates.ravel()
                entries += integrated(self._diffusion * (tents[:, axis] @ [1 - t, t]), axis)
        return entries


def _node_numbers(subdomain: BoxSubdomain, positions: Array) -> Array:
    """Number the distinct nodes from 0. `positions[axis]` has their places on the fine grid."""
    shifted = positions - positions.min(axis=(1, 2), keepdims=True)
    spans = shifted.max(axis=(1, 2)) + 1
    for axis, period in enumerate(subdomain.period):
        if period:
            shifted[axis] %= period
    # With the longest axis first, the matrix has a narrow band.
    order = np.argsort(-spans, kind="stable")
    keys = np.ravel_multi_index(tuple(shifted[order]), spans[order])
    return np.unique(keys, return_inverse=True)[1].reshape(keys.shape)


def _surroundings(subdomain: BoxSubdomain, positions: Array) -> tuple[Array, Array]:
    """Which nodes lie on a Dirichlet wall, and how many fine cells of the box touch each node."""
    on_dirichlet_wall = np.zeros(positions.shape[1:], bool)
    cells_around = np.ones(positions.shape[1:])
    for axis, along in enumerate(positions):
        between_cells = along % subdomain.element.degree == 0
        if not subdomain.wraps[axis]:
            last = subdomain.box.cells[axis] * subdomain.per_cell
            for end, kind in zip((0, last), subdomain.boundary.ends[axis], strict=True):
                between_cells &= along != end
                if kind == "dirichlet":
                    on_dirichlet_wall |= along == end
        cells_around[between_cells] *= 2
    return on_dirichlet_wall, cells_around


@cache
def _unit_matrices(dim: int, degree: int) -> Array:
    """A unit cell's mass matrix, then for each axis its stiffness with the weights 1 − t and t."""
    stiffness, mass = interval(degree)
    rising = ramped(degree)
    products = [[mass] * dim]
    for axis in range(dim):
        for weighted in (stiffness - rising, rising):
            factors = [mass] * dim
            factors[axis] = weighted
            products.append(factors)
    return np.array([reduce(np.kron, factors).ravel() for factors in products])
