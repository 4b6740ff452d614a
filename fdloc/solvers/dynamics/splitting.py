"""Evolutions by split steps, to a `tol` against the differential equation."""

import cmath
import logging
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fdloc.fields.conversion import no_fields_on_box
from fdloc.fields.protocol import Fields, joined
from fdloc.fields.spreads import moments
from fdloc.operators.waves.basis import PERIODIC, Basis, resampled_along
from fdloc.operators.waves.conversion import deferred_fields, holding_resolution
from fdloc.problem.problem import resolved
from fdloc.results.evolution import Evolution
from fdloc.results.measurements import density_quadrature
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import from_first_rank
from fdloc.solvers.dynamics.run import Frame, Request, run
from fdloc.solvers.dynamics.wave_equation import NotSmooth, WaveEquation
from fdloc.solvers.dynamics.wave_start import WaveStart, wave_start
from fdloc.solvers.dynamics.wave_stepper import Missed, WaveStepper

logger = logging.getLogger(__name__)

_CONVERSION = 0.05  # of `tol`: the error of the elements that hold the result
_FINEST_CARE = 1e-15  # times `tol`, below which another attempt would gain nothing over rounding
_PROFILE_POINTS = 2**14  # that stand for a profile which does not vanish at its ends


def by_split_steps(request: Request) -> Evolution:
    """Evolve on waves, and again with more care for as long as `tol` is missed. Collective.

    Raises `NotSmooth` where the elements will do better.
    """
    equation = WaveEquation(request.problem, request.drive)
    domain = request.problem.domain
    start = wave_start(domain, equation.whole, request.initial, "initial", request.tol)
    care = 1.0
    work = 0
    reached = -1.0
    while True:
        motion = _SplitMotion(request, equation, start, care, work)
        try:
            return motion.with_states(run(request, motion))
        except Missed as missed:
            time = motion.stepper.pair.time
            # An error that more care does not put off comes from rounding or from the start.
            is_stuck = care < 1e-3 and time <= 1.02 * reached
            if is_stuck or care * request.tol < _FINEST_CARE:
                reason = (
                    f"{missed}, and finer steps and grids do not help; raise tol or stop earlier"
                )
                raise ConvergenceError(reason, motion.with_states(missed.result)) from None
            logger.info("%s; starting again with more care", missed)
            care /= min(2 * missed.excess, 1e3)
            work = motion.work
            reached = time
            if request.delta:  # which may have amplified the start's misfit
                with suppress(NotSmooth):
                    finer = care * request.tol
                    start = wave_start(domain, equation.whole, request.initial, "initial", finer)
        except (ConvergenceError, KeyboardInterrupt) as error:
            if "result" in vars(error):
                vars(error)["result"] = motion.with_states(vars(error)["result"])
            raise


class _State(NamedTuple):
    """A state that is `factor` times the waves with some values."""

    basis: Basis
    values: Array
    factor: complex


class _SplitMotion:
    """One attempt, as a `Motion`.

    The elements that hold all states are known only at the end. So its frames have no states, and
    `with_states` adds them to the result.
    """

    method = "splitting"

    def __init__(
        self,
        request: Request,
        equation: WaveEquation,
        start: WaveStart,
        care: float,
        earlier_work: int,
    ) -> None:
        self.problem = request.problem
        self.stepper = WaveStepper(request, equation, start, care)
        self._request = request
        self._earlier_work = earlier_work
        self._quadrature = density_quadrature(self.problem)
        self._states: list[_State] = []
        self._first_norm = self.stepper.amplitude * math.sqrt(start.basis.volume)

    @property
    def work(self) -> int:
        """The sum of the points over the transforms of all attempts' steps."""
        return self._earlier_work + self.stepper.work

    def frame_at(self, time: float, with_state: bool) -> Frame:
        request = self._request
        stepper = self.stepper
        stepper.advance(time, (1 - _CONVERSION) * request.tol)
        pair = stepper.pair
        setting = stepper.setting
        grid = pair.layout.fine
        if request.keep_states:
            size = pair.u.nbytes * len(request.times)
            memory.require(size, f"keeping {len(request.times):,} states", "pass keep_states=False")
        else:
            self._states.clear()
        factor = stepper.amplitude * cmath.exp(-1j * setting.reference * time)
        self._states.append(_State(grid.basis, pair.u, factor))

        mass = pair.profiles[0].sum()
        potential = grid.basis.volume * np.vdot(grid.rates.at(time).potential, pair.density)
        energy = stepper.kinetic_energy() + potential + stepper.interaction_energy()
        energy += setting.reference * mass
        scale = setting.equation.weight * stepper.amplitude**2
        centre, variances = self._spread()
        error = stepper.error + _CONVERSION * request.tol
        on_window = not pair.layout.window.is_whole
        frame = Frame(
            None, math.sqrt(scale * mass), scale * energy / 2, centre, variances, on_window, error
        )
        return self.problem.domain.comm.bcast(frame)

    def parameters(self, time: float) -> dict[str, Any]:
        return {"continuum": True, "transformed_points": self.work}

    def no_fields(self) -> Fields:
        return no_fields_on_box(self.problem.domain)

    def with_states(self, result: Evolution) -> Evolution:
        """A result of this motion, on the cheapest elements that hold its states. Collective."""
        comm = self.problem.domain.comm
        states = from_first_rank(comm, self._states[: len(result)])
        if not states:
            return result
        degree, refinements = comm.bcast(self._holding_resolution(states))
        problem = resolved(self.problem, degree, refinements)
        domain = problem.domain
        fields: list[Fields] = []
        for basis, values, factor in states:
            u = factor * values.astype(complex)
            parts = np.array([u.real, u.imag])
            fields.append(deferred_fields(basis, parts, domain.grid, domain.wraps, degree))
        return replace(result, problem=problem, _fields=joined(fields))

    def _holding_resolution(self, states: list[_State]) -> tuple[int, int]:
        """The degree and the refinements that the most demanding of some states needs."""
        box = self.problem.domain.tiling
        error = _CONVERSION * self._request.tol * self._first_norm / self.stepper.amplitude
        needs = [holding_resolution(basis, values, box, error) for basis, values, _ in states]
        return max(needs, key=lambda need: need[0] << need[1])

    def _spread(self) -> tuple[Array, Array]:
        """The packet's centre and variances."""
        pair = self.stepper.pair
        basis = pair.layout.fine.basis
        projections = []
        for axis, masses in enumerate(pair.profiles):
            x = basis.points[axis]
            if not all(pair.layout.window.cuts[axis]) and len(x) < _PROFILE_POINTS:
                # x times the density is not periodic, so that its integral needs finer points.
                wraps = basis.ends[axis] == PERIODIC
                ends = PERIODIC if wraps else ("neumann", "neumann")
                masses = resampled_along(masses, 0, ends, _PROFILE_POINTS)
                shares = (np.arange(_PROFILE_POINTS) + (0.0 if wraps else 0.5)) / _PROFILE_POINTS
                x = basis.box.origin[axis] + basis.box.lengths[axis] * shares
            projections.append((x[:, None], masses))
        return moments(self._quadrature, self.no_fields(), [projections])
