"""Sparse LDLᵀ factorizations of A − σM by MUMPS: exact solves, and Sylvester's inertia."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc.linalg.pencil import SparsePencil
from fdloc.runtime import memory
from fdloc.runtime.arrays import Block


def _bytes(unknowns: int, dim: int) -> float:
    """About the memory for a matrix and its factor under nested dissection."""
    fill = {1: 4.0, 2: 4 * math.log2(unknowns + 1), 3: 12 * unknowns ** (1 / 3)}[dim]
    return unknowns * (12 * fill + 80 * 3**dim)


def affordable_after(system: SparsePencil) -> float:
    """The number of multigrid steps that cost as much as a factorization and its solves."""
    if system.comm.allreduce(_bytes(system.unknowns, system.dim) > 0.7 * memory.capacity()):
        return math.inf
    return {1: 30, 2: 400, 3: max(400, system.unknowns / 150)}[system.dim]


def reserve_factor(unknowns: int, dim: int, comm: MPI.Comm) -> None:
    """Refuse a factorization that cannot fit in memory."""
    memory.require(_bytes(unknowns, dim) / comm.size, f"factorizing {unknowns:,} unknowns")


def petsc_matrix(rows: Any, comm: MPI.Comm) -> Any:
    """The symmetric PETSc matrix of which each rank gives its rows in SciPy's CSR format."""
    from fdloc.linalg.matrices import petsc_rows

    matrix = petsc_rows(rows, rows.shape[0], comm)
    matrix.setOption(matrix.Option.SYMMETRIC, True)
    return matrix


def ldlt(matrix: Any) -> Any:
    """A PETSc PC that solves with a symmetric, perhaps indefinite, matrix."""
    from fdloc.runtime.backend import PETSc

    PETSc.garbage_cleanup(matrix.comm)  # or earlier parallel factors would stay in memory
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(13, 1)  # ScaLAPACK on the root front would leave its pivots uncounted
    for headroom in (50, 400, 3000):  # per cent, for the pivots that indefiniteness delays
        factor.setMumpsIcntl(14, headroom)
        pc.setUp()
        if factor.getMumpsInfog(1) not in (-8, -9, -17, -20):
            break
        pc.setFailedReason(0)
        matrix.assemble()
        matrix.stateIncrease()
    if (code := factor.getMumpsInfog(1)) < 0:
        failure = MemoryError if code in (-7, -13) else RuntimeError
        raise failure(f"MUMPS could not factorize {matrix.size[0]:,} unknowns (its error {code})")
    return pc


def solve_block(pc: Any, b: Block) -> Block:
    """A PETSc PC applied to each row of a block."""
    from fdloc.runtime.backend import PETSc

    right = np.ascontiguousarray(b, float)  # PETSc stores dense matrices by columns
    solution, sizes = np.empty_like(right), ((right.shape[1], None), (None, len(b)))
    matrices = [
        PETSc.Mat().createDense(sizes, array=each.ravel(), comm=pc.comm)
        for each in (right, solution)
    ]
    pc.matApply(*matrices)
    for matrix in matrices:
        matrix.destroy()
    return solution


class Factor:
    """(A − shift·M)⁻¹ as a preconditioner. `below` is the number of eigenvalues below the shift."""

    def __init__(self, system: SparsePencil, shift: float) -> None:
        reserve_factor(system.unknowns, system.dim, system.comm)
        a, m = system.rows()
        matrix = petsc_matrix(a - shift * m, system.comm)
        self._free, self._pc = system.free, ldlt(matrix)
        self.below = int(self._pc.getFactorMatrix().getMumpsInfog(12))

    def __call__(self, b: Block, out: Block | None = None) -> Block:
        solution = solve_block(self._pc, b[:, self._free])
        out = np.empty_like(b) if out is None else out
        out[:, self._free], out[:, ~self._free] = solution, 0
        return out
