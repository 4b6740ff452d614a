"""Energy minimization on the unit sphere, and the check that it ended in the ground state.

The descent is Riemannian conjugate gradients with an exact line search, so the energy never rises.
Its preconditioner approximates the Hessian A + 3δN(u) − λM.

A stationary u is the ground state if it is the lowest eigenfunction of A + δN(u). Each well that u
fills gives that operator an eigenvalue next to λ, a cluster too tight to search directly. But u can
fail in only two ways: by a wrong sign, which a search from |u| reveals, or by an empty well below
λ. The Hessian shows such a well, as it raises the filled ones.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from fdloc import margins
from fdloc.linalg.lobpcg import Lobpcg, reserve, residual_target
from fdloc.linalg.pencil import Preconditioner, dots, root_mass
from fdloc.linalg.probe import Undecided, state_below
from fdloc.operators.system import Modified, Operators
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import on_first_rank
from fdloc.solvers.condensate.state import Condensate, Goal, add, dot

logger = logging.getLogger(__name__)

# ---- Numbers that decide whether a state counts as the ground state

_CHEMICAL_RESIDUAL = 3e-3
"""Of √tol times the scale. λ's error is of first order in the residual, and this residual has kept
it to about √tol/100. The value rests on experience."""

_MINOR_SIGN = 0.01
"""Of the tolerance: the share of u's mass with the other sign that is too small to look into."""

_SCATTER = 100
"""The eigenvalues of the filled wells scatter around λ in proportion to the residual. One that lies
so many residuals below λ shows an excited state. The value rests on experience."""

_REAL_GAIN = 0.05
"""Of the tolerance. An eigenvalue nearer to λ shows an excited state if its function lowers the
energy by this much."""

_SIGN_STEPS = 60
"""The steps after which a search from |u| that has found nothing lower ends. This rests on
experience too."""

_ROUNDING = 1e-14
"""The share of an energy by which rounding may move it."""

# ---- Numbers that only steer the speed

_MAX_STEPS = 4000
_MAX_RECOVERIES = 50
_SMALL_TURN = 1e-3  # radians, up to which the energy along a circle is a parabola
_FIRST_GAP = 1e-4  # of the scale: the first guess at the Hessian's gap
_GAP_STEP = 100  # by which a guess at the gap falls when the probe refutes it
_NEAR = 0.01  # of λ's height: a residual below this has stopped changing the Hessian much
_SAME_SHAPE = 0.98  # the overlap of two states, down to which they share a preconditioner


class _Metric(NamedTuple):
    """A preconditioner, the state that it was built for, and the sphere's normal under it."""

    precondition: Preconditioner
    state: Condensate
    normal: Array


@dataclass(frozen=True, eq=False)
class Iterate:
    """How far a descent has come.

    Attributes
    ----------
    gap
        A guess below the Hessian's lowest eigenvalue, which `Descent.settle` confirms or lowers.
    converged
        Whether the call that returned this iterate reached its aim.
    trapped
        Whether the descent ended in a minimum that is not the lowest state of A + δN(u).
    """

    state: Condensate
    metric: _Metric
    gap: float
    steps: int = 0
    converged: bool = False
    trapped: bool = False


def energy_target(tol: float, state: Condensate, gap: float) -> float:
    """The residual that keeps the energy's error within the tolerance, given the Hessian's gap."""
    return float(residual_target(tol / 2, np.array(state.scale), min(gap, state.scale)))


def final_target(tol: float, state: Condensate, gap: float) -> float:
    """The residual at which a descent ends, as it serves the energy and the chemical potential."""
    return min(energy_target(tol, state, gap), _CHEMICAL_RESIDUAL * math.sqrt(tol) * state.scale)


