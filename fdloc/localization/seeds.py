"""Rough ground states of disjoint windows around the wells that look deepest."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fdloc.linalg.lobpcg import Lobpcg
from fdloc.localization.filtering import deepest
from fdloc.localization.screening import promising
from fdloc.model.fields import Patch
from fdloc.model.lattice import Lattice
from fdloc.model.windows import Window, volume
from fdloc.runtime.sharing import shared_map
from fdloc.systems.stencil.system import StencilSystem

_SMALL = 12_000  # unknowns, up to which a global iteration is quicker than screening
_MAX_STEPS = 50


@dataclass(frozen=True, eq=False)
class Seed:
    """A normalized function on a window, with its energy and ∫u⁴."""

    patch: Patch
    energy: float
    quartic: float


def seed_states(
    lattice: Lattice, least: int, count: int, comm: MPI.Comm, below: float | None = None
) -> list[Seed]:
    """From `least` to `count` seeds by ascending energy, or none if the box is too small.

    Their supports are disjoint, so the k-th energy is an upper bound for λ_k. Given an energy
    that they lie `below`, the filter ranks the wells, and otherwise the envelope.
    """
    if lattice.unknowns <= _SMALL:
        return []
    medium = lattice.medium
    if medium.typical.max() == medium.bottom:  # no wells at all
        return []
    windows = (
        promising(lattice, count, comm) if below is None else deepest(lattice, below, count, comm)
    )
    if len(windows) < least or sum(map(volume, windows)) > 0.6 * volume(lattice.window):
        return []

    def solve(window: Window) -> Seed | None:
        system = StencilSystem(lattice.on(window))
        if not system.unknowns:
            return None
        precondition = system.preconditioner(min(medium.bottom, system.floor))
        block = Lobpcg(system, precondition(system.free[None].astype(float)))
        for _ in range(_MAX_STEPS):
            before = block.values[0]
            block.step(precondition, np.ones(1, bool))
            if before - block.values[0] < 2e-3 * medium.height(before):
                break
        u = block.x * np.sign(block.x.sum())
        quartic = u[0] @ system.interaction(u[0], u)[0]
        return Seed(system.patch(u), float(block.values[0]), float(quartic))

    seeds = [seed for seed in shared_map(comm, solve, windows, [*map(volume, windows)]) if seed]
    return sorted(seeds, key=lambda seed: seed.energy) if len(seeds) >= least else []
