"""`evolve` and `spectral_density` with continuum=True, against the differential equation."""

import importlib.util
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq

import fdloc
from fdloc import Box, Problem, evolve, spectral_density
from fdloc.coefficients.formulas.widths import feature_widths

_SPEC = importlib.util.spec_from_file_location(
    "packet_draws", Path(__file__).parents[2] / "benchmarks" / "packet_draws.py"
)
draws = sys.modules["packet_draws"] = importlib.util.module_from_spec(_SPEC)
_SPEC.loader.exec_module(draws)


def line(side, potential=0, cells=None, **options):
    return Problem(potential, domain=Box(cells or int(side), side, -side / 2), **options)


def gaussian(width=1.0, centre=0.0, k=0.0):
    """The real and the imaginary part of a packet whose density has the deviation `width`."""

    def envelope(x):
        return ufl.exp(-(((x[0] - centre) / (2 * width)) ** 2))

    return lambda x: envelope(x) * ufl.cos(k * x[0]), lambda x: envelope(x) * ufl.sin(k * x[0])


def free_packet(x, t, k=0.0):
    """What becomes of `gaussian(k=k)` for V = 0."""
    spread = 1 + 1j * t
    return np.exp(-((x - 2 * k * t) ** 2) / (4 * spread) + 1j * k * (x - k * t)) / np.sqrt(spread)


def error_of(run, k, exact):
    expected = exact(*np.ix_(*run.problem.axes))
    return np.linalg.norm(run.array(k) - expected) / np.linalg.norm(expected)


def assert_honest(run, exact, tol):
    for k, t in enumerate(run.times):
        assert error_of(run, k, lambda *x, t=t: exact(*x, t)) <= run.errors[k] <= tol


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-11])
def test_a_window_follows_a_free_packet_through_a_huge_box(tol):
    run = evolve(line(10_000), gaussian(k=3), [0, 2, 10], tol=tol, continuum=True)
    assert (run.method, run.route) == ("splitting", "windows")
    assert_honest(run, lambda x, t: free_packet(x, t, 3), tol)
    assert run.variances.ravel() == pytest.approx(1 + run.times**2, rel=10 * tol)
    assert run.centres.ravel() == pytest.approx(6 * run.times, abs=100 * tol)
    assert run.norms == pytest.approx((2 * math.pi) ** 0.25, rel=tol)
    assert run.energies == pytest.approx(9.25 * run.norms**2 / 2, rel=10 * tol)
    assert run.parameters["transformed_points"] < 1e7


def test_a_soliton_crosses_the_seam():
    def soliton(x, t):
        places = [x + shift for shift in (-100, 0, 100)]
        return sum(np.exp(1j * (2 * y - 3 * t)) / np.cosh(y - 4 * t) for y in places)

    start = [lambda x, f=f: f(2 * x[0]) / ufl.cosh(x[0]) for f in (ufl.cos, ufl.sin)]
    problem = line(100, boundary="periodic")
    run = evolve(problem, start, [12.5, 20], delta=-2, tol=1e-6, continuum=True)
    assert run.route == "windows"
    assert_honest(run, soliton, 1e-6)
    assert run.centres[-1] == pytest.approx(-20, abs=1e-4)
    assert run.energies == pytest.approx(4 - 1 / 3, rel=1e-5)


def test_a_packet_returns_between_walls():
    side = 24
    run = evolve(line(side), gaussian(k=1), 2 * side**2 / math.pi, tol=1e-7, continuum=True)
    assert_honest(run, lambda x, t: free_packet(x, 0, 1), 1e-7)


def test_an_interacting_cloud_swings_and_breathes_in_a_trap():
    problem = Problem(lambda x: x[0] ** 2 + x[1] ** 2, domain=Box((8, 8), 24, -12))

    def start(x):
        return ufl.exp(-((x[0] - 1) ** 2) / 2 - x[1] ** 2 / 2)

    times = np.pi * np.array([0, 0.2, 0.5])
    run = evolve(problem, start, times, delta=5, tol=1e-5, continuum=True, keep_states=False)
    assert run.centres[:, 0] == pytest.approx(np.cos(2 * times), abs=1e-5)
    assert run.widths[2] == pytest.approx(run.widths[0], rel=1e-5)
    assert run[-1].expectation(lambda x: x[0])[0] == pytest.approx(-(run.norms[0] ** 2), rel=1e-4)


