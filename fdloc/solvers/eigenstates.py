"""Eigenstates of −∇·(a∇u) + Vu = λρu."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fdloc.localization.routing import BY_COST, ELEMENTS, Routing
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import discretize
from fdloc.problem.problem import Problem, require_unknowns, up_to_date
from fdloc.results.result import Eigenstates
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.continuum.lowest import continuum_states
from fdloc.solvers.eigen.auto import lowest_states
from fdloc.solvers.eigen.below import Census, all_below
from fdloc.solvers.eigen.certify import TooCostly, certified, lacks_a_state
from fdloc.solvers.eigen.gathering import without_states
from fdloc.solvers.eigen.solution import Solution, Task
from fdloc.solvers.review import flaw, too_high, with_true_scale


@dataclass(frozen=True)
class _Request:
    """The checked arguments of `eigenstates`. With a range of energies, the `count` is 1."""

    method: str
    tol: float
    certify: bool
    routing: Routing
    keep_states: bool
    count: int = 1
    below: float | None = None
    between: list[float] | None = None
    near: float | None = None

    @property
    def needs_proof(self) -> bool:
        """Whether a count must confirm the states. Those `near` an energy need it for a rank."""
        return self.certify or self.near is not None

    def solve(self, discretization: Discretization, task: Task) -> Solution:
        """Solve one discrete problem by the method "auto" or "slepc"."""
        assembled = self.method == "slepc"
        if self.between is not None:
            from fdloc.solvers.eigen.between import states_between

            low, high = self.between
            return states_between(discretization, task, low, high, assembled)
        if self.near is None:
            return self._lowest(discretization, task)
        from fdloc.solvers.eigen.near import nearest_states

        return nearest_states(
            discretization, task, self.near, self._lowest, assembled, self.certify
        )

    def _lowest(self, discretization: Discretization, task: Task) -> Solution:
        if self.method == "auto":
            return lowest_states(discretization, task)
        from fdloc.solvers.eigen.slepc import solve_with_slepc

        if task.below is None:
            return solve_with_slepc(discretization, task)
        return all_below(Census(discretization, task.below), task, solve_with_slepc)


@dataclass(frozen=True)
class _Outcome:
    """A solution on its way to a result.

    Attributes
    ----------
    errors
        The estimated relative errors against the differential equation, if they were asked for.
    certified
        Whether a count has shown that no state is missing.
    failure
        Why the solution must not be returned, if so.
    """

    discretization: Discretization
    task: Task
    solution: Solution
    errors: Array | None = None
    certified: bool = False
    failure: str | None = None


def eigenstates(
    problem: Problem,
    count: int | None = None,
    *,
    below: float | None = None,
    between: Any = None,
    near: float | None = None,
    keep_states: bool = True,
    method: str = "auto",
    tol: float = 1e-8,
    continuum: bool = False,
    certify: bool = False,
    _routing: Routing = BY_COST,
    **options: Any,
) -> Eigenstates:
    """The lowest `count` eigenvalues of a problem, by default five, and their states.

    Parameters
    ----------
    below
        Give all states under this energy, which may be none, and no `count`.
    between
        Give all states with low ≤ λ < high, for a pair (low, high). Where they are localized, the
        work is linear in the volume. ``indices`` is None unless the result is ``certified``.
    keep_states
        With False, the result holds the eigenvalues and the observables, but not the states. For
        `between`, and `below` with many states, memory then holds only a few states at a time.
    near
        Give the `count` states nearest to this energy. Global factorizations confirm their ranks
        in the result's ``indices``. A box too large for that still gives localized states.
    method
        "auto" takes the fastest route to `tol`. "slepc" is a global reference solve. "block" is
        the paper's Algorithm 1, whose fixed steps give upper bounds and do not aim at `tol`.
    tol
        The relative error allowed in each eigenvalue, against the exact discrete one. Where V has
        negative values it is relative to λ − min V, but at most to |λ| plus the kinetic energy.
    continuum
        Let `tol` refer to the differential equation. fdloc then chooses the degree and the
        refinements, which the result's ``problem`` has, and estimates its ``errors``.
    certify
        Prove that no state was missed, and recover any that was. Where the states lie apart, that
        takes only small factorizations near the wells. With 20 or more states on windows, it is
        done unasked wherever it is that cheap. In 1D it is always done.
    options
        For "block" only: `pre_steps`, `post_steps`, `hat_level`, `keep_ratio`, `start`,
        `pre_iteration`, `cutoff`, `energy_margin` and `callback`. The manual describes them.

    Raises
    ------
    ConvergenceError
        If `tol` is missed, the proof fails, or a state stems from a formula that the quadrature
        does not resolve. The error's ``result`` holds what was reached.

    Examples
    --------
    >>> from fdloc import Problem, potentials
    >>> problem = Problem(potentials.uniform(dim=2, level=7, seed=45))
    >>> eigenstates(problem, count=2).eigenvalues.round(2)
    array([25893.35, 26323.66])
    """
    problem = up_to_date(problem)
    tol = checks.tolerance(tol)
    checks.choice("method", method, ("auto", "block", "slepc"))
    wanted = selection(count, below, between, near, continuum)
    request = _Request(method, tol, bool(certify), _routing, bool(keep_states), **wanted)
    if method == "block":
        _require_block_applies(problem, request, continuum)
    elif options:
        raise TypeError(f"method={method!r} takes no argument {next(iter(options))!r}")
    if not continuum:
        require_unknowns(problem.unknowns, request.count)

    parameters: dict[str, Any] = {**wanted, "tol": tol, "certify": request.certify}
    with one_thread():
        if continuum:
            outcome = _in_the_continuum(problem, request)
            parameters["continuum"] = True
        elif method == "block":
            outcome, parameters = _by_algorithm_1(problem, request, options)
        else:
            outcome = _discrete(problem, request)
        outcome = _counted(outcome, request)
        outcome = _reviewed(outcome, request)
        if not keep_states:
            outcome = _without_states(outcome)
            parameters["keep_states"] = False
    return _result(outcome, method, parameters)


def selection(count: Any, below: Any, between: Any, near: Any, continuum: bool) -> dict[str, Any]:
    """The arguments that say which states are wanted, checked."""
    if between is not None:
        for name, other in {"count": count, "below": below, "near": near}.items():
            if other is not None:
                raise ValueError(f"between gives all states in a range: leave out {name}")
        if continuum:
            raise ValueError(
                "between refers to the discrete spectrum: choose a degree, not continuum"
            )
        return {"between": _checked_range(between)}
    if below is not None:
        if count is not None or near is not None:
            other = "count" if near is None else "near"
            raise ValueError(f"below gives all states under an energy: leave out {other}")
        return {"below": checks.real("below", below)}
    count = checks.integer("count", 5 if count is None else count, 1)
    if near is None:
        return {"count": count}
    if continuum:
        raise ValueError("near refers to the discrete spectrum: choose a degree, not continuum")
    return {"count": count, "near": checks.real("near", near)}


def _checked_range(between: Any) -> list[float]:
    if np.shape(np.array(between, object)) != (2,):
        raise TypeError(f"between must be a pair (low, high) of energies, got {between!r}")
    low = checks.real("the low end of between", between[0])
    high = checks.real("the high end of between", between[1])
    if low >= high:
        raise ValueError(f"between must be (low, high) with low < high, got ({low:g}, {high:g})")
    return [low, high]


def _require_block_applies(problem: Problem, request: _Request, continuum: bool) -> None:
    """Refuse what the fixed steps of Algorithm 1 cannot give."""
    if request.certify:
        raise ValueError("certify=True needs converged states: use method='auto' or 'slepc'")
    if continuum or problem.degree > 1:
        raise ValueError("method='block' needs degree=1 and no continuum: use method='auto'")
    if (request.below, request.between, request.near) != (None, None, None):
        raise ValueError("method='block' finds the lowest states: use method='auto'")


def _discrete(problem: Problem, request: _Request) -> _Outcome:
    """Solve at the problem's own resolution."""
    discretization = discretize(problem)
    top = request.below if request.between is None else request.between[1]
    if top is not None:
        reason = too_high(discretization, top, request.tol)
        if reason is not None:
            raise ValueError(reason)
    task = Task(
        request.count,
        request.tol,
        discretization.scale,
        below=request.below,
        certify=request.needs_proof,
        routing=request.routing,
        keep_states=request.keep_states,
    )
    solution, scale = with_true_scale(
        discretization, lambda scale: request.solve(discretization, replace(task, scale=scale))
    )
    return _Outcome(discretization, replace(task, scale=scale), solution)


