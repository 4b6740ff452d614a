"""Spectral densities, of a state or of all states."""

from typing import Any

from fdloc.operators.selection import discretize
from fdloc.problem.problem import Problem, solvable
from fdloc.results.density import SpectralDensity
from fdloc.runtime import checks, interrupts
from fdloc.runtime.arrays import Array
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.dynamics import mesh_warning, moments
from fdloc.solvers.dynamics.initial import start_of


def spectral_density(
    problem: Problem,
    energies: Any,
    resolution: float,
    *,
    state: Any = None,
    seed: int = 0,
    continuum: bool = False,
    tol: float = 1e-8,
) -> SpectralDensity:
    """Σ|(uₖ, state)|²·g(E − λₖ) at each energy E, for a normalized Gaussian g.

    Without a state it is the density of states Σg(E − λₖ), estimated from random vectors.

    Parameters
    ----------
    resolution
        The standard deviation of g. The work grows as its inverse.
    state
        As `initial` of `evolve`, and likewise refused if the mesh cannot carry it. A plane wave
        gives the spectral function.
    seed
        The seed of the random vectors.
    continuum
        Choose the resolution, so that the values are those of the differential equation. The
        result's `errors` then include the estimated error of that resolution.
    tol
        With `continuum`, the error allowed relative to the largest value. For the density of
        states, the resolution's error need not fall below that of the random vectors.

    Raises
    ------
    ConvergenceError
        If `tol` is out of reach. Its ``result`` holds the last density, with its errors.
    """
    problem = solvable(problem)
    energies, resolution = checked_energies(energies, resolution)
    seed = checks.integer("seed", seed)
    tol = checks.tolerance(tol)
    parameters: dict[str, Any] = {"resolution": resolution}
    if state is None:
        parameters["seed"] = seed
    start = None
    failure = None
    with one_thread(), interrupts.deferred(problem.domain.comm) as check:
        query = moments.Query(energies.ravel(), resolution, seed, check)
        if continuum:
            from fdloc.solvers.dynamics.density_search import density_in_continuum

            parameters |= {"continuum": True, "tol": tol}
            problem, no_fields, curve, failure = density_in_continuum(problem, query, state, tol)
        else:
            discretization = discretize(problem)
            moments.require_hard_walls(discretization, query)
            start = None if state is None else start_of(discretization, state, "state")
            curve = moments.on_elements(discretization, query, start)
            no_fields = discretization.no_fields()
    if start is not None:
        mesh_warning.report(mesh_warning.of_state(start.misfit))
    result = SpectralDensity(
        problem=problem,
        method="chebyshev",
        route="global",
        converged=failure is None,
        parameters=parameters,
        _fields=no_fields,
        energies=energies,
        values=curve.values.reshape(energies.shape),
        errors=curve.errors.reshape(energies.shape),
    )
    if failure is not None:
        raise ConvergenceError(failure, result)
    return result


def checked_energies(energies: Any, resolution: Any) -> tuple[Array, float]:
    """The arguments that say where a density is wanted."""
    energies = checks.reals("energies", energies).copy()
    resolution = checks.real("resolution", resolution)
    if not energies.size:
        raise ValueError("energies must not be empty")
    if resolution <= 0:
        raise ValueError(f"resolution must be positive, got {resolution:g}")
    return energies, resolution
