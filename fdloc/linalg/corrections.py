"""Jacobi–Davidson corrections for a wide block of Ritz pairs.

A − θM is positive on the complement of the block, so conjugate gradients apply. Their projections
cost a fraction of a Rayleigh–Ritz step.
"""

import numpy as np

from fdloc.linalg import dense
from fdloc.linalg.cg import ConjugateGradients
from fdloc.linalg.pencil import Pencil, Preconditioner, gram
from fdloc.runtime.arrays import Array, Block

_STEPS = 4
_BATCH = 80  # residuals at a time: enough for BLAS, and few enough for memory


def correct(
    system: Pencil, precondition: Preconditioner, x: Block, mx: Block, r: Block, values: Array
) -> None:
    """Replace residuals by a few steps towards (A − θM)⁻¹r, orthogonal to the Ritz vectors x."""

    def projected(b: Block, out: Block | None = None) -> Block:
        out = precondition(b, out)
        dense.add(out, -gram(system, out, mx), x)
        return out

    work = np.zeros((3, min(_BATCH, len(r)), system.size), x.dtype)
    for first in range(0, len(r), _BATCH):
        w, shifts = r[first : first + _BATCH], values[first : first + _BATCH]
        rest, room = work[0, : len(w)], work[1:, : len(w)]
        rest[...], w[...] = w, 0
        # A top pair may meet a state that the block lacks. That direction is worth having.
        ConjugateGradients(system, projected, rest, w, shifts=shifts, work=room).run(_STEPS)