def _in_the_continuum(problem: Problem, request: _Request) -> _Outcome:
    """Solve at ever finer resolutions, until the estimated errors meet the tolerance."""
    routing = request.routing if request.method == "auto" else ELEMENTS
    counting = request.certify or problem.dim == 1
    last = continuum_states(
        problem, request.count, request.below, request.tol, request.solve, routing, counting
    )
    return _Outcome(
        last.discretization, last.task, last.solution, last.errors, failure=last.failure
    )


def _by_algorithm_1(
    problem: Problem, request: _Request, options: dict[str, Any]
) -> tuple[_Outcome, dict[str, Any]]:
    """Run the paper's block iteration. With its outcome come the parameters that it took."""
    from fdloc.solvers.block.iteration import Settings, block_iteration

    settings = Settings.checked(options)
    discretization = discretize(problem)
    task = Task(request.count, request.tol, discretization.scale)
    solution = block_iteration(discretization, task, settings)
    parameters = {"count": request.count, **settings.described()}
    return _Outcome(discretization, task, solution), parameters


def _counted(outcome: _Outcome, request: _Request) -> _Outcome:
    """Check by a count that no state is missing, where that is asked for or advisable."""
    solution = outcome.solution
    if outcome.failure is not None or not solution.converged:
        return outcome
    if solution.counted or solution.rank is None:  # the solver has counted, or found it too dear
        return replace(outcome, certified=solution.counted)
    on_a_line = outcome.discretization.domain.dim == 1 and request.method != "block"
    if not (request.needs_proof or solution.cut or on_a_line):
        return outcome
    # The overlaps of cut wells are no proof, so a count checks them unasked wherever it is cheap.
    unasked = not request.needs_proof
    try:
        solution, failure = certified(outcome.discretization, outcome.task, solution, unasked)
    except TooCostly:
        return outcome
    # Rounding on a very fine line can defeat the proof, which is no fault if nobody relied on it.
    is_spare = failure is not None and unasked and not outcome.solution.cut
    if is_spare and not lacks_a_state(outcome.discretization, outcome.task, outcome.solution):
        return outcome
    return replace(outcome, solution=solution, certified=failure is None, failure=failure)


