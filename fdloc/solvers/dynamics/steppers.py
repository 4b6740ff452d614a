"""Steps of iMu′ = Au + δN(u)u + D(t)u, in a frame that turns at a given frequency ω.

The linear part is a Chebyshev expansion of exp(−i(H − ω)τ). The cubic term and the drive D, which
is the matrix of V(t) − V₀ − iW(t), are sources. An exponential Adams scheme extrapolates them from
earlier times, and corrects once.
"""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre

from fdloc.fem.element import gauss, lagrange
from fdloc.operators.system import System
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.errors import ConvergenceError
from fdloc.solvers.dynamics.forcing import Forcing
from fdloc.solvers.dynamics.packet import Packet

_ORDER = 8  # sources that are kept. The corrector has one order more.
_NOISE = 2e-13  # of the source: what rounding leaves in an extrapolation
_TIME_NOISE = 5e-15  # of the time: the shift of a source that its rounding amounts to there
_FADING = 0.7  # of the noise, in each step, as the noisy sources leave the history
_LADDER = 2**0.25  # between the sizes of steps, so that their expansions can be kept
_ABSORBED = 1e-3  # of the first norm: down to which the steps' errors shrink with a decaying packet
_ROUGH_SAFETY = 30  # by which the estimate, made for smooth sources, may miss the error at a jump


class Stepper(Protocol):
    """What moves a packet on."""

    def step(self, most: float) -> float:
        """Move the packet on by at most the time `most`, and return the time that has passed."""


def cubic(system: System, u: Block) -> Block:
    """N(u)u, with |u|² for u²."""
    return system.interaction(u[0], u) + system.interaction(u[1], u)


class _Expansions:
    """The series for exp(−i(H − ω)τ), and for its integrals against Legendre's polynomials."""

    def __init__(self, packet: Packet, frequency: float, integrals: int) -> None:
        self._packet = packet
        self._frequency = frequency
        self._orders = np.arange(integrals)
        self._known: dict[tuple[int, str], Array] = {}

    def __call__(self, step: float) -> Array:
        """The coefficients for τ = `step`: a column for the exponential and each integral."""
        key = self._packet.epoch, f"{step:.13e}"
        if key not in self._known:
            if len(self._known) > 30:
                self._known.clear()
            self._known[key] = self._packet.series(partial(self._functions, step), step)
        return self._known[key]

    def _functions(self, step: float, heights: Array) -> Array:
        """The expanded functions at the energies that lie so high above the floor."""
        from scipy.special import spherical_jn

        # An offset of V cancels within the bracket, and so leaves no noise in the series.
        detunings = heights[:, None] - (self._frequency - self._packet.system.floor)
        z = detunings * step / 2
        factors = step * np.exp(-1j * z) * self._packet.generator.unsoftened(heights)[:, None]
        signs = (1j * np.where(z < 0, -1, 1)) ** self._orders
        integrals = factors * signs * spherical_jn(self._orders, np.abs(z))
        return np.hstack([np.exp(-2j * z), integrals])


def _evenly(most: float, step: float) -> float:
    """The longest step up to `step` that divides the time `most`."""
    return most / max(math.ceil(most / step - 1e-9), 1)


def _on_ladder(step: float) -> float:
    """The highest power of _LADDER up to `step`."""
    return _LADDER ** math.floor(math.log(step, _LADDER))


class Linear:
    """The steps without a source, which are exact but for the window."""

    def __init__(self, packet: Packet, frequency: float) -> None:
        self._packet = packet
        self._expansions = _Expansions(packet, frequency, 0)

    def step(self, most: float) -> float:
        packet = self._packet
        while True:  # at the latest on the whole box, which has no rim
            step = packet.make_room(math.inf, partial(_evenly, most))
            u = packet.generator.recurrence.summed(self._expansions(step), packet.rows)
            if not packet.touches_rim(u, step):
                packet.rows = u
                return step
            packet.widen()


