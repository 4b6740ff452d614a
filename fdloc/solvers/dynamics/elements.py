"""An evolution on a problem's own elements, within `tol` of the discrete problem."""

import cmath
import logging
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fdloc import margins
from fdloc.fields.protocol import Fields
from fdloc.fields.spreads import spread
from fdloc.linalg.pencil import dots
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import discretize
from fdloc.results.evolution import Evolution
from fdloc.results.measurements import density_quadrature
from fdloc.runtime import memory
from fdloc.runtime.arrays import Block
from fdloc.runtime.errors import ConvergenceError
from fdloc.solvers.dynamics.dispersion import Dispersion
from fdloc.solvers.dynamics.initial import Start, start_of
from fdloc.solvers.dynamics.packet import Packet, Task
from fdloc.solvers.dynamics.run import Frame, Request, run
from fdloc.solvers.dynamics.steppers import Adams, Linear, Stepper, cubic

logger = logging.getLogger(__name__)


class _Care(NamedTuple):
    """By how much an attempt widens the estimated spectrum, and its steps' share of `tol`."""

    spectrum_margin: float
    step_share: float


_ATTEMPTS = (_Care(0.05, 1.0), _Care(0.3, 0.03), _Care(1.0, 1e-3))


class _Drift(ConvergenceError):
    """The norm or the energy has left the tolerance."""


def on_elements(request: Request) -> Evolution:
    """Evolve at the resolution of the request's problem. Collective."""
    discretization = discretize(request.problem)
    start = start_of(discretization, request.initial, "initial")
    for care in _ATTEMPTS[:-1]:
        try:
            return run(request, _ElementMotion(request, discretization, start, care))
        except _Drift as drift:
            logger.info("%s; starting again with more care", drift)
    try:
        return run(request, _ElementMotion(request, discretization, start, _ATTEMPTS[-1]))
    except _Drift as drift:
        raise ConvergenceError(str(drift), drift.result) from None


class _Integrals(NamedTuple):
    """‖u‖, a(u, u) and ∫|u|⁴. The last is left at zero for δ = 0."""

    norm: float
    quadratic: float
    quartic: float


def _integrals(packet: Packet, delta: float) -> _Integrals:
    """The integrals of the packet's function, equal on all ranks."""
    system = packet.system
    u = packet.u
    stiffness_image, mass_image = system.apply(u)
    norm = math.sqrt(dots(system, u, mass_image).sum())
    quadratic = dots(system, u, stiffness_image).sum()
    quartic = dots(system, u, cubic(system, u)).sum() if delta else 0.0
    return packet.comm.bcast(_Integrals(norm, quadratic, quartic))


def _drift(packet: Packet, delta: float, first: _Integrals, now: _Integrals) -> float:
    """The relative change of the norm, or with δ ≠ 0 that of the energy if it is larger."""
    norm_drift = abs(now.norm / first.norm - 1)
    if not delta:
        return norm_drift
    mass = now.norm**2
    linear_energy = now.quadratic / mass
    # The scale of negative energies leaves out an offset of V, so the change must leave it out too.
    offset = min(linear_energy, 0.0)
    quadratic_change = now.quadratic - first.quadratic - offset * (mass - first.norm**2)
    change = abs(quadratic_change / 2 + delta * (now.quartic - first.quartic) / 4)
    rounding = 1e-15 * mass * (packet.generator.recurrence.radius + abs(offset))
    linear_scale = float(packet.discretization.scale(linear_energy))
    scale = mass * linear_scale / 2 + abs(delta) * now.quartic / 4
    return max(norm_drift, (change - rounding) / scale)


def _focus(packet: Packet, delta: float) -> float:
    """The attraction at the peak, over the kinetic energy of a wave as short as the mesh."""
    dim = packet.system.dim
    if delta >= 0 or dim == 1:  # such a packet cannot collapse
        return 0.0
    return -delta * packet.peak(packet.u, 2 / dim) / packet.discretization.diffusion.usual


def _turned(u: Block, angle: float) -> Block:
    """exp(i·angle)·u."""
    turn = cmath.exp(1j * angle)
    return np.array([[turn.real, -turn.imag], [turn.imag, turn.real]]) @ u


