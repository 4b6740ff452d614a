"""Bounds for the number of eigenvalues below a shift, which hold in spite of rounding.

By Sylvester's law of inertia, A − σM has one negative pivot for each eigenvalue below σ. But the
matrix that is stored and factorized is off by some E, whose entries are a few ε of those of
|A| + |σ||M|. On cells of side h, that moves an eigenvalue by about ε/h², which on a fine line is
far more than a tolerance allows.

Let the diagonal matrix D hold the row sums of that bound on |E|. Then |xᵀEx| ≤ xᵀDx for all x. So
the factorization of A − σM − D counts no eigenvalue too few, and that of A − σM + D none too many.
A tiny cell or a high wall widens these bounds only for the states that live there.
"""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from fdloc.linalg.factor import Factor, Recurrent
from fdloc.linalg.pencil import SparsePencil
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import total

ENTRY_ROUNDING = 4 * float(np.finfo(float).eps)
"""The relative error allowed for in each entry of A − σM: eight roundings, for its assembly, the
shift and the elimination. That the elimination needs no more rests on experience."""


class Counter(Protocol):
    """Bounds for the number of eigenvalues below a shift. All methods are collective."""

    def at_most(self, shift: float) -> int:
        """An upper bound for the number of eigenvalues up to the shift."""

    def at_least(self, shift: float) -> int:
        """A lower bound for the number of eigenvalues below the shift."""

    def worst_rounding(self, shift: float) -> float:
        """About the largest distance from a shift at which an eigenvalue can part the bounds."""


class Counts:
    """The `Counter` of a pencil: by its recurrence if it has one, and else by factorizations."""

    def __init__(self, system: SparsePencil) -> None:
        self._system = system
        own = int(np.count_nonzero(system.free))
        self._first_row = system.comm.scan(own) - own

    @cached_property
    def rows(self) -> tuple[Any, Any]:
        """This rank's rows of A and M."""
        return self._system.rows()

    def at_most(self, shift: float) -> int:
        """An upper bound for the number of eigenvalues up to the shift."""
        found = self._by_recurrence(shift, -ENTRY_ROUNDING)
        if found is not None:
            return found
        factor = self._factor(shift, -self._error_bound(shift))
        return factor.below + factor.at

    def at_least(self, shift: float) -> int:
        """A lower bound for the number of eigenvalues below the shift."""
        found = self._by_recurrence(shift, ENTRY_ROUNDING)
        return self._factor(shift, self._error_bound(shift)).below if found is None else found

    def rounding(self, x: Block, values: Array) -> Array:
        """For M-normalized eigenvectors, the distance from a shift at which both bounds agree."""
        weights = np.zeros((2, self._system.size))
        weights[:, self._system.free] = self._row_sums
        local = np.reshape([weights @ row**2 for row in x], (-1, 2))
        stiffness, mass = total(self._system.comm, local).T
        # A bound moves the eigenvalue by xᵀDx on purpose, and rounding by up to as much again.
        return 2 * ENTRY_ROUNDING * (stiffness + np.abs(values) * mass)

    def worst_rounding(self, shift: float) -> float:
        """About the largest `rounding` that any state near the shift can have."""
        masses = self.diagonals()[1]
        local = float((self._error_bound(shift) / masses).max(initial=0))
        return 2 * self._system.comm.allreduce(local, MPI.MAX)

    def diagonals(self) -> list[Array]:
        """This rank's diagonal entries of A, and of M."""
        return [each.diagonal(self._first_row) for each in self.rows]

    @cached_property
    def _row_sums(self) -> list[Array]:
        return [np.asarray(abs(each).sum(axis=1)).ravel() for each in self.rows]

    def _by_recurrence(self, shift: float, allowance: float) -> int | None:
        system = self._system
        return system.negative_pivots(shift, allowance) if isinstance(system, Recurrent) else None

    def _error_bound(self, shift: float) -> Array:
        """This rank's entries of D."""
        stiffness, mass = self._row_sums
        return ENTRY_ROUNDING * (stiffness + abs(shift) * mass)

    def _factor(self, shift: float, diagonal: Array) -> Factor:
        """The factorization of A − shift·M plus a diagonal matrix."""
        from scipy.sparse import csr_array

        stiffness, mass = self.rows
        starts = np.arange(len(diagonal) + 1, dtype=stiffness.indices.dtype)
        added: Any = csr_array((diagonal, self._first_row + starts[:-1], starts), stiffness.shape)
        return Factor(self._system, shift, (stiffness + added, mass), only_counts=True)