class Loads(NamedTuple):
    """The two sources at one time: δN(u)u, and ∫(V − V₀ − iW)uφᵢ. One that is absent is 0."""

    cubic: Any
    of_drive: Any


class Adams:
    """The steps with a source. Their errors may add up at the given `rate`, relative to the norm.

    The packet's further rows hold the forces of the last times, the newest first. A force is B⁻¹
    times the sum of the `Loads`, for the generator's B.

    A `forcing` may jump or have a cusp where no break is known. No step is short enough for the
    `rate` there, so such steps draw on a further error, the `reserve`.

    Attributes
    ----------
    loads
        The sources at the present time.
    has_replaced
        Whether the present time has taken the place of the one before in the history.
    """

    def __init__(
        self,
        packet: Packet,
        frequency: float,
        delta: float,
        rate: float,
        forcing: Forcing | None = None,
        reserve: float = 0.0,
    ) -> None:
        self._packet = packet
        self._delta = delta
        self._forcing = forcing
        self._expansions = _Expansions(packet, frequency, _ORDER + 1)
        if forcing is not None:
            packet.allow_for(forcing.size(packet.time))
        self.loads = self._loads(packet.u, packet.time)
        force = self._force(self.loads)
        packet.rows = np.vstack([packet.u, force])
        self._ages = np.zeros(1)  # how long ago each force was taken
        norm = packet.norm(packet.u)
        strength = packet.norm(force)
        self._relative_rate = rate
        self._first_norm = norm
        self._noise = _NOISE * strength
        self._rate = max(rate * norm, self._noise)
        self._reserve = reserve * norm
        self.has_replaced = False
        self._rough_steps = 0  # that have drawn on the reserve
        self._wanted = math.inf  # the size of the next step
        if strength:
            self._wanted = (self._rate / strength) * (norm / strength)

    def step(self, most: float) -> float:
        packet = self._packet
        forcing = self._forcing
        for attempt in range(100):
            wanted = min(self._wanted, packet.longest_step())
            if forcing is not None:
                wanted = min(wanted, max(forcing.timeline.longest_stride(packet.time), self._least))
            step = packet.make_room(wanted, lambda longest: _evenly(most, _on_ladder(longest)))
            if forcing is not None and packet.allow_for(forcing.size(packet.time + step)):
                continue  # the window must have room for faster waves
            u, error = self._tried(step)
            order = len(self._ages)
            excess = error / (self._rate * step)
            # The factor by which this step could have been longer, with a safety of 0.8.
            factor = 0.1 if math.isnan(excess) else 0.8 * max(excess, 1e-30) ** (-1 / order)
            if factor < 0.8 and self._drawn_from_reserve(error):
                factor = 1.0
            if factor < 0.8:
                if step < self._least:
                    break
                self._wanted = step * max(factor, 0.1)
                if attempt > 1 and order > 1:  # the oldest force lies too far back for such steps
                    packet.rows = packet.rows[:-2]
                    self._ages = self._ages[:-1]
            elif packet.touches_rim(u, step):
                packet.widen()
            else:
                # A very short step, up to a requested time, takes the place of the last one. A step
                # that the error keeps short must not, or the history would never be renewed.
                was_cut = step < 0.5 * self._wanted
                self.has_replaced = was_cut and order > 1 and step < 0.2 * self._ages[1]
                self._wanted = step * min(factor, 4 if order < 3 else 1.5)
                if factor >= 1:  # the step may have been cut short by a requested time
                    self._wanted = max(self._wanted, wanted)
                self._accept(u, step)
                return step
        message = "the time steps have become too small"
        if forcing is not None:
            message += (
                f" at t = {packet.time:.6g}; if a sharp edge moves in the potential or the loss, "
                "smooth it, as with tanh, or raise tol"
            )
        raise ConvergenceError(message)

    @property
    def _least(self) -> float:
        """The shortest step that still moves the time on."""
        return 4 * math.ulp(self._packet.time)

    def _tried(self, step: float) -> tuple[Block, float]:
        """The function after a step, and an estimate of that step's error."""
        packet = self._packet
        recurrence = packet.generator.recurrence
        order = len(self._ages)
        series = self._expansions(step)
        nodes = (-self._ages / step).round(12)  # the times of the forces, in steps from now

        predictor = series[:, 1 : order + 1] @ _legendre_parts(tuple(nodes))
        predicted = recurrence.summed(np.c_[series[:, 0], -1j * predictor], packet.rows)

        extrapolated = lagrange(nodes, np.ones(1)) @ packet.rows[2:].reshape(order, -1)
        force = self._force(self._loads(predicted, packet.time + step))
        defect = force - extrapolated.reshape(predicted.shape)
        corrector = -1j * series[:, 1 : order + 2] @ _legendre_parts((*nodes, 1))[:, -1]
        # The correction is small, so four digits of it are enough.
        terms = np.flatnonzero(np.abs(corrector) >= 1e-4 * np.abs(corrector).max())[-1] + 1
        correction = recurrence.summed(corrector[:terms], defect)

        # Relative to the correction: the difference to the corrector of one order less, and about
        # what a second correction would add.
        lower_order = 0.5 / (1 - nodes[-1])
        second_correction = step * packet.interaction_energy(predicted)
        if self._forcing is not None:
            second_correction += step * self._forcing.size(packet.time + step)
        return predicted + correction, packet.norm(correction) * (lower_order + second_correction)

    def _accept(self, u: Block, step: float) -> None:
        """Make u the packet's function, and add its force to the history."""
        packet = self._packet
        first = 1 if self.has_replaced else 0
        kept = slice(first, first + _ORDER - 1)
        older = packet.rows[2:][2 * kept.start : 2 * kept.stop]
        self.loads = self._loads(u, packet.time + step)
        force = self._force(self.loads)
        packet.rows = np.vstack([u, force, older])
        self._ages = np.r_[0, self._ages[kept] + step]
        if self._forcing is not None:
            self._follow_scales(force, older[:2], self._ages[1])

    def _follow_scales(self, force: Block, earlier_force: Block, age: float) -> None:
        """Adapt the allowed errors to the norm and the force, both of which a drive changes."""
        packet = self._packet
        # The time is rounded too, which shows in a force that changes fast.
        slope = packet.norm(force - earlier_force) / age
        noise = _NOISE * packet.norm(force) + _TIME_NOISE * packet.time * slope
        self._noise = max(_FADING * self._noise, noise)
        norm = max(packet.norm(packet.u), _ABSORBED * self._first_norm)
        self._rate = max(self._relative_rate * norm, self._noise)

    def _drawn_from_reserve(self, error: float) -> bool:
        """Pay for a step out of the reserve, if its estimated error is a small part of that."""
        true_error = _ROUGH_SAFETY * error
        # Ever smaller parts are given out, so that the reserve lasts for very many steps.
        if not true_error < self._reserve / (100 + self._rough_steps):
            return False
        self._reserve -= true_error
        self._rough_steps += 1
        return True

    def _loads(self, u: Block, time: float) -> Loads:
        """The sources for a function at a time."""
        of_interaction = self._delta * cubic(self._packet.system, u) if self._delta else 0.0
        of_drive = 0.0 if self._forcing is None else self._forcing.load(u, time)
        return Loads(of_interaction, of_drive)

    def _force(self, loads: Loads) -> Block:
        return self._packet.generator.solve(loads.cubic + loads.of_drive)


@lru_cache(maxsize=64)
def _legendre_parts(nodes: tuple[float, ...]) -> Array:
    """The Legendre coefficients on [0, 1] of some nodes' Lagrange polynomials, as columns."""
    count = len(nodes)
    points, weights = gauss(count)
    values = legendre.legvander(2 * points - 1, count - 1) * (2 * np.arange(count) + 1)
    return values.T * weights @ lagrange(np.array(nodes), points)
