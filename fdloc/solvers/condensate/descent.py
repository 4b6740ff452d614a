"""Energy minimization on the unit sphere, and the check that it ended in the ground state.

The descent is Riemannian conjugate gradients with an exact line search, so the energy never rises.
Its preconditioner approximates the Hessian A + 3δN(u) − λM.
"""

import logging
import math
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import polynomial

from fdloc import margins
from fdloc.linalg.lobpcg import Lobpcg, reserve, residual_target
from fdloc.linalg.pencil import dots, gram, residual_norms, root_mass
from fdloc.linalg.probe import Undecided, state_below
from fdloc.model.scale import Scale
from fdloc.results.steps import DescentStep
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import on_first_rank
from fdloc.systems.system import Modified, Operators

logger = logging.getLogger(__name__)

_MAX_STEPS = 4000
_MAX_RECOVERIES = 50
_SIGN_STEPS = 60


@dataclass(frozen=True)
class Goal:
    """The interaction, the tolerance with its scale, and the steps taken so far.

    `gap` is a gap of the Hessian that is worth confirming.
    """

    delta: float
    tol: float
    scale: Scale
    history: list[DescentStep] = field(default_factory=list)
    gap: float = 0.0

    @property
    def floor(self) -> float:
        """min V."""
        return self.scale.floor


class Condensate:
    """A normalized function with its energy, chemical potential and residual."""

    def __init__(self, system: Operators, goal: Goal, u: Array) -> None:
        (au,), (mu,) = system.apply(u[None])
        norm = math.sqrt(dots(system, u[None], mu[None])[0])
        self.u, self.au, self.mu = u / norm, au / norm, mu / norm
        cubic = system.interaction(self.u, self.u[None])[0]
        self.quadratic, self.quartic = gram(system, self.u[None], np.array([self.au, cubic]))[0]
        self.energy = float(self.quadratic / 2 + goal.delta * self.quartic / 4)
        self.chemical_potential = float(self.quadratic + goal.delta * self.quartic)
        self.r = self.au + goal.delta * cubic - self.chemical_potential * self.mu
        self.residual = float(residual_norms(system, self.r[None])[0])
        self.scale = float(goal.scale(self.chemical_potential))
        self._goal = goal

    def record(self, stage: str) -> None:
        """Add this state to the history."""
        step = DescentStep(stage, self.energy, self.chemical_potential, self.residual / self.scale)
        self._goal.history.append(step)
        logger.debug("%s: energy %.10g, residual %.1e", stage, step.energy, step.residual)


