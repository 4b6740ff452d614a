"""A and M on one sparsity pattern, which the kernels and the Galerkin products need."""

from typing import Any

from mpi4py import MPI

from fdloc.linalg.matrices import petsc_rows, scipy_rows


def on_one_pattern(stiffness: Any, mass: Any, comm: MPI.Comm) -> list[Any]:
    """Two PETSc matrices, with an entry wherever either is not zero. Collective.

    For a form on interior facets, Firedrake reserves entries between all neighbouring cells. A
    δ-layer leaves those zero, so its matrices come out no wider than without it.
    """
    first = scipy_rows(stiffness)
    second = scipy_rows(mass)
    if not comm.allreduce(first.nnz != second.nnz):
        return [stiffness, mass]
    both = first + 1j * second  # SciPy drops the entries of a sum that are zero
    return [petsc_rows(part, first.shape[0], comm) for part in (both.real, both.imag)]
