"""The laws of conservation that check an evolution's steps.

A drive changes the mass and the energy at known rates. Their integrals over the steps say what the
two should be, so that the check holds with a drive as it does without one.
"""

import math
from typing import NamedTuple

import numpy as np

from fdloc.fem.element import gauss, lagrange
from fdloc.linalg.pencil import dots
from fdloc.runtime.arrays import Array, Block
from fdloc.solvers.dynamics.packet import Packet
from fdloc.solvers.dynamics.steppers import Adams, Loads, cubic

_POINTS = 9  # in time, through which the rates are interpolated


class Integrals(NamedTuple):
    """‖u‖, a(u, u) and ∫|u|⁴. The last is left at zero for δ = 0."""

    norm: float
    quadratic: float
    quartic: float


def integrals(packet: Packet, delta: float) -> Integrals:
    """The integrals of the packet's function, equal on all ranks."""
    system = packet.system
    u = packet.u
    stiffness_image, mass_image = system.apply(u)
    norm = math.sqrt(dots(system, u, mass_image).sum())
    quadratic = dots(system, u, stiffness_image).sum()
    quartic = dots(system, u, cubic(system, u)).sum() if delta else 0.0
    return packet.comm.bcast(Integrals(norm, quadratic, quartic))


class Balance:
    """The mass and the energy of a packet since this was created. All methods are collective.

    The energy is that of the packet's A. A drive's change of V counts as coming from outside.

    Attributes
    ----------
    frequency
        The packet's mean frequency at the start.
    """

    def __init__(self, packet: Packet, delta: float) -> None:
        self._packet = packet
        self._delta = delta
        self._first = first = integrals(packet, delta)
        self.frequency = (first.quadratic + delta * first.quartic) / first.norm**2
        # These arrays have two entries: for the mass, and for the energy less frequency·mass/2.
        self._supplied = np.zeros(2)
        self._uncertainty = np.zeros(2)
        self._rates = np.zeros((0, 2))  # at the last times, the newest first
        self._ages = np.zeros(0)

    def record(self, step: float, stepper: Adams) -> None:
        """Add what a drive has supplied in a step. Call it at the start too, with a step of 0."""
        rates = np.vstack([self._supply_rates(stepper.loads), self._rates])
        ages = np.r_[0, self._ages + step]
        if step:
            whole = step * _means(1 - ages / step) @ rates
            lower_order = step * _means(1 - ages[:-1] / step) @ rates[:-1]
            self._supplied += whole
            if len(ages) > 2:
                self._uncertainty += abs(whole - lower_order)
        if stepper.has_replaced:  # two times that nearly coincide would spoil the interpolation
            rates = np.delete(rates, 1, axis=0)
            ages = np.delete(ages, 1)
        self._rates = rates[: _POINTS - 1]
        self._ages = ages[: _POINTS - 1]

    def drift(self, now: Integrals) -> float:
        """The unexplained relative change of the norm, or with δ ≠ 0 of the energy if larger."""
        first = self._first
        delta = self._delta
        supplied_mass, supplied_energy = self._supplied
        mass_uncertainty, energy_uncertainty = self._uncertainty
        mass = first.norm**2
        mass_change = now.norm**2 - mass - supplied_mass
        norm_drift = max(abs(mass_change) - mass_uncertainty, 0.0) / (2 * mass)
        if not delta:
            return norm_drift

        linear_energy = now.quadratic / now.norm**2
        # The scale of negative energies leaves out an offset of V, so the change must leave it out.
        offset = min(linear_energy, 0.0)
        supplied_energy += self.frequency * supplied_mass / 2
        energy_uncertainty += abs(self.frequency - offset) * mass_uncertainty / 2
        quadratic_change = now.quadratic - first.quadratic - offset * mass_change
        quartic_change = now.quartic - first.quartic
        change = abs(quadratic_change / 2 + delta * quartic_change / 4 - supplied_energy)
        rounding = 1e-15 * mass * (self._packet.generator.recurrence.radius + abs(offset))
        quartic = now.quartic
        linear_scale = float(self._packet.discretization.scale(linear_energy))
        if self._packet.is_driven:  # which may have taken away nearly all that the packet had
            quartic = max(quartic, first.quartic)
            first_scale = self._packet.discretization.scale(first.quadratic / mass)
            linear_scale = max(linear_scale, float(first_scale))
        scale = mass * linear_scale / 2 + abs(delta) * quartic / 4
        return max(norm_drift, (change - rounding - energy_uncertainty) / scale)

    def _supply_rates(self, loads: Loads) -> Array:
        """The two rates of change that a drive's load g causes, as it adds −iM⁻¹g to u′."""
        packet = self._packet
        rates = np.zeros(2)
        rates[0] = 2 * self._imaginary_product(packet.u, loads.of_drive)
        if self._delta:
            gradient = np.zeros_like(packet.u)
            packet.system.residuals(packet.u, np.full(2, self.frequency), gradient)
            gradient += loads.cubic
            rates[1] = self._imaginary_product(gradient, packet.mass_solve(loads.of_drive))
        return packet.comm.bcast(rates)

    def _imaginary_product(self, x: Block, y: Block) -> float:
        """The imaginary part of x*·y, for two complex vectors."""
        products = dots(self._packet.system, x, y[::-1].copy())
        return float(products[0] - products[1])


def _means(nodes: Array) -> Array:
    """The means on [0, 1] of the Lagrange polynomials of some nodes."""
    points, weights = gauss(_POINTS // 2 + 1)
    return weights @ lagrange(nodes, points)
