"""Which degree and refinements to solve next, and when no affordable resolution will do.

The degree rises in steps of two, as an odd one gains too little for its change to show an error.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.coefficients.walls import place
from fdloc.fields.protocol import Fields
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import fewest_refinements
from fdloc.problem.problem import Problem, resolved
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.solvers.continuum.estimates import QuadratureErrors, Stage, observed_orders

_MOST_REFINEMENTS = 20
_SMALL_LINE = 10**6  # unknowns, below which refining a line is cheaper than a wrong forecast


class Resolution(NamedTuple):
    """The degree of the elements, and how often the ε-cells are halved."""

    degree: int
    refinements: int


class Progress(NamedTuple):
    """The stages so far, the last one's relative errors and scales, and the tolerance."""

    discretization: Discretization
    stages: Sequence[Stage]
    errors: Array
    scales: Array
    tol: float

    @property
    def slack(self) -> float:
        """The absolute error that the lowest value may have."""
        return float(self.tol * self.scales[0])

    def quadrature_error(self, stage: int = -1) -> float:
        """The largest relative error from unresolved features of formulas, at one of the stages."""
        errors = self.stages[stage].quadrature.errors[: len(self.errors)]
        return float((errors / self.scales[: len(errors)]).max())


def coarsest(problem: Problem, tol: float, count: int) -> Resolution:
    """The coarsest resolution worth solving."""
    terms = problem.terms
    has_formulas = (
        terms.potential.given.symbolic or terms.diffusion.formulas or terms.weight.formulas
    )
    # For cell values and samples, degree 2 would seldom meet a tight tolerance, and degree 4 is
    # still cheap.
    tabulated = problem.box is not None and not has_formulas
    degree = 4 if tabulated and problem.dim < 3 and tol < 1e-5 else 2
    problem = resolved(problem, degree, fewest_refinements(problem.domain))
    # Without unknowns at degree 4, all cells are walls, which the solver reports.
    while problem.unknowns < 4 * (count + 1):
        if problem.degree < 4:
            problem = resolved(problem, 4, problem.refinements)
        elif problem.unknowns:
            problem = resolved(problem, 4, problem.refinements + 1)
        else:
            break
    return Resolution(problem.degree, problem.refinements)


def next_resolution(progress: Progress) -> Resolution:
    """A higher degree, or smaller cells where only those place a step or resolve a feature."""
    discretization = progress.discretization
    outlook = progress.stages[-1].outlook
    degree = outlook.element.degree
    refinements = discretization.domain.refinements
    misplaced_step = degree >= 4 and outlook.step_error > progress.slack / 2
    # A higher degree resolves what two halvings would, and at less cost.
    narrow = progress.stages[-1].quadrature.halvings > 2
    # On a line, smaller cells cost next to nothing. Elsewhere the feature must be the main error.
    allowed = progress.tol if discretization.problem.dim == 1 else progress.errors.max()
    narrow_feature = narrow and progress.quadrature_error() > allowed / 2
    if degree >= discretization.highest_degree or misplaced_step or narrow_feature:
        return Resolution(degree, refinements + 1)
    return Resolution(degree + 2, refinements)


def obstacle(progress: Progress, fields: Fields, crowded: bool) -> str | None:
    """Why halving the cells for as long as memory lasts would not meet the tolerance, if so."""
    problem = progress.discretization.problem
    stages = progress.stages
    outlook = stages[-1].outlook
    if len(stages) < 3 or next_resolution(progress).degree > outlook.element.degree:
        return None
    halvings = _affordable_halvings(progress.discretization, fields)
    finest = replace(outlook, side=outlook.side / 2**halvings)
    if _jumps_stay_inside(progress, finest.step_error, halvings):
        if not outlook.roughness.cut and stages[-1].quadrature.name:
            return _too_narrow(stages[-1].quadrature)
        return "a coefficient jumps inside cells; let its jumps lie on their faces"
    if finest.wall_error > progress.slack:
        return "the states' decay into the highest walls is too steep to resolve; write +inf"
    # Smaller cells uncover hidden wells, so that the bound for those does not last.
    uncovered = replace(finest, hidden=finest.hidden._replace(depth=0.0))
    if crowded and uncovered.error_bound > progress.slack:
        return "too many states lie too close together to rank them"
    if halvings > 0:
        if problem.dim == 1 and problem.unknowns < _SMALL_LINE:
            return None
        if not (_feature_stays(progress, halvings) or _falls_too_slowly(progress, halvings)):
            return None
    return _cause(progress, halvings)


