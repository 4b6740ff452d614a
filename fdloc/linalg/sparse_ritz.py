"""Rayleigh–Ritz for many functions that are nearly eigenfunctions, and of which few overlap.

Functions that mix strongly are diagonalized in small groups. First-order perturbation theory
removes all other couplings at once, and converges quadratically (Ogita and Aishima).
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fdloc.linalg.graphs import Entries
from fdloc.linalg.ritz import rayleigh_ritz
from fdloc.runtime.arrays import Array

_STRONG = 0.02  # the angle from which two functions are turned exactly
_DONE = 1e-12  # the angle that is left, or between equal values the coupling over their size
_DROPPED = 1e-14  # of a coefficient
_ROUNDS = 20


def sparse_ritz(stiffness: Any, mass: Any) -> tuple[Array, Any] | None:
    """Ritz values and their sparse coefficient columns, or None if they do not settle."""
    c = sp.eye_array(mass.shape[0], format="csr")
    for _ in range(_ROUNDS):
        both = (c.T @ ((stiffness + 1j * mass) @ c)).tocoo()
        i, j, a, m = both.row, both.col, both.data.real, both.data.imag
        values = both.diagonal().real / both.diagonal().imag
        couplings, gaps = a - values[j] * m, values[j] - values[i]
        # Beside a tiny gap, rounding would ask for turns that change nothing.
        idle = (i == j) | (
            np.abs(a - (values[i] + values[j]) / 2 * m) < 0.01 * _DONE * np.abs(values).max()
        )
        angles = np.where(idle, ((i == j) - m) / 2, couplings / np.where(gaps, gaps, 1e-200))
        if np.abs(angles).max() < _DONE:
            return values, c
        if (strong := np.maximum(np.abs(angles), np.abs(m - (i == j))) > _STRONG).any():
            groups = list(Entries(len(values), i, j, np.array([a, m])).groups(strong))
            turn = sp.block_diag([rayleigh_ritz(*each.dense())[1] for _, each in groups], "csr")
            c = c[:, np.concatenate([numbers for numbers, _ in groups])] @ sp.csr_array(turn)
        else:
            c = c + c @ sp.csr_array((angles, (i, j)), both.shape)
        c.data[np.abs(c.data) < _DROPPED] = 0
        c.eliminate_zeros()
    return None
