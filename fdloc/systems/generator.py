"""H = M⁻¹A as a Chebyshev recurrence, whose cost does not grow with the height of walls.

Where walls put a few eigenvalues far above all others, the recurrence runs on B⁻¹A′ instead, with
A′ = A − floor·M and B = M + A′/Λ. That keeps the eigenvectors, and takes λ′ to λ′/(1 + λ′/Λ) < Λ.
B is a mass matrix with a weight that is large on the walls, and as easy to solve with.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fdloc.linalg import chebyshev
from fdloc.linalg.cg import ConjugateGradients
from fdloc.linalg.pencil import Pencil, Preconditioner
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.errors import ConvergenceError
from fdloc.systems.stencil.grid import Part
from fdloc.systems.stencil.system import StencilSystem
from fdloc.systems.system import System

_DIRECT = {
    1: 10**7,
    2: 4000,
    3: 1000,
}  # unknowns, up to which a factorization's solves are quickest
_DIRECT_ON_MESHES = {1: 10**7, 2: 500_000, 3: 10_000}
_REDUCTION = 1e-14
_MAX_STEPS = 500


class _Softened(Pencil):
    """B = M + softness·(A − floor·M), as the first matrix of a pencil."""

    def __init__(self, system: System, softness: float) -> None:
        self._system, self._softness = system, softness
        self.comm, self.size, self.unknowns = system.comm, system.size, system.unknowns
        self.lumped_mass, self.free = system.lumped_mass, system.free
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


def mass_solver(system: System, softness: float = 0.0) -> Preconditioner:
    """B⁻¹, to rounding."""
    from fdloc.systems.stencil.mass import TensorMass

    grid = system.grid if isinstance(system, StencilSystem) else None
    if grid and not (softness or grid.walls or grid.weight.values.ndim or grid.weight.formulas):
        return TensorMass(grid, float(grid.weight.values))
    most = (_DIRECT if grid else _DIRECT_ON_MESHES)[system.dim]
    if grid and (system.comm.size > 1 or system.unknowns > most):
        weight = grid.weight.scaled(1 - softness * system.floor) + grid.potential.scaled(softness)
        means, ones = (
            grid.around_nodes(grid.own_means(each)) for each in (weight, Part(np.ones(())))
        )
        scalings = np.sqrt(np.divide(ones, means, out=np.zeros(system.size), where=system.free))
        return _iterated(_Softened(system, softness), TensorMass(grid, 1.0, scalings))
    a, m = system.rows()
    matrix = m + softness * (a - system.floor * m)
    if system.comm.size == 1 and system.unknowns <= most:
        return _factorized(system, matrix)
    inverse = np.zeros(system.size)
    inverse[system.free] = 1 / matrix.diagonal(system.comm.scan(m.shape[0]) - m.shape[0])
    return _iterated(
        _Softened(system, softness), lambda b, out=None: np.multiply(b, inverse, out=out)
    )


def _factorized(system: System, matrix: Any) -> Preconditioner:
    from scipy.sparse.linalg import splu

    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    free = np.flatnonzero(system.free)

    def solve(b: Block, out: Block | None = None) -> Block:
        out = np.zeros_like(b) if out is None else out
        out[:, free] = factor.solve(b.take(free, 1).T).T
        return out

    return solve


def _iterated(pencil: Pencil, precondition: Preconditioner) -> Preconditioner:
    def solve(b: Block, out: Block | None = None) -> Block:
        r, x = b.copy(), np.empty_like(b) if out is None else out
        x[...] = 0
        iteration = ConjugateGradients(pencil, precondition, r, x)
        target = _REDUCTION**2 * iteration.aim().max()
        for _ in range(_MAX_STEPS):
            iteration.advance()
            if iteration.aim().max() <= target:
                return x
        raise ConvergenceError("the solves with the mass matrix do not converge")

    return solve


class Generator:
    """The recurrence for a system, whose points in [−1, 1] stand for its `energies`.

    Parameters
    ----------
    knee
        Λ, or inf for H itself.
    margin
        The share by which to widen the spectrum that Lanczos' method finds.
    pulse
        Called now and then during the recurrence.

    Attributes
    ----------
    top
        A bound for the spectrum, which is inf if there is a knee.
    """

    def __init__(
        self, system: System, knee: float, margin: float, pulse: Callable[[], None]
    ) -> None:
        self._system, self._softness = system, 1 / knee
        self.solve = mass_solver(system, self._softness)
        low, high, self.top = 0.0, knee, math.inf
        if not self._softness:
            pencil = _Softened(system, 0.0)
            low, high = chebyshev.spectrum_ends(system, lambda x: pencil.apply(x)[::-1], self.solve)
            slack = margin * (high - low) + 1e-9 * high + 1e-300
            low, high = max(low - slack, 0.0), high + slack
            self.top = system.floor + high
        self.recurrence = chebyshev.Recurrence(self._apply, low, high, pulse)

    def energies(self, points: Array) -> Array:
        """The eigenvalues λ that belong to some points of the recurrence's interval."""
        values = self.recurrence.middle + self.recurrence.radius * points
        return self._system.floor + values / (1 - self._softness * values)

    def weighted(self, x: Block) -> Block:
        """Bx."""
        return _Softened(self._system, self._softness).apply(x)[0]

    def unsoftened(self, energies: Array) -> Array:
        """M⁻¹B as a function of those."""
        return 1 + self._softness * (energies - self._system.floor)

    def _apply(self, x: Block, out: Block) -> None:
        self._system.residuals(x, np.full(len(x), self._system.floor), out)
        self.solve(out, out)
