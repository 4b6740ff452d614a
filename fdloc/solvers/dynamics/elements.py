"""An evolution on a problem's own elements, within `tol` of the discrete problem."""

import cmath
import copy
import logging
import math
from typing import Any, NamedTuple

import numpy as np

from fdloc import margins
from fdloc.fields.protocol import Fields
from fdloc.fields.spreads import spread
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import discretize
from fdloc.problem.problem import frozen
from fdloc.results.evolution import Evolution
from fdloc.results.measurements import density_quadrature
from fdloc.runtime import memory
from fdloc.runtime.arrays import Block
from fdloc.runtime.errors import ConvergenceError
from fdloc.solvers.dynamics.balance import Balance, Integrals, integrals
from fdloc.solvers.dynamics.dispersion import Dispersion
from fdloc.solvers.dynamics.forcing import Forcing
from fdloc.solvers.dynamics.initial import Parts, Start, start_of
from fdloc.solvers.dynamics.packet import Packet, Task
from fdloc.solvers.dynamics.release import require_kept
from fdloc.solvers.dynamics.run import Frame, Request, run
from fdloc.solvers.dynamics.steppers import Adams, Linear, Stepper

logger = logging.getLogger(__name__)


class _Care(NamedTuple):
    """By how much an attempt widens the estimated spectrum, and its steps' share of `tol`."""

    spectrum_margin: float
    step_share: float


_ATTEMPTS = (_Care(0.05, 1.0), _Care(0.3, 0.03), _Care(1.0, 1e-3))
_RESERVE = 0.1  # of the steps' share of `tol`: for the steps across a drive's unforeseen jumps


class _Drift(ConvergenceError):
    """The norm or the energy has left the tolerance."""


def on_elements(request: Request) -> Evolution:
    """Evolve at the resolution of the request's problem. Collective."""
    problem = request.problem
    drive = request.drive
    if drive is not None:
        request = request._replace(drive=drive.for_problem(problem))
        if not drive.traceable and problem.box is not None:  # the loss may need the global mesh
            problem = copy.copy(problem)
            problem.backend = "firedrake"
    discretization = discretize(problem)
    start = start_of(discretization, request.initial, "initial")

    def attempt(care: _Care) -> Evolution:
        try:
            return run(request, _ElementMotion(request, discretization, start, care))
        finally:
            if drive is not None:
                drive.set_clock(0.0)

    for care in _ATTEMPTS[:-1]:
        try:
            return attempt(care)
        except _Drift as drift:
            logger.info("%s; starting again with more care", drift)
    try:
        return attempt(_ATTEMPTS[-1])
    except _Drift as drift:
        raise ConvergenceError(str(drift), drift.result) from None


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


class _Leg(NamedTuple):
    """A packet on its way from one time up to the next break of a drive, if there is one.

    Attributes
    ----------
    balance
        It also has the frequency of the frame in which the steps are taken.
    collapse
        The `_focus` that ends the run.
    earlier_drift
        The sum of the drifts on the legs before.
    """

    start: float
    end: float
    packet: Packet
    stepper: Stepper
    forcing: Forcing | None
    balance: Balance
    collapse: float
    earlier_drift: float

    @property
    def u(self) -> Block:
        """The packet's function in the frame at rest."""
        return _turned(self.packet.u, -self.balance.frequency * (self.packet.time - self.start))


