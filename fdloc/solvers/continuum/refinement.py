"""hp-refinement: raise the degree or halve the cells, until the estimated errors meet `tol`."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from fdloc import margins
from fdloc.fields.protocol import Fields
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import discretize
from fdloc.problem.problem import Problem, resolved
from fdloc.runtime.arrays import Array
from fdloc.solvers.continuum.estimates import (
    Outlook,
    QuadratureErrors,
    Stage,
    changes,
    estimated_errors,
)
from fdloc.solvers.continuum.resolutions import Progress, coarsest, next_resolution, obstacle

if TYPE_CHECKING:
    from fdloc.solvers.continuum.quadrature import Features

logger = logging.getLogger(__name__)

_TIGHTEST = 1e-12  # the tolerance below which rounding would hide the changes

STALLED = "the discrete problem's residuals stalled"

T = TypeVar("T")

ErrorBound = Callable[[float], float]
"""The error that any state below an energy may have at one resolution. Collective."""


class Approximation(NamedTuple, Generic[T]):
    """A discrete solution, as the hp-refinement needs to know it.

    Attributes
    ----------
    solution
        The solver's own record, from which it starts at the next resolution.
    values, scales
        The wanted values in ascending order, perhaps with some more, and their scales for `tol`.
    energies, fields
        The energy λ and the normalized state that belong to each value.
    obstacle
        Why the discrete problem was not solved to its tolerance, if so.
    rest
        A lower bound for the values that all other states have in the continuum.
    newcomers
        Whether there may be states that the last solution lacked.
    crowded
        Whether so many states lie close together that only a smaller `ErrorBound` can raise `rest`.
    """

    solution: T
    values: Array
    scales: Array
    energies: Array
    fields: Fields
    obstacle: str | None
    rest: float
    newcomers: bool = False
    crowded: bool = False


Solver = Callable[[Discretization, float, ErrorBound, T | None], Approximation[T]]
"""Solves a discrete problem to a tolerance, given its solution at the last resolution."""


class Refined(NamedTuple, Generic[T]):
    """The last resolution that was solved, the relative errors there, and why they miss `tol`."""

    discretization: Discretization
    solution: T
    errors: Array
    failure: str | None = None


def refine(problem: Problem, solve: Solver[T], count: int, tol: float) -> Refined[T]:
    """Solve until `count` values meet `tol`, or are seen to stay above it. Collective."""
    require_estimable(problem)
    target = max(tol, _TIGHTEST)
    discrete_tol = margins.ALGEBRAIC_SHARE * target
    resolution = coarsest(problem, target, count)
    stages: list[Stage] = []
    last: Refined[T] | None = None
    features = None
    while True:
        try:
            problem = resolved(problem, *resolution)
            discretization = discretize(problem)
            features = _features(discretization, target, features)
            outlooks = _Outlooks(discretization, features)
            found = solve(
                discretization, discrete_tol, outlooks.error_bound, last and last.solution
            )
        except MemoryError as error:
            if last is None:
                raise
            return _missed(last, tol, str(error))
        outlook = outlooks.at(found.energies[:count][-1])
        stages.append(_stage(stages, found, outlook, features))
        errors = _relative_errors(stages, found, discrete_tol)[:count]
        last = Refined(discretization, found.solution, errors)
        logger.info("%s: estimated error %.1e", _named(problem), errors.max())
        if found.obstacle is not None:
            return _missed(last, tol, found.obstacle)
        if errors.max() <= tol:
            return last
        if errors.max() <= target:
            return _missed(last, tol, "rounding allows no more")
        progress = Progress(discretization, stages, errors, found.scales, target)
        reason = obstacle(progress, found.fields, found.crowded)
        if reason is not None:
            return _missed(last, tol, reason)
        resolution = next_resolution(progress)


def require_estimable(problem: Problem) -> None:
    """Refuse a problem with a term whose effect on the mesh's error the estimates do not know."""
    further = problem.terms.further
    if further:
        raise ValueError(
            f"continuum=True cannot estimate the error that {further[0]} causes; leave "
            "continuum out, and compare the results for some degrees or refinements"
        )


def _features(
    discretization: Discretization, tol: float, coarser: "Features | None"
) -> "Features | None":
    """The features of a problem's formulas, or None for cell values, which need no Firedrake."""
    if not any(each.formulas for each in discretization.problem.terms.coefficients):
        return None
    from fdloc.solvers.continuum.quadrature import Features

    return Features(discretization, tol, coarser)


class _Outlooks:
    """The `Outlook` at one resolution, for the energies that one solve asks about.

    Those lie too close together to feel another roughness, so it is found for the first alone.
    """

    def __init__(self, discretization: Discretization, features: "Features | None") -> None:
        self._discretization = discretization
        self._features = features
        self._first: Outlook | None = None

    def at(self, energy: float) -> Outlook:
        if self._first is None:
            self._first = self._outlook(energy)
        return replace(self._first, energy=energy)

    def error_bound(self, energy: float) -> float:
        return self.at(energy).error_bound

    def _outlook(self, energy: float) -> Outlook:
        domain = self._discretization.domain
        roughness = self._discretization.roughness(energy)
        outlook = Outlook(roughness, energy, domain.element, max(domain.grid.spacing))
        if self._features is None:
            return outlook
        return replace(outlook, hidden=self._features.hidden_wells(outlook))


def _stage(
    stages: list[Stage], found: Approximation[T], outlook: Outlook, features: "Features | None"
) -> Stage:
    """The record of a solution that follows some earlier stages."""
    before = stages[-1].values if stages else np.zeros(0)
    quadrature = QuadratureErrors(np.zeros(len(found.values)))
    # The first stage yields no estimate, and the second only if there is nothing to extrapolate.
    needed = len(stages) > 1 or (len(stages) == 1 and stages[0].outlook.mild)
    if features is not None and needed:
        quadrature = features.errors(outlook, found.fields, found.energies)
    return Stage(outlook, found.values, changes(before, found.values, found.newcomers), quadrature)


def _relative_errors(stages: list[Stage], found: Approximation[T], discrete_tol: float) -> Array:
    """The error of the k-th value, whichever state turns out to be the k-th in the continuum."""
    errors = estimated_errors(stages, discrete_tol * found.scales)
    lowest = np.sort(found.values - errors).clip(max=found.rest)
    # Unresolved features can lower a discrete value too, which its own error then bounds.
    too_low = np.minimum(errors, stages[-1].quadrature.errors)
    return np.maximum(found.values - lowest, too_low) / found.scales


def _named(problem: Problem) -> str:
    return f"degree {problem.degree} with {problem.refinements} refinements"


def _missed(last: Refined[T], tol: float, reason: str) -> Refined[T]:
    return last._replace(
        failure=f"tol={tol:g} is out of reach in the continuum: the estimated error is "
        f"{last.errors.max():.1e} at {_named(last.discretization.problem)}, and {reason}"
    )