def test_a_force_does_not_carry_a_packet_round_the_spectrum():
    """Split steps are exact in a uniform field, so nothing else limits their length."""

    def falling(x, t):
        return free_packet(x - 10 * t**2, t) * np.exp(1j * (10 * x * t - 100 * t**3 / 3))

    run = evolve(line(400, lambda x: -10 * x[0]), gaussian(), 3, tol=1e-5, continuum=True)
    assert_honest(run, falling, 1e-5)


@pytest.mark.parametrize("seed", [1, 3, 8, 11, 21, 22])
def test_draws_stay_within_their_estimates(seed):
    draw = draws.Draw.of(seed)
    run = draws.evolved(draw)
    assert (draws.true_errors(draw, run) <= run.errors).all()
    assert run.errors.max() <= draw.tol


@pytest.mark.fails_without("COMPANION", 0.05)
def test_the_estimate_covers_the_error_of_the_steps():
    draw = draws.Draw.of(0)
    run = draws.evolved(draw)
    assert (draws.true_errors(draw, run) <= run.errors).all()


def test_a_barrier_between_the_points_is_found():
    """A narrow barrier of the area 1 reflects 1/(1 + 4k²) of a wave."""

    def barrier(x):
        return ufl.exp(-(((x[0] - 0.123) / 0.05) ** 2)) / (0.05 * math.sqrt(math.pi))

    run = evolve(line(48, barrier), gaussian(2, -9, 2), 4.5, tol=0.05, continuum=True)
    (x,) = run.problem.axes
    density = np.abs(run.array()) ** 2
    assert density[x < -1].sum() / density.sum() == pytest.approx(1 / 17, rel=0.2)


def test_a_narrow_step_is_found_and_counts_as_singular():
    problem = line(64, lambda x: x[0] ** 2 + ufl.conditional(abs(x[0] - 0.123) < 0.01, 1e-3, 0))
    widths = feature_widths(problem.terms.potential.expressions.groups(), problem.box)
    assert widths.singular == {"conditional"}
    assert 1e-3 < widths.spacings[0] <= 0.02


def test_a_jump_on_the_boundary_asks_for_no_resolution():
    problem = line(2, lambda x: ufl.conditional(x[0] > -1, 3, 0))
    widths = feature_widths(problem.terms.potential.expressions.groups(), problem.box)
    assert widths.spacings[0] > 0.1


def test_arrays_and_results_are_starts_too():
    problem = line(60, refinements=0, degree=8)
    first = evolve(problem, free_packet(problem.axes[0], 0), 1, tol=1e-6, continuum=True)
    assert_honest(first, free_packet, 1e-6)
    later = evolve(line(200), first, 2, tol=1e-4, continuum=True)
    assert later.method == "splitting"
    assert_honest(later, lambda x, t: free_packet(x, t + 1), 1e-4)


def test_a_result_is_saved_with_its_estimates(tmp_path):
    run = evolve(line(60), gaussian(), [0, 1], tol=1e-5, continuum=True)
    run.save(tmp_path / "run.h5")
    loaded = fdloc.load(tmp_path / "run.h5")
    assert np.array_equal(loaded.errors, run.errors)
    assert np.array_equal(loaded.array(1), run.array(1))


def test_a_tol_below_rounding_raises_with_the_times_that_met_it():
    with pytest.raises(fdloc.ConvergenceError, match="out of reach") as caught:
        evolve(line(60, 1e9), gaussian(), [0, 1], tol=1e-9, continuum=True)
    assert caught.value.result.times.tolist() == [0]
    assert not caught.value.result.converged


