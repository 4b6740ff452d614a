"""PETSc's sparse matrices, to and from SciPy's."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import PETSc


def petsc_rows(rows: Any, columns: int, comm: MPI.Comm) -> Any:
    """A PETSc matrix from each rank's rows, of whose columns this rank owns so many."""
    rows = rows.tocsr().sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], None), (columns, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def scipy_rows(matrix: Any) -> sparse.csr_array:
    """This rank's rows of a PETSc matrix."""
    return sparse.csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))


def submatrix(matrix: Any, rows: Array, columns: Array) -> Any:
    """The part of a PETSc matrix that two masks over this rank's entries, or lists, select."""
    starts = matrix.getOwnershipRange()[0], matrix.getOwnershipRangeColumn()[0]
    chosen = (np.flatnonzero(each) if each.dtype == bool else each for each in (rows, columns))
    indices = (
        PETSc.IS().createGeneral((start + each).astype(PETSc.IntType), matrix.comm)
        for start, each in zip(starts, chosen, strict=True)
    )
    return matrix.createSubMatrix(*indices)
