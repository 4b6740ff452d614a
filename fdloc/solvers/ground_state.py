"""Gross–Pitaevskii ground states."""

from dataclasses import replace
from typing import Any, NamedTuple

from fdloc.fields.interpolants import OtherDomain, as_first_guess
from fdloc.fields.protocol import Fields
from fdloc.linalg.history import DescentStep
from fdloc.localization.routing import BY_COST, Routing
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import discretize
from fdloc.problem.problem import Problem, solvable, up_to_date
from fdloc.results.result import GroundState, fields_of
from fdloc.runtime import checks
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.condensate.minimize import minimize
from fdloc.solvers.condensate.routes import inverse_iteration
from fdloc.solvers.condensate.state import Goal, Minimum
from fdloc.solvers.continuum.condensate import continuum_ground_state
from fdloc.solvers.eigenstates import eigenstates
from fdloc.solvers.review import flaw, with_true_scale


class _Outcome(NamedTuple):
    """A minimum on its way to a result.

    Attributes
    ----------
    error
        The energy's estimated relative error against the differential equation, if asked for.
    failure
        Why the minimum must not be returned, if that is known already.
    """

    discretization: Discretization
    goal: Goal
    minimum: Minimum
    error: float | None = None
    failure: str | None = None


def ground_state(
    problem: Problem,
    delta: float,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    continuum: bool = False,
    start: GroundState | None = None,
    steps: int | None = None,
    _routing: Routing = BY_COST,
) -> GroundState:
    """The ground state of −∇·(a∇u) + Vu + δ|u|²u = λu with ‖u‖ = 1.

    Parameters
    ----------
    delta
        The strength δ ≥ 0 of the repulsion.
    method
        "auto" minimizes the energy to `tol`, and checks that it found the ground state. "inverse"
        does a fixed number of the paper's steps u ← (A + δN(u))⁻¹Mu from the constant, and
        reports in ``converged`` whether they happened to meet `tol`.
    tol
        The relative error allowed in the energy, against the exact discrete one.
    continuum
        Let `tol` refer to the differential equation. fdloc then chooses the degree and the
        refinements, which the result's ``problem`` has, and estimates its ``error``.
    start
        An earlier result on the same fine mesh, such as the last one in a sweep over δ. It may
        have been saved and loaded. With `continuum`, the same ε-cells suffice.
    steps
        For "inverse": the number of steps, by default 100.

    Raises
    ------
    ConvergenceError
        If "auto" misses `tol`. The error's ``result`` holds what it reached.

    Examples
    --------
    >>> from fdloc import Box, Problem
    >>> problem = Problem(1.0, refinements=3, domain=Box((16, 16), lengths=16, origin=-8))
    >>> round(ground_state(problem, delta=1).energy, 4)
    0.5407
    """
    problem = up_to_date(problem) if continuum else solvable(problem)
    delta = checks.real("delta", delta, 0)
    tol = checks.tolerance(tol)
    if problem.terms.weight.constant != 1:
        raise ValueError("a condensate takes no weight: leave it out of the Problem")
    parameters: dict[str, Any] = {"delta": delta, "tol": tol}
    if checks.choice("method", method, ("auto", "inverse")) == "inverse":
        steps = checks.integer("steps", 100 if steps is None else steps)
        parameters["steps"] = steps
    elif steps is not None:
        raise ValueError(f"steps={steps!r} needs method='inverse'; 'auto' iterates to tol")
    if continuum:
        if method != "auto":
            raise ValueError("continuum=True needs a converged state: use method='auto'")
        parameters["continuum"] = True
    guess = None if start is None else _first_guess(problem, start, continuum)

    if method == "auto" and delta == 0:
        return _linear(problem, tol, continuum, parameters, _routing)
    with one_thread():
        if continuum:
            outcome = _in_the_continuum(problem, delta, tol, guess, _routing)
        elif steps is None:
            outcome = _minimized(problem, delta, tol, guess, _routing)
        else:
            outcome = _after_inverse_steps(problem, delta, tol, guess, steps)
        if outcome.failure is None:
            failure = flaw(outcome.discretization, outcome.minimum, outcome.goal.scale, tol)
            outcome = outcome._replace(failure=failure)
    return _result(outcome, method, parameters)


