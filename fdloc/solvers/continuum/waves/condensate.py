"""The Gross–Pitaevskii ground state in plane waves, by the descent that elements use too."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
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
from fdloc.solvers.condensate.descent import Descent, Iterate, final_target
from fdloc.solvers.condensate.routes import with_background
from fdloc.solvers.condensate.state import Condensate, Goal
from fdloc.solvers.continuum.waves.forecast import Declined, thomas_fermi_height
from fdloc.solvers.continuum.waves.refinement import Modes

_MISPLACED = 4
"""On a grid that resolves V, a state in a well of the depth D is taken to be misplaced by at most
so many times D·(D/K)², where K is the least of the largest kinetic energies along the axes."""

# These only steer the speed.
_GAP = 0.01  # of the chemical potential's height: the least gap of the Hessian worth confirming
_WIDEST_GAP = 0.1  # of that height, beyond which the Hessian seldom has a gap
_ABOVE_ROUNDING = 3  # times a vector's rounding: the residual at which single precision ends
_SINGLE_STEPS = 300
_ROUGH_RESIDUAL = 0.1  # of the height, times the root of the tolerance, on all grids but the last
_SETTLING_TOL = 1e-2  # of the height, for the search for empty wells on an earlier grid


class Ground(NamedTuple):
    """The goal, the state that was found for it, and the gap of the Hessian."""

    goal: Goal
    state: Condensate
    gap: float


class _Clearance(NamedTuple):
    """A gap of the Hessian that holds in the continuum, if the chemical potential is this one."""

    gap: float
    chemical_potential: float

    def left(self, state: Condensate) -> float:
        """The gap that remains for a state on a later grid, or 0 if that differs too much."""
        moved = abs(state.chemical_potential - self.chemical_potential)
        return self.gap / 2 if moved < self.gap / 8 else 0.0


@dataclass
class CondensateWaves:
    """The `WaveSolver` for a condensate.

    `guess` is a function to begin with, and `resolving` the fewest points that resolve V. The
    search for empty wells is made on the first grid that can vouch for the continuum, which is
    cheaper than on the last.
    """

    delta: float
    guess: Fields | None
    resolving: tuple[int, ...]
    history: list[DescentStep] = field(default_factory=list)
    _height: float | None = None
    _clearance: _Clearance = _Clearance(0.0, 0.0)  # noqa: RUF009

    def solve(
        self, system: WaveSystem, start: Block | None, scale: Scale, tol: float, last: bool
    ) -> Modes[Ground]:
        if self._height is None:
            rises = np.sort(system.potential, axis=None) - system.floor
            filled = thomas_fermi_height(rises, system.basis.volume, self.delta)
            self._height = max(filled, system.height)
        goal = Goal(system.strength(self.delta), tol, scale, self.history, gap=_GAP * self._height)
        u = self._first(system, self._height) if start is None else start[0]
        target = None if last else _ROUGH_RESIDUAL * math.sqrt(tol) * self._height
        descent = Descent(system, goal, "waves", updating=True)
        end = descent.descend(descent.begin(_after_single(system, goal, u, target)), target)
        gap = self._clearance.left(end.state)
        if gap > 0:
            end = descent.descend(replace(end, gap=gap), target)
        elif end.converged:
            end = self._searched(system, goal, end, last)
            gap = end.gap
        if last and not end.converged:
            raise Declined("the descent did not end in the ground state")
        state = end.state
        # By Kato and Temple. Without a gap, an empty well may lie as low as the probe's slack.
        algebraic = state.residual * (state.residual / max(gap, state.residual, scale.least * tol))
        if gap == 0:
            algebraic += margins.PROBE_SLACK * tol * state.scale
        values = np.array([state.chemical_potential, 2 * state.energy, gap, algebraic])[:, None]
        return Modes(Ground(replace(goal, delta=self.delta), state, gap), state.u[None], *values)

    def missed(
        self, system: WaveSystem, finer: WaveSystem, modes: Modes[Ground], slack: float
    ) -> Block | None:
        state = modes.record.state
        if self._clearance.left(state):
            return None
        energy = state.chemical_potential
        u = finer.prolong(system, modes.x)[0]
        strength = 3 * finer.strength(self.delta)
        hessian = Modified(finer, 0.0, strength, u)
        height = max(energy - finer.floor, finer.height)
        deflated = u[None] * math.sqrt(height)
        precondition = finer.preconditioner(energy, strength * u**2)
        seed = len(self.history)
        found = state_below(hessian, precondition, energy - slack, energy - height, deflated, seed)
        if found is None:
            return None
        return np.asarray(np.abs(modes.x) + np.abs(system.prolong(finer, found[None])))

    def _searched(self, system: WaveSystem, goal: Goal, current: Iterate, last: bool) -> Iterate:
        """The iterate after a search for empty wells, on the last grid or one that can vouch."""
        assert self._height is not None
        misplaced = self._misplaced(system, current.state)
        can_vouch = 2 * misplaced < _WIDEST_GAP * self._height
        if not (last or can_vouch):
            return current
        if not last:
            share = min(self._height / current.state.scale, 1)
            goal = replace(goal, tol=_SETTLING_TOL * share**2)
        if can_vouch:
            current = replace(current, gap=max(current.gap, 2 * misplaced))
        end = Descent(system, goal, "waves", updating=True).settle(current)
        misplaced = self._misplaced(system, end.state)
        if end.converged and end.gap > 1.5 * misplaced:
            self._clearance = _Clearance(end.gap - misplaced, end.state.chemical_potential)
        return end

    def _misplaced(self, system: WaveSystem, state: Condensate) -> float:
        """How far a grid may misplace any state of the Hessian near the chemical potential."""
        if np.less(system.basis.shape, self.resolving).any():
            return math.inf
        felt = system.potential.ravel() + 3 * system.strength(self.delta) * state.u**2
        depth = max(state.chemical_potential - float(felt.min()), 0.0)
        cutoff = np.min(system.factors * (np.pi / np.array(system.basis.box.spacing)) ** 2)
        return float(_MISPLACED * depth * (depth / cutoff) ** 2)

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


def _after_single(system: WaveSystem, goal: Goal, u: Array, target: float | None) -> Array:
    """A function after as much of the descent to a residual as single precision can take."""
    single = system.single()
    if single is None:
        return u
    with suppress(Overflow, np.linalg.LinAlgError), np.errstate(all="ignore"):
        descent = Descent(single, goal, "waves", _SINGLE_STEPS, updating=True)
        first = descent.begin((u / np.linalg.norm(u)).astype(single.dtype))
        rounding = float(single.rounding(np.array(first.state.chemical_potential)))
        wanted = target or final_target(goal.tol, first.state, first.gap)
        u = descent.descend(first, max(wanted, _ABOVE_ROUNDING * rounding)).state.u.astype(float)
    return u
