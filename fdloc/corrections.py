"""Jacobi–Davidson corrections for a wide block of Ritz pairs.

A − θM is positive on the complement of the block, so conjugate gradients apply. Their projections
are done in single precision, and cost a fraction of a Rayleigh–Ritz step.
"""

import numpy as np
from scipy.linalg import blas

from .arrays import Array, Block
from .parallel import total
from .system import Pencil, Preconditioner, dots, root_mass

_STEPS = 4
_BATCH = 80  # residuals at a time: enough for BLAS, and few enough for memory
_TINY = np.float32(1e-9)


def _round(x: Array, scale: float, out: Array) -> None:
    """out = scale·x in single precision, with its tails zeroed: subnormal numbers are slow."""
    out[...] = blas.dscal(scale, x)
    out += _TINY
    out -= _TINY


def correct(
    system: Pencil, precondition: Preconditioner, x: Block, r: Block, values: Array
) -> None:
    """Replace residuals by a few steps towards (A − θM)⁻¹r, orthogonal to the Ritz vectors x."""
    unit, (z, image) = root_mass(system), np.zeros((2, 1, system.size))
    basis, duals = np.empty((2, *x.shape), np.float32)
    for k, row in enumerate(x[:, None]):
        _round(system.apply(row, (z, image))[1][0], 1 / unit, duals[k])
        z[...] = row
        _round(z[0], unit, basis[k])
    work = np.empty((2, min(_BATCH, len(r)), system.size))
    singles = np.empty(work.shape[1:], np.float32)
    for first in range(0, len(r), _BATCH):
        w = r[first : first + _BATCH]
        (rest, p), rough = work[:, : len(w)], singles[: len(w)]
        rest[...], w[...], p[...] = w, 0, 0
        rho, going = np.full(len(w), np.inf), np.ones(len(w), bool)
        for _ in range(_STEPS):
            for k in np.flatnonzero(going).tolist():
                precondition(rest[k, None], out=z)
                # Conjugate gradients do not mind the scale of a preconditioned residual.
                rough[k] = blas.dscal((dots(system, z, z)[0] or 1) ** -0.5, z[0])
            overlaps = total(system.comm, rough @ duals.T).astype(np.float32)
            blas.sgemm(-1, basis.T, overlaps.T, 1, rough.T, overwrite_c=True)
            for k in np.flatnonzero(going).tolist():
                z[0] = rough[k]
                before, rho[k] = rho[k], dots(system, rest[k, None], z)[0]
                blas.daxpy(z[0], blas.dscal(rho[k] / before, p[k]))
                system.residuals(p[k, None], values[first + k, None], image)
                curvature = dots(system, p[k, None], image)[0]
                # A top pair may meet a state that the block lacks. That direction is worth having.
                length = rho[k] / (abs(curvature) or 1)
                blas.daxpy(p[k], w[k], a=length)
                blas.daxpy(image[0], rest[k], a=-length)
                going[k] = curvature > 0 and rho[k] > 0
