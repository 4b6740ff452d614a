"""LAPACK's LU factorization with pivoting, for the narrow bands of a line or a thin strip."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fdloc.runtime.arrays import Block

_NARROW = 24  # diagonals on each side, up to which a band beats a sparse factorization


def band_solver(rows: Any) -> Callable[[Block], Block] | None:
    """The inverse of a symmetric CSR matrix on blocks, or None if it is wide or singular."""
    from scipy.linalg import lapack

    size = rows.shape[0]
    offsets = np.repeat(np.arange(size), np.diff(rows.indptr)) - rows.indices
    width = int(offsets.max(initial=0))
    if width > _NARROW:
        return None
    if width == 1 and size > 2:
        beside = rows.diagonal(1)
        *factors, status = lapack.dgttrf(beside, rows.diagonal(), beside)
        return None if status else lambda b: lapack.dgttrs(*factors, b.T)[0].T
    # LAPACK keeps room above the band for what the pivoting fills in.
    band = np.zeros((3 * width + 1, size), order="F")
    band[2 * width + offsets, rows.indices] = rows.data
    factor, pivots, status = lapack.dgbtrf(band, width, width, overwrite_ab=1)
    return None if status else lambda b: lapack.dgbtrs(factor, width, width, b.T, pivots)[0].T
