"""The V-cycle's levels for an assembled matrix. Coarse operators are Galerkin products PᵀAP."""

from collections.abc import Callable, Sequence
from typing import Any

from fdloc.linalg.matrices import scipy_rows
from fdloc.linalg.multigrid import jacobi_weights, v_cycle
from fdloc.runtime.backend import PETSc

Solver = Callable[[Any, Any], None]
"""Maps the first of two PETSc vectors to the second."""


class MatrixLevel:
    """A level on PETSc vectors, smoothed by damped Jacobi. Results last until the next cycle."""

    def __init__(self, matrix: Any, prolongation: Any = None) -> None:
        self.matrix, self._prolongation = matrix, prolongation
        self._x, self._r = matrix.createVecs()
        rows, self._weights = scipy_rows(matrix), self._x.duplicate()
        self._weights.array[:] = jacobi_weights(abs(rows).sum(axis=1), rows.sum(axis=1))
        self.solver: Solver | None = None
        """Takes the place of `relax`, for a cycle that need not be local."""
        if prolongation is not None:
            self._restricted = prolongation.createVecRight()

    def relax(self, b: Any) -> Any:
        if self.solver is None:
            self._x.pointwiseMult(self._weights, b)
        else:
            self.solver(b, self._x)
        return self._x

    def smooth(self, b: Any, x: Any) -> Any:
        self._r.pointwiseMult(self._weights, self._residual(b, x))
        x.axpy(1.0, self._r)
        return x

    def coarse_residual(self, b: Any, x: Any) -> Any:
        return self.restrict(self._residual(b, x))

    def restrict(self, r: Any) -> Any:
        """Pᵀr."""
        self._prolongation.multTranspose(r, self._restricted)
        return self._restricted

    def correct(self, x: Any, correction: Any) -> None:
        self._prolongation.multAdd(correction, x, x)

    def _residual(self, b: Any, x: Any) -> Any:
        self.matrix.mult(x, self._r)
        self._r.aypx(-1.0, b)
        return self._r


def matrix_levels(matrix: Any, prolongations: Sequence[Any]) -> list[MatrixLevel]:
    """The levels of a matrix, finest first."""
    levels = []
    for prolongation in prolongations:
        levels.append(MatrixLevel(matrix, prolongation))
        matrix = matrix.ptap(prolongation)
    return [*levels, MatrixLevel(matrix)]


def bpx(levels: Sequence[MatrixLevel], b: Any) -> Any:
    """The additive cycle: the sum of each level's Jacobi step for the restricted b."""
    level, *coarser = levels
    x = level.relax(b)
    if coarser:
        level.correct(x, bpx(coarser, level.restrict(b)))
    return x


CYCLES = {
    "v": PETSc.Log.EventDecorator("fdloc.v_cycle")(v_cycle),
    "bpx": PETSc.Log.EventDecorator("fdloc.bpx")(bpx),
}
