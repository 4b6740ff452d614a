"""The Gross–Pitaevskii ground state in plane waves, by the descent that elements use too."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.coefficients.scale import Scale
from fdloc.fields.protocol import Fields
from fdloc.linalg.history import DescentStep
from fdloc.linalg.pencil import Overflow
from fdloc.linalg.probe import state_below
from fdloc.operators.system import Modified
from fdloc.operators.waves.discretization import vectors_of
from fdloc.operators.waves.system import WaveSystem
from fdloc.runtime.arrays import Array, Block
from fdloc.solvers.condensate.descent import Descent, final_target
from fdloc.solvers.condensate.routes import with_background
from fdloc.solvers.condensate.state import Condensate, Goal
from fdloc.solvers.continuum.waves.forecast import Declined, thomas_fermi_height
from fdloc.solvers.continuum.waves.refinement import Modes

_GAP = 0.01
"""Of the chemical potential's height: the gap of the Hessian that the descent tries to confirm."""

_AMPLE = 16
"""A grid that resolves the potential, and holds so many times a well's depth in kinetic energy
along each axis, is taken to place the well's states to within `_GAP` of that depth."""

# These only steer the speed.
_ABOVE_ROUNDING = 3  # times a vector's rounding: the residual at which single precision ends
_SINGLE_STEPS = 300
_ROUGH_RESIDUAL = 0.1  # of the height, times the root of the tolerance, on all grids but the last


class Ground(NamedTuple):
    """The goal, the state that was found for it, and the gap of the Hessian."""

    goal: Goal
    state: Condensate
    gap: float


@dataclass
class CondensateWaves:
    """The `WaveSolver` for a condensate.

    `guess` is a function to begin with, and `resolving` the fewest points that resolve V.
    """

    delta: float
    guess: Fields | None
    resolving: tuple[int, ...]
    history: list[DescentStep] = field(default_factory=list)

    def solve(
        self, system: WaveSystem, start: Block | None, scale: Scale, tol: float, last: bool
    ) -> Modes[Ground]:
        rises = np.sort(system.potential, axis=None) - system.floor
        filled = thomas_fermi_height(rises, system.basis.volume, self.delta)
        height = max(filled, system.height)
        goal = Goal(self.delta, tol, scale, self.history, gap=_GAP * height)
        u = self._first(system, height) if start is None else start[0]
        rough_target = _ROUGH_RESIDUAL * math.sqrt(tol) * height
        u, state = _in_single(system, goal, u, 0.0 if last else rough_target)
        gap = goal.gap
        if last or state is None:
            descent = Descent(system, goal, "waves")
            first = descent.begin(u)
            end = descent.settle(first) if last else descent.descend(first, rough_target)
            if not end.converged:
                raise Declined("the descent did not end in the ground state")
            state = end.state
            gap = end.gap
            u = state.u
        # By Kato and Temple. Without a gap, an empty well may lie as low as the probe's slack.
        algebraic = state.residual * (state.residual / max(gap, state.residual, scale.least * tol))
        if gap == 0:
            algebraic += margins.PROBE_SLACK * tol * state.scale
        values = np.array([state.chemical_potential, 2 * state.energy, gap, algebraic])[:, None]
        return Modes(Ground(goal, state, gap), u[None], *values)

    def missed(
        self, system: WaveSystem, finer: WaveSystem, modes: Modes[Ground], slack: float
    ) -> Block | None:
        """The descent has searched its own grid for an empty well. That may leave no doubt."""
        _, state, gap = modes.record
        energy = state.chemical_potential
        u = finer.prolong(system, modes.x)[0]
        density = 3 * self.delta / finer.basis.volume * u**2
        depth = energy - float((finer.potential.ravel() + density).min())
        if depth <= 0:
            return None
        cutoff = np.min(system.factors * (np.pi / np.array(system.basis.box.spacing)) ** 2)
        resolves = np.greater_equal(system.basis.shape, self.resolving).all()
        if resolves and cutoff >= _AMPLE * depth and gap >= _GAP * depth:
            return None
        hessian = Modified(finer, 0.0, 3 * self.delta, u)
        height = max(energy - finer.floor, finer.height)
        deflated = u[None] * math.sqrt(height)
        precondition = finer.preconditioner(energy, density)
        floor = energy - height
        found = state_below(
            hessian, precondition, energy - slack, floor, deflated, len(self.history)
        )
        if found is None:
            return None
        return np.abs(modes.x) + np.abs(system.prolong(finer, found[None]))

    def _first(self, system: WaveSystem, height: float) -> Array:
        """The guess, or else the smoothed profile of Thomas and Fermi."""
        if self.guess is not None:
            u = vectors_of(system.basis, self.guess)[0]
            if u.any():
                return with_background(system, u)
        chemical_potential = system.floor + height
        profile = np.sqrt(np.maximum(chemical_potential - system.potential.ravel(), 0) / height)
        smoothed = system.preconditioner(chemical_potential)(profile[None])[0]
        return with_background(system, np.abs(smoothed) / np.abs(smoothed).max())


def _in_single(
    system: WaveSystem, goal: Goal, u: Array, target: float
) -> tuple[Array, Condensate | None]:
    """Descend towards a residual in single precision. The state comes too if it has met that."""
    single = system.single()
    if single is None:
        return u, None
    with suppress(Overflow, np.linalg.LinAlgError), np.errstate(all="ignore"):
        descent = Descent(single, goal, "waves", most_steps=_SINGLE_STEPS)
        first = descent.begin((u / np.linalg.norm(u)).astype(single.dtype))
        rounding = float(single.rounding(np.array(first.state.chemical_potential)))
        least = max(_ABOVE_ROUNDING * rounding, final_target(goal.tol, first.state, first.gap))
        end = descent.descend(first, max(target, least))
        met = end.converged and target >= _ABOVE_ROUNDING * rounding
        return end.state.u.astype(float), end.state if met else None
    return u, None
