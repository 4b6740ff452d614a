"""Smooth potentials: `continuum=True` against a page of plane waves, at equal error.

Usage: python benchmarks/smooth.py [--alone] [--small] [CASE ...]

The peer in `fourier.py` is handed its coarsest grid and loosest residual that meet the tolerance,
and V at its points. fdloc is timed from the problem to the result, with its search for a resolution
and its estimate. Errors are against fdloc at a thousandth of the tolerance, so the peer's error
also checks fdloc. `--alone` leaves the peer out, and `--small` shrinks the cases for a trial.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import fourier
import harness
import numpy as np
import scipy.fft

import fdloc
from fdloc.coefficients.pointwise import values_on_grid
from fdloc.localization.routing import Routing

COUNT = 5
RESIDUALS = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)  # that the peer may take


class Case(NamedTuple):
    """A problem for a side length, and the peer's fewest points to a unit length worth a try."""

    problem: Callable[[int], fdloc.Problem]
    side: int
    density: float
    tol: float
    target: float
    delta: float = 0.0


def smooth_speckle(dim, side, strength, origin=0.0):
    """A speckle with the correlation length 1, on two cells to that length."""
    return fdloc.potentials.speckle(
        dim,
        seed=0,
        cells=2 * side,
        lengths=side,
        origin=origin,
        correlation_length=1.0,
        mean=strength,
        smooth=True,
    )


def speckle(dim, strength):
    return lambda side: fdloc.Problem(smooth_speckle(dim, side, strength), boundary="periodic")


def random_waves(dim):
    """A formula: 24 waves with wavenumbers up to about 2, and a mean that keeps V positive."""

    def problem(side):
        import ufl

        random = np.random.default_rng(0)
        vectors = np.rint(random.normal(size=(24, dim)) * side / (2 * np.pi)) * 2 * np.pi / side
        phases = random.uniform(0, 2 * np.pi, 24)

        def potential(x):
            angles = (sum(float(k[i]) * x[i] for i in range(dim)) for k in vectors)
            waves = (ufl.cos(a + float(p)) for a, p in zip(angles, phases, strict=True))
            return 1 + 0.06 * sum(waves)

        return fdloc.Problem(potential, domain=fdloc.Box((side,) * dim, side), boundary="periodic")

    return problem


def trap_with_disorder(side):
    disorder = smooth_speckle(3, side, 2.0, origin=-side / 2)
    stiffness = (12 / side) ** 2
    return fdloc.Problem(
        disorder + (lambda x: stiffness * (x[0] ** 2 + x[1] ** 2 + x[2] ** 2)), boundary="periodic"
    )


CASES = {
    "speckle-512": Case(speckle(2, 2.0), 512, 1.25, 1e-6, 20),
    "speckle-128": Case(speckle(2, 2.0), 128, 1.25, 1e-6, 2),
    "extended-2d": Case(random_waves(2), 192, 0.8, 1e-8, 1),
    "extended-3d": Case(speckle(3, 0.5), 32, 0.8, 1e-8, 1),
    "condensate-3d": Case(trap_with_disorder, 72, 1.2, 1e-8, 1, delta=170_000),
}


def by_fdloc(case, problem, tol):
    """The values that `tol` refers to, and the result."""
    if case.delta:
        state = fdloc.ground_state(problem, case.delta, tol=tol, continuum=True)
        return np.array([state.energy]), state
    states = fdloc.eigenstates(problem, COUNT, tol=tol, continuum=True)
    return states.eigenvalues, states


def by_peer(case, problem, points, residual):
    """The peer's values and seconds on a grid."""
    box = problem.box
    axes = [box.origin[0] + box.lengths[0] * np.arange(points) / points] * box.dim
    values = np.array(values_on_grid(problem.terms.potential, axes))
    begin = time.process_time()
    if case.delta:
        found = np.array(fourier.ground_state(values, box.lengths, case.delta, residual)[:1])
    else:
        found = fourier.eigenvalues(values, box.lengths, COUNT, residual)
    return found, time.process_time() - begin


def best_of_peer(case, problem, exact):
    """The seconds, points and error of the peer's cheapest run that meets the tolerance."""

    def run(points, residual):
        found, seconds = by_peer(case, problem, points, residual)
        return seconds, points, float(np.abs(found / exact - 1).max())

    residuals = [each for each in RESIDUALS if each > 0.02 * case.tol**0.5]
    points = scipy.fft.next_fast_len(int(case.density * problem.box.lengths[0]), real=True)
    best = run(points, residuals[-1])
    while best[2] > case.tol:
        points = scipy.fft.next_fast_len(int(1.07 * points) + 1, real=True)
        best = run(points, residuals[-1])
    for residual in reversed(residuals[:-1]):
        looser = run(points, residual)
        if looser[2] > case.tol:
            break
        best = looser
    return best


def warm_up(case):
    """Load the modules and kernels of both routes, on problems that are over at once."""
    by_fdloc(case._replace(delta=min(case.delta, 100)), case.problem(8), 1e-4)
    if case.target > 2:
        fdloc.eigenstates(speckle(2, 20.0)(64), 1, continuum=True, _routing=Routing(windows=True))


def main(arguments):
    names = [each for each in arguments if not each.startswith("--")] or CASES
    harness.header("case", "route", "fdloc", "error", "estimate", "peer", "ratio", "target")
    for name in names:
        case = CASES[name]
        side = case.side
        if "--small" in arguments:
            side = 12
            case = case._replace(delta=case.delta * (side / case.side) ** 3)
        warm_up(case)
        problem = case.problem(side)
        begin = time.process_time()
        values, result = by_fdloc(case, problem, case.tol)
        seconds = time.process_time() - begin
        estimate = result.error if case.delta else result.errors.max()
        error = peer = ratio = ""
        if "--alone" not in arguments:
            exact = by_fdloc(case, problem, case.tol / 1000)[0]
            error = f"{np.abs(values / exact - 1).max():.0e}"
            peer_seconds, points, peer_error = best_of_peer(case, problem, exact)
            peer = f"{peer_seconds:.2f} s on {points} points a side, to {peer_error:.0e}"
            ratio = f"{peer_seconds / seconds:.1f}×"
        cells = result.route, f"{seconds:.2f} s", error, f"{estimate:.0e}", peer, ratio
        harness.row(name, *cells, f"{case.target}×")


if __name__ == "__main__":
    options = sys.argv[1:]
    del sys.argv[1:]  # which PETSc would take for its own
    main(options)
