"""Jacobi–Davidson corrections for a wide block of Ritz pairs.

A − θM is positive on the complement of the block, so conjugate gradients apply. Their projections
cost a fraction of a Rayleigh–Ritz step.
"""

import numpy as np

from . import dense
from .arrays import Array, Block
from .system import Pencil, Preconditioner, dots, gram

_STEPS = 4
_BATCH = 80  # residuals at a time: enough for BLAS, and few enough for memory


def correct(
    system: Pencil, precondition: Preconditioner, x: Block, mx: Block, r: Block, values: Array
) -> None:
    """Replace residuals by a few steps towards (A − θM)⁻¹r, orthogonal to the Ritz vectors x."""
    image = np.zeros_like(x[:1])
    work = np.empty((3, min(_BATCH, len(r)), system.size), x.dtype)
    for first in range(0, len(r), _BATCH):
        w = r[first : first + _BATCH]
        rest, p, z = work[:, : len(w)]
        rest[...], w[...], p[...] = w, 0, 0
        rho, going = np.full(len(w), np.inf), np.ones(len(w), bool)
        for _ in range(_STEPS):
            precondition(rest, out=z)
            dense.add(z, -gram(system, z, mx), x)
            for k in np.flatnonzero(going).tolist():
                before, rho[k] = rho[k], dots(system, rest[k, None], z[k, None])[0]
                dense.add(p[k, None], 1, z[k, None], keep=rho[k] / before)
                system.residuals(p[k, None], values[first + k, None], image)
                curvature = dots(system, p[k, None], image)[0]
                # A top pair may meet a state that the block lacks. That direction is worth having.
                length = rho[k] / (abs(curvature) or 1)
                dense.add(w[k, None], length, p[k, None])
                dense.add(rest[k, None], -length, image)
                going[k] = curvature > 0 and rho[k] > 0
