"""Solves to rounding with B = M + softness·(A − floor·M), which is M for a softness of zero.

Each `System` builds its `mass_solver` from these. `operators.generator` explains the softness.
"""

from typing import Any

import numpy as np

from fdloc.linalg.cg import ConjugateGradients
from fdloc.linalg.pencil import Pencil, Preconditioner
from fdloc.operators.system import Derived, System
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.errors import ConvergenceError

_REDUCTION = 1e-14  # of the residual, in an iterated solve with B
_MAX_STEPS = 500


class Softened(Derived):
    """B = M + softness·(A − floor·M), as the first matrix of a pencil with A − floor·M."""

    def __init__(self, system: System, softness: float) -> None:
        super().__init__(system)
        self._system = system
        self._softness = softness
        self._spare = np.zeros((0, self.size))

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        ax, mx = self._system.apply(x, out)
        ax -= self._system.floor * mx
        mx += self._softness * ax
        return mx, ax

    def residuals(self, x: Block, values: Array, out: Block) -> None:
        if self._softness:
            self._system.residuals(x, values + self._system.floor - 1 / self._softness, out)
            out *= self._softness
            return
        if len(self._spare) != len(x):
            self._spare = np.zeros_like(x)
        self._system.apply(x, (self._spare, out))


def factorized(system: System, softness: float) -> Preconditioner:
    """B⁻¹ by a sparse factorization, for a system on one rank."""
    from scipy.sparse.linalg import splu

    matrix = _rows(system, softness)
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    free = np.flatnonzero(system.free)

    def solve(b: Block, out: Block | None = None) -> Block:
        out = np.zeros_like(b) if out is None else out
        out[:, free] = factor.solve(b.take(free, 1).T).T
        return out

    return solve


def iterated(pencil: Pencil, precondition: Preconditioner) -> Preconditioner:
    """The inverse of a pencil's first matrix, by preconditioned conjugate gradients."""

    def solve(b: Block, out: Block | None = None) -> Block:
        residual = b.copy()  # `out` may be b itself
        x = np.empty_like(b) if out is None else out
        x[...] = 0
        iteration = ConjugateGradients(pencil, precondition, residual, x)
        target = _REDUCTION**2 * iteration.aim().max()
        for _ in range(_MAX_STEPS):
            iteration.advance()
            if iteration.aim().max() <= target:
                return x
        raise ConvergenceError("the solves with the mass matrix do not converge")

    return solve


def by_jacobi(system: System, softness: float) -> Preconditioner:
    """B⁻¹ by conjugate gradients, with the diagonal of B as the preconditioner. Collective."""
    matrix = _rows(system, softness)
    own_rows = matrix.shape[0]
    first_row = system.comm.scan(own_rows) - own_rows
    inverse_diagonal = np.zeros(system.size)
    inverse_diagonal[system.free] = 1 / matrix.diagonal(first_row)

    def precondition(b: Block, out: Block | None = None) -> Block:
        return np.multiply(b, inverse_diagonal, out=out)

    return iterated(Softened(system, softness), precondition)


def _rows(system: System, softness: float) -> Any:
    """This rank's rows of B, as a sparse matrix."""
    stiffness, mass = system.rows()
    return mass + softness * (stiffness - system.floor * mass)
