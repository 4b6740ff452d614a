"""Firedrake evaluates a program at the Gauss points of any cells, on one small mesh for each rank.

Each cell of that mesh stands in for one cell of a box, whose corner it holds as a coefficient.
"""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from fdloc.coefficients.formulas.programs import Program, run
from fdloc.coefficients.formulas.rule import TILE
from fdloc.coefficients.formulas.tracing import IN_UFL
from fdloc.fem.element import gauss
from fdloc.fem.hierarchy import box_hierarchy
from fdloc.fem.infinities import finite, with_infinities
from fdloc.geometry.box import Box
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd


@cache
def stand_in(dim: int) -> Any:
    """The small mesh, whose cells stand in for those of one tile."""
    return box_hierarchy(Box(TILE[dim]), 0, (False,) * dim, MPI.COMM_SELF)[0]


def _on_cells(dim: int, degree: int, components: int | None = None) -> Any:
    """A function with values at the Gauss points, those of each cell side by side."""
    mesh = stand_in(dim)
    family = "DG" if dim == 1 else "DQ"
    if components is None:
        return fd.Function(fd.FunctionSpace(mesh, family, degree))
    return fd.Function(fd.VectorFunctionSpace(mesh, family, degree, dim=components))


@cache
def _c_order(dim: int, count: int) -> Array:
    """The permutation that takes a cell's values from Firedrake's order into C order."""
    places = _on_cells(dim, count - 1, dim).interpolate(ufl.classes.CellCoordinate(stand_in(dim)))
    points = places.dat.data_ro.reshape(-1, dim)[: count**dim]
    nearest = np.abs(points[..., None] - gauss(count)[0]).argmin(axis=-1)
    if not np.allclose(points, gauss(count)[0][nearest], rtol=0, atol=1e-13):
        raise RuntimeError("the nodes of Firedrake's DG elements are not the Gauss points")
    return np.lexsort(nearest.T[::-1])


class Sampler:
    """A compiled program, which is evaluated at a number of Gauss `points` along each axis.

    With `varying`, each cell has parameters of its own.
    """

    def __init__(self, program: Program, dim: int, points: int, varying: bool) -> None:
        count = max(sum(step.name == "parameter" for step in program), 1)
        self.batch = math.prod(TILE[dim])
        self._corners = _on_cells(dim, 0, dim)
        self._sides = fd.Constant(np.ones(dim))
        self._parameters = _on_cells(dim, 0, count) if varying else fd.Constant(np.zeros(count))
        within = ufl.classes.CellCoordinate(stand_in(dim))
        x = [self._corners[a] + self._sides[a] * within[a] for a in range(dim)]
        self._values = _on_cells(dim, points - 1)
        expression = run(program, IN_UFL, x, self._parameters)
        self._order = _c_order(dim, points) if points > 1 else np.zeros(1, int)
        self._interpolate = backend.interpolation(expression, self._values)

    def __call__(self, corners: Array, sides: Array, parameters: Array) -> Array:
        """The values on up to `batch` cells, in a row for each with its points in C order."""
        count = len(corners)
        self._corners.dat.data.reshape(self.batch, -1)[:count] = corners
        self._sides.dat.data[:] = sides
        if parameters.size:
            self._parameters.dat.data.reshape(-1, parameters.shape[1])[:count] = finite(parameters)
        self._interpolate()
        return with_infinities(
            self._values.dat.data_ro.reshape(self.batch, -1)[:count, self._order]
        )


sampler = lru_cache(maxsize=64)(Sampler)
