"""Sparse LDLᵀ factorizations of A − σM by MUMPS: exact solves, and Sylvester's inertia.

The narrow band of a line is solved by LAPACK, which is many times quicker there.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from mpi4py import MPI

from fdloc.linalg.band import band_solver
from fdloc.linalg.pencil import SparsePencil
from fdloc.runtime import memory
from fdloc.runtime.arrays import Block

_PREFIX = "fdloc_factor_"  # or the options for a user's own MUMPS solves would apply here too
_HEADROOM = (50, 400, 3000, 25_000, 200_000)  # per cent, for the pivots that indefiniteness delays
_BAND = 250  # entries, up to which LAPACK's band factorization beats MUMPS

# MUMPS' numbers for its controls (ICNTL), its reports (INFOG) and its errors.
_ORDERING = 7
_SERIAL_ROOT = 13
_WORKSPACE = 14
_DETECT_NULL = 24
_LEAST_FILL = 2  # an ordering, which in 1D and 2D takes far less time than dissection can save
_STATUS = 1
_NEGATIVE_PIVOTS = 12
_NULL_PIVOTS = 28
_SINGULAR = (-6, -10)
_CRAMPED = (-8, -9, -17, -20)  # a workspace was too small
_NO_MEMORY = (-5, -7, -13, -19)


def _bytes(unknowns: int, dim: int, couplings: int) -> float:
    """About the memory for a matrix and its factor under nested dissection."""
    fill = {1: 4.0, 2: 4 * math.log2(unknowns + 1), 3: 12 * unknowns ** (1 / 3)}[dim]
    return unknowns * (12 * fill + 80 * couplings)


def affordable_after(system: SparsePencil) -> float:
    """The number of multigrid steps that cost as much as a factorization and its solves."""
    size = _bytes(system.unknowns, system.dim, system.couplings)
    if system.comm.allreduce(size > 0.7 * memory.capacity()):
        return math.inf
    return {1: 30, 2: 400, 3: max(400, system.unknowns / 150)}[system.dim]


def reserve_factor(unknowns: int, dim: int, couplings: int, ranks: int) -> None:
    """Refuse a factorization that cannot fit in memory."""
    size = _bytes(unknowns, dim, couplings)
    memory.require(size / ranks, f"factorizing {unknowns:,} unknowns")


def petsc_matrix(rows: Any, comm: MPI.Comm) -> Any:
    """The symmetric PETSc matrix of which each rank gives its rows in SciPy's CSR format."""
    from fdloc.linalg.matrices import petsc_rows

    matrix = petsc_rows(rows, rows.shape[0], comm)
    matrix.setOption(matrix.Option.SYMMETRIC, True)
    return matrix


def ldlt(matrix: Any, dim: int = 3) -> Any:
    """A PETSc PC that solves with a symmetric matrix, which may be indefinite or singular."""
    # Null pivots are sought only where there is one, as the search also discards tiny true ones.
    headrooms = list(_HEADROOM)
    singular = False
    while True:
        pc = _attempt(matrix, headrooms[0], singular, dim)
        code = pc.getFactorMatrix().getMumpsInfog(_STATUS)
        if code >= 0:
            return pc
        pc.destroy()  # PETSc never runs MUMPS again on a factor that has failed
        if code in _SINGULAR and not singular:
            singular = True
        elif code in _CRAMPED and len(headrooms) > 1:
            del headrooms[0]
        else:
            message = f"MUMPS could not factorize {matrix.size[0]:,} unknowns (its error {code})"
            if code in _CRAMPED + _NO_MEMORY:
                raise MemoryError(f"{message}: it ran out of memory")
            raise RuntimeError(message)


