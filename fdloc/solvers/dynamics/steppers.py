"""Steps of iMu′ = Au + δN(u)u, in a frame that turns at a given frequency ω.

The linear part is a Chebyshev expansion of exp(−i(H − ω)τ). The cubic term is a source, which an
exponential Adams scheme extrapolates from earlier times, and corrects once.
"""

import math
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre

from fdloc.model.element import gauss, lagrange
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.errors import ConvergenceError
from fdloc.solvers.dynamics.packet import Packet
from fdloc.systems.system import System

_ORDER = 8  # sources that are kept. The corrector has one order more.
_NOISE = 2e-13  # of the source: what rounding leaves in an extrapolation
_LADDER = 2**0.25  # between the sizes of steps, so that their expansions can be kept


class Stepper(Protocol):
    """What moves a packet on."""

    def step(self, most: float) -> float:
        """Go on by at most this time, and give the time gone."""


def cubic(system: System, u: Block) -> Block:
    """N(u)u, with |u|² for u²."""
    return system.interaction(u[0], u) + system.interaction(u[1], u)


class _Expansions:
    """The series for exp(−i(H − ω)τ), and for its integrals against Legendre's polynomials."""

    def __init__(self, packet: Packet, frequency: float, integrals: int) -> None:
        self._packet, self._frequency, self._orders = packet, frequency, np.arange(integrals)
        self._known: dict[tuple[int, str], Array] = {}

    def __call__(self, step: float) -> Array:
        from scipy.special import spherical_jn

        def functions(energies: Array) -> Array:
            z = (energies[:, None] - self._frequency) * step / 2
            factor = step * np.exp(-1j * z) * self._packet.generator.unsoftened(energies)[:, None]
            signs = (1j * np.where(z < 0, -1, 1)) ** self._orders
            return np.hstack(
                [np.exp(-2j * z), factor * signs * spherical_jn(self._orders, np.abs(z))]
            )

        if (key := (self._packet.epoch, f"{step:.13e}")) not in self._known:
            if len(self._known) > 30:
                self._known.clear()
            self._known[key] = self._packet.series(functions, step)
        return self._known[key]


def _evenly(most: float, step: float) -> float:
    """The longest step up to `step` that divides a time."""
    return most / max(math.ceil(most / step - 1e-9), 1)


class Linear:
    """The steps for δ = 0, which are exact but for the window."""

    def __init__(self, packet: Packet, frequency: float) -> None:
        self._packet, self._expansions = packet, _Expansions(packet, frequency, 0)

    def step(self, most: float) -> float:
        packet = self._packet
        packet.follow(step := _evenly(most, packet.longest_step()))
        packet.rows = packet.generator.recurrence.summed(self._expansions(step), packet.rows)
        return step


class Adams:
    """The steps for δ ≠ 0. Their errors may add up at the given `rate`, relative to the norm."""

    def __init__(self, packet: Packet, frequency: float, delta: float, rate: float) -> None:
        self._least_weight = packet.snapshot.weight.least
        self._packet, self._delta = packet, delta
        self._expansions = _Expansions(packet, frequency, _ORDER + 1)
        packet.rows = np.vstack([packet.u, force := self._force(packet.u)])
        self._ages = np.zeros(1)  # of the forces in the packet's further rows
        norm, size = packet.norm(packet.u), packet.norm(force)
        self._rate = max(rate * norm, _NOISE * size)
        self._next = (
            min(self._rate / size * norm / size, packet.longest_step()) if size else math.inf
        )

    def step(self, most: float) -> float:
        packet = self._packet
        for attempt in range(100):
            wanted = min(self._next, packet.longest_step())
            step = _evenly(most, _LADDER ** math.floor(math.log(wanted, _LADDER)))
            packet.follow(step)
            u, error = self._tried(step)
            order = len(self._ages)
            factor = 0.8 * max(error / (self._rate * step), 1e-30) ** (-1 / order)
            if factor >= 0.8:
                longer = step * min(factor, 4 if order < 3 else 1.5)
                self._next = longer if factor < 1 else max(longer, wanted)
                self._accept(u, step)
                return step
            self._next = step * (max(factor, 0.1) if factor == factor else 0.1)
            if attempt > 1 and order > 1:  # the oldest force lies too far back for such steps
                packet.rows, self._ages = packet.rows[:-2], self._ages[:-1]
        raise ConvergenceError("the time steps have become too small")

    def _tried(self, step: float) -> tuple[Block, float]:
        """The corrected function, and an estimate of its error."""
        packet, order = self._packet, len(self._ages)
        series, generator = self._expansions(step), packet.generator
        known = (-self._ages / step).round(12)
        predictor = series[:, 1 : order + 1] @ _legendre_parts(tuple(known))
        u = generator.recurrence.summed(np.c_[series[:, 0], -1j * predictor], packet.rows)
        expected = lagrange(known, np.ones(1)) @ packet.rows[2:].reshape(order, -1)
        surprise = self._force(u) - expected.reshape(u.shape)
        corrector = -1j * series[:, 1 : order + 2] @ _legendre_parts((*known, 1))[:, -1]
        needed = np.flatnonzero(np.abs(corrector) >= 1e-4 * np.abs(corrector).max())[-1] + 1
        correction = generator.recurrence.summed(corrector[:needed], surprise)
        # The corrector of one order less differs by the first share of the correction, and a second
        # correction would be about the other.
        feedback = abs(self._delta) * step * packet.peak(u, 0) / self._least_weight
        return u + correction, packet.norm(correction) * (0.5 / (1 - known[-1]) + feedback)

    def _accept(self, u: Block, step: float) -> None:
        # A very short step, up to a requested time, takes the place of the last one.
        skipped = int(len(self._ages) > 1 and step < 0.2 * self._ages[1])
        kept = slice(skipped, skipped + _ORDER - 1)
        older = self._packet.rows[2:].reshape(len(self._ages), -1)[kept].reshape(-1, u.shape[1])
        self._packet.rows = np.vstack([u, self._force(u), older])
        self._ages = np.r_[0, self._ages[kept] + step]

    def _force(self, u: Block) -> Block:
        """δB⁻¹N(u)u, for the generator's B."""
        packet = self._packet
        return packet.generator.solve(self._delta * cubic(packet.system, u))


@lru_cache(maxsize=64)
def _legendre_parts(nodes: tuple[float, ...]) -> Array:
    """The Legendre coefficients on [0, 1] of some nodes' Lagrange polynomials, as columns."""
    points, weights = gauss(count := len(nodes))
    values = legendre.legvander(2 * points - 1, count - 1) * (2 * np.arange(count) + 1)
    return values.T * weights @ lagrange(np.array(nodes), points)