class _ElementMotion:
    """One attempt, as a `Motion`.

    After a jump or a kink of the potential, the steps start afresh with the matrix A of that time.
    """

    def __init__(
        self, request: Request, discretization: Discretization, start: Start, care: _Care
    ) -> None:
        self.problem = discretization.problem
        self.method = "chebyshev" if not request.delta and request.drive is None else "adams"
        if request.drive is not None:  # the result's potential is that of t = 0
            self.problem = frozen(self.problem)
        self._request = request
        self._discretization = discretization
        self._start = start
        self._care = care
        self._task = Task(request.delta, request.tol, float(request.times[-1]))
        self._quadrature = density_quadrature(self.problem)
        self._dispersion = Dispersion(self._task)
        self._leg: _Leg | None = None
        self._norms: list[float] = []  # at the start, and in each frame

    def frame_at(self, time: float, with_state: bool) -> Frame:
        if self._leg is None:  # which is set up within `run`, so that its errors get a result
            self._leg = self._first_leg()
        while self._leg.end < time:
            self._advance(self._leg, self._leg.end)
            self._leg = self._following(self._leg)
        self._advance(self._leg, time)
        now = integrals(self._leg.packet, self._task.delta)
        self._checked_drift(self._leg, now)
        self._norms.append(now.norm)
        return self._frame(self._leg, now)

    def parameters(self, time: float) -> dict[str, Any]:
        mesh_error = math.hypot(self._start.misfit, self._dispersion.error(time))
        if self._request.drive is not None and self._norms:
            # A loss absorbs the errors too, and `tol` refers to the initial norm.
            mesh_error *= self._norms[-1] / self._norms[0]
        # No two functions of one norm differ by more than twice that norm.
        return {"mesh_error": min(mesh_error, 2.0)}

    def no_fields(self) -> Fields:
        return self._discretization.no_fields()

    def _first_leg(self) -> _Leg:
        packet = self._packet(self._start.parts, 0.0)
        if self._start.is_released:
            require_kept(self.problem.domain, self._start.parts, self._fields(packet, packet.u))
        collapse = max(margins.COLLAPSE_GROWTH * _focus(packet, self._task.delta), margins.COLLAPSE)
        self._dispersion.watch(packet, 0.0)
        self._norms.append(packet.norm(packet.u))
        return self._leg_of(packet, collapse, 0.0)

    def _following(self, leg: _Leg) -> _Leg:
        """The leg after one that has reached its end."""
        delta, tol, _ = self._task
        before = integrals(leg.packet, delta)
        drift = self._checked_drift(leg, before)
        state = self._fields(leg.packet, leg.u)
        packet = self._packet([state.chosen([0]), state.chosen([1])], leg.end)
        lost = abs((packet.norm(packet.u) / before.norm) ** 2 - 1)
        if lost > max(tol**2, 1e-12):  # below which the masses differ by rounding
            raise ValueError(
                f"at t = {leg.end:.6g} the potential raises a hard wall where {lost:.1e} of the "
                "packet's mass lies; give that wall a finite height"
            )
        return self._leg_of(packet, leg.collapse, drift)

    def _packet(self, parts: Parts, time: float) -> Packet:
        """A function at the start of a leg, with the operators of that leg."""
        discretization = self._discretization
        drive = self._request.drive
        if drive is not None and drive.moves and self._task.duration:
            timeline = drive.timeline
            drive.set_clock(timeline.inside(time, time, timeline.next_break(time)))
            discretization = discretize(discretization.problem)
        margin = self._care.spectrum_margin
        packet = Packet(discretization, parts, self._task, margin, self._pulse, drive is not None)
        packet.time = time
        return packet

    def _leg_of(self, packet: Packet, collapse: float, earlier_drift: float) -> _Leg:
        """The leg that starts with a packet."""
        delta, tol, duration = self._task
        drive = self._request.drive
        balance = Balance(packet, delta)
        allowed = self._care.step_share * tol
        forcing = None
        stepper: Stepper = Linear(packet, balance.frequency)
        if drive is not None and duration:
            forcing = Forcing(packet, drive, packet.time)
            reserve = _RESERVE * allowed * (min(forcing.end, duration) - packet.time) / duration
            stepper = Adams(packet, balance.frequency, delta, allowed / duration, forcing, reserve)
            balance.record(0.0, stepper)
        elif delta and duration:
            stepper = Adams(packet, balance.frequency, delta, allowed / duration)
        end = math.inf if forcing is None else forcing.end
        return _Leg(packet.time, end, packet, stepper, forcing, balance, collapse, earlier_drift)

    def _advance(self, leg: _Leg, time: float) -> None:
        """Step up to a time within a leg."""
        packet = leg.packet
        for stop in self._dispersion.stops(packet, packet.time, time):
            while packet.time < stop:
                left = stop - packet.time
                passed = leg.stepper.step(left)
                packet.time = stop if passed == left else packet.time + passed
                if packet.is_driven and isinstance(leg.stepper, Adams):
                    leg.balance.record(passed, leg.stepper)
                if _focus(packet, self._task.delta) > leg.collapse:
                    raise ConvergenceError(
                        f"the packet collapses at t = {packet.time:.6g}: its peak is as narrow "
                        "as the mesh; weaken the attraction, or refine to follow it further"
                    )
                self._dispersion.watch(packet, packet.time)

    def _checked_drift(self, leg: _Leg, now: Integrals) -> float:
        """The drift of the run so far, which must be within the tolerance."""
        tol = self._task.tol
        drift = leg.earlier_drift + leg.balance.drift(now)
        if not drift <= tol:
            raise _Drift(f"the norm or the energy drifts by {drift:.1e}, which misses tol={tol:g}")
        return drift

    def _frame(self, leg: _Leg, now: Integrals) -> Frame:
        """The packet's state with its observables."""
        packet = leg.packet
        discretization = packet.discretization
        unknowns = packet.system.unknowns
        if self._request.keep_states and discretization.domain.box is not None:
            count = len(self._request.times)
            size = 16 * unknowns * count
            memory.require(size, f"keeping {count:,} states", "pass keep_states=False")
        state = self._fields(packet, leg.u)
        centre, variances = spread(self._quadrature, state)
        energy = now.quadratic / 2 + self._task.delta * now.quartic / 4
        if leg.forcing is not None:
            energy += leg.forcing.added_energy(packet.u, packet.time) / 2
        on_window = unknowns < discretization.problem.unknowns
        return Frame(state, now.norm, energy, centre, variances, on_window)

    def _fields(self, packet: Packet, u: Block) -> Fields:
        """A complex function on the packet's system, as results hold it."""
        return packet.discretization.common(packet.system.fields(u))

    def _pulse(self) -> None:
        self._request.check_interrupt()
        time = 0.0 if self._leg is None else self._leg.packet.time
        logger.debug("t = %.4g of %.4g", time, self._task.duration)
