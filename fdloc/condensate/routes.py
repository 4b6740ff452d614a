"""The routes to a ground state: on windows, over the whole domain, and the paper's iteration."""

import math
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from .. import pcg
from ..arrays import Array
from ..eigen.pool import Pool
from ..eigen.screening import wells
from ..eigen.seeds import seed_states
from ..fields import Fields, GridFields
from ..lobpcg import reserve
from ..stencil import Lattice, volume
from ..system import Modified, Operators, System, dots
from .descent import Condensate, Descent, Goal
from .union import WindowUnion, merged

_MARGIN = 0.02  # wells are screened this share of λ − min V above λ
_MAX_ROUNDS = 15


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a route ended. `residual` includes the rims of windows."""

    state: Condensate
    residual: float
    fields: Fields
    route: str
    converged: bool
    trapped: bool = False


def _with_background(system: Operators, u: Array | None) -> Array:
    """A start with some weight in every well, since a descent is slow to fill an empty one."""
    background = system.preconditioner(system.floor)(system.free[None].astype(float))
    background = np.abs(background / math.sqrt(dots(system, background, background)[0]))[0]
    if u is None:
        return background
    return u + 0.01 * math.sqrt(dots(system, u[None], u[None])[0]) * background


def minimize_globally(system: System, goal: Goal, start: Fields | None) -> Minimum:
    """Descend over the whole domain, from a start or else from the minimum on coarser meshes."""
    reserve(system, 4)
    u = _nested_start(system, goal) if start is None else system.vectors(start)[0]
    descent = Descent(system, goal, _with_background(system, u), "global")
    converged, state = descent.settle(), descent.state
    return Minimum(
        state, state.residual, system.fields(state.u[None]), "global", converged, descent.trapped
    )


def _nested_start(system: System, goal: Goal) -> Array | None:
    coarser = system.coarser()
    if coarser is None or coarser.unknowns < 2000:
        return None
    start = _with_background(coarser, _nested_start(coarser, goal))
    descent = Descent(coarser, goal, start, "coarse")
    descent.descend(3e-3 * (descent.state.chemical_potential - goal.floor))
    return system.prolong(coarser, descent.state.u[None])[0]


def _filled_wells(lattice: Lattice, goal: Goal, comm: MPI.Comm) -> tuple[GridFields, float] | None:
    """Linear states of the deepest wells, filled to a common chemical potential, and that level.

    A well of energy E holds the mass (λ − E)/(δ∫φ⁴) if its state φ keeps its shape.
    """
    for count in (4, 16, 64, 256):
        seeds = seed_states(lattice, 2, count, goal.floor, comm)
        if not seeds:
            return None
        energies = np.array([seed.energy for seed in seeds])
        room = 1 / np.array([seed.quartic for seed in seeds])
        level = float(np.min((goal.delta + np.cumsum(room * energies)) / np.cumsum(room)))
        if level < energies[len(seeds) // 2] or (level <= energies[-1] and len(seeds) < count):
            masses = (level - energies).clip(0) * room
            masses[0] = masses[0] or 1.0
            patches = tuple(seed.patch for seed in seeds)
            return GridFields(lattice.fine, lattice.wraps, patches, np.sqrt(masses)[None]), level
        if len(seeds) < count:
            break
    return None


def minimize_on_windows(
    lattice: Lattice, goal: Goal, start: GridFields | None, comm: MPI.Comm
) -> Minimum | None:
    """Descend on windows around the wells below λ. None if the condensate is not localized."""
    if (filled := _filled_wells(lattice, goal, comm)) is None:
        return None
    fields, level = start or filled[0], filled[1]
    windows, screened, rough = [], -math.inf, True
    for _ in range(_MAX_ROUNDS):
        if level > screened:
            screened = level + _MARGIN * (level - goal.floor)
            if not (found := wells(lattice, screened, comm)):
                return None
            windows += found
        windows = merged(lattice, windows)
        if sum(map(volume, windows)) > 0.6 * volume(lattice.window):
            return None
        system = WindowUnion(lattice, windows, goal.floor, comm)
        u = system.vectors(fields)[0]
        if rough:
            u = _with_background(system, u if dots(system, u[None], u[None])[0] > 0 else None)
        descent = Descent(system, goal, u, "windows")
        # Until the windows are nearly right, their rims limit the accuracy anyway.
        converged = descent.descend(1e-3 * (level - goal.floor)) if rough else descent.settle()
        state, level = descent.state, descent.state.chemical_potential
        pieces = system.measure(state.u, level)
        pool = Pool(lattice, pieces, comm)
        fields = pool.fields(np.ones((1, len(pieces))))
        rim = float(np.linalg.norm(pool.rim))
        descent.gap = min(descent.gap, screened - level)
        allowed = descent.energy_target
        if not converged or (not rough and level < screened and rim <= allowed):
            return Minimum(
                state,
                math.hypot(state.residual, rim),
                fields,
                "windows",
                converged,
                descent.trapped,
            )
        each = np.array([0.5 * allowed / math.sqrt(len(pieces))])
        if level < screened:
            windows = [piece.larger(lattice, np.zeros(1, int), each) for piece in pieces]
        rough = level >= screened
    return None


def inverse_iteration(system: System, goal: Goal, start: Fields | None, steps: int) -> Minimum:
    """The paper's u ← (A + δN(u))⁻¹Mu, normalized, by CG with the locality-preserving cycle."""
    reserve(system, 3)
    shift = min(goal.floor, 0.0)
    u = system.free.astype(float) if start is None else system.vectors(start)[0]
    state = Condensate(system, goal, u)
    for _ in range(steps):
        operator = Modified(system, shift, goal.delta, state.u)
        cycle = system.local_cycle(shift, goal.delta * state.u**2)
        # (A + δN(u))⁻¹(λMu) = u − (A + δN(u))⁻¹r, so the solve's error shrinks with the residual.
        correction = pcg.solve(operator, cycle, state.r[None], 1e-6)[0]
        state = Condensate(system, goal, state.u - correction)
        state.record("inverse")
    check = Descent(system, replace(goal, history=[]), state.u, "check")
    # It has converged if a descent from it stays put.
    converged = (
        state.residual <= check.target
        and check.settle()
        and check.state.energy > state.energy - 0.5 * goal.tol * state.scale
    )
    return Minimum(state, state.residual, system.fields(state.u[None]), "global", converged)