def _reviewed(outcome: _Outcome, request: _Request) -> _Outcome:
    """Mark an outcome as failed if its states are flawed or have missed the tolerance."""
    if outcome.failure is not None:
        return outcome
    solution = outcome.solution
    task = outcome.task
    failure = flaw(outcome.discretization, solution, task.scale, task.tol)
    if failure is None and request.method != "block" and not solution.converged:
        worst = (solution.residuals / task.scale(solution.values)).max(initial=0)
        cause = solution.obstacle or f"residuals stalled at {worst:.1e}"
        failure = f"the eigenvalues missed tol={task.tol:g}: {cause}"
    return replace(outcome, failure=failure)


def _without_states(outcome: _Outcome) -> _Outcome:
    """An outcome with the observables of its states in their place."""
    solution = outcome.discretization.common(outcome.solution)
    return replace(outcome, solution=without_states(outcome.discretization, solution))


def _result(outcome: _Outcome, method: str, parameters: dict[str, Any]) -> Eigenstates:
    """The result for the user, equal on all ranks. A failed one is raised in an error."""
    discretization = outcome.discretization
    solution, is_certified, failure, history = discretization.common(
        (outcome.solution, outcome.certified, outcome.failure, outcome.task.history)
    )
    count = len(solution.values)
    errors = outcome.errors
    if errors is not None:  # a state that a count has recovered has no estimate
        errors = np.append(errors, [math.inf] * count)[:count]
    result = Eigenstates(
        problem=discretization.problem,
        method=method,
        route=solution.route,
        converged=bool(solution.converged) and failure is None,
        parameters=parameters,
        _fields=solution.fields.signed(),
        eigenvalues=solution.values,
        residuals=solution.residuals / outcome.task.scale(solution.values),
        history=tuple(replace(step, eigenvalues=step.eigenvalues[:count]) for step in history),
        certified=is_certified,
        errors=errors,
        _rank=solution.rank,
        _saved=solution.observables,
    )
    if failure is not None:
        raise ConvergenceError(failure, result)
    return result
