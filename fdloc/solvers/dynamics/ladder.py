"""Ever finer elements for packets and densities, and the error that their differences show."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fdloc import margins
from fdloc.coefficients import pointwise
from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.potential import PotentialSum, is_formula
from fdloc.fields import interpolants
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import discretize, fewest_refinements
from fdloc.problem.problem import Problem, resolved
from fdloc.results.base import Result
from fdloc.results.evolution import Evolution
from fdloc.runtime.arrays import Array
from fdloc.solvers.dynamics.initial import Start, start_of

_DEGREES = (2, 3, 4, 6, 8, 12)
_TIGHT = 1e-6  # a `tol` below which degree 12 is cheaper than smaller cells of degree 8
_MOST_REFINEMENTS = 16
_MOST_WORK = 1e12  # products with the operator times unknowns, on a rank: some hours

OVERHEAD = 3000
"""The cost of calling for a product with the operator, in unknowns."""


def portable(problem: Problem, given: Any, name: str) -> Any:
    """A start that means the same function at every resolution. An array becomes a result."""
    if given is None or isinstance(given, Result) or formulas_in(given):
        return given
    one_time = np.zeros(1)
    per_axis = np.zeros((1, problem.dim))
    return Evolution(
        problem=problem,
        method="given",
        route="global",
        converged=True,
        parameters={},
        _fields=interpolants.of_array(problem.domain, given, name),
        times=one_time,
        norms=one_time,
        energies=one_time,
        centres=per_axis,
        variances=per_axis,
    )


def formulas_in(given: Any) -> list[Any]:
    """The formulas that make up a start."""
    parts = given if isinstance(given, tuple | list) else [given]
    return [each for each in parts if is_formula(each)]


def discretizations(
    problem: Problem, coefficients: Sequence[Coefficient], given: Any, tol: float
) -> Iterator[Discretization]:
    """The problem on ever finer elements, from the first that show all features. Collective.

    The features are those of some coefficients and of a start. Where the cells are halved on a
    mesh, the next two resolutions share the new cells, so that they can be compared.
    """
    domain = problem.domain
    refinements = fewest_refinements(domain)
    most_refinements = _MOST_REFINEMENTS
    spacings = np.full(problem.dim, math.inf)
    if domain.box is None:
        if any(each.formulas for each in coefficients):  # whose features only the user knows
            refinements = domain.refinements
        if isinstance(given, Result) or any(hasattr(f, "ufl_shape") for f in formulas_in(given)):
            refinements = most_refinements = domain.refinements  # as the start lies on that mesh
    elif formulas_in(given) or any(each.formulas for each in coefficients):
        spacings = _feature_spacings(problem, coefficients, given)
        refinements = _aligned(problem)
    highest = 12 if tol < _TIGHT and problem.dim < 3 else 8
    degrees = [each for each in _DEGREES if each <= highest]
    for level in range(refinements, most_refinements + 1):
        for degree in degrees:
            # The widest gap between Gauss–Lobatto nodes is about 1.5 times the mean gap.
            if (1.5 * np.array(domain.tiling.spacing) > spacings * (degree << level)).any():
                continue
            problem = resolved(problem, degree, level)
            if not problem.unknowns and degree < 4:
                continue
            discretization = discretize(problem)
            yield discretization
            if degree >= discretization.highest_degree:
                degrees = [each for each in degrees if each <= degree]
                break
        degrees = degrees[-2:] if domain.box is None else degrees[-1:]


def carried_start(discretization: Discretization, given: Any, name: str) -> Start | None:
    """The start on a discretization, or None if that is too coarse to carry it. Collective."""
    try:
        return start_of(discretization, given, name)
    except ValueError as error:
        if "varies too fast for the mesh" not in str(error):
            raise
    return None


def is_erratic(discretization: Discretization) -> bool:
    """Whether V jumps inside cells, where the error of its quadrature need not fall steadily."""
    if not discretization.problem.terms.potential.formulas:
        return False
    return (
        discretization.roughness(discretization.scale.floor + discretization.kinetic_top()).cut > 0
    )


def estimated(distances: Sequence[Array], erratic: bool) -> Array:
    """The errors at the last resolution, from each resolution's distances to the one before."""
    if erratic:
        if len(distances) < 2:
            return np.full_like(distances[-1], math.inf)
        return margins.SLOW_CONVERGENCE * np.maximum(distances[-1], distances[-2])
    if len(distances) < 2:
        return margins.SLOW_CONVERGENCE * distances[-1]
    ratio = min(_ratio(distances), 0.8)
    # Errors that went on falling by the ratio would add up to ratio/(1 − ratio) of the distance.
    # The steps of the degree are uneven, so that only a very small ratio earns a factor below 1.
    rest = margins.SLOW_CONVERGENCE * ratio / (1 - ratio)
    return max(rest, min(5 * ratio, 1.5), 0.5) * distances[-1]


def is_hopeless(distances: Sequence[Array], excess: float, work: float, dim: int) -> bool:
    """Whether an error that is `excess` times too large would take too long to remove.

    `work` is that of the last resolution on a rank.
    """
    growth = 2.0 ** (dim + 2)  # of the work, when the cells are halved
    halvings = 1.0
    # Until the resolutions roughly agree, their distances say nothing about the order.
    if len(distances) >= 3 and distances[-2].max() < 0.1 and math.isfinite(excess):
        best = min(_ratio(distances), _ratio(distances[:-1]), 0.8) / 2
        halvings = max(math.log(excess) / -math.log(max(best, 1e-9)), 1)
    return math.log(max(work, 1)) + halvings * math.log(growth) > math.log(_MOST_WORK)


def named(problem: Problem) -> str:
    """A problem's resolution in words."""
    return f"degree {problem.degree} with {problem.refinements} refinements"


def _ratio(distances: Sequence[Array]) -> float:
    """The last of the largest distances over the one before."""
    earlier = distances[-2].max()
    return float(distances[-1].max() / earlier) if earlier > 0 else 1.0


def _feature_spacings(problem: Problem, coefficients: Sequence[Coefficient], given: Any) -> Array:
    """The spacing along each axis of a box that shows the features of coefficients and a start."""
    from fdloc.coefficients.formulas.widths import feature_widths

    domain = problem.domain
    starts = [Coefficient("start", PotentialSum(None, (f,)), domain) for f in formulas_in(given)]
    usable = [c for c in (*coefficients, *starts) if c.formulas and pointwise.is_pointwise(c)]
    groups = [terms for each in usable for terms in each.expressions.groups()]
    return np.asarray(domain.comm.bcast(feature_widths(groups, domain.tiling).spacings))


def _aligned(problem: Problem) -> int:
    """The fewest refinements, up to the problem's own or 2, that put V's jumps on faces, or 0."""
    if not problem.terms.potential.formulas:
        return 0
    trials = range(max(problem.refinements, 2) + 1)
    aligned = (r for r in trials if not is_erratic(discretize(resolved(problem, 4, r))))
    return next(aligned, 0)
