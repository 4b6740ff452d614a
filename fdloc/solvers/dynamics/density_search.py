"""A spectral density of the differential equation, from ever finer waves or elements."""

import logging
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fdloc.coefficients import pointwise
from fdloc.fields.protocol import Fields
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array
from fdloc.solvers.dynamics import ladder, moments
from fdloc.solvers.dynamics.continuum import warn_of_elements
from fdloc.solvers.dynamics.moments import Curve, Query, Rung

logger = logging.getLogger(__name__)

_LOWEST_PEAK = 1e-3  # of a `Curve`'s unit. `tol` refers to that where all energies lie in a gap.
_DEVIATIONS = 4  # standard errors by which two densities of states may differ by chance
_HEADROOM = 4  # the least kinetic energy of a mesh's shortest waves, over that of the wanted states


class Found(NamedTuple):
    """The last density with all its errors, and why those miss `tol` if they do."""

    problem: Problem
    no_fields: Fields
    curve: Curve
    failure: str | None


def density_in_continuum(problem: Problem, query: Query, state: Any, tol: float) -> Found:
    """The density of a state, or for None that of all states. Collective."""
    if problem.box is not None and pointwise.may_be_smooth(problem.terms.potential):
        from fdloc.solvers.dynamics.wave_density import on_finer_waves  # which imports UFL
        from fdloc.solvers.dynamics.wave_equation import NotSmooth

        try:
            found = _converged(on_finer_waves(problem, query, state, tol), state is None, tol)
            if found.failure is None:
                return found
            logger.info("taking finite elements, as %s", found.failure)
        except NotSmooth as reason:
            logger.info("taking finite elements, as %s", reason)
        except MemoryError as error:
            if problem.comm.size == 1:
                raise
            warn_of_elements(error)
    return _converged(_on_finer_elements(problem, query, state, tol), state is None, tol)


def _on_finer_elements(problem: Problem, query: Query, state: Any, tol: float) -> Iterator[Rung]:
    """The densities on all elements that carry the state and the wanted energies."""
    state = ladder.portable(problem, state, "state")
    for discretization in ladder.discretizations(problem, problem.terms.coefficients, state, tol):
        top = discretization.kinetic_top()
        # Two meshes that lack an energy would agree that there are no states.
        if problem.comm.bcast(top < _HEADROOM * (query.highest - discretization.scale.attained)):
            continue
        moments.require_hard_walls(discretization, query)
        start = None if state is None else ladder.carried_start(discretization, state, "state")
        if start is None and state is not None:
            continue
        own = discretization.problem
        curve = moments.on_elements(discretization, query, start)
        work = 16 * (own.unknowns / problem.comm.size + ladder.OVERHEAD) * top / query.resolution
        erratic = ladder.is_erratic(discretization)
        yield Rung(own, discretization.no_fields(), curve, ladder.named(own), erratic, work)


def _converged(rungs: Iterable[Rung], is_random: bool, tol: float) -> Found:
    """The first of some ever finer densities whose distances from the earlier ones meet `tol`."""
    last: Rung | None = None
    distances: list[Array] = []
    errors = np.array(math.inf)
    peak = 1.0
    reason = "the resolution cannot be raised further"
    try:
        for rung in rungs:
            earlier = last
            last = rung
            if earlier is None:
                continue
            values, own_errors, unit = rung.curve
            peak = max(float(values.max()), _LOWEST_PEAK * unit)
            distance = np.abs(values - earlier.curve.values)
            # What the expansions and their random vectors explain says nothing of the resolution.
            chance = np.hypot(own_errors, earlier.curve.errors)
            explained = _DEVIATIONS * chance + chance.max() / 4 if is_random else chance
            distances.append(np.maximum(distance - explained, 0) / peak)
            # A distance passes through zero at some energies, where the error need not.
            estimate = float(ladder.estimated(distances, rung.erratic).max())
            errors = own_errors + estimate * peak
            if is_random:  # whose noise may hide a part of the resolution's error
                errors += distance / 4
            logger.info("%s: estimated error %.1e", rung.name, estimate)
            if estimate <= tol:
                return Found(rung.problem, rung.no_fields, Curve(values, errors, unit), None)
            hopeless = ladder.is_hopeless(distances, estimate / tol, rung.work, rung.problem.dim)
            if rung.problem.comm.bcast(hopeless):
                reason = "it falls too slowly, as it does at corners, kinks and jumps"
                break
    except MemoryError as error:
        if not distances:
            raise
        reason = str(error)
    if last is None:
        raise ValueError("no elements carry state and energies; take lower ones, or a smaller box")
    curve = last.curve._replace(errors=errors + np.zeros_like(last.curve.values))
    failure = (
        f"tol={tol:g} is out of reach in the continuum: the estimated error is "
        f"{errors.max() / peak:.1e} of the peak at {last.name}, and {reason}"
    )
    return Found(last.problem, last.no_fields, curve, failure)
