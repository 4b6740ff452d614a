"""Wave packets in time."""

import cmath
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fdloc import margins
from fdloc.linalg.pencil import dots
from fdloc.model.fields import Fields, joined
from fdloc.model.problem import Problem, solvable
from fdloc.results.evolution import Evolution
from fdloc.results.spreads import spread
from fdloc.runtime import checks, interrupts, memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.dynamics.initial import Parts, complex_parts
from fdloc.solvers.dynamics.packet import Packet
from fdloc.solvers.dynamics.steppers import Adams, Linear, Stepper, cubic
from fdloc.systems.snapshot import Snapshot

logger = logging.getLogger(__name__)

# The margin on the spectrum, and the share of `tol` for the nonlinear steps, of each attempt.
_ATTEMPTS = ((0.05, 1.0), (0.3, 0.03), (1.0, 1e-3))


class _Drift(ConvergenceError):
    """The norm or the energy has left the tolerance."""


def evolve(
    problem: Problem,
    initial: Any,
    times: Any,
    *,
    delta: float = 0,
    tol: float = 1e-8,
    keep_states: bool = True,
) -> Evolution:
    """Solve iMu′ = Au + δN(u)u from t = 0, which discretizes iρuₜ = −∇·(a∇u) + Vu + δ|u|²u.

    Parameters
    ----------
    initial
        A result on the same box, a real or complex array shaped as `Problem.array`, a formula, or a
        pair of formulas for the real and imaginary part. It is not normalized. Eigenstates give
        their first state, and an evolution its last.
    times
        When to take the state and its observables, in ascending order.
    delta
        The interaction, of either sign.
    tol
        The error allowed in L² at each time, relative to the norm. With δ ≠ 0 it bounds the sum of
        the steps' errors, and the relative changes of the norm and the energy.
    keep_states
        If false, only the last state is kept beside the observables.

    Raises
    ------
    ConvergenceError
        If the packet collapses, or `tol` is out of reach. Its ``result`` holds the times that were
        done, and so does that of a KeyboardInterrupt or a MemoryError.

    Examples
    --------
    >>> import ufl
    >>> from fdloc import Box, Problem
    >>> problem = Problem(0, refinements=0, degree=6, domain=Box(40, lengths=40, origin=-20))
    >>> evolve(problem, lambda x: ufl.exp(-x[0] ** 2 / 4), [0, 1, 2]).variances.round(5).ravel()
    array([1., 2., 5.])
    """
    model, delta, tol = solvable(problem), checks.real("delta", delta), checks.tolerance(tol)
    times = checked_times(times)
    with one_thread(), interrupts.deferred(model.comm) as check:
        snapshot = Snapshot(model)
        parts = complex_parts(snapshot, initial, "initial")
        for margin, share in _ATTEMPTS:
            run = _Run(
                problem, snapshot, {"delta": delta, "tol": tol}, times, bool(keep_states), check
            )
            try:
                run.integrate(parts, margin, share)
            except (ConvergenceError, KeyboardInterrupt, MemoryError) as error:
                if isinstance(error, _Drift) and share > _ATTEMPTS[-1][1]:
                    logger.info("%s; starting again with more care", error)
                    continue
                stop = ConvergenceError(str(error)) if isinstance(error, _Drift) else error
                vars(stop)["result"] = run.result(converged=False)
                raise stop from None
            break
        return run.result(converged=True)


def checked_times(times: Any) -> Array:
    """A number or a list of them, as an array."""
    times = np.atleast_1d(checks.reals("times", times))
    if times.ndim > 1 or not len(times) or (np.diff(times, prepend=0) < 0).any():
        raise ValueError(f"times must be a list that ascends from 0 or later, got {times}")
    return times


