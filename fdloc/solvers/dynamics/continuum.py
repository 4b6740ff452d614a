"""Evolutions to a `tol` against the differential equation: on waves, or else on finer elements."""

import logging
import math
import warnings
from dataclasses import replace

import numpy as np

from fdloc.coefficients import pointwise
from fdloc.fields.conversion import carried
from fdloc.fields.protocol import joined
from fdloc.results.evolution import Evolution
from fdloc.results.measurements import density_quadrature
from fdloc.results.result import fields_of
from fdloc.runtime.arrays import Array
from fdloc.runtime.errors import ConvergenceError
from fdloc.solvers.dynamics import ladder
from fdloc.solvers.dynamics.elements import on_elements
from fdloc.solvers.dynamics.run import Request

logger = logging.getLogger(__name__)

_STEPS_SHARE = 0.1  # of `tol`, for the error of the elements' time steps
_MOST_FAILURES = 3  # resolutions in a row on which the packet collapses or its steps fail


def evolve_in_continuum(request: Request) -> Evolution:
    """Choose the resolution and the steps, and estimate the errors. Collective."""
    if request.problem.box is not None and pointwise.may_be_smooth(request.problem.terms.potential):
        from fdloc.solvers.dynamics.splitting import by_split_steps  # which imports UFL
        from fdloc.solvers.dynamics.wave_equation import NotSmooth

        try:
            return by_split_steps(request)
        except NotSmooth as reason:
            logger.info("taking finite elements, as %s", reason)
        except MemoryError as error:
            if request.problem.comm.size == 1:
                raise
            warn_of_elements(error)
    return _on_finer_elements(request)


def warn_of_elements(error: MemoryError) -> None:
    """Say that the waves, which each rank holds whole, give way to the elements."""
    warnings.warn(
        f"plane waves do not fit on one rank ({error}); taking finite elements, which the ranks "
        "share but which are much slower",
        RuntimeWarning,
        stacklevel=4,
    )


def _on_finer_elements(request: Request) -> Evolution:
    """Evolve on ever finer elements, until their differences show that `tol` is met."""
    problem = request.problem
    tol = request.tol
    initial = ladder.portable(problem, request.initial, "initial")
    coefficients = [*problem.terms.coefficients]
    if request.drive is not None and request.drive.loss is not None:
        coefficients.append(request.drive.loss)
    trial = request._replace(initial=initial, tol=max(_STEPS_SHARE * tol, 1e-13), keep_states=True)
    last: Evolution | None = None
    distances: list[Array] = []
    failures = 0
    reason = "the elements cannot be refined further"
    for discretization in ladder.discretizations(problem, coefficients, initial, tol):
        start = ladder.carried_start(discretization, initial, "initial")
        # One resolution that misses the start by more than `tol` is still of use for a comparison.
        if start is None or (
            start.misfit > max(30 * tol, 1e-3) and discretization.domain.refinements < 2
        ):
            continue
        try:
            found, first_norm = _evolved(trial._replace(problem=discretization.problem))
        except MemoryError as error:
            if last is None:
                raise
            reason = str(error)
            break
        except ConvergenceError:
            failures += 1
            if failures == _MOST_FAILURES:
                raise
            continue
        failures = 0
        errors = np.full(len(found), math.inf)
        between = None if last is None else _distances(found, last)
        if between is not None:
            distances.append(between / first_norm)
            errors = ladder.estimated(distances, ladder.is_erratic(discretization))
            errors = np.maximum(errors, start.misfit) + trial.tol
        # No two functions of one norm differ by more than twice that norm.
        last = replace(found, errors=errors.clip(max=2))
        logger.info("%s: estimated error %.1e", ladder.named(found.problem), errors.max())
        if errors.max() <= tol:
            return _finished(request, last, converged=True)
        unknowns = discretization.bytes_to_solve(fields_of(found[-1])) / 600 / problem.comm.size
        work = (unknowns + ladder.OVERHEAD) * (
            discretization.kinetic_top() * request.times[-1] / 2 + 1e3
        )
        if problem.comm.bcast(ladder.is_hopeless(distances, errors.max() / tol, work, problem.dim)):
            reason = "it falls too slowly, as it does where the start or V has kinks or jumps"
            break
    if last is None or last.errors is None:
        raise ConvergenceError("no elements carry initial; take a wider or slower function")
    raise ConvergenceError(
        f"tol={tol:g} is out of reach in the continuum: the estimated error is "
        f"{last.errors.max():.1e} at {ladder.named(last.problem)}, and {reason}",
        _finished(request, last, converged=False),
    )


def _evolved(request: Request) -> tuple[Evolution, float]:
    """An evolution on the elements of a request's problem, and its norm at t = 0."""
    try:
        found = on_elements(request._replace(times=np.r_[0, request.times]))
    except (ConvergenceError, KeyboardInterrupt, MemoryError) as error:
        done = vars(error).get("result")
        if done:
            vars(error)["result"] = done[1:] if len(done) > 1 else None
        raise
    return found[1:], float(found.norms[0])


def _distances(finer: Evolution, coarser: Evolution) -> Array | None:
    """The L² distance at each time, or None if the two lie on different meshes. Collective."""
    domain = finer.problem.domain
    quadrature = density_quadrature(finer.problem)
    squares = np.zeros(len(finer))
    for k in range(len(finer)):
        other = carried(domain, fields_of(coarser[k]))
        if other is None:
            return None
        both = joined([fields_of(finer[k]), other])
        for slab in quadrature.slabs(both, 2 * domain.element.degree):
            real = slab.values(0) - slab.values(2)
            imaginary = slab.values(1) - slab.values(3)
            squares[k] += slab.weighted(real**2 + imaginary**2).sum()
    return np.sqrt(quadrature.total(squares))


def _finished(request: Request, found: Evolution, converged: bool) -> Evolution:
    """The result of a request, from the evolution on its last elements."""
    parameters = {**found.parameters, "tol": request.tol, "continuum": True}
    del parameters["mesh_error"]
    fields = fields_of(found if request.keep_states else found[-1]).compact()
    return replace(found, converged=converged, parameters=parameters, _fields=fields)
