"""Gross–Pitaevskii ground states."""

from dataclasses import replace

from fdloc.localization.driver import localize
from fdloc.model.fields import Fields, GridFields
from fdloc.model.mesh_fields import MeshFields
from fdloc.model.problem import Problem, solvable
from fdloc.results.result import GroundState, fields_of
from fdloc.results.steps import DescentStep
from fdloc.runtime import checks
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.condensate.descent import Goal
from fdloc.solvers.condensate.routes import Minimum, inverse_iteration, minimize_globally
from fdloc.solvers.condensate.windows import FilledWells
from fdloc.solvers.eigenstates import eigenstates
from fdloc.solvers.review import flaw, with_true_scale
from fdloc.systems.snapshot import Snapshot


def ground_state(
    problem: Problem,
    delta: float,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    start: GroundState | None = None,
    steps: int | None = None,
) -> GroundState:
    """The ground state of −Δu + Vu + δ|u|²u = λu with ‖u‖ = 1.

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
    start
        An earlier result on the same fine mesh, such as the last one in a sweep over δ. It may
        have been saved and loaded.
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
    model = solvable(problem)
    delta, tol = checks.real("delta", delta, 0), checks.tolerance(tol)
    parameters = {"delta": delta, "tol": tol}
    if checks.choice("method", method, ("auto", "inverse")) == "inverse":
        parameters["steps"] = steps = checks.integer("steps", 100 if steps is None else steps)
    elif steps is not None:
        raise ValueError(f"steps={steps!r} needs method='inverse'; 'auto' iterates to tol")
    initial = None if start is None else _start_fields(problem, start)
    if method == "auto" and delta == 0:
        return _linear(problem, tol)
    snapshot = Snapshot(model)
    goal = Goal(delta, tol, snapshot.scale)
    with one_thread():
        if steps is None:
            found, _ = with_true_scale(
                snapshot, lambda scale: _minimize(snapshot, replace(goal, scale=scale), initial)
            )
        else:
            found = inverse_iteration(snapshot.system, goal, initial, steps)
        reason = flaw(snapshot, found, goal.scale, tol)
    found, reason, history = snapshot.common((found, reason, goal.history))
    result = GroundState(
        problem=problem,
        method=method,
        route=found.route,
        converged=bool(found.converged) and reason is None,
        parameters=parameters,
        _fields=found.fields.signed(),
        delta=delta,
        energy=found.state.energy,
        chemical_potential=found.state.chemical_potential,
        residual=found.residual / found.state.scale,
        history=tuple(history),
    )
    if reason is not None:
        raise ConvergenceError(reason, result)
    if found.trapped:
        raise ConvergenceError(
            "the minimum found is not the lowest state of A + δN(u), so it may not be the ground "
            "state: the mesh is too coarse for this potential and delta; use more refinements",
            result,
        )
    if method == "auto" and not found.converged:
        message = f"the ground state missed tol={tol:g}: its residual is {result.residual:.1e}"
        raise ConvergenceError(message, result)
    return result


def _minimize(snapshot: Snapshot, goal: Goal, start: Fields | None) -> Minimum:
    if (lattice := snapshot.lattice) is not None:
        assert start is None or isinstance(start, GridFields)
        comm = snapshot.comm
        if found := localize(lattice, FilledWells(lattice, goal, start, comm), comm):
            return found
    return minimize_globally(snapshot.system, goal, start)


def _start_fields(problem: Problem, start: GroundState) -> Fields:
    if not isinstance(start, GroundState):
        raise TypeError(f"start must be a GroundState, got {type(start).__name__}")
    own, other, fields = problem, start.problem, fields_of(start)
    if own.box is not None and other.box is not None:
        grids = own.box.refined(own.refinements), other.box.refined(other.refinements)
        if grids[0] == grids[1] and own.boundary == other.boundary:
            return fields
    elif own.box is None and isinstance(fields, MeshFields) and (moved := fields.on(own.space)):
        return moved
    raise ValueError(f"start belongs to {other}, whose fine mesh is not that of {own}")


def _linear(problem: Problem, tol: float) -> GroundState:
    """Without interaction the ground state is the lowest eigenstate."""
    try:
        states, failure = eigenstates(problem, 1, tol=tol), None
    except ConvergenceError as error:
        states, failure = error.result, str(error)
    value, residual = float(states.eigenvalues[0]), float(states.residuals[0])
    result = GroundState(
        problem=problem,
        method="auto",
        route=states.route,
        converged=states.converged,
        parameters={"delta": 0.0, "tol": tol},
        _fields=fields_of(states),
        delta=0.0,
        energy=value / 2,
        chemical_potential=value,
        residual=residual,
        history=(DescentStep("linear", value / 2, value, residual),),
    )
    if failure is not None:
        raise ConvergenceError(failure, result)
    return result
