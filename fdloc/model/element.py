"""The finite element, its basis along one axis, and the rule that integrates formulas."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from fdloc.runtime.arrays import Array

MAX_DEGREE = 12


@dataclass(frozen=True)
class Element:
    """Continuous Lagrange functions in `dim` dimensions. On a box the nodes are Gauss–Lobatto's."""

    dim: int
    degree: int = 1

    @property
    def points(self) -> int:
        """Gauss points along each axis of a cell: far more than a smooth formula needs."""
        return self.degree + (4 if self.dim < 3 else 3)

    @property
    def quadrature_degree(self) -> int:
        """The degree by which UFL asks for that rule."""
        return 2 * self.points - 1

    @property
    def couplings(self) -> int:
        """The mean number of entries in a row of a matrix, on quadrilaterals or hexahedra."""
        return (self.degree + 2) ** self.dim


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """The points and weights of a Gauss rule on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def lobatto(degree: int) -> Array:
    """The nodes in [0, 1]. The inner ones are the eigenvalues of their Jacobi matrix."""
    k = np.arange(1, degree - 1)
    inner = np.linalg.eigvalsh(np.diag(np.sqrt(k * (k + 2) / (2 * k + 1) / (2 * k + 3)), -1))
    return np.r_[0, 0.5 + (inner - inner[::-1])[: degree - 1] / 4, 1]


def basis(degree: int, points: Array) -> Array:
    """The nodal functions at some points of [0, 1], in a row for each point."""
    return lagrange(lobatto(degree), points)


def lagrange(nodes: Array, points: Array) -> Array:
    """The same for any nodes."""
    own = np.eye(len(nodes), dtype=bool)
    factors = (points[:, None, None] - nodes) / np.where(own, 1, nodes[:, None] - nodes)
    return np.where(own, 1, factors).prod(axis=2)


def slopes(degree: int, points: Array) -> Array:
    """The same for their derivatives."""
    legendre = np.polynomial.legendre
    series = np.linalg.inv(legendre.legvander(2 * lobatto(degree) - 1, degree))
    return 2 * legendre.legval(2 * points - 1, legendre.legder(series)).T


def positions(degree: int, numbers: Array) -> Array:
    """Where the nodes with these numbers lie along an axis, in cells."""
    return numbers // degree + lobatto(degree)[numbers % degree]


def in_cells(values: Array, matrix: Array, closed: bool = False) -> Array:
    """Apply a matrix along each axis to the nodal values of each cell, both ends included.

    With `closed`, its first and last row belong to the cell's ends, which neighbours then share.
    """
    step = matrix.shape[1] - 1
    for _ in range(values.ndim):  # each turn moves the last axis to the front
        cells = np.lib.stride_tricks.sliding_window_view(values, step + 1, -1)[..., ::step, :]
        lines = np.tensordot(cells, matrix[: len(matrix) - closed], (-1, 1))
        lines = lines.reshape(*values.shape[:-1], -1)
        values = np.moveaxis(np.append(lines, values[..., -1:], -1) if closed else lines, -1, 0)
    return np.ascontiguousarray(values)
