"""Rough ground states of disjoint windows around the wells that look deepest."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..allocation import reuse_freed_memory
from ..fields import Patch
from ..lobpcg import Lobpcg
from ..sharing import shared_map
from ..stencil import Lattice, StencilSystem, Window, volume
from .screening import promising

_SMALL = 12_000  # unknowns, up to which a global iteration is quicker than screening
_MAX_STEPS = 50


@dataclass(frozen=True, eq=False)
class Seed:
    """A normalized function on a window, with its energy and ∫u⁴."""

    patch: Patch
    energy: float
    quartic: float


def seed_states(
    lattice: Lattice, least: int, count: int, floor: float, comm: MPI.Comm
) -> list[Seed]:
    """From `least` to `count` seeds by ascending energy, or none if the box is too small.

    Their supports are disjoint, so the k-th energy is an upper bound for λ_k.
    """
    if lattice.unknowns <= _SMALL:
        return []
    if lattice.values.max() == floor:  # no wells at all
        return []
    reuse_freed_memory()
    windows = promising(lattice, count, floor, comm)
    if len(windows) < least or sum(map(volume, windows)) > 0.6 * volume(lattice.window):
        return []

    def solve(window: Window) -> Seed:
        system = StencilSystem(lattice.on(window))
        precondition = system.preconditioner(floor)
        block = Lobpcg(system, precondition(system.free[None].astype(float)))
        for _ in range(_MAX_STEPS):
            before = block.values[0]
            block.step(precondition, np.ones(1, bool))
            if before - block.values[0] < 2e-3 * (before - floor):
                break
        u = block.x * np.sign(block.x.sum())
        quartic = u[0] @ system.interaction(u[0], u)[0]
        return Seed(system.patch(u), float(block.values[0]), float(quartic))

    seeds = shared_map(comm, solve, windows, [*map(volume, windows)])
    return sorted(seeds, key=lambda seed: seed.energy)