class Descent:
    """The minimization from one start. `state` is the best function so far."""

    def __init__(self, system: Operators, goal: Goal, start: Array, stage: str) -> None:
        reserve(system, 4)
        self._system, self._goal, self._stage = system, goal, stage
        self.state = Condensate(system, goal, start)
        self._steps, self._adapted, self._root_mass = 0, self.state, root_mass(system)
        self._adapt(force=True)
        self.trapped = False
        """Whether `settle` ended in a minimum that is not the lowest state of A + δN(u)."""
        self.gap = max(1e-4 * self.state.scale, min(goal.gap, self.state.scale))
        """A guess below the Hessian's lowest eigenvalue, which `lower_state` confirms or lowers."""

    @property
    def energy_target(self) -> float:
        """The residual that keeps the energy's error within the tolerance."""
        scale = self.state.scale
        return float(residual_target(self._goal.tol / 2, np.array(scale), min(self.gap, scale)))

    @property
    def target(self) -> float:
        """A residual that also gives λ, whose error is of first order, to about √tol/100."""
        return min(self.energy_target, 3e-3 * math.sqrt(self._goal.tol) * self.state.scale)

    def descend(self, target: float | None = None) -> bool:
        """Iterate until the residual meets a target. False if the steps run out."""
        system, p, before = self._system, None, None
        while (state := self.state).residual > (target or self.target):
            if (steps := self._steps + 1) > _MAX_STEPS:
                return False
            self._steps = steps
            if self._adapt():
                p = None
            z, q = self._precondition(np.array([state.r, state.mu]) / self._norms(state))
            along = gram(system, state.mu[None], np.array([z, q]))[0]
            z = (z - along[0] / along[1] * q) * self._norms(state)[0]
            rho = dots(system, z[None], state.r[None])[0]
            if p is None or before is None:
                p = -z
            else:  # Polak and Ribière
                change = rho - dots(system, z[None], before[0][None])[0]
                p = max(change / before[1], 0.0) * p - z
            before = state.r, rho
            p = self._rotate(p)
            self.state.record(self._stage)
        return True

    def settle(self) -> bool:
        """Descend to the ground state, leaving every excited state on the way."""
        excited, fruitless = None, 0
        for _ in range(_MAX_RECOVERIES):
            if not self.descend():
                return False
            if excited and self.state.energy > excited.energy - 1e-14 * excited.scale:
                # Perhaps only the state's own error made it look excited. Twice rules that out.
                if (fruitless := fruitless + 1) == 2:
                    self.trapped = True
                    return False
                if not self.descend(max(0.01 * self.target, 1e-11 * self.state.scale)):
                    return False
            try:
                lower = self.lower_state()
            except Undecided:
                return False
            if lower is None:
                return self.descend()  # further, if the gap has turned out smaller
            logger.info("leaving an excited state of energy %.10g", self.state.energy)
            excited = self.state
            self._rotate(lower)
            self.state.record("recovery")
        return False

    def lower_state(self) -> Array | None:
        """A function v with ((A + δN(u))v, v) < λ, which shows that u is not the ground state.

        Each well that u fills gives A + δN(u) an eigenvalue next to λ, a cluster too tight to
        search directly. But u can fail in only two ways: a wrong sign, which a search from |u|
        reveals, or an empty well below λ. The Hessian shows that one, as it lifts the filled wells.
        """
        system, state, delta = self._system, self.state, self._goal.delta
        slack = margins.PROBE_SLACK * self._goal.tol * state.scale
        self._adapt(force=True)
        if (lower := self._better_signs()) is not None:
            return lower
        hessian = Modified(system, 0.0, 3 * delta, state.u)
        lifted = state.mu[None] * math.sqrt(state.scale)

        def below(energy: float) -> Array | None:
            floor = self._goal.floor
            return state_below(hessian, self._precondition, energy, floor, lifted, self._steps)

        # If the Hessian clears λ by a gap, the energy's error is at most the residual² over it.
        gap = self.gap
        while gap > slack:
            if below(state.chemical_potential + gap) is None:
                self.gap = gap
                return None
            gap /= 100
        if (lower := below(state.chemical_potential - slack)) is None:
            self.gap = 0.0
        return lower

    def _better_signs(self) -> Array | None:
        """Iterate on A + δN(u) from |u|, which near high walls need not be better than u itself."""
        system, state, goal = self._system, self.state, self._goal
        signs = np.array([state.u.clip(min=0), state.u.clip(max=0)])
        if min(weights := dots(system, signs, signs)) <= 0.01 * goal.tol * max(weights):
            return None
        search = Lobpcg(Modified(system, 0.0, goal.delta, state.u), np.abs(state.u)[None])
        for _ in range(_SIGN_STEPS):
            # The filled wells' levels scatter around λ in proportion to the residual.
            shortfall = state.chemical_potential - search.values[0]
            if shortfall > 100 * state.residual + goal.tol * state.scale:
                return search.x[0].copy()
            if shortfall > 0:
                gain = state.energy - Condensate(system, goal, search.x[0]).energy
                if gain > 0.05 * goal.tol * state.scale:
                    return search.x[0].copy()
            if search.residuals[0] <= self.target:
                break
            search.step(self._precondition, np.ones(1, bool))
        return None

    def _norms(self, state: Condensate) -> Block:
        """Roughly the Euclidean norms of r and Mu, which the preconditioner wants divided out."""
        return np.array([[state.residual], [1.0]]) * self._root_mass

    def _adapt(self, force: bool = False) -> bool:
        """Renew the preconditioner if the state has moved away from the one it was built for."""
        system, state, old = self._system, self.state, self._adapted
        height = state.chemical_potential - self._goal.floor
        if not force:
            overlap = dots(system, state.u[None], old.mu[None])[0]
            settled = old.residual < 0.01 * height or state.residual > 0.2 * old.residual
            if overlap > 0.98 and settled:
                return False
        margin = min(max(state.residual, 0.01 * height), 0.5 * height)
        density = 3 * self._goal.delta * state.u**2
        self._precondition = system.preconditioner(state.chemical_potential - margin, density)
        self._adapted = state
        return True

    def _rotate(self, direction: Array) -> Array:
        """Move to the lowest energy on the great circle in a direction. Returns its tangent."""
        system, state, delta = self._system, self.state, self._goal.delta
        tangent = direction - dots(system, direction[None], state.mu[None])[0] * state.u
        (ap,), (mp,) = system.apply(tangent[None])
        norm = math.sqrt(dots(system, tangent[None], mp[None])[0])
        p = tangent / norm
        by_u, by_p = (system.interaction(w, p[None])[0] for w in (state.u, p))
        products = gram(system, np.array([state.u, p]), np.array([ap / norm, by_u, by_p, state.r]))
        (up, _, q3, _), (pp, q2, q4, slope) = products
        # With t = tan(angle), the energy changes by change(t)/(1 + t²)².
        change = np.array([
            0.0,
            slope,
            (state.quadratic + pp) / 2 + 1.5 * delta * q2 - 2 * state.energy,
            up + delta * q3,
            pp / 2 + delta * q4 / 4 - state.energy,
        ])  # fmt: skip
        best = on_first_rank(system.comm, lambda: _lowest_point(change))
        self.state = Condensate(system, self._goal, state.u + best * p)
        return tangent


def _lowest_point(change: Array) -> float:
    """The t that minimizes change(t)/(1 + t²)², for a polynomial of degree four."""
    derivative = np.convolve(polynomial.polyder(change), [1, 0, 1]) - 4 * np.r_[0, change]
    t = np.r_[np.roots(derivative[4::-1]).real, 0.0, 1e8]
    return float(t[np.argmin(polynomial.polyval(t, change) / (1 + t * t) ** 2)])
