"""All states in a range of energies: by a sweep of windows, or else by slices of the spectrum."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fdloc.coefficients.scale import Scale
from fdloc.geometry.windows import volume
from fdloc.linalg.counts import Counts
from fdloc.localization.certificates.counting import is_modest
from fdloc.localization.certificates.rounding import local_rounding
from fdloc.localization.sweep import plan
from fdloc.localization.sweep.driver import sweep
from fdloc.localization.sweep.merging import State, fields_of_states
from fdloc.localization.windows.driver import NotLocalized
from fdloc.operators.discretization import Discretization
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import on_first_rank
from fdloc.solvers.eigen.certify import reserve_global_count, whole_counts
from fdloc.solvers.eigen.gathering import gathered, no_states
from fdloc.solvers.eigen.inertia import farthest
from fdloc.solvers.eigen.ranks import height
from fdloc.solvers.eigen.solution import Solution, Task
from fdloc.solvers.review import with_true_scale

logger = logging.getLogger(__name__)

_SHARPEST = 1e-8
"""A sweep's residuals are at most this share of the height, however loose `tol` is. Telling a state
from its twin on another window needs that."""
_MERGING_ROOM = 4  # the factor by which making the states orthogonal may raise their residuals
_KEPT_OVERLAP = 1e-9  # what may be left of the overlaps of states that a result holds
_DROPPED_OVERLAP = 1e-4  # and of states that are only measured
_TIE = 1e-13  # of the height, and
_TIE_ULPS = 32  # units in the last place: what two computations of one eigenvalue may differ by


def states_between(
    discretization: Discretization, task: Task, low: float, high: float, assembled: bool = False
) -> Solution:
    """All states with low ≤ λ < high. The solution has a rank only if counts have confirmed it.

    With `assembled`, they come from Firedrake's global matrices, for an independent check.
    """
    if high <= task.floor:
        return replace(no_states(discretization), counted=True)
    start = task.floor - task.scale.least if low <= task.floor else _just_below(task, low)
    stop = _just_below(task, high)
    found = None if assembled else on_windows(discretization, task, start, stop)
    found = found or _by_slices(discretization, task, start, stop, assembled)
    return replace(found, values=np.maximum(found.values, low))


def _just_below(task: Task, end: float) -> float:
    """An end of a range, lowered past the rounding in a value that equals it.

    A state on the low end thus belongs to the range and one on the high end does not, so that
    adjacent ranges neither lose nor share it.
    """
    rounding = _TIE * height(task, end) + _TIE_ULPS * math.ulp(end)
    return end - min(rounding, float(task.allowed_error(end)))


def on_windows(
    discretization: Discretization, task: Task, low: float, high: float
) -> Solution | None:
    """The states in a range by a sweep, counted if that is asked for or cheap. None if it fails."""
    whole = discretization.subdomain
    if whole is None or not whole.is_box or task.routing.windows is False:
        return None
    counting = task.certify or is_modest(whole.as_box, task.routing)
    if task.certify and whole.dim > 1:
        reserve_global_count(discretization)
    try:
        found = _swept(discretization, whole, task, low, high)
        return _counted(discretization, task, found, low, high) if counting else found
    except NotLocalized as error:
        logger.info("turning to slices of the global spectrum: %s", error)
        return None


def _swept(
    discretization: Discretization, whole: Subdomain, task: Task, low: float, high: float
) -> Solution:
    comm = discretization.comm
    slices = on_first_rank(comm, lambda: plan.slices(whole, low, high, task.routing))
    if task.keep_states:
        _reserve_states(whole, slices, low, high)
    _require_resolvable(whole, task, high)
    target = partial(_target, whole, task)
    negligible = _KEPT_OVERLAP if task.keep_states else _DROPPED_OVERLAP
    batches: Iterable[list[State]] = sweep(whole, slices, target, negligible, comm)
    if task.keep_states:  # one list lets the states share the windows that they draw on
        batches = [[state for batch in batches for state in batch]]
    inside = ([state for state in batch if low <= state.value < high] for batch in batches)
    parts = (_as_solution(discretization, whole, task, states) for states in inside if states)
    found = replace(gathered(discretization, task, parts), route="windows", rank=None)
    task.record("sweep", found.values[:0], len(found.values))
    return found


def _target(whole: Subdomain, task: Task, values: Array) -> Array:
    """The residuals that the windows must reach for some eigenvalues.

    An eigenvalue lies within the residual of each value, so no gap has to be known.
    """
    heights = np.maximum(values - task.floor, task.scale.least)
    rounding = local_rounding(whole.as_box, float(np.abs(values).max(initial=0)))
    sharp = np.maximum(_SHARPEST * heights / _MERGING_ROOM, rounding)
    return np.minimum(task.tol * task.scale(values) / _MERGING_ROOM, sharp)


def _require_resolvable(whole: Subdomain, task: Task, energy: float) -> None:
    if local_rounding(whole.as_box, energy) > _target(whole, task, np.array([energy]))[0]:
        raise NotLocalized("rounding in the residuals comes near the tolerance")


def _reserve_states(whole: Subdomain, slices: list[plan.Slice], low: float, high: float) -> None:
    """Refuse to keep states that cannot fit in memory even on windows as narrow as the padding."""
    count = 0.0
    size = 0.0
    for part in slices:
        own = part.density * volume(whole.window)
        cells = np.prod([min(2 * part.padding, len(axis)) for axis in whole.window])
        count += own
        size += 8 * own * float(cells) * whole.unknowns_per_cell
    what = f"keeping about {round(count):,} states from {low:g} to {high:g}"
    memory.require(size, what, "pass keep_states=False, or narrow the range")


def _as_solution(
    discretization: Discretization, whole: Subdomain, task: Task, states: list[State]
) -> Solution:
    """Some states of a sweep, if their residuals show that they meet the tolerance."""
    values = np.array([state.value for state in states])
    residuals = np.array([state.residual for state in states])
    fields = fields_of_states(whole, states)

    def judged(scale: Scale) -> Solution:
        converged = discretization.comm.bcast(bool((residuals <= task.tol * scale(values)).all()))
        return Solution(values, residuals, fields, "windows", converged)

    found, _ = with_true_scale(discretization, judged)
    if not found.converged:
        raise NotLocalized("the residuals on the windows do not show the tolerance")
    return found


def _counted(
    discretization: Discretization, task: Task, found: Solution, low: float, high: float
) -> Solution:
    """A sweep's solution with its rank, if the domain has just as many states in the range."""
    counts = whole_counts(discretization)
    values = found.values
    below = 0 if low <= task.floor else counts.at_least(low)
    up_to_end = counts.at_most(high)
    if up_to_end - below != len(values):
        # A state within the tolerance of an end may fall on either side, so count further in.
        low = _just_inside(task, values, low, 1)
        high = _just_inside(task, values, high, -1)
        first, stop = values.searchsorted([low, high]).tolist()
        further = 0 if low <= task.floor else counts.at_least(low)
        is_complete = low >= high or counts.at_most(high) - further == stop - first
        if not discretization.common(is_complete and len(values) <= up_to_end - below):
            raise NotLocalized("the inertia counts do not match the states found")
        below = min(max(further - first, below), up_to_end - len(values))
    task.record("inertia", values[:0], len(values))
    return replace(found, rank=discretization.common(below), counted=True)


