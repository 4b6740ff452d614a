"""What every route to a Gross–Pitaevskii ground state is given, works on, and returns."""

import logging
import math
from dataclasses import dataclass, field

import numpy as np

from fdloc.coefficients.scale import Scale
from fdloc.fields.protocol import Fields
from fdloc.linalg import dense
from fdloc.linalg.history import DescentStep
from fdloc.linalg.pencil import dots, residual_norms
from fdloc.localization.routing import BY_COST, Routing
from fdloc.operators.system import Operators
from fdloc.runtime.arrays import Array, Block

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Goal:
    """The interaction, the tolerance with its scale, and the steps taken so far.

    Attributes
    ----------
    gap
        A gap of the Hessian that is worth confirming.
    routing
        The choices of route that a test has fixed.
    """

    delta: float
    tol: float
    scale: Scale
    history: list[DescentStep] = field(default_factory=list)
    gap: float = 0.0
    routing: Routing = BY_COST

    @property
    def floor(self) -> float:
        """A lower bound for V, and so for the chemical potential."""
        return self.scale.floor

    def record(self, stage: str, state: "Condensate") -> None:
        """Add a state to the history."""
        residual = state.residual / state.scale
        self.history.append(DescentStep(stage, state.energy, state.chemical_potential, residual))
        logger.debug("%s: energy %.10g, residual %.1e", stage, state.energy, residual)


def dot(system: Operators, x: Array, y: Array) -> float:
    """The Euclidean inner product of two vectors. Collective."""
    return float(dots(system, x[None], y[None])[0])


def add(y: Array, weight: float, x: Array, keep: float = 1.0) -> None:
    """Set y to keep·y + weight·x, in one pass over the memory."""
    dense.add(y[None], weight, x[None], keep)


class Condensate:
    """A function, normalized, with its energy, chemical potential λ and residual.

    Attributes
    ----------
    u, mu, r
        The vectors u, Mu and (A + δN(u) − λM)u.
    quadratic, quartic
        (Au, u) and ∫u⁴.
    residual, scale
        The L² norm of r, and the energy to which the tolerance is relative.
    au
        The vector Au if `images` gave Au and Mu for the function, and else None.
    """

    def __init__(
        self, system: Operators, goal: Goal, u: Array, images: tuple[Block, Block] | None = None
    ) -> None:
        (au,), (mu,) = images or system.apply(u[None])
        norm = math.sqrt(dot(system, u, mu))
        self.au = None if images is None else au / norm
        self.u = u / norm
        self.mu = np.divide(mu, norm, out=mu)
        cubic = system.interaction(self.u, self.u[None])[0]
        self.quadratic = dot(system, self.u, au) / norm
        self.quartic = dot(system, self.u, cubic)
        self.energy = self.quadratic / 2 + goal.delta * self.quartic / 4
        self.chemical_potential = self.quadratic + goal.delta * self.quartic
        self.r = au  # whose memory the residual takes over
        add(self.r, goal.delta, cubic, keep=1 / norm)
        add(self.r, -self.chemical_potential, self.mu)
        self.residual = float(residual_norms(system, self.r[None])[0])
        self.scale = float(goal.scale(self.chemical_potential))


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a route ended.

    Attributes
    ----------
    residual
        The norm of the state's residual, with its part on the rims of windows.
    trapped, gap
        As in `descent.Iterate`.
    """

    state: Condensate
    residual: float
    fields: Fields
    route: str
    converged: bool
    trapped: bool = False
    gap: float = 0.0

    @property
    def values(self) -> Array:
        """The chemical potential, as the one eigenvalue."""
        return np.array([self.state.chemical_potential])
