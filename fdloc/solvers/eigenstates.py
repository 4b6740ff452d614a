"""The lowest eigenstates of −Δu + Vu = λu."""

from dataclasses import replace
from typing import Any

from fdloc.linalg.factor import reserve_factor
from fdloc.model.problem import Problem, require_unknowns, solvable
from fdloc.results.result import Eigenstates
from fdloc.runtime import checks
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import one_thread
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
    model = solvable(problem)
    count, tol = checks.integer("count", count, 1), checks.tolerance(tol)
    checks.choice("method", method, ("auto", "block", "slepc"))
    if options and method != "block":
        raise TypeError(f"method={method!r} takes no argument {next(iter(options))!r}")
    if certify and method == "block":
        raise ValueError("certify=True needs converged states: use method='auto' or 'slepc'")
    require_unknowns(model.unknowns, count)
    if certify:
        reserve_factor(model.unknowns, model.dim, model.comm)
    snapshot = Snapshot(model)
    task = Task(count, tol, snapshot.scale)
    parameters: dict[str, Any] = {"count": count, "tol": tol, "certify": bool(certify)}
    with one_thread():
        if method == "block":
            from fdloc.solvers.block.iteration import Settings, block_iteration

            settings = Settings.checked(options)
            solution, proved = block_iteration(snapshot, task, settings), False
            parameters = {"count": count, **settings.described()}
        else:
            solution, scale = with_true_scale(
                snapshot, lambda scale: _solve(snapshot, replace(task, scale=scale), method)
            )
            task, proved = replace(task, scale=scale), False
            if certify and solution.converged:
                solution, proved = certified(snapshot.system, task, solution)
        failure = _failure(snapshot, task, solution, method)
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
    )
    if failure is not None:
        raise ConvergenceError(failure, result)
    if certify and not proved:
        raise ConvergenceError("the inertia count does not match the states found", result)
    return result


def _solve(snapshot: Snapshot, task: Task, method: str) -> Solution:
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
