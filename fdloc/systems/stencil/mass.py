"""The exact inverse of a grid's mass matrix for ρ = 1: a banded solve along each axis."""

import math
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI

from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address, load
from fdloc.runtime.parallel import total
from fdloc.systems.stencil.element import interval
from fdloc.systems.stencil.grid import Grid


@cache
def _solve(degree: int) -> Any:
    source = Path(__file__).with_name("mass.c")
    return load(source, {"solve": "plllp"}, np.float64, BAND=degree).solve


def _line_matrix(grid: Grid, axis: int) -> Any:
    """The mass matrix along an axis, over the numbers of its nodes, with none for Dirichlet's."""
    cells, degree, last = grid.cells[axis], grid.degree, grid.cells[axis] * grid.degree
    nodes = (degree * np.arange(cells)[:, None] + np.arange(degree + 1)) % (
        last + (not grid.periodic[axis])
    )
    ends = zip((0, last), grid.natural[axis], strict=True)
    free = ~np.isin(nodes, [end for end, natural in ends if not (natural or grid.periodic[axis])])
    values = grid.sides[axis] * interval(degree)[1] * free[:, None]
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
    matrix = scipy.sparse.csr_array(
        (values.ravel(), (rows.ravel(), columns.ravel())), (last + 1,) * 2
    )
    matrix.eliminate_zeros()
    return matrix


class _Line:
    """The solve along one axis.

    Each rank solves with the band of its own rows. The few nodes that couple to them from outside
    the band, across a cut or a periodic seam, are then found from a small dense system.
    """

    def __init__(self, grid: Grid, axis: int, weight: float) -> None:
        shape, own, degree = grid.layout.shape, grid.layout.owned[axis], grid.degree
        self._comm, self._kernel = MPI.COMM_SELF if axis else grid.comm, _solve(degree)
        self._outer, self._shape = (
            math.prod(shape[:axis]),
            (shape[axis], math.prod(shape[axis + 1 :])),
        )
        entries = (weight * _line_matrix(grid, axis)[own.start : own.stop]).tocoo()
        rows, columns, values = entries.row, entries.col - own.start, entries.data
        near = (np.abs(rows - columns) <= degree) & (columns >= 0) & (columns < len(own))
        band, lower = np.zeros((degree + 1, len(own))), near & (rows >= columns)
        band[(rows - columns)[lower], columns[lower]] = values[lower]
        root = scipy.linalg.cholesky_banded(band, lower=True)
        self._factor = np.array(
            [np.roll(line / root[0], j) for j, line in enumerate(root)]
        ).T.copy()
        self._factor[:, 0] = root[0] ** -2
        self._arguments = address(self._factor), len(own), self._shape[1]
        needed, places = np.unique(entries.col[~near], return_inverse=True)
        shared = np.unique(np.concatenate(self._comm.allgather(needed)))
        self._count = len(shared)
        if not self._count:
            return
        spikes = np.zeros((len(own), len(needed)))
        spikes[rows[~near], places] = values[~near]
        spikes = scipy.linalg.cho_solve_banded((root, True), spikes)
        self._mine = np.flatnonzero((shared >= own.start) & (shared < own.stop))
        self._ends, wanted = shared[self._mine] - own.start + 1, shared.searchsorted(needed)
        reduced = np.zeros((self._count,) * 2)
        reduced[np.ix_(self._mine, wanted)] = spikes[self._ends - 1]
        inverse = np.linalg.inv(np.eye(self._count) + total(self._comm, reduced))
        reached = np.flatnonzero(np.abs(spikes).max(axis=1) > 1e-18)
        self._reached, self._correction = reached + 1, spikes[reached] @ inverse[wanted]

    def solve(self, x: Block) -> None:
        factor, *sizes = self._arguments
        self._kernel(factor, len(x) * self._outer, *sizes, address(x))
        if self._count:
            lines = x.reshape(-1, *self._shape).swapaxes(0, 1)
            ends = np.zeros((self._count, *lines.shape[1:]))
            ends[self._mine] = lines[self._ends]
            lines[self._reached] -= np.tensordot(self._correction, total(self._comm, ends), 1)


class TensorMass:
    """M⁻¹ for a constant weight and no hard walls, or that between two diagonal `scalings`."""

    def __init__(self, grid: Grid, weight: float, scalings: Array | None = None) -> None:
        self._lines = [_Line(grid, a, 1.0 if a else weight) for a in range(len(grid.shape))]
        self._scalings = scalings

    def __call__(self, b: Block, out: Block | None = None) -> Block:
        out = np.empty_like(b) if out is None else out
        if self._scalings is not None:
            np.multiply(b, self._scalings, out=out)
        elif out is not b:
            out[...] = b
        for line in self._lines:
            line.solve(out)
        if self._scalings is not None:
            out *= self._scalings
        return out