class _Course(NamedTuple):
    """A packet under way.

    Attributes
    ----------
    frequency
        The packet's mean frequency at the start. The steps are taken in a frame that turns so.
    first
        The integrals at the start.
    collapse
        The `_focus` that ends the run.
    """

    packet: Packet
    stepper: Stepper
    frequency: float
    first: _Integrals
    collapse: float


class _ElementMotion:
    """One attempt, as a `Motion`."""

    def __init__(
        self, request: Request, discretization: Discretization, start: Start, care: _Care
    ) -> None:
        self.problem = discretization.problem
        self.method = "adams" if request.delta else "chebyshev"
        self._request = request
        self._discretization = discretization
        self._start = start
        self._care = care
        self._task = Task(request.delta, request.tol, float(request.times[-1]))
        self._quadrature = density_quadrature(self.problem)
        self._dispersion = Dispersion(self._task)
        self._time = 0.0

    def frame_at(self, time: float, with_state: bool) -> Frame:
        delta, tol, _ = self._task
        course = self._course
        packet = course.packet
        for stop in self._dispersion.stops(packet, self._time, time):
            self._advance(stop)
        now = _integrals(packet, delta)
        drift = _drift(packet, delta, course.first, now)
        if not drift <= tol:
            raise _Drift(f"the norm or the energy drifts by {drift:.1e}, which misses tol={tol:g}")
        return self._frame(packet, _turned(packet.u, -course.frequency * time), now)

    def parameters(self, time: float) -> dict[str, Any]:
        mesh_error = math.hypot(self._start.misfit, self._dispersion.error(time))
        # No two functions of one norm differ by more than twice that norm.
        return {"mesh_error": min(mesh_error, 2.0)}

    def no_fields(self) -> Fields:
        return self._discretization.no_fields()

    @cached_property
    def _course(self) -> _Course:
        """The packet and its steps. They are set up within `run`, which gives errors a result."""
        delta, tol, duration = self._task
        care = self._care
        packet = Packet(
            self._discretization, self._start.parts, self._task, care.spectrum_margin, self._pulse
        )
        first = _integrals(packet, delta)
        frequency = (first.quadratic + delta * first.quartic) / first.norm**2
        collapse = max(margins.COLLAPSE_GROWTH * _focus(packet, delta), margins.COLLAPSE)
        stepper: Stepper = Linear(packet, frequency)
        if delta and duration:
            stepper = Adams(packet, frequency, delta, care.step_share * tol / duration)
        self._dispersion.watch(packet, 0.0)
        return _Course(packet, stepper, frequency, first, collapse)

    def _advance(self, time: float) -> None:
        """Step up to a time."""
        course = self._course
        while self._time < time:
            left = time - self._time
            passed = course.stepper.step(left)
            self._time = time if passed == left else self._time + passed
            if _focus(course.packet, self._task.delta) > course.collapse:
                raise ConvergenceError(
                    f"the packet collapses at t = {self._time:.6g}: its peak is as narrow "
                    "as the mesh; weaken the attraction, or refine to follow it further"
                )
            self._dispersion.watch(course.packet, self._time)

    def _frame(self, packet: Packet, u: Block, integrals: _Integrals) -> Frame:
        """The state u on the packet's system, with its observables."""
        discretization = self._discretization
        system = packet.system
        if self._request.keep_states and discretization.subdomain is not None:
            count = len(self._request.times)
            size = 16 * system.unknowns * count
            memory.require(size, f"keeping {count:,} states", "pass keep_states=False")
        state = discretization.common(system.fields(u))
        centre, variances = spread(self._quadrature, state)
        energy = integrals.quadratic / 2 + self._task.delta * integrals.quartic / 4
        on_window = system.unknowns < discretization.problem.unknowns
        return Frame(state, integrals.norm, energy, centre, variances, on_window)

    def _pulse(self) -> None:
        self._request.check_interrupt()
        logger.debug("t = %.4g of %.4g", self._time, self._task.duration)