class Descent:
    """The steps of a minimization on one system. `stage` names them in the goal's history.

    With `updating`, Au follows u from step to step, which saves a third of the work where applying
    A is dear. The residual then misses the rounding of u, so that must lie far below its target.
    """

    def __init__(
        self,
        system: Operators,
        goal: Goal,
        stage: str,
        most_steps: int = _MAX_STEPS,
        updating: bool = False,
    ) -> None:
        reserve(system, 4)
        self._system = system
        self._goal = goal
        self._stage = stage
        self._most_steps = most_steps
        self._updating = updating
        self._root_mass = root_mass(system)

    def minimize(self, start: Array) -> Iterate:
        """Find the ground state from any function."""
        # `settle` would descend too, but would hold on to the first preconditioner meanwhile.
        return self.settle(self.descend(self.begin(start)))

    def begin(self, start: Array) -> Iterate:
        """The iterate for a function, before any step."""
        images = self._system.apply(start[None]) if self._updating else None
        state = Condensate(self._system, self._goal, start, images)
        gap = max(_FIRST_GAP * state.scale, min(self._goal.gap, state.scale))
        return Iterate(state, self._metric(state), gap)

    def descend(self, current: Iterate, target: float | None = None) -> Iterate:
        """Iterate until the residual meets a target, by default the final one, or steps run out."""
        direction = None
        last_residual = current.state.r
        last_square = math.inf
        while current.state.residual > (target or self._final_target(current)):
            if current.steps == self._most_steps:
                return replace(current, converged=False)
            state = current.state
            metric = current.metric
            if self._is_stale(metric, state):
                metric = self._metric(state)
                direction = None
            gradient = self._gradient(state, metric)
            square = dot(self._system, gradient, state.r)
            if direction is None:
                direction = -gradient
            else:
                # Polak and Ribière's weight, with a restart where it would be negative.
                weight = (square - dot(self._system, gradient, last_residual)) / last_square
                add(direction, -1.0, gradient, keep=max(weight, 0.0))
            last_residual = state.r
            last_square = square
            current = Iterate(
                self._turned(state, direction), metric, current.gap, current.steps + 1
            )
            self._goal.record(self._stage, current.state)
        return replace(current, converged=True)

    def settle(self, current: Iterate) -> Iterate:
        """Descend to the ground state, leaving every excited state on the way."""
        excited_energy = math.inf
        failed_before = False
        for _ in range(_MAX_RECOVERIES):
            current = self.descend(current)
            if not current.converged:
                return current
            scale = current.state.scale
            rounding = _ROUNDING * max(scale, abs(current.state.energy))
            if current.state.energy > excited_energy - rounding:
                # Leaving has gained nothing. Perhaps only the state's own error made it look
                # excited, so it is converged further. A second failure rules that out.
                if failed_before:
                    return replace(current, converged=False, trapped=True)
                failed_before = True
                tighter = max(0.01 * self._final_target(current), 1e3 * _ROUNDING * scale)
                current = self.descend(current, tighter)
                if not current.converged:
                    return current
            current = replace(current, metric=self._metric(current.state))
            lower = self._better_signs(current)
            if lower is None:
                try:
                    lower, gap = self._empty_well(current)
                except Undecided:
                    break
                current = replace(current, gap=gap)
            if lower is None:
                return self.descend(current)  # further, if the gap has turned out smaller
            excited_energy = current.state.energy
            logger.info("leaving an excited state of energy %.10g", excited_energy)
            current = replace(current, state=self._turned(current.state, lower, beyond=True))
            self._goal.record("recovery", current.state)
        return replace(current, converged=False)

    def _final_target(self, current: Iterate) -> float:
        return final_target(self._goal.tol, current.state, current.gap)

    def _empty_well(self, current: Iterate) -> tuple[Array | None, float]:
        """A function on which the Hessian lies below λ, if the probe finds one, and the new gap."""
        goal = self._goal
        state = current.state
        hessian = Modified(self._system, 0.0, 3 * goal.delta, state.u)
        deflated = state.mu[None] * math.sqrt(state.scale)

        def below(energy: float) -> Array | None:
            precondition = current.metric.precondition
            return state_below(hessian, precondition, energy, goal.floor, deflated, current.steps)

        # If the Hessian clears λ by a gap, the energy's error is at most the residual² over it.
        slack = margins.PROBE_SLACK * goal.tol * state.scale
        gap = current.gap
        while gap > slack:
            if below(state.chemical_potential + gap) is None:
                return None, gap
            gap /= _GAP_STEP
        lower = below(state.chemical_potential - slack)
        return lower, 0.0 if lower is None else current.gap

    def _better_signs(self, current: Iterate) -> Array | None:
        """A function on which A + δN(u) lies below λ, if an iteration from |u| finds one.

        Near high walls, |u| itself need not be better than u.
        """
        system = self._system
        goal = self._goal
        state = current.state
        signed_parts = np.array([state.u.clip(min=0), state.u.clip(max=0)])
        masses = dots(system, signed_parts, signed_parts)
        if min(masses) <= _MINOR_SIGN * goal.tol * max(masses):
            return None
        search = Lobpcg(Modified(system, 0.0, goal.delta, state.u), np.abs(state.u)[None])
        for _ in range(_SIGN_STEPS):
            shortfall = state.chemical_potential - search.values[0]
            if shortfall > _SCATTER * state.residual + goal.tol * state.scale:
                return search.x[0].copy()
            if shortfall > 0:
                gain = state.energy - Condensate(system, goal, search.x[0]).energy
                if gain > _REAL_GAIN * goal.tol * state.scale:
                    return search.x[0].copy()
            if search.residuals[0] <= self._final_target(current):
                break
            search.step(current.metric.precondition, np.ones(1, bool))
        return None

    def _metric(self, state: Condensate) -> _Metric:
        """Build the preconditioner for the Hessian at a state."""
        # A coarse level with one amplitude for each block of cells does not speed a large
        # condensate up.
        height = state.chemical_potential - self._goal.floor
        # The shift keeps below λ by about λ's own uncertainty.
        distance = min(max(state.residual, _NEAR * height), 0.5 * height)
        density = 3 * self._goal.delta * state.u**2
        precondition = self._system.preconditioner(state.chemical_potential - distance, density)
        return _Metric(precondition, state, precondition(state.mu[None] / self._root_mass)[0])

    def _is_stale(self, metric: _Metric, state: Condensate) -> bool:
        """Whether a state has changed its shape, or has come much closer, since a metric's."""
        old = metric.state
        if dot(self._system, state.u, old.mu) <= _SAME_SHAPE:
            return True
        height = state.chemical_potential - self._goal.floor
        return old.residual >= _NEAR * height and state.residual <= 0.2 * old.residual

    def _gradient(self, state: Condensate, metric: _Metric) -> Array:
        """The preconditioned residual, projected along the metric's normal onto the sphere."""
        size = state.residual * self._root_mass  # a preconditioner wants rows of order one
        gradient: Array = metric.precondition(state.r[None] / size)[0]
        along = dot(self._system, state.mu, gradient) / dot(self._system, state.mu, metric.normal)
        add(gradient, -along * size, metric.normal, keep=size)
        return gradient

    def _turned(self, state: Condensate, p: Array, beyond: bool = False) -> Condensate:
        """A minimum of the energy on the great circle along p, which is made tangent in place.

        A minimum that lies very near will do, unless the lowest may lie `beyond` a barrier.
        """
        system = self._system
        delta = self._goal.delta
        add(p, -dot(system, p, state.mu), state.u)
        (ap,), (mp,) = system.apply(p[None])
        norm = math.sqrt(dot(system, p, mp))
        # For the unit tangent v, these are (Av, v) and ∫u²v².
        quadratic = dot(system, p, ap) / norm**2
        mixed = dot(system, p, system.interaction(state.u, p[None])[0]) / norm**2
        # From u to u + tv, normalized, the energy changes by a quartic in t over (1 + t²)².
        slope = dot(system, p, state.r) / norm
        second = (state.quadratic + quadratic) / 2 + 1.5 * delta * mixed - 2 * state.energy
        if not beyond and abs(slope) < 2 * _SMALL_TURN * second:
            t = -slope / (2 * second)
        else:
            cubic = system.interaction(p / norm, p[None])[0] / norm
            third = dot(system, state.u, ap) / norm + delta * dot(system, state.u, cubic)
            fourth = quadratic / 2 + delta * dot(system, p, cubic) / norm / 4 - state.energy
            change = np.array([0.0, slope, second, third, fourth])
            t = on_first_rank(system.comm, lambda: _lowest_point(change))
        u = state.u.copy()
        add(u, t / norm, p)
        if state.au is None:
            return Condensate(system, self._goal, u)
        add(ap, 1.0, state.au, keep=t / norm)
        add(mp, 1.0, state.mu, keep=t / norm)
        return Condensate(system, self._goal, u, (ap[None], mp[None]))


def _lowest_point(change: Array) -> float:
    """The t that minimizes change(t)/(1 + t²)², for a polynomial of degree four."""
    derivative = np.convolve(polynomial.polyder(change), [1, 0, 1]) - 4 * np.r_[0, change]
    # The terms of degree five cancel. A huge t stands for a quarter turn.
    t = np.r_[np.roots(derivative[4::-1]).real, 0.0, 1e8]
    return float(t[np.argmin(polynomial.polyval(t, change) / (1 + t * t) ** 2)])
