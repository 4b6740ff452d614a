"""The lowest eigenstates of −Δu + Vu = λu."""

from typing import Any

from fdloc.linalg.factor import reserve_factor
from fdloc.model.problem import Problem, solvable
from fdloc.results.result import Eigenstates
from fdloc.runtime import checks
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.eigen.auto import lowest_states
from fdloc.solvers.eigen.certify import certified
from fdloc.solvers.eigen.solution import Solution, Task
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
        negative values it is relative to λ − min V.
    certify
        Prove with a global factorization that no state was missed, and recover any that was.
    options
        For "block" only: `pre_steps`, `post_steps`, `hat_level`, `keep_ratio`, `start`,
        `pre_iteration`, `cutoff`, `energy_margin` and `callback`. The manual describes them.

    Raises
    ------
    ConvergenceError
        If `tol` is missed or the proof fails. The error's ``result`` holds what was reached.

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
    if count > problem.unknowns:
        raise ValueError(
            f"count must be at most the number of unknowns, {problem.unknowns}, got {count}; "
            "ask for fewer states or refine further"
        )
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
            solution, proved = _solve(snapshot, task, method, certify)
    result = Eigenstates(
        problem=problem,
        method=method,
        route=solution.route,
        converged=bool(solution.converged),
        parameters=parameters,
        _fields=solution.fields.signed(),
        eigenvalues=solution.values,
        residuals=solution.residuals / task.scale(solution.values),
        history=tuple(task.history),
        certified=proved,
    )
    if method != "block" and not solution.converged:
        worst = result.residuals.max()
        message = f"the eigenvalues missed tol={tol:g}: residuals stalled at {worst:.1e}"
        raise ConvergenceError(message, result)
    if certify and not proved:
        raise ConvergenceError("the inertia count does not match the states found", result)
    return result


def _solve(snapshot: Snapshot, task: Task, method: str, certify: bool) -> tuple[Solution, bool]:
    if method == "slepc":
        from fdloc.solvers.eigen.slepc import solve_with_slepc

        solution = solve_with_slepc(snapshot, task)
    else:
        solution = lowest_states(snapshot, task)
    if certify and solution.converged:
        return certified(snapshot.system, task, solution)
    return solution, False
