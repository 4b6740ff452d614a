"""An estimate of the error that the mesh adds to an evolution, by its numerical dispersion.

A discrete wave turns faster than the true wave of its length. The excess depends only on the degree
and on the wave's kinetic energy in units of a/(ρh²). The estimate takes a packet's energies λ from
its spectral measure, and averages the excess for the kinetic energy λ − V/ρ over the places where
the packet lies. The part at each energy then has a known error in its phase.
"""

import math
from typing import NamedTuple

import numpy as np

from fdloc.linalg.chebyshev import SpectralMeasure
from fdloc.operators.element_dispersion import energy_excess
from fdloc.operators.system import Places
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import total
from fdloc.solvers.dynamics.packet import Packet, Task

_ENERGIES = 16  # that stand for a packet's spectral measure
_PLACES = 1024  # on each rank, that stand for its density
_SAMPLES = 32  # times at most, besides the first and the last
_ADAMS_STEPS = 30  # at least between two samples, each of which then needs a new spectral measure
_GOLDEN_CUT = (3 - math.sqrt(5)) / 2


class _Sample(NamedTuple):
    """For each energy of a packet at one time: its weight, and how fast its phase goes wrong."""

    time: float
    weights: Array
    rates: Array

    def error(self, duration: float) -> float:
        """The relative L² error if these rates held throughout."""
        # A phase that is wrong by more than π is never counted as right again.
        distances = 2 * np.sin(np.minimum(self.rates * duration, np.pi) / 2)
        return math.sqrt(self.weights @ distances**2)


class Dispersion:
    """Takes samples of a packet along its way, and estimates its error from them."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._samples: list[_Sample] = []
        self._steps_since_sample = 0
        self._measure: SpectralMeasure | None = None

    def stops(self, packet: Packet, now: float, time: float) -> list[float]:
        """The times at which steps should end, on the way from `now` to a requested time."""
        span = time - now
        large_part_of_run = 8 * span > self._task.duration
        cheap_to_cut = span * packet.rate > 200
        if large_part_of_run and cheap_to_cut and span < 3 * packet.longest_step():
            # Requested times often fall on a packet's turning points, where it seems slow.
            return [now + _GOLDEN_CUT * span, time]
        return [time]

    def watch(self, packet: Packet, time: float) -> None:
        """Take a sample if one is due. Call it at the start and after each step. Collective."""
        self._steps_since_sample += 1
        if not self._is_due(time):
            return
        delta = self._task.delta
        # Without an interaction or a drive, the spectral measure is conserved.
        if delta or packet.is_driven or self._measure is None:
            self._measure = packet.generator.spectral_measure(packet.u, delta, _ENERGIES)
        places = packet.system.places(packet.u, delta)
        rates = _phase_rates(packet, self._measure.values, _thinned(places))
        self._samples.append(packet.comm.bcast(_Sample(time, self._measure.weights, rates)))
        self._steps_since_sample = 0

    def error(self, time: float) -> float:
        """The estimated L² error at a time that has been reached, relative to the norm."""
        if not time or not self._samples:
            return 0.0
        times = [sample.time for sample in self._samples]
        errors = [sample.error(time) for sample in self._samples]
        return float(np.interp(time * (np.arange(256) + 0.5) / 256, times, errors).mean())

    def _is_due(self, time: float) -> bool:
        delta, _, duration = self._task
        if not duration:
            return False
        if not self._samples or time == duration:
            return True
        if delta and self._steps_since_sample < _ADAMS_STEPS:
            return False
        return time - self._samples[-1].time >= duration / _SAMPLES


def _phase_rates(packet: Packet, energies: Array, places: Places) -> Array:
    """By how much the part of a packet at each of some energies turns too fast."""
    comm = packet.system.comm
    degree = packet.discretization.domain.element.degree
    masses = places.masses / total(comm, places.masses.sum())
    kinetic = energies[:, None] - places.potentials
    sizes = np.abs(kinetic)
    errors = sizes * energy_excess(degree, sizes / places.units)
    regions = kinetic > 0, kinetic < 0
    allowed, forbidden = total(comm, [np.where(each, sizes, 0) @ masses for each in regions])
    in_allowed, in_forbidden = total(comm, [np.where(each, errors, 0) @ masses for each in regions])
    # A state's mean kinetic energy is positive. So if the packet lies deeper in the region that is
    # forbidden at some energy, then that mass belongs to its higher energies.
    belonging = np.divide(allowed, forbidden, out=np.ones(len(energies)), where=forbidden > allowed)
    return in_allowed + belonging * in_forbidden


def _thinned(places: Places) -> Places:
    """Up to _PLACES of the places, with masses that give about the same averages."""
    occupied = np.flatnonzero(places.masses > 0)
    if len(occupied) <= _PLACES:
        return Places(*(each[occupied] for each in places))
    # To choose by amplitude keeps some places in the tails, where the error is often made.
    amplitudes = np.sqrt(places.masses[occupied])
    sums = np.cumsum(amplitudes)
    numbers = np.arange(_PLACES)
    spacing = sums[-1] / _PLACES
    chosen = sums.searchsorted(spacing * (numbers + (0.5 + numbers * _GOLDEN_CUT) % 1))
    kept = occupied[chosen]
    return Places(spacing * amplitudes[chosen], places.potentials[kept], places.units[kept])