def _attempt(matrix: Any, headroom: int, singular: bool, dim: int) -> Any:
    """One run of MUMPS, which may have failed. `singular` makes it look for null pivots."""
    from fdloc.runtime.backend import PETSc

    PETSc.garbage_cleanup(matrix.comm)  # or earlier parallel factors would stay in memory
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(_PREFIX)
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setOptionsPrefix(_PREFIX)
    factor.setMumpsIcntl(_SERIAL_ROOT, 1)  # ScaLAPACK on the root front leaves its pivots uncounted
    factor.setMumpsIcntl(_WORKSPACE, headroom)
    factor.setMumpsIcntl(_DETECT_NULL, int(singular))
    if dim == 1 or (dim == 2 and matrix.size[0] < 2e6):
        factor.setMumpsIcntl(_ORDERING, _LEAST_FILL)
    pc.setUp()
    root = factor.getMumpsIcntl(_SERIAL_ROOT)
    if root != 1:
        raise ValueError(
            f"-{_PREFIX}mat_mumps_icntl_{_SERIAL_ROOT} must be 1 for the inertia, got {root}"
        )
    return pc


def _cholesky(matrix: Any) -> Any:
    """A PETSc PC by CHOLMOD, or None on several ranks, without CHOLMOD, or if it fails."""
    from fdloc.runtime.backend import PETSc

    if matrix.comm.size > 1 or not PETSc.Sys.hasExternalPackage("cholmod"):
        return None
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(_PREFIX)
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("cholmod")
    try:
        pc.setUp()
    except PETSc.Error:  # the matrix is not definite
        return None
    return None if pc.getFailedReason() else pc


def unit_of(rows: Any, comm: MPI.Comm) -> float:
    """A power of two near a matrix' largest entry, by which it can be divided without rounding.

    MUMPS, CHOLMOD and SLEPc multiply entries and compare them with fixed numbers. They are given
    matrices in this unit, so that they take the same steps whatever the user's units are.
    """
    largest = comm.allreduce(float(np.abs(rows.data).max(initial=0)), MPI.MAX)
    return math.ldexp(1.0, math.frexp(largest)[1])


def inertia(rows: Any, dim: int) -> tuple[int, int]:
    """The numbers of negative and zero pivots of a symmetric matrix in SciPy's CSR format."""
    if not rows.shape[0]:
        return 0, 0
    matrix = petsc_matrix(rows / unit_of(rows, MPI.COMM_SELF), MPI.COMM_SELF)
    pc = ldlt(matrix, dim)
    pivots = pivots_of(pc)
    pc.destroy()
    matrix.destroy()
    return pivots


def pivots_of(pc: Any) -> tuple[int, int]:
    """The numbers of negative and zero pivots in a result of `ldlt`."""
    factor = pc.getFactorMatrix()
    return int(factor.getMumpsInfog(_NEGATIVE_PIVOTS)), int(factor.getMumpsInfog(_NULL_PIVOTS))


def definite(rows: Any) -> bool:
    """Whether a symmetric CSR matrix has a narrow band and a Cholesky factor, a quick test."""
    from scipy.linalg.lapack import dpbtrf

    numbers = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    offsets = rows.indices - numbers
    width = offsets.max(initial=0) + 1
    if width > _BAND:
        return False
    band = np.zeros((rows.shape[0], width))
    upper = offsets >= 0
    band[numbers[upper], offsets[upper]] = rows.data[upper]
    return not len(band) or dpbtrf(band.T, lower=1, overwrite_ab=1)[1] == 0


def solve_block(pc: Any, b: Block) -> Block:
    """A PETSc PC applied to each row of a block."""
    from fdloc.runtime.backend import PETSc

    right = np.ascontiguousarray(b, float)  # PETSc stores dense matrices by columns
    solution = np.empty_like(right)
    sizes = ((right.shape[1], None), (None, len(b)))
    matrices = [
        PETSc.Mat().createDense(sizes, array=each.ravel(), comm=pc.comm)
        for each in (right, solution)
    ]
    pc.matApply(*matrices)
    for matrix in matrices:
        matrix.destroy()
    return solution


@runtime_checkable
class Recurrent(Protocol):
    """A pencil that may be able to count without a factorization."""

    def negative_pivots(self, shift: float, allowance: float) -> int | None:
        """The negative pivots of A − shift·M + allowance·D, or None. Collective.

        The diagonal matrix D has the row sums of |A| + |shift||M|.
        """


