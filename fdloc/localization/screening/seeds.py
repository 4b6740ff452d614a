"""Seeds: rough ground states of disjoint windows around the wells that look deepest.

The seeds' supports are disjoint, so by the min-max principle the k-th lowest of their energies is
an upper bound for the k-th eigenvalue. That is the energy below which the wells are then screened.
"""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fdloc.geometry.windows import Window, meet, volume
from fdloc.linalg.lobpcg import Lobpcg
from fdloc.linalg.pencil import Preconditioner, random_block
from fdloc.localization.routing import BY_COST, Routing
from fdloc.localization.screening.screen import Screen
from fdloc.operators.subdomain import LocalFunctions, Subdomain, SubdomainSystem
from fdloc.runtime.arrays import Array
from fdloc.runtime.sharing import shared_map

_SMALL = 12_000  # unknowns, up to which a global iteration is quicker than screening
_MOST_COVERED = 0.6  # the share of the box in the seeds' windows, up to which windows may pay
_MAX_STEPS = 50
# A seed is good enough once a step lowers its energy by this share of its height above min V/ρ.
_SETTLED = 2e-3
_ROOMY = 2.5  # states, that a well must be expected to hold for more than its lowest to be sought
_MOST_EXCITED = 40  # states of one well, beyond which seeding them costs more than it saves


@dataclass(frozen=True, eq=False)
class Seed:
    """A normalized function u on a window, with its energy and, for a condensate, ∫u⁴."""

    window: Window
    patch: LocalFunctions
    energy: float
    quartic: float


def find_seeds(
    subdomain: Subdomain,
    screen: Screen,
    least: int,
    most: int,
    comm: MPI.Comm,
    below: float = math.inf,
    routing: Routing = BY_COST,
) -> list[Seed]:
    """From `least` to `most` seeds by ascending energy, or none if the box is too small for them.

    The `screen` ranks the wells. `below` is an energy that their states are known to lie below.
    """
    if subdomain.unknowns <= _SMALL and not routing.windows:
        return []
    windows = screen.deepest(most, below)
    if len(windows) < least:
        return []
    volumes = [subdomain.load(window) for window in windows]
    if sum(volumes) > _MOST_COVERED * volume(subdomain.window) and not routing.windows:
        return []
    found = shared_map(comm, lambda window: _seed(subdomain.on(window)), windows, volumes)
    seeds = [seed for seed in found if seed is not None]
    seeds.sort(key=lambda seed: seed.energy)
    if not subdomain.is_box:
        seeds = _without_twins(subdomain, seeds)
    return seeds if len(seeds) >= least else []


def _without_twins(subdomain: Subdomain, seeds: list[Seed]) -> list[Seed]:
    """The seeds whose ε-cells do not reach the middle of a lower seed's window.

    The cells of a mesh stick out of their windows, so two seeds may have found one state. Any
    overlap that remains can only lower the first threshold, which the driver then corrects.
    """
    kept: list[Seed] = []
    middles: list[Window] = []
    for seed in seeds:
        bounds = subdomain.on(seed.window).bounds
        if not any(meet(bounds, middle, subdomain.period) for middle in middles):
            kept.append(seed)
            middles.append(tuple(own[len(own) // 2 :][:1] for own in seed.window))
    return kept


def upper_bounds(subdomain: Subdomain, seeds: list[Seed], count: int, comm: MPI.Comm) -> Array:
    """Upper bounds for the lowest eigenvalues, from at least `count` seeds by ascending energy.

    A well that lies far below the others holds several of the `count` states. Its excited states
    then lower the bounds, which spares the screening all the wells above them.
    """
    floor = subdomain.floor
    bound = seeds[count - 1].energy

    def energies(seed: Seed) -> Array:
        if not 1 < count <= _MOST_EXCITED or seed.energy <= floor:
            return np.array([seed.energy])
        # By Weyl's law, the number of states grows as this power of the energy.
        expected = ((bound - floor) / (seed.energy - floor)) ** (subdomain.dim / 2)
        if expected < _ROOMY:
            return np.array([seed.energy])
        return _ritz_values(subdomain.on(seed.window), math.ceil(min(1.5 * expected, count)))

    found = shared_map(comm, energies, seeds, [volume(seed.window) for seed in seeds])
    return np.sort(np.concatenate(found))


def _seed(subdomain: Subdomain) -> Seed | None:
    """The rough ground state of a window, or None if hard walls fill the window."""
    system = subdomain.system()
    if not system.unknowns:
        return None
    precondition = _preconditioner(subdomain, system)
    constant = system.free[None].astype(float)
    block = Lobpcg(system, precondition(constant))
    _settle(subdomain, block, precondition, _SETTLED)
    u = block.x * np.sign(block.x.sum())
    quartic = u[0] @ system.interaction(u[0], u)[0]
    return Seed(subdomain.window, system.patch(u), float(block.values[0]), float(quartic))


def _ritz_values(subdomain: Subdomain, count: int) -> Array:
    """Rough upper bounds for the lowest `count` eigenvalues of a window."""
    system = subdomain.system()
    precondition = _preconditioner(subdomain, system)
    noise = random_block(system, min(count, system.unknowns))
    block = Lobpcg(system, precondition(noise))
    _settle(subdomain, block, precondition, 5 * _SETTLED)
    return block.values


def _preconditioner(subdomain: Subdomain, system: SubdomainSystem) -> Preconditioner:
    """A cycle that is shifted below all states of a window, as none of them is known yet."""
    return system.preconditioner(min(subdomain.as_box.medium.bottom, system.floor))


def _settle(
    subdomain: Subdomain, block: Lobpcg, precondition: Preconditioner, share: float
) -> None:
    """Iterate until a step lowers the block's last value by less than a share of its height."""
    for _ in range(_MAX_STEPS):
        before = block.values[-1]
        block.step(precondition, np.ones(len(block.values), bool))
        if before - block.values[-1] < share * subdomain.height(before):
            return