def _affordable_halvings(discretization: Discretization, fields: Fields) -> int:
    """How often the cells can still be halved, for some states of the present resolution."""
    problem = discretization.problem
    size = discretization.bytes_to_solve(fields)
    growth = max(memory.capacity() * discretization.comm.size / size, 1)
    by_memory = int(math.log2(growth) / problem.dim)
    halvings = min(by_memory, _MOST_REFINEMENTS - problem.refinements)
    return int(discretization.comm.bcast(halvings))


def _jumps_stay_inside(progress: Progress, finest_error: float, halvings: int) -> bool:
    """Whether steps inside cells would cost too much even on the finest affordable cells."""
    # A formula's step may shrink with the cells, and lie on a face of smaller ones.
    if finest_error / 2**halvings > progress.slack:
        return True
    before, now = (stage.outlook.roughness.cut for stage in progress.stages[-2:])
    lasting = before < 1.5 * now and progress.discretization.domain.refinements >= 3
    return lasting and finest_error > progress.slack


def _feature_stays(progress: Progress, halvings: int) -> bool:
    """Whether a formula's feature would cost too much even on the finest affordable cells."""
    stages = progress.stages
    if stages[-1].quadrature.halvings <= halvings + 1:
        return False
    order = progress.discretization.problem.dim + 1.0  # that of a cone's tip, the mildest feature
    error = progress.quadrature_error()
    earlier = progress.quadrature_error(-3)
    if earlier > 0 and error > 0 and stages[-3].outlook.element == stages[-1].outlook.element:
        observed = math.log2(earlier / error) / 2
        order = min(order, max(observed, 1) + 0.5)
    return error > progress.tol * 2 ** (order * halvings)


def _falls_too_slowly(progress: Progress, halvings: int) -> bool:
    """Whether the worst error falls at a steady order, which is too low."""
    stages = progress.stages
    outlook = stages[-1].outlook
    if outlook.step_error + outlook.wall_error > progress.slack:
        return False
    # The order rises once a steep but smooth feature is resolved.
    for k in (-2, -1):
        if (
            stages[k].quadrature.halvings <= halvings + 1
            and progress.quadrature_error(k) > progress.tol
        ):
            return False
    worst = int(progress.errors.argmax())
    noise = margins.ALGEBRAIC_SHARE * progress.tol * progress.scales
    order = float(observed_orders(stages, noise)[worst])
    before = observed_orders(stages[:-1], np.zeros(len(stages[-2].values))).tolist()
    steady = worst < len(before) and 0.6 < order / before[worst] < 1.2
    return steady and progress.errors[worst] > progress.tol * 2 ** (order * halvings)


def _cause(progress: Progress, halvings: int) -> str:
    """What keeps the error above the tolerance, when the cells cannot get small enough."""
    last = progress.stages[-1]
    problem = progress.discretization.problem
    limit = "the memory"
    if problem.domain.refinements + halvings >= _MOST_REFINEMENTS:
        limit = f"{_MOST_REFINEMENTS} refinements"
    if progress.quadrature_error() > min(progress.tol, progress.errors.max() / 16):
        return _too_narrow(last.quadrature)
    if last.outlook.hidden.depth > max(progress.slack, last.outlook.error_bound / 2):
        return "a formula has a well that may bind a state, but is too narrow to resolve; widen it"
    if problem.dim == 1:
        return f"it falls too slowly for {limit}, as it does where a coefficient is singular"
    return f"it falls too slowly for {limit}, as it does at a re-entrant corner or one of a"


def _too_narrow(feature: QuadratureErrors) -> str:
    return (
        f"the {feature.name} has a kink, step, pole or peak near {place(feature.place)} that is "
        "too narrow to resolve; widen it, or let it lie on the faces of cells"
    )