def test_a_collapse_is_named():
    problem = Problem(0, domain=Box((8, 8), 6, -3), boundary="periodic")
    with pytest.raises(fdloc.ConvergenceError, match="collapses"):
        evolve(problem, lambda x: ufl.exp(-ufl.dot(x, x)), 1, delta=-30, tol=0.05, continuum=True)


@pytest.mark.parametrize(
    ("initial", "message"), [(lambda x: 0 * x[0], "zero"), (np.ones(3), "shape")]
)
def test_a_faulty_start_is_refused(initial, message):
    with pytest.raises(ValueError, match=message):
        evolve(line(20), initial, 1, continuum=True)


def well_states(x, count=400):
    """The lowest energies and states on (0, 2), for V = 0 below 1 and V = −20 above."""

    def halves(energy):
        return np.emath.sqrt(energy), np.sqrt(energy + 20)

    def mismatch(energy):
        k, q = halves(energy)
        return (np.cos(k) * np.sin(q) / q + np.sin(k) / k * np.cos(q)).real

    trials = np.linspace(0.01, np.pi / 2 * count, 20 * count) ** 2 - 20
    changes = np.flatnonzero(np.diff(np.sign(mismatch(trials))))
    energies = np.array([brentq(mismatch, trials[j], trials[j + 1], xtol=1e-13) for j in changes])
    k, q = halves(energies[:, None] + 0j)
    right = np.sin(k) * np.cos(q * (x - 1)) / k + np.cos(k) * np.sin(q * (x - 1)) / q
    return energies, np.where(x < 1, np.sin(k * x) / k, right).real


def well_expansion():
    """The energies of that well, the amplitudes of sin⁴(πx/2), and the states' norms."""
    x = np.linspace(0, 2, 4001)
    energies, states = well_states(x)
    norms = np.sqrt(np.trapezoid(states**2, x))
    return energies, np.trapezoid(states * np.sin(np.pi * x / 2) ** 4, x) / norms, norms


def bump(x):
    return ufl.sin(math.pi * x[0] / 2) ** 4


@pytest.mark.fails_without("SLOW_CONVERGENCE", 0.01)
@pytest.mark.parametrize("tol", [3e-2, 3e-3])
def test_cell_values_take_elements(tol):
    energies, amplitudes, norms = well_expansion()

    def exact(x, t):
        return (amplitudes * np.exp(-1j * energies * t) / norms) @ well_states(x)[1]

    problem = Problem(fdloc.Potential([0, -20], lengths=2))
    run = evolve(problem, bump, [0.1, 0.5], tol=tol, continuum=True)
    assert run.method == "chebyshev"
    assert_honest(run, exact, tol)


def test_a_mesh_takes_elements():
    from fdloc.runtime.backend import fd

    problem = Problem(0, refinements=0, domain=fd.IntervalMesh(8, 2))
    run = evolve(problem, bump, 8 / math.pi, tol=1e-2, continuum=True, keep_states=False)
    real, imaginary = fdloc.results.result.fields_of(run).functions
    x = fd.SpatialCoordinate(run.problem.mesh)
    square = fd.assemble(((real - bump(x)) ** 2 + imaginary**2) * fd.dx(degree=20))
    assert math.sqrt(square) / run.norms[0] <= run.errors[0] <= 1e-2


def gaussians(energies, levels, resolution):
    offsets = np.subtract.outer(energies, levels) / resolution
    return np.exp(-(offsets**2) / 2) / (math.sqrt(2 * math.pi) * resolution)


def test_the_density_of_a_state_on_cell_values():
    levels, amplitudes, _ = well_expansion()
    energies = np.linspace(-20, 40, 50)
    problem = Problem(fdloc.Potential([0, -20], lengths=2))
    found = spectral_density(problem, energies, 2, state=bump, continuum=True, tol=1e-4)
    misses = np.abs(found.values - gaussians(energies, levels, 2) @ amplitudes**2)
    assert misses.max() <= found.errors.max() + 1e-6 <= 1.1e-4 * found.values.max()


