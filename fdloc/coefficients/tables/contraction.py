"""The sum of coefficients times a tensor product of bases, on a grid or at scattered places."""

import math
from collections.abc import Sequence

import numpy as np

from fdloc.coefficients.tables.bases import Basis
from fdloc.runtime.arrays import Array

_ROWS = 240  # of a dense block of a banded matrix; a multiple of the nodes of any piece
_AT_ONCE = 2**20  # numbers that are gathered for scattered places


class Banded:
    """The matrix of a basis' values at some places, in dense blocks of rows.

    `mixing` is a small square matrix, which is applied to each run of that many rows.

    Attributes
    ----------
    used
        The functions that are nonzero at any of the places. The columns belong to them.
    """

    def __init__(self, basis: Basis, places: Array, mixing: Array | None = None) -> None:
        first, weights = basis.at(places)
        # The numbers run on beyond a period, so that neighbouring places share their columns.
        lowest = first.min()
        numbers = (first - lowest)[:, None] + np.arange(weights.shape[1])
        is_used = np.zeros(numbers.max() + 1, bool)
        is_used[numbers] = True
        self.used = (lowest + np.flatnonzero(is_used)) % basis.size
        self.rows = len(places)
        columns = (np.cumsum(is_used) - 1)[numbers]
        self._blocks = []
        for start in range(0, len(places), _ROWS):
            rows = slice(start, start + _ROWS)
            own = slice(columns[rows].min(), columns[rows].max() + 1)
            block = np.zeros((len(weights[rows]), own.stop - own.start))
            block[np.arange(len(block))[:, None], columns[rows] - own.start] = weights[rows]
            if mixing is not None:
                block = (mixing @ block.reshape(-1, len(mixing), block.shape[1])).reshape(
                    block.shape
                )
            self._blocks.append((rows, own, block))

    def applied(self, values: Array) -> Array:
        """The product along the last axis of some values, which becomes the first."""
        lines = values.reshape(-1, values.shape[-1]).T
        result = np.empty((self.rows, lines.shape[1]))
        for rows, columns, block in self._blocks:
            np.matmul(block, lines[columns], out=result[rows])
        return result.reshape(self.rows, *values.shape[:-1])


def on_grid(coefficients: Array, matrices: Sequence[Banded]) -> Array:
    """Apply a matrix along each axis. Only the coefficients under the grid are touched."""
    values = coefficients[np.ix_(*(each.used for each in matrices))]
    for matrix in reversed(matrices):
        values = matrix.applied(values)
    return values


def scattered(coefficients: Array, bases: Sequence[Basis], places: Array) -> Array:
    """The values at places [axis, cluster, point]. A cluster's points should lie close together."""
    dim, clusters, points = places.shape
    width = max(basis.at(np.zeros(1))[1].size for basis in bases)
    step = max(_AT_ONCE // (points * (2 * width) ** max(dim - 1, 1) + (2 * width) ** dim), 1)
    result = np.empty((clusters, points))
    for start in range(0, clusters, step):
        some = slice(start, start + step)
        result[some] = _in_clusters(coefficients, bases, places[:, some])
    return result


def _in_clusters(coefficients: Array, bases: Sequence[Basis], places: Array) -> Array:
    """Gather the coefficients once for each cluster, and contract them for each of its points."""
    dim, clusters, points = places.shape
    indices = []
    matrices = []
    for axis, basis in enumerate(bases):
        first, weights = basis.at(places[axis])
        width = weights.shape[-1]
        start = first.min(axis=1, keepdims=True)
        spread = int((first - start).max())
        if spread > width:  # the points share too few coefficients
            alone = scattered(coefficients, bases, places.reshape(dim, -1, 1))
            return alone.reshape(clusters, points)
        matrix = np.zeros((clusters, points, width + spread))
        np.put_along_axis(matrix, (first - start)[..., None] + np.arange(width), weights, axis=2)
        matrices.append(matrix)
        numbers = (start + np.arange(width + spread)) % basis.size
        indices.append(np.expand_dims(numbers, tuple(a + 1 for a in range(dim) if a != axis)))
    patches = coefficients[tuple(indices)]
    values = matrices[0] @ patches.reshape(clusters, patches.shape[1], math.prod(patches.shape[2:]))
    for matrix in matrices[1:]:
        values = values.reshape(clusters, points, matrix.shape[-1], -1)
        values = np.einsum("cpk,cpkr->cpr", matrix, values)
    return values[..., 0]


def is_open_grid(arrays: Sequence[Array]) -> bool:
    """Whether each array runs along its own axis only, as those from `numpy.ix_` do."""
    return all(
        each.ndim == len(arrays) and each.size == each.shape[axis]
        for axis, each in enumerate(arrays)
    )
