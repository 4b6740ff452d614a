"""The demo of coherent backscattering, at a small size."""

import numpy as np
import pytest
from scipy.linalg import eigh
from test_demos import demo  # noqa: F401

from fdloc import potentials


def test_backscattering(demo):  # noqa: F811
    """Against dense matrices in the harmonics of the box, which the speckle couples."""
    k, found = demo(2, 2, [3, 4])
    side = 12
    numbers = np.arange(-10, 11)
    m, n = (each.ravel() for each in np.meshgrid(numbers, numbers, indexing="ij"))
    m_steps, n_steps = np.subtract.outer(m, m), np.subtract.outer(n, n)
    densities = []
    for seed in range(2):
        place = {"cells": side, "lengths": side, "correlation_length": 1}
        # The staircase has the speckle's values at the cells' middles, which only shifts it.
        harmonics = np.fft.fft2(potentials.speckle(2, seed=seed, mean=1.2, **place).values)
        in_band = np.maximum(abs(m_steps), abs(n_steps)) < side / 2
        H = np.where(in_band, harmonics[m_steps % side, n_steps % side] / side**2, 0)
        energies, states = eigh(H + np.diag((2 * np.pi / side) ** 2 * (m**2 + n**2)))
        start = states[(m == 2) & (n == 0)][0].conj()
        densities += [abs(states @ (np.exp(-1j * energies * t) * start)) ** 2 for t in (3, 4)]
    exact = np.mean(densities, axis=0).reshape(21, 21)[6:-6, 6:-6] / (k[1] - k[0]) ** 2
    assert found.means == pytest.approx(exact, abs=0.01 * exact.max())
