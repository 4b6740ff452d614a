"""Estimate the number of states below an energy in a large box, from counts on a few windows.

Weyl's law gives each ε-cell's share of the states, up to a factor. In a Lifshitz tail that factor
is far below the classical one. So it is measured, by exact counts on some sample windows.
"""

import math

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.lazy.array import is_large, tile_shape
from fdloc.geometry.windows import Window, cut, tiled
from fdloc.linalg.counts import Counts
from fdloc.linalg.factor import definite, inertia
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime.arrays import Array
from fdloc.runtime.sharing import shared_map

SAMPLE_UNKNOWNS = {1: 20_000, 2: 8_000, 3: 8_000}
"""The size of a sample window, by the number of axes."""

_SAMPLES = 6
_FEW = 3  # states in the samples, which say nothing of a large box
_STRIP = 2**16  # cells whose shares are held in memory at a time


def estimated_count(subdomain: Subdomain, energy: float, comm: MPI.Comm) -> int:
    """An estimate for the number of states below an energy. Collective.

    It errs on the low side, as the samples' Dirichlet conditions raise their states.
    """
    box = subdomain.as_box
    layers = max(_STRIP // math.prod(box.shape[1:]), 1)
    strips = tiled(box.window, (layers, *box.shape[1:]))
    if is_large(box.medium.lower):  # which may be dear to work out in thin strips
        strips = tiled(box.window, tile_shape(box.shape))

    def share_of(strip: Window) -> float:
        return float(_shares(box, strip, energy).sum())

    strip_shares = np.array(shared_map(comm, share_of, strips, [1] * len(strips)))
    windows = comm.bcast(_samples(box, energy, strips, strip_shares))
    if not windows:
        return 0

    def count_on(window: Window) -> int:
        system = subdomain.on(window).system()
        if subdomain.is_box and subdomain.dim == 1:  # which counts by a recurrence
            return Counts(system).at_least(energy)
        stiffness, mass = system.rows()
        matrix = stiffness - energy * mass
        return 0 if definite(matrix) else inertia(matrix, subdomain.dim)[0]

    counts = np.array(shared_map(comm, count_on, windows, [1] * len(windows)))
    if counts.sum() <= _FEW:
        return int(counts.max())
    factor = np.mean(counts / [_shares(box, window, energy).sum() for window in windows])
    return int(comm.bcast(min(round(factor * strip_shares.sum()), subdomain.unknowns)))


def _shares(subdomain: BoxSubdomain, window: Window, energy: float) -> Array:
    """Weyl's number of states for each ε-cell of a window, up to a factor."""
    medium = subdomain.medium
    depths = (-medium.excess(window, energy)).clip(0)
    squared_wavenumbers = depths / cut(medium.diffusion.typical, window)
    # A cell holds no more states than it has nodes.
    highest = (math.pi * subdomain.per_cell / min(subdomain.kinetic_spacing)) ** 2
    return np.minimum(squared_wavenumbers / highest, 1) ** (subdomain.box.dim / 2)


def _samples(
    subdomain: BoxSubdomain, energy: float, strips: list[Window], strip_shares: Array
) -> list[Window]:
    """Windows around cells that are drawn by their shares: first a strip, then a cell of it."""
    if not strip_shares.any():  # the energy lies above V/ρ only by rounding
        return []
    random = np.random.default_rng(0)
    sides = _sample_shape(subdomain)
    windows = []
    for index in random.choice(len(strips), _SAMPLES, p=strip_shares / strip_shares.sum()):
        shares = _shares(subdomain, strips[index], energy)
        drawn = random.choice(shares.size, p=shares.ravel() / shares.sum())
        cell = np.unravel_index(drawn, shares.shape)
        window = []
        for k, own, side, n in zip(cell, strips[index], sides, subdomain.shape, strict=True):
            first = min(max(own[k] - side // 2, 0), n - side)
            window.append(range(first, first + side))
        windows.append(tuple(window))
    return windows


def _sample_shape(subdomain: BoxSubdomain) -> list[int]:
    """The ε-cells along each axis of a sample window, which is as near a cube as the box allows."""
    dim = subdomain.box.dim
    cells_left = SAMPLE_UNKNOWNS[dim] / subdomain.per_cell**dim
    sides = [0] * dim
    for done, axis in enumerate(np.argsort(subdomain.shape).tolist()):
        sides[axis] = min(subdomain.shape[axis], math.ceil(cells_left ** (1 / (dim - done))))
        cells_left /= sides[axis]
    return sides