class _BandPC:
    """LAPACK's band factorization, with the two methods of a PETSc PC that SLEPc's runs need."""

    def __init__(self, solve: Callable[[Block], Block]) -> None:
        self.solve = solve

    def apply(self, x: Any, y: Any) -> None:
        y.array_w[:] = self.solve(x.array_r[None])[0]

    def destroy(self) -> None:
        vars(self).pop("solve", None)


class Factor:
    """(A − shift·M)⁻¹ as a preconditioner. Passing the system's `rows` saves forming them.

    With `expect_definite`, CHOLMOD is tried first, which solves twice as fast as MUMPS. Where it
    succeeds, `below` is taken to be 0. A narrow band on one rank goes to LAPACK, unless the factor
    `only_counts`, in which case the `rows` need not be the system's.

    Attributes
    ----------
    matrix, pc, unit
        The PETSc matrix (A − shift·M) / unit, and the PC that solves with it.
    """

    def __init__(
        self,
        system: SparsePencil,
        shift: float,
        rows: tuple[Any, Any] | None = None,
        expect_definite: bool = False,
        only_counts: bool = False,
    ) -> None:
        reserve_factor(system.unknowns, system.dim, system.couplings, system.comm.size)
        self.shift = shift
        self._system = system
        stiffness, mass = rows or system.rows()
        self._shifted = stiffness - shift * mass
        self.unit = unit_of(self._shifted, system.comm)
        self._shifted.data /= self.unit
        self._pivots: tuple[int, int] | None = None
        self.pc: Any = None
        if system.comm.size == 1 and not (only_counts or expect_definite):
            self.pc = _band(self._shifted, system.dim)
        if self.pc is None:
            self._factorize(expect_definite)

    @cached_property
    def matrix(self) -> Any:
        return petsc_matrix(self._shifted, self._system.comm)

    @property
    def below(self) -> int:
        """The number of negative pivots.

        Rounding decides on which side an eigenvalue close to the shift falls, so a proof takes its
        counts from `Counts`.
        """
        return self._inertia()[0]

    @property
    def at(self) -> int:
        """The number of zero pivots."""
        return self._inertia()[1]

    def release(self) -> None:
        """Free the factorization's memory now. The shift and the counts stay. Collective."""
        self.pc.destroy()
        if "matrix" in vars(self):
            self.matrix.destroy()

    def solve(self, b: Block) -> Block:
        """Apply the inverse to rows that have entries for the unknowns alone."""
        if isinstance(self.pc, _BandPC):
            solution = self.pc.solve(np.asarray(b, float))
        else:
            solution = solve_block(self.pc, b)
        solution /= self.unit
        return solution

    def __call__(self, b: Block, out: Block | None = None) -> Block:
        free = self._system.free
        solution = self.solve(b[:, free])
        if out is None:
            out = np.empty_like(b)
        out[:, free] = solution
        out[:, ~free] = 0
        return out

    def _factorize(self, expect_definite: bool) -> None:
        matrix = self.matrix
        del self._shifted  # before the factorization takes its memory
        self.pc = _cholesky(matrix) if expect_definite else None
        self._pivots = (0, 0)
        if self.pc is None:
            self.pc = ldlt(matrix, self._system.dim)
            self._pivots = pivots_of(self.pc)

    def _inertia(self) -> tuple[int, int]:
        """The negative and the zero pivots. A band's LU does not tell them, so they are counted."""
        if self._pivots is None:
            system = self._system
            found = system.negative_pivots(self.shift, 0) if isinstance(system, Recurrent) else None
            self._pivots = inertia(self._shifted, system.dim) if found is None else (found, 0)
        return self._pivots


def _band(rows: Any, dim: int) -> _BandPC | None:
    """A PC for a whole matrix with a narrow band, or None. A ring or a mesh is renumbered first."""
    if not rows.shape[0]:
        return None
    solve = band_solver(rows)
    if solve is not None or dim > 1:
        return solve and _BandPC(solve)
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(rows, symmetric_mode=True)
    places = np.argsort(order)
    renumbered = band_solver(rows[order][:, order])
    return renumbered and _BandPC(lambda b: renumbered(b[:, order])[:, places])