def test_the_densities_of_an_oscillator():
    problem = line(24, lambda x: 3 * x[0] ** 2, diffusion=3, weight=3)
    energies = np.linspace(0, 12, 25)
    shapes = gaussians(energies, 2 * np.arange(30) + 1, 0.5)
    poisson = [2**n * math.exp(-2) / math.factorial(n) for n in range(30)]
    state = gaussian(math.sqrt(0.5), 2)
    found = spectral_density(problem, energies, 0.5, state=state, continuum=True)
    assert found.values == pytest.approx(3 * math.sqrt(math.pi) * shapes @ poisson, abs=2e-8)
    of_all = spectral_density(problem, energies, 0.5, continuum=True)
    assert (np.abs(of_all.values - shapes.sum(axis=1)) <= 4 * of_all.errors).all()
    assert of_all.errors.max() < 0.15


def test_an_ensemble_takes_densities_in_the_continuum(tmp_path):
    def draw(seed):
        return fdloc.potentials.speckle(1, 4, seed=seed, mean=1, lengths=16, smooth=True)

    options = {"energies": [1, 2], "resolution": 1, "state": lambda x: 1 + 0 * x[0]}
    options |= {"continuum": True, "tol": 1e-5}
    table = fdloc.ensemble(draw, [3], tmp_path / "a.csv", boundary="periodic", **options)
    alone = spectral_density(Problem(draw(3), boundary="periodic"), **options)
    assert table["density"] == pytest.approx(alone.values, rel=1e-12)


def test_the_command_takes_densities_in_the_continuum(tmp_path):
    from fdloc.cli import main

    np.save(tmp_path / "well.npy", [0.0, -20.0])
    flags = ["--lengths", "2", "--energies", "0", "5", "--resolution", "4", "--continuum"]
    main(["density", str(tmp_path / "well.npy"), *flags, "-o", str(tmp_path / "found.h5")])
    found = fdloc.load(tmp_path / "found.h5")
    exact = gaussians(found.energies, well_states(np.zeros(1))[0], 4).sum(axis=1)
    assert found.parameters["continuum"]
    assert (np.abs(found.values - exact) <= 4 * found.errors).all()


@pytest.mark.parallel(2)
def test_on_two_ranks():
    run = evolve(line(200), gaussian(k=1), [1, 4], tol=1e-4, continuum=True)
    assert_honest(run, lambda x, t: free_packet(x, t, 1), 1e-4)
    first, second = run.problem.comm.allgather((run.array(1), run.errors))
    assert all(map(np.array_equal, first, second))
    test_cell_values_take_elements(3e-2)
    test_the_density_of_a_state_on_cell_values()
    flat = line(8, boundary="periodic")
    density = spectral_density(flat, 0, 1, state=lambda x: 1 + 0 * x[0], continuum=True)
    assert density.values == pytest.approx(8 / math.sqrt(2 * math.pi))


@pytest.mark.parametrize(("seed", "time"), [(1e-6, 12), (1e-9, 18)])
def test_an_instability_grows_from_a_seed_far_below_tol(seed, time):
    # Akhmediev's breather with k² = 1, whose modulation grows as exp(t). It peaks at t = 0.
    def breather(x, t):
        ripple = np.cos(x) / math.sqrt(2)
        return np.exp(1j * t) * ((ripple + 1j * np.sinh(t)) / (np.cosh(t) - ripple))

    early = math.log(seed)

    def real(x):
        ripple = ufl.cos(x[0]) / math.sqrt(2)
        return ripple / (math.cosh(early) - ripple)

    def imaginary(x):
        return math.sinh(early) / (math.cosh(early) - ufl.cos(x[0]) / math.sqrt(2))

    problem = line(8 * math.pi, boundary="periodic")
    run = evolve(problem, (real, imaginary), [time], delta=-1, tol=1e-3, continuum=True)
    assert_honest(run, lambda x, t: breather(x, early + t) * np.exp(-1j * early), 1e-3)