def _first_guess(problem: Problem, start: GroundState, continuum: bool) -> Fields | None:
    """The state of the argument `start`, or None if the solver can make no use of it."""
    if not isinstance(start, GroundState):
        raise TypeError(f"start must be a GroundState, got {type(start).__name__}")
    try:
        return as_first_guess(problem.domain, fields_of(start), start.problem.domain, continuum)
    except OtherDomain:
        raise ValueError(
            f"start belongs to {start.problem}, whose fine mesh is not that of {problem}"
        ) from None


def _minimized(
    problem: Problem, delta: float, tol: float, guess: Fields | None, routing: Routing
) -> _Outcome:
    """Minimize the energy at the problem's own resolution."""
    discretization = discretize(problem)
    goal = Goal(delta, tol, discretization.scale, routing=routing)
    minimum, _ = with_true_scale(
        discretization, lambda scale: minimize(discretization, replace(goal, scale=scale), guess)
    )
    return _Outcome(discretization, goal, minimum)


def _in_the_continuum(
    problem: Problem, delta: float, tol: float, guess: Fields | None, routing: Routing
) -> _Outcome:
    """Minimize at ever finer resolutions, until the estimated error meets the tolerance."""
    last = continuum_ground_state(problem, delta, tol, guess, routing)
    goal, minimum = last.solution
    return _Outcome(last.discretization, goal, minimum, float(last.errors[0]), last.failure)


def _after_inverse_steps(
    problem: Problem, delta: float, tol: float, guess: Fields | None, steps: int
) -> _Outcome:
    """Take some steps of the paper's nonlinear inverse iteration."""
    discretization = discretize(problem)
    goal = Goal(delta, tol, discretization.scale)
    minimum = inverse_iteration(discretization.system, goal, guess, steps)
    return _Outcome(discretization, goal, minimum)


def _result(outcome: _Outcome, method: str, parameters: dict[str, Any]) -> GroundState:
    """The result for the user, equal on all ranks. A failed one is raised in an error."""
    minimum, failure, history = outcome.discretization.common(
        (outcome.minimum, outcome.failure, outcome.goal.history)
    )
    result = GroundState(
        problem=outcome.discretization.problem,
        method=method,
        route=minimum.route,
        converged=bool(minimum.converged) and failure is None,
        parameters=parameters,
        _fields=minimum.fields.signed(),
        delta=outcome.goal.delta,
        energy=minimum.state.energy,
        chemical_potential=minimum.state.chemical_potential,
        residual=minimum.residual / minimum.state.scale,
        history=tuple(history),
        error=outcome.error,
    )
    if failure is not None:
        raise ConvergenceError(failure, result)
    if minimum.trapped:
        raise ConvergenceError(
            "the minimum found is not the lowest state of A + δN(u), so it may not be the ground "
            "state: the mesh is too coarse for this potential and delta; use more refinements",
            result,
        )
    if method == "auto" and not minimum.converged:
        tol = parameters["tol"]
        message = f"the ground state missed tol={tol:g}: its residual is {result.residual:.1e}"
        raise ConvergenceError(message, result)
    return result


def _linear(
    problem: Problem, tol: float, continuum: bool, parameters: dict[str, Any], routing: Routing
) -> GroundState:
    """The ground state without interaction, which is the lowest eigenstate."""
    failure = None
    try:
        states = eigenstates(problem, 1, tol=tol, continuum=continuum, _routing=routing)
    except ConvergenceError as error:
        states = error.result
        failure = str(error)
    value = float(states.eigenvalues[0])
    residual = float(states.residuals[0])
    result = GroundState(
        problem=states.problem,
        method="auto",
        route=states.route,
        converged=states.converged,
        parameters=parameters,
        _fields=fields_of(states),
        delta=0.0,
        energy=value / 2,
        chemical_potential=value,
        residual=residual,
        history=(DescentStep("linear", value / 2, value, residual),),
        error=None if states.errors is None else float(states.errors[0]),
    )
    if failure is not None:
        raise ConvergenceError(failure, result)
    return result
