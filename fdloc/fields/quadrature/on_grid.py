"""Gauss rules on the cells under the patches of a box, with no global mesh."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.coefficient import Coefficient
from fdloc.fem.domain import Domain
from fdloc.fem.element import basis, gauss, slopes
from fdloc.fields.grid import NEGLIGIBLE, GridFields
from fdloc.fields.protocol import Fields
from fdloc.fields.quadrature.slab import SLAB_POINTS, Slab
from fdloc.geometry.windows import Window, overlaps, tiled
from fdloc.runtime.arrays import Array


class GridQuadrature:
    """A `Quadrature` on a box. Every rank holds the whole functions, and goes through all slabs."""

    is_unstructured = False

    def __init__(self, domain: Domain, factors: Sequence[Coefficient]) -> None:
        self.comm: MPI.Comm = MPI.COMM_SELF
        self.axis_groups = [[axis] for axis in range(domain.dim)]
        self._domain = domain
        self._factors = factors
        self._formulas = [
            each.formula(domain.element) if each.formulas else None for each in factors
        ]

    def slabs(self, fields: Fields, exactness: int, faint: float = NEGLIGIBLE) -> Iterator[Slab]:
        on_grid = fields.on_grid()
        period = [nodes // on_grid.degree for nodes in on_grid.period]
        done: list[Window] = []
        for window in _windows_under(on_grid, faint):
            counted = _not_in(done, window, period)
            if counted is None or counted.any():
                yield from self.slabs_in(window, on_grid, exactness, counted)
                done.append(window)

    def slabs_in(
        self, window: Window, fields: GridFields, exactness: int, counted: Array | None = None
    ) -> Iterator[Slab]:
        """The slabs of a box of fine cells. `counted` is a mask of the cells that have a weight."""
        degree = fields.degree
        points = exactness // 2 + 1
        if any(self._formulas):
            points = self._domain.element.points
        nodes = [range(cells.start * degree, cells.stop * degree + 1) for cells in window]
        nodal = [fields.on(k, nodes) for k in range(len(fields))]
        whole = tuple(range(len(cells)) for cells in window)
        for part in tiled(whole, _slab_shape(window, points)):
            own_cells = tuple(slice(each.start, each.stop) for each in part)
            own_nodes = tuple(slice(each.start * degree, each.stop * degree + 1) for each in part)
            yield self._slab(
                tuple(cells[own] for cells, own in zip(window, own_cells, strict=True)),
                [each[own_nodes] for each in nodal],
                points,
                None if counted is None else counted[own_cells],
            )

    def total(self, own: Any) -> Array:
        # Processors of different kinds round differently.
        return np.asarray(self._domain.comm.bcast(own))

    def shortest_side(self, fields: Fields) -> float:
        return min(self._domain.grid.spacing)

    def reach(self, fields: Fields, centre: Array, of_slabs: float) -> float:
        return np.inf

    def _slab(self, cells: Window, nodal: list[Array], points: int, counted: Array | None) -> Slab:
        """The slab of some cells, given each function's values at their nodes."""
        grid = self._domain.grid
        dim = grid.dim
        shapes, derivatives, unit_weights = _tables(self._domain.element.degree, points, dim)
        coordinates = []
        for axis, own in enumerate(cells):
            places = np.add.outer(gauss(points)[0], np.arange(own.start, own.stop))
            shape = [1] * (2 * dim)
            shape[axis] = points
            shape[dim + axis] = len(own)
            coordinates.append((grid.origin[axis] + grid.spacing[axis] * places).reshape(shape))
        weights = unit_weights * math.prod(grid.spacing)
        if counted is not None:
            weights = weights * counted

        def values(k: int) -> Array:
            return _at_points(nodal[k], [shapes] * dim)

        def gradient(k: int) -> Iterator[Array]:
            for axis, side in enumerate(grid.spacing):
                matrices = [shapes] * dim
                matrices[axis] = derivatives / side
                yield _at_points(nodal[k], matrices)

        factors = [
            self._sampled(coefficient, formula, cells)
            for coefficient, formula in zip(self._factors, self._formulas, strict=True)
        ]
        return Slab(coordinates, weights, factors, len(nodal), values, gradient)

    def _sampled(self, coefficient: Coefficient, formula: Any, cells: Window) -> Array:
        """A coefficient at the points of some cells."""
        if coefficient.constant is not None:
            return np.array(coefficient.constant)
        domain = self._domain
        axes = zip(cells, domain.grid.cells, strict=True)
        numbers = [np.arange(own.start, own.stop) % count for own, count in axes]
        values = coefficient.cells[np.ix_(*(each >> domain.refinements for each in numbers))]
        if formula is None:
            return values
        rows = np.stack(np.meshgrid(*numbers, indexing="ij"), -1).reshape(-1, domain.dim)
        samples = formula.values(rows, domain.refinements).T
        return values + samples.reshape(*[domain.element.points] * domain.dim, *values.shape)


def _windows_under(fields: GridFields, faint: float) -> list[Window]:
    """The cells of each patch that has at least the share `faint` of the largest weight."""
    terms = [term for k in range(len(fields)) for term in fields.terms(k)]
    sizes = [np.abs(weights).max() for _, weights in terms]
    least = faint * max(sizes, default=0)
    patches = dict.fromkeys(
        patch for (patch, _), size in zip(terms, sizes, strict=True) if size >= least
    )
    return [tuple(fields.cells_under(patch, fields.degree)) for patch in patches]


def _not_in(others: Sequence[Window], window: Window, period: Sequence[int]) -> Array | None:
    """A mask of a window's cells that lie in none of the others, or None if that is all."""
    shared = [part for other in others for part, _ in overlaps(window, other, period)]
    if not shared:
        return None
    mask = np.ones([len(cells) for cells in window], bool)
    for part in shared:
        mask[part] = False
    return mask


def _slab_shape(window: Window, points: int) -> list[int]:
    """The cells of a slab along each axis. The last axes, which are contiguous, are cut last."""
    room = SLAB_POINTS // points ** len(window)
    shape = []
    for cells in reversed(window):
        shape.append(max(min(len(cells), room), 1))
        room //= shape[-1]
    return shape[::-1]


@cache
def _tables(degree: int, points: int, dim: int) -> tuple[Array, Array, Array]:
    """The basis and its slopes at the Gauss points of [0, 1], and the unit cell's weights."""
    places, weights = gauss(points)
    product = reduce(np.multiply.outer, [weights] * dim)
    return (
        basis(degree, places),
        slopes(degree, places),
        product.reshape(product.shape + (1,) * dim),
    )


def _at_points(nodal: Array, matrices: Sequence[Array]) -> Array:
    """Nodal values at each cell's points, by a matrix from nodes to points for each axis."""
    values: Any = nodal
    dim = nodal.ndim
    for axis in reversed(range(dim)):
        matrix = matrices[axis]
        degree = matrix.shape[1] - 1
        span = nodal.shape[axis] - 1
        later = [slice(None)] * (dim - 1 - axis)
        # Entry j holds node j of every cell, so that one product serves all cells.
        by_node = np.array([values[..., j : j + span : degree, *later] for j in range(degree + 1)])
        values = (matrix @ by_node.reshape(degree + 1, -1)).reshape(-1, *by_node.shape[1:])
    return values