class _Run:
    """One attempt, with what it has recorded."""

    def __init__(
        self,
        problem: Problem,
        snapshot: Snapshot,
        parameters: dict[str, float],
        times: Array,
        keep: bool,
        check: Callable[[], None],
    ) -> None:
        self._problem, self._snapshot, self._parameters = problem, snapshot, parameters
        self._delta, self._tol = parameters["delta"], parameters["tol"]
        self._times, self._keep, self._check = times, keep, check
        self._weight, self._time, self._route = snapshot.weight_function(), 0.0, "global"
        self._records: list[tuple[Fields | None, float, float, Array, Array]] = []

    def integrate(self, parts: Parts, margin: float, share: float) -> None:
        """Go through all times."""
        end, delta = float(self._times[-1]), self._delta
        packet = Packet(self._snapshot, parts, self._tol, end, margin, self._pulse)
        norm, quadratic, quartic = first = self._invariants(packet, packet.u)
        frequency, peak = (quadratic + delta * quartic) / norm**2, self._focus(packet)
        stepper: Stepper = Linear(packet, frequency)
        if delta and end:
            stepper = Adams(packet, frequency, delta, share * self._tol / end)
        for time in self._times.tolist():
            while (left := time - self._time) > 0:
                gone = stepper.step(left)
                self._time = time if gone == left else self._time + gone
                if self._focus(packet) > max(margins.COLLAPSE_GROWTH * peak, margins.COLLAPSE):
                    raise ConvergenceError(
                        f"the packet collapses at t = {self._time:.6g}: its peak is as narrow "
                        "as the mesh; weaken the attraction, or refine to follow it further"
                    )
            turn = cmath.exp(-1j * frequency * time)
            self._record(
                packet,
                np.array([[turn.real, -turn.imag], [turn.imag, turn.real]]) @ packet.u,
                first,
            )

    def result(self, converged: bool) -> Evolution:
        """The times that are done."""
        snapshot, count, dim = self._snapshot, len(self._records), self._problem.dim
        states, *columns = zip(*self._records, strict=True) if count else [()] * 5
        kept = [each for each in states if each is not None]
        norms, energies, centres, variances = (np.array(each, float) for each in columns)
        return Evolution(
            problem=self._problem,
            method="adams" if self._delta else "chebyshev",
            route=self._route,
            converged=converged,
            parameters=self._parameters,
            _fields=joined(kept) if kept else snapshot.no_fields(),
            times=self._times[:count],
            norms=norms,
            energies=energies,
            centres=centres.reshape(count, dim),
            variances=variances.reshape(count, dim),
        )

    def _pulse(self) -> None:
        self._check()
        logger.debug("t = %.4g of %.4g", self._time, self._times[-1])

    def _invariants(self, packet: Packet, u: Block) -> tuple[float, float, float]:
        """‖u‖, a(u, u) and ∫|u|⁴."""
        system = packet.system
        images = [*system.apply(u), cubic(system, u) if self._delta else 0 * u]
        quadratic, square, quartic = packet.comm.bcast([dots(system, u, y).sum() for y in images])
        return math.sqrt(square), quadratic, quartic

    def _focus(self, packet: Packet) -> float:
        """The attraction at the peak, over the kinetic energy of a wave as short as the mesh."""
        if self._delta >= 0 or (dim := self._problem.dim) == 1:  # which cannot collapse
            return 0.0
        return -self._delta * packet.peak(packet.u, 2 / dim) / self._snapshot.diffusion.usual

    def _record(self, packet: Packet, u: Block, first: tuple[float, float, float]) -> None:
        snapshot, system, delta = self._snapshot, packet.system, self._delta
        norm, quadratic, quartic = self._invariants(packet, u)
        change = abs((quadratic - first[1]) / 2 + delta * (quartic - first[2]) / 4)
        scale = norm**2 * float(snapshot.scale(quadratic / norm**2)) / 2 + abs(delta) * quartic / 4
        rounding = 1e-15 * norm**2 * packet.generator.recurrence.radius
        drift = max(abs(norm / first[0] - 1), (change - rounding) / scale if delta else 0)
        if not drift <= self._tol:
            raise _Drift(
                f"the norm or the energy drifts by {drift:.1e}, which misses tol={self._tol:g}"
            )
        if self._keep and snapshot.lattice is not None:
            size = 16 * system.unknowns * len(self._times)
            memory.require(size, f"keeping {len(self._times):,} states", "pass keep_states=False")
        fields = snapshot.common(system.fields(u))
        moments = spread(snapshot.model, fields, self._weight)
        self._route = "windows" if system.unknowns < snapshot.model.unknowns else "global"
        self._records.append((fields, norm, quadratic / 2 + delta * quartic / 4, *moments))
        if not self._keep and len(self._records) > 1:
            self._records[-2] = None, *self._records[-2][1:]
