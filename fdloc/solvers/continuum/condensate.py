"""The Gross–Pitaevskii ground state of the differential equation."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from fdloc.fields.conversion import carried
from fdloc.fields.protocol import Fields
from fdloc.localization.routing import Routing
from fdloc.localization.windows.driver import NotLocalized
from fdloc.operators.discretization import Discretization
from fdloc.operators.waves.medium import SmoothMedium
from fdloc.problem.problem import Problem
from fdloc.solvers.condensate.minimize import minimize, minimize_on_windows
from fdloc.solvers.condensate.state import Goal, Minimum
from fdloc.solvers.continuum.refinement import (
    STALLED,
    Approximation,
    ErrorBound,
    Refined,
    refine,
    require_estimable,
)
from fdloc.solvers.continuum.waves.routes import Wanted, by_cheapest_route, require_cheaper
from fdloc.solvers.review import with_true_scale

if TYPE_CHECKING:  # which imports SciPy
    from fdloc.solvers.continuum.waves.forecast import Forecast

_ROUNDING = 2e-17  # of the operator's largest eigenvalue: a residual that can still be reached
_AIM = 3e-3  # times the root of its tolerance: the relative residual at which a descent aims


class Descent(NamedTuple):
    """The goal at one resolution, and the minimum that was found for it."""

    goal: Goal
    minimum: Minimum


def continuum_ground_state(
    problem: Problem, delta: float, tol: float, start: Fields | None, routing: Routing
) -> Refined[Descent]:
    """The ground state, from a start at any resolution. Collective."""
    require_estimable(problem)

    def on_windows(work: float) -> Refined[Descent]:
        return refine(
            problem, partial(_minimized, partial(_on_windows, work), delta, start), 1, tol
        )

    in_waves = partial(_in_waves, delta, tol, start)
    found = by_cheapest_route(problem, Wanted(delta=delta), tol, routing, on_windows, in_waves)
    return found or refine(problem, partial(_minimized, minimize, delta, start), 1, tol)


def _in_waves(
    delta: float, tol: float, start: Fields | None, medium: SmoothMedium, plan: "Forecast"
) -> Refined[Descent] | None:
    """The ground state in plane waves, or None if those do not serve."""
    from fdloc.solvers.continuum.waves.condensate import CondensateWaves
    from fdloc.solvers.continuum.waves.refinement import refine_waves

    found = refine_waves(medium, plan, CondensateWaves(delta, start, plan.resolving.shape), tol)
    if found is None:
        return None
    held = found.discretization
    goal, state, gap = found.record
    minimum = Minimum(state, state.residual, held.fields, "waves", converged=True, gap=gap)
    # The review of a result asks only for a `Posed` problem.
    return Refined(cast(Discretization, held), Descent(goal, minimum), found.errors)


def _on_windows(
    work: float,
    discretization: Discretization,
    goal: Goal,
    start: Fields | None,
    earlier: Minimum | None,
) -> Minimum:
    """The minimum on windows. Raises `NotLocalized` if those fail or exceed some work."""
    found = minimize_on_windows(discretization, goal, start, earlier)
    if found is None:
        raise NotLocalized("the condensate does not localize")
    if earlier is None:
        require_cheaper(discretization, found.fields, work)
    return found


def _minimized(
    route: Callable[[Discretization, Goal, Fields | None, Minimum | None], Minimum],
    delta: float,
    start: Fields | None,
    discretization: Discretization,
    tol: float,
    error_bound: ErrorBound,
    previous: Descent | None,
) -> Approximation[Descent]:
    """The ground state at one resolution. The Hessian's gap shows how high the empty wells lie."""
    coarser = None
    goal = Goal(delta, tol, discretization.scale)
    if previous is not None:
        coarser = previous.minimum
        start = coarser.fields
        chemical_potential = float(coarser.values[0])
        goal = replace(goal, history=previous.goal.history, gap=error_bound(chemical_potential))
        goal = _above_rounding(goal, discretization, chemical_potential)
    if start is not None:
        start = carried(discretization.domain, start)
    minimum, scale = with_true_scale(
        discretization,
        lambda scale: route(discretization, replace(goal, scale=scale), start, coarser),
    )
    minimum = discretization.common(minimum)
    energy = np.array([minimum.state.energy])
    # A well that lies this deep below λ takes in mass until its repulsion makes up for that.
    depth = max(error_bound(minimum.values[0]) - minimum.gap, 0.0)
    volume = math.prod(discretization.domain.tiling.lengths)
    gain = depth * min(1 / 2, depth * volume / (4 * delta))
    # A minimum that is not the ground state calls for a finer mesh.
    rest = -math.inf if minimum.trapped else energy[0] - gain
    obstacle = None if minimum.converged or minimum.trapped else STALLED
    # By Kato and Temple, the residual and the gap bound the energy's error whatever the goal was.
    if goal.tol > tol and minimum.residual**2 > tol * minimum.state.scale * minimum.gap:
        obstacle = "rounding on cells this small allows no more"
    return Approximation(
        Descent(goal, minimum),
        energy,
        scale(2 * energy) / 2,
        minimum.values,
        minimum.fields,
        obstacle,
        rest,
    )


def _above_rounding(goal: Goal, discretization: Discretization, chemical_potential: float) -> Goal:
    """A goal whose residual rounding does not rule out, near this chemical potential.

    A descent aims at a far smaller residual than the energy needs, which very small cells cannot
    give. The energy is as accurate with a larger residual, if a larger gap is confirmed.
    """
    domain = discretization.domain
    sides = np.array(domain.grid.spacing)
    largest_eigenvalue = discretization.diffusion.most * (domain.element.degree + 1) ** 4 / sides**2
    scale = float(discretization.scale(chemical_potential))
    residual = float(_ROUNDING * largest_eigenvalue.sum() / scale)
    tol = (residual / _AIM) ** 2
    if tol <= goal.tol:
        return goal
    needed_gap = 2 * residual**2 / goal.tol * scale
    return replace(goal, tol=min(tol, 1e-3), gap=max(goal.gap, needed_gap))
