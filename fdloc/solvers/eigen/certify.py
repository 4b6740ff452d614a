"""Prove that no state was missed, or else recover it.

Each Ritz value lies above the eigenvalue of its rank. So a solution is complete if a count shows no
more eigenvalues than it has values. The count is a recurrence on a line. Elsewhere it is local
where the wells lie apart, and otherwise factorizes the whole matrix.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdloc.geometry.windows import Window
from fdloc.linalg.counts import Counter, Counts
from fdloc.linalg.factor import reserve_factor
from fdloc.linalg.pencil import random_block
from fdloc.localization.certificates.counting import is_modest, local_count
from fdloc.localization.certificates.line import LineCounts, is_line
from fdloc.localization.certificates.rounding import local_rounding
from fdloc.localization.routing import Routing
from fdloc.localization.windows.driver import localize
from fdloc.operators.discretization import Discretization
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime.arrays import Array
from fdloc.solvers.eigen.extended import solve_extended
from fdloc.solvers.eigen.inertia import Tally, tally
from fdloc.solvers.eigen.solution import Solution, Task
from fdloc.solvers.eigen.windows import LowestStates

logger = logging.getLogger(__name__)

_RECOVERIES = 4
_RECOVERIES_ON_WINDOWS = 2
_SHORT_LINE = 2**25
"""The unknowns up to which a recurrence is quicker than a local count and its imports."""
_SHORT_FORMULA = 2**17  # and where a formula must be evaluated on every cell for the recurrence


class TooCostly(Exception):
    """A count that nobody asked for would take a large factorization."""


class Shortfall(NamedTuple):
    """The outcome of a count, and windows that hold the missing states if the count was local."""

    tally: Tally
    surplus: list[Window]


def reserve_global_count(discretization: Discretization) -> None:
    """Raise `MemoryError` if a factorization of the whole matrix cannot fit in memory."""
    problem = discretization.problem
    domain = discretization.domain
    reserve_factor(problem.unknowns, problem.dim, domain.element.couplings, domain.comm.size)


def whole_counts(discretization: Discretization) -> Counter:
    """Counts on the whole domain. Raises `MemoryError` where they need a matrix that cannot fit."""

    def factorized() -> Counts:
        reserve_global_count(discretization)
        return Counts(discretization.system)

    whole = discretization.subdomain
    if whole is None or not is_line(whole):
        return factorized()
    return LineCounts(whole.as_box, discretization.comm, factorized)


def prefers_recurrence(discretization: Discretization, routing: Routing) -> bool:
    """Whether the domain is a line on which `whole_counts` costs less than a local count."""
    whole = discretization.subdomain
    if whole is None or not is_line(whole):
        return False
    if routing.local_counts or routing.modest_unknowns is not None:
        return False
    medium = whole.as_box.medium
    has_formula = any(c.has_formula for c in (medium.potential, medium.diffusion, medium.weight))
    return whole.unknowns <= (_SHORT_FORMULA if has_formula else _SHORT_LINE)


def lacks_a_state(discretization: Discretization, task: Task, solution: Solution) -> bool:
    """Whether a count shows a missed state beyond all rounding."""
    values = discretization.common(solution.values)
    counted = tally(whole_counts(discretization).at_least, task, values)
    return bool(discretization.comm.bcast(counted.missing > 0))


def certified(
    discretization: Discretization, task: Task, solution: Solution, modest: bool = False
) -> tuple[Solution, str | None]:
    """The solution with any missed states recovered, and why it is not proved, or else None.

    With `modest`, the first count raises `TooCostly` where it would take a large factorization.
    Once a state is known to be missing, no cost is spared.
    """
    widened = task
    hints: list[Window] = []
    for attempt in range(_RECOVERIES + 1):
        solution = discretization.common(solution)
        optional = modest and attempt == 0
        try:
            counted, surplus = shortfall(discretization, widened, solution, optional)
        except MemoryError as error:
            if optional:
                raise TooCostly from error
            reason = f"the states lie too close for a local count, and {error}"
            return _wanted(task, solution), reason
        if counted.missing == 0:
            return _wanted(task, solution), None
        if attempt == _RECOVERIES:
            break
        logger.info("the count shows %d missing states; recovering them", counted.missing)
        hints += surplus
        widened = _widened(widened, solution, counted, discretization.problem.unknowns)
        found = None
        if surplus and attempt < _RECOVERIES_ON_WINDOWS:
            found = _solve_on_windows(discretization, widened, hints)
        solution = found or _solve_globally(discretization, widened, solution, seed=1000 + attempt)
        if not solution.converged:
            break
    reason = "the inertia count does not match the states found"
    if solution.obstacle is not None:
        reason += f": {solution.obstacle}"
    return _wanted(task, solution), reason


def shortfall(
    discretization: Discretization, task: Task, solution: Solution, modest: bool = False
) -> Shortfall:
    """Count what a solution lacks: along a line, near the wells, or else globally.

    A `modest` count raises `TooCostly` where it would take a large factorization.
    """
    comm = discretization.comm
    values = solution.values
    if prefers_recurrence(discretization, task.routing):
        counted = comm.bcast(tally(whole_counts(discretization).at_most, task, values))
        # Only a local count can tell where the missing states lie.
        if counted.missing == 0 or solution.route != "windows":
            task.record("inertia", values, len(values) + counted.missing)
            return Shortfall(counted, [])
    subdomain = discretization.subdomain
    if subdomain is not None and not subdomain.is_box:
        subdomain = None  # a local count needs the problem's own box
    peaks = np.zeros(0, int) if subdomain is None else comm.bcast(_peaks(subdomain, solution))
    surplus: list[Window] = []
    whole: Counter | None = None  # once a local count has failed, no other is tried

    def at_most(shift: float) -> int:
        nonlocal surplus, whole
        if whole is None and subdomain is not None:
            box = subdomain.as_box
            raised = shift + local_rounding(box, shift)
            found = local_count(box, raised, comm, peaks[values < shift], modest, task.routing)
            if found is not None:
                surplus = found.surplus
                return found.most
        if whole is None:
            if modest and not _is_modest(discretization, subdomain, task.routing):
                raise TooCostly
            whole = whole_counts(discretization)
        return whole.at_most(shift)

    counted = comm.bcast(tally(at_most, task, values))
    stage = "local count" if whole is None else "inertia"
    task.record(stage, values, len(values) + counted.missing)
    return Shortfall(counted, surplus)


def _is_modest(discretization: Discretization, box: Subdomain | None, routing: Routing) -> bool:
    """Whether to count on the whole domain unasked. On a mesh, that is done only in 1D."""
    if box is not None:
        return is_modest(box.as_box, routing)
    return discretization.domain.dim == 1 and routing.modest_unknowns is None


def _peaks(subdomain: Subdomain, solution: Solution) -> Array:
    """The coordinates of the ε-cell in which each state peaks, as rows."""
    fields = solution.fields.on_grid()
    nodes = np.array([fields.peak(k)[0] for k in range(len(solution.values))], int)
    cells = np.array([len(own) for own in subdomain.window])
    return nodes.reshape(-1, subdomain.dim) * cells // fields.raster.cells % cells


def _widened(task: Task, solution: Solution, counted: Tally, unknowns: int) -> Task:
    """The task of finding all the states that a count has shown.

    They take in a cluster across the end, which a count cannot split where rounding exceeds the
    tolerance. The next count then lies in the gap above the cluster.
    """
    if task.below is None:
        count = min(max(counted.up_to_end, task.count), 2 * task.count + 20)
    else:
        count = max(counted.up_to_end, len(solution.values))
    return replace(task, count=min(count, unknowns), below=None, earlier=None)


def _wanted(task: Task, solution: Solution) -> Solution:
    """The part of a solution that a task asks for."""
    if task.below is not None:
        return solution.under(task.below)
    return solution.first(task.count) if len(solution.values) > task.count else solution


def _solve_on_windows(
    discretization: Discretization, task: Task, hints: list[Window]
) -> Solution | None:
    """Solve with further windows where a local count has found states. None if windows fail."""
    subdomain = discretization.subdomain
    assert subdomain is not None  # or else the count would not have been local
    occupants = LowestStates(subdomain, task, discretization.comm, hints)
    return localize(subdomain, occupants, discretization.comm)


def _solve_globally(
    discretization: Discretization, task: Task, solution: Solution, seed: int
) -> Solution:
    """Solve on the whole domain, from the states that are known and some noise."""
    system = discretization.system
    known = len(solution.values)
    task = replace(task, count=min(task.count, system.unknowns))
    start = random_block(system, min(task.count + 2, system.unknowns) - known, seed)
    if known:
        start = np.vstack([system.vectors(solution.fields), start])
    return solve_extended(system, task, start.view)
