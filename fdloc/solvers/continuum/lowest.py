"""The lowest eigenstates of the differential equation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from fdloc.linalg.history import Step
from fdloc.localization.routing import ELEMENTS, Routing
from fdloc.localization.windows.driver import NotLocalized, localize
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import discretize
from fdloc.operators.waves.medium import SmoothMedium
from fdloc.problem.problem import Problem, resolved
from fdloc.runtime.arrays import Array
from fdloc.solvers.continuum.refinement import (
    STALLED,
    Approximation,
    ErrorBound,
    refine,
    require_estimable,
)
from fdloc.solvers.continuum.waves.routes import Wanted, by_cheapest_route, require_cheaper
from fdloc.solvers.eigen.below import Census
from fdloc.solvers.eigen.solution import Earlier, Solution, Task
from fdloc.solvers.eigen.windows import LowestStates
from fdloc.solvers.review import with_true_scale

if TYPE_CHECKING:  # which imports SciPy
    from fdloc.solvers.continuum.waves.forecast import Forecast

_MORE_SPARE = 30  # the most by which the spare states may outnumber the wanted ones

Eigensolver = Callable[[Discretization, Task], Solution]


class ContinuumStates(NamedTuple):
    """The last resolution, its task and solution, the relative errors, and why they miss `tol`."""

    discretization: Discretization
    task: Task
    solution: Solution
    errors: Array
    failure: str | None


@dataclass(frozen=True)
class _States:
    """The wanted and the spare states at one resolution.

    Attributes
    ----------
    spare
        How many spare states were asked for.
    error_bound
        The error that any of the states may have.
    rest
        A lower bound for the energies that all other states have in the continuum.
    """

    task: Task
    solution: Solution
    spare: int
    error_bound: float
    rest: float


class _Plan(NamedTuple):
    """The number of spare states to solve for, and `rest` if no further states need be sought."""

    spare: int
    rest: float | None


def continuum_states(
    problem: Problem,
    count: int,
    below: float | None,
    tol: float,
    solve: Eigensolver,
    routing: Routing = ELEMENTS,
    certify: bool = False,
) -> ContinuumStates:
    """The lowest `count` states, or all `below` an energy. Collective.

    `solve` serves the elements. With `certify`, a count on the last resolution is to follow.
    """
    require_estimable(problem)

    def on_windows(work: float) -> ContinuumStates:
        return _by_elements(problem, count, below, tol, partial(_on_windows, work))

    in_waves = partial(_in_waves, below, tol, certify)
    found = by_cheapest_route(problem, Wanted(count, below), tol, routing, on_windows, in_waves)
    return found or _by_elements(problem, count, below, tol, solve)


def _in_waves(
    below: float | None, tol: float, certify: bool, medium: SmoothMedium, plan: "Forecast"
) -> ContinuumStates | None:
    """The states in plane waves, or None if those do not serve."""
    from fdloc.solvers.continuum.waves.lowest import LowestWaves
    from fdloc.solvers.continuum.waves.refinement import refine_waves

    found = refine_waves(medium, plan, LowestWaves(plan.count, below), tol)
    if found is None:
        return None
    held = found.discretization
    task, values, residuals = found.record
    solution = Solution(values, residuals, held.fields, "waves", True).under(below)
    task = replace(task, tol=tol, scale=held.scale, below=below)
    # A count factorizes the matrices of the elements. All else asks only for a `Posed` problem.
    discretization = discretize(held.problem) if certify else cast(Discretization, held)
    return ContinuumStates(discretization, task, solution, found.errors, None)


def _on_windows(work: float, discretization: Discretization, task: Task) -> Solution:
    """The states on windows. Raises `NotLocalized` if those fail or exceed some work."""
    if task.below is not None:
        task = replace(task, count=Census(discretization, task.below).for_windows())
    whole = discretization.subdomain
    comm = discretization.comm
    found = None
    if whole is not None and task.count:
        found = localize(whole, LowestStates(whole, task, comm), comm)
    if found is None:
        raise NotLocalized("the states do not localize")
    if task.earlier is None:
        require_cheaper(discretization, found.fields, work)
    return found


def _by_elements(
    problem: Problem, count: int, below: float | None, tol: float, solve: Eigensolver
) -> ContinuumStates:
    """The states by hp-refinement."""
    if below is not None:
        coarse = discretize(resolved(problem, 4, 0))
        count = len(solve(coarse, Task(1, 1e-3, coarse.scale, below=below)).values) + 1
    # With `below`, ever more states are computed until the last lies above that energy.
    while True:
        refined = refine(problem, partial(_solved, solve, count, tol), count, tol)
        solution = refined.solution.solution.first(count)
        if below is None or refined.failure or solution.values[-1] >= below:
            break
        count += count // 4 + 2
    task = replace(refined.solution.task, count=count, below=below)
    return ContinuumStates(
        refined.discretization,
        task,
        solution.under(below),
        refined.errors,
        refined.failure,
    )


def _solved(
    solve: Eigensolver,
    count: int,
    tol: float,
    discretization: Discretization,
    discrete_tol: float,
    error_bound: ErrorBound,
    previous: _States | None,
) -> Approximation[_States]:
    """The lowest states at one resolution, with enough spare ones that none overtakes them unseen.

    No state is missed below the last spare one. So another can sink to the wanted ones only if its
    error bridges that gap. Once that is ruled out, later solves only follow the known states.
    """
    plan = _Plan(1, None)
    history: list[Step] = []
    earlier = None
    if previous is not None:
        plan = _plan(previous, count, tol, error_bound)
        history = previous.task.history
        earlier = Earlier(previous.solution, plan.rest)
    width = min(count + plan.spare, discretization.problem.unknowns)
    task = Task(width, discrete_tol, discretization.scale, history, earlier, resumable=True)
    solution, scale = with_true_scale(
        discretization, lambda scale: solve(discretization, replace(task, scale=scale))
    )
    solution = discretization.common(solution)
    values = solution.values
    bound = error_bound(values[:count][-1])
    searched = plan.rest is None
    rest = values[-1] - bound if plan.rest is None else plan.rest
    states = _States(Task(count, discrete_tol, scale, history), solution, plan.spare, bound, rest)
    return Approximation(
        states,
        values,
        scale(values),
        values,
        solution.fields,
        None if solution.converged else solution.obstacle or STALLED,
        rest,
        newcomers=searched,
        crowded=searched and plan.spare == count + _MORE_SPARE,
    )


def _plan(previous: _States, count: int, tol: float, error_bound: ErrorBound) -> _Plan:
    """What to solve for at the next resolution, whose `error_bound` is given."""
    values = previous.solution.values
    top = values[count - 1]
    if previous.rest >= top - tol * float(previous.task.scale(top)) / 2:
        # Only those spare states are kept that may still sink below the top.
        lowest = values[count:] - previous.error_bound
        spare = int(np.count_nonzero(lowest < top))
        return _Plan(spare, min(previous.rest, lowest[spare:].min(initial=math.inf)))
    if values[-1] - top < error_bound(top):
        return _Plan(min(2 * previous.spare + 2, count + _MORE_SPARE), None)
    return _Plan(previous.spare, None)
