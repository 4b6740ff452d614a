"""The Gauss points of a window as a `PointRule`. They form a grid, so each axis is done alone."""

import math

import numpy as np

from fdloc.coefficients.coefficient import Coefficient
from fdloc.fem.element import basis, gauss
from fdloc.operators.point_rule import Sampler
from fdloc.operators.stencil.grid import Grid
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import together

_ARRAYS = 12  # with a number for each point, that a step holds at once


class GaussPoints:
    """The points in this rank's slab of a grid. `free` is the mask of the unknowns."""

    def __init__(self, grid: Grid, subdomain: BoxSubdomain, free: Array) -> None:
        element = subdomain.element
        fine = subdomain.fine
        self._layout = grid.layout
        self._free = free
        points, weights = gauss(element.points)
        self._basis = basis(element.degree, points)
        self._weighted_bases = [side * self._basis.T * weights for side in fine.spacing]

        self._axes = []
        nodes = [slice(None)]
        for axis, cells in enumerate(grid.own_cells):
            before_window = subdomain.window[axis].start << subdomain.refinements
            numbers = (before_window + np.array(cells)) % fine.cells[axis]
            places = (numbers[:, None] + points).ravel()
            self._axes.append(fine.origin[axis] + places * fine.spacing[axis])
            first = cells.start * element.degree - int(self._layout.numbers(axis)[0])
            nodes.append(slice(first, first + len(cells) * element.degree + 1))
        self._nodes_of_cells = tuple(nodes)

        count = math.prod(map(len, self._axes))
        with together(grid.comm):
            memory.require(8 * _ARRAYS * count, f"a clock or a loss on {count:,} Gauss points")

    def sampler(self, coefficient: Coefficient) -> Sampler:
        from fdloc.coefficients.pointwise import OnGrid

        return OnGrid(coefficient, self._axes).values

    def values(self, x: Block) -> Array:
        filled = x.copy()
        self._layout.fill(filled)
        values = self._layout.view(filled)[self._nodes_of_cells]
        # The last axis is the slowest to work along, so it is done while the array is small.
        for axis in range(values.ndim - 1, 0, -1):
            values = _to_points(values, self._basis, axis)
        return values

    def moments(self, values: Array) -> Block:
        for axis, matrix in enumerate(self._weighted_bases, 1):
            values = _to_nodes(values, matrix, axis)
        result = np.zeros((len(values), self._layout.size))
        self._layout.view(result)[self._nodes_of_cells] = values
        self._layout.assemble(result)
        result *= self._free
        return result


def _to_points(values: Array, matrix: Array, axis: int) -> Array:
    """Apply a matrix to the values at the nodes of each cell along an axis, both ends included."""
    degree = matrix.shape[1] - 1
    lines = values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)
    cells = np.lib.stride_tricks.sliding_window_view(lines, degree + 1, axis=1)[:, ::degree]
    at_points = _in_each_cell(matrix, cells.swapaxes(2, 3))
    return at_points.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])


def _to_nodes(values: Array, matrix: Array, axis: int) -> Array:
    """Apply a matrix to the values at the points of each cell along an axis, and sum by nodes."""
    degree = matrix.shape[0] - 1
    lines = math.prod(values.shape[:axis])
    count = values.shape[axis] // matrix.shape[1]
    parts = _in_each_cell(matrix, values.reshape(lines, count, matrix.shape[1], -1))
    sums = np.zeros((lines, count * degree + 1, parts.shape[-1]))
    sums[:, :-1] = parts[:, :, :-1].reshape(lines, count * degree, -1)
    sums[:, degree::degree] += parts[:, :, -1]  # a cell's last node is the first of the next
    return sums.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])


def _in_each_cell(matrix: Array, cells: Array) -> Array:
    """The product of a matrix with the third of an array's four axes."""
    if cells.shape[3] > 1:
        return matrix @ cells
    # One large product is far faster than one for each cell.
    rows = cells.reshape(-1, cells.shape[2]) @ matrix.T
    return rows.reshape(*cells.shape[:2], -1, 1)
