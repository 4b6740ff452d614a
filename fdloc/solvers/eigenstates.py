"""The lowest eigenstates of −Δu + Vu = λu."""

from dataclasses import replace
from functools import partial
from typing import Any

from fdloc.linalg.factor import reserve_factor
from fdloc.model.problem import Problem, model_of, require_unknowns
from fdloc.results.result import Eigenstates
from fdloc.runtime import checks
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.continuum.climbers import LowestClimber
from fdloc.solvers.continuum.ladder import climb
from fdloc.solvers.eigen.auto import lowest_states
from fdloc.solvers.eigen.certify import certified
from fdloc.solvers.eigen.solution import Solution, Task
from fdloc.solvers.review import flaw, with_true_scale
from fdloc.systems.snapshot import Snapshot


def eigenstates(
    problem: Problem,
    count: int = 5,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    continuum: bool = False,
    certify: bool = False,
    **options: Any,
) -> Eigenstates:
    """The lowest `count` eigenvalues of a problem and their states.

    Parameters
    ----------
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
        Prove with a global factorization that no state was missed, and recover any that was.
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
    model = model_of(problem)
    count, tol = checks.integer("count", count, 1), checks.tolerance(tol)
    checks.choice("method", method, ("auto", "block", "slepc"))
    if options and method != "block":
        raise TypeError(f"method={method!r} takes no argument {next(iter(options))!r}")
    if certify and method == "block":
        raise ValueError("certify=True needs converged states: use method='auto' or 'slepc'")
    if method == "block" and (continuum or problem.degree > 1):
        raise ValueError("method='block' needs degree=1 and no continuum: use method='auto'")
    if not continuum:
        require_unknowns(model.unknowns, count)
        if certify:
            reserve_factor(model.unknowns, model.dim, model.domain.element.couplings, model.comm)
    parameters: dict[str, Any] = {"count": count, "tol": tol, "certify": bool(certify)}
    errors, missed, proved, solve = None, None, False, partial(_solve, method)
    with one_thread():
        if continuum:
            climber = LowestClimber(count, tol, solve)
            problem, snapshot, errors, missed = climb(problem, climber, tol)
            task, solution = climber.outcome()
            parameters["continuum"] = True
        elif method == "block":
            from fdloc.solvers.block.iteration import Settings, block_iteration

            settings, snapshot = Settings.checked(options), Snapshot(model)
            solution = block_iteration(snapshot, task := Task(count, tol, snapshot.scale), settings)
            parameters = {"count": count, **settings.described()}
        else:
            task = Task(count, tol, (snapshot := Snapshot(model)).scale)
            solution, scale = with_true_scale(
                snapshot, lambda scale: solve(snapshot, replace(task, scale=scale))
            )
            task = replace(task, scale=scale)
        if certify and solution.converged and missed is None:
            solution, proved = certified(snapshot.system, task, solution)
        failure = missed or _failure(snapshot, task, solution, method)
    found = solution, proved, failure, task.history
    solution, proved, failure, history = snapshot.common(found)
    result = Eigenstates(
        problem=problem,
        method=method,
        route=solution.route,
        converged=bool(solution.converged) and failure is None,
        parameters=parameters,
        _fields=solution.fields.signed(),
        eigenvalues=solution.values,
        residuals=solution.residuals / task.scale(solution.values),
        history=tuple(history),
        certified=proved,
        errors=errors,
    )
    if failure is not None:
        raise ConvergenceError(failure, result)
    if certify and not proved:
        raise ConvergenceError("the inertia count does not match the states found", result)
    return result


def _solve(method: str, snapshot: Snapshot, task: Task) -> Solution:
    if method == "auto":
        return lowest_states(snapshot, task)
    from fdloc.solvers.eigen.slepc import solve_with_slepc

    return solve_with_slepc(snapshot, task)


def _failure(snapshot: Snapshot, task: Task, solution: Solution, method: str) -> str | None:
    """Why a solution must not be returned, if so."""
    reason = flaw(snapshot, solution, task.scale, task.tol)
    if reason is None and method != "block" and not solution.converged:
        worst = (solution.residuals / task.scale(solution.values)).max()
        return f"the eigenvalues missed tol={task.tol:g}: residuals stalled at {worst:.1e}"
    return reason