def _just_inside(task: Task, values: Array, end: float, direction: int) -> float:
    """An energy within the tolerance of an end of the range, and clear of the known values."""
    slack = min(float(task.allowed_error(end)), _SHARPEST * height(task, end))
    candidates = end + direction * slack * np.linspace(0.5, 1, 16)
    return farthest(candidates, values[np.abs(values - end) < 2 * slack])


def _by_slices(
    discretization: Discretization, task: Task, low: float, high: float, assembled: bool
) -> Solution:
    """The states in a range, from global factorizations whose inertia confirms them."""
    from fdloc.solvers.eigen.slicing import End, slices, solve_slice, within_the_spectrum

    reserve_global_count(discretization)
    system = discretization.assembled_system() if assembled else discretization.system
    counts = Counts(system)
    high = within_the_spectrum(system, counts, high, task.floor)
    low = min(max(low, task.floor - task.scale.least), high)
    first = End(low, 0 if low <= task.floor else counts.at_least(low))
    last = End(high, counts.at_most(high))
    if task.keep_states:
        what = f"keeping the {last.count - first.count:,} states from {low:g} to {high:g}"
        size = 16 * (last.count - first.count) * system.unknowns
        memory.require(size, what, "pass keep_states=False, or narrow the range")

    def solved() -> Iterator[Solution]:
        expected = first.count
        for start, stop in slices(system, counts, task, first, last):
            part, _ = with_true_scale(
                discretization,
                lambda scale: solve_slice(system, counts, replace(task, scale=scale), start, stop),  # noqa: B023
            )
            part = discretization.common(part)
            if part.converged and part.rank != expected and expected > first.count:
                part = replace(part, converged=False, obstacle="the slices' ranks do not join")
            expected = (part.rank or 0) + len(part.values)
            logger.debug("%d of %d states", stop.count - first.count, last.count - first.count)
            yield part

    found = gathered(discretization, task, solved(), first.count)
    task.record("inertia", found.values[:0], len(found.values))
    found = found.part(*found.values.searchsorted([low, high]).tolist())
    return replace(found, route="slepc", counted=found.converged)
