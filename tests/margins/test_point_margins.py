"""The screen on point values keeps every well that holds a state, or is not offered."""

import numpy as np
import oracle
import pytest
import tensor
from interpolation import interpolant, speckle
from mpi4py import MPI
from numpy import inf

from fdloc import Box, Potential, Problem, eigenstates
from fdloc.coefficients.formulas import tiles
from fdloc.localization.routing import Routing
from fdloc.localization.screening.points import PointScreen
from fdloc.operators.selection import discretize


def screen_finds_the_lowest_state(values, cells, boundary="periodic", length=None):
    """Whether the screen has a well at the lowest eigenvalue, or None if it is not offered."""
    length = length or cells
    formula = interpolant(values, "fourier", length)
    A, M, *_ = tensor.discretize(np.zeros(cells), 8, 0, cells, formula=formula, boundary=boundary)
    energy = tensor.lowest(A, M, 1, values.min() - np.ptp(values))[0]
    potential = Potential.from_samples(values, length, interpolation="fourier")
    problem = Problem(potential, 0, degree=4, domain=Box(cells, cells), boundary=boundary)
    screen = PointScreen(discretize(problem).subdomain, MPI.COMM_SELF)
    return screen.wells(energy) != [] if screen.affordable(energy) else None


@pytest.mark.fails_without("POINT_PHASE", 1e6)
def test_a_wave_whose_crests_lie_on_the_points_hides_no_well():
    x = np.arange(128) / 4
    assert screen_finds_the_lowest_state(-0.3 * np.cos(2 * np.pi * x), 32) is not False


@pytest.mark.fails_without("POINT_COARSENESS", 1e6)
def test_a_state_between_the_points_is_not_lost():
    x = np.arange(32)
    assert screen_finds_the_lowest_state(300 * (1 - np.cos(np.pi * x / 4)), 32) is not False


@pytest.mark.fails_without("POINT_LIFT", 0)
def test_a_state_on_a_slope_at_a_neumann_wall_is_found():
    x = np.arange(64)
    assert screen_finds_the_lowest_state(5.5 * np.sin(np.pi * x / 32), 16, "neumann", 64)


@pytest.mark.parametrize("seed", range(12))
def test_the_lowest_well_of_a_speckle_is_found(seed):
    random = np.random.default_rng(seed)
    values = random.choice([-0.2, 0.5, 2, 6]) * speckle((64,), random.uniform(0.5, 2.1), random)
    boundary = str(random.choice(["periodic", "dirichlet", "neumann"]))
    assert screen_finds_the_lowest_state(values, 64, boundary) is not False


@pytest.mark.parametrize("seed", range(10))
def test_windows_miss_no_state_of_a_speckle_with_an_envelope_a_trap_and_walls(seed):
    random = np.random.default_rng(seed)
    interpolation = ["fourier", "cubic"][seed % 2]
    values = random.choice([-0.3, 1, 4]) * speckle((800 + seed % 2,), 2, random)
    walls = np.where(random.random(800) < 0.01, inf, 0)
    length, energy = 10 ** random.uniform(-30, 30, 2)
    samples = Potential.from_samples(values, 800 * length, interpolation=interpolation)
    shaped = samples * (lambda x: 1 + x[0] / (800 * length)) + Potential(walls, 800 * length)
    potential = energy * (shaped + (lambda x: (x[0] / (800 * length) - 0.5) ** 2) - 100)
    problem = Problem(potential, 0, degree=2, diffusion=energy * length**2)
    states = eigenstates(problem, 4, tol=1e-9, _routing=Routing(windows=True, modest_unknowns=0))
    assert states.route == "windows"
    assert PointScreen(discretize(problem).subdomain, MPI.COMM_SELF).affordable(
        states.eigenvalues[0]
    )

    def formula(x):
        return (
            interpolant(values, interpolation, 800)(x) * (1 + x[0] / 800) + (x[0] / 800 - 0.5) ** 2
        )

    A, M, *_ = tensor.discretize(walls, 2, 0, 800, formula=formula)
    top = states.eigenvalues[-1] / energy + 100
    counts = [np.sum(oracle.factor(A - (top + gap) * M).U.diagonal() < 0) for gap in (-1e-6, 1e-6)]
    assert counts == [3, 4]


@pytest.mark.parallel(2)
def test_ranks_share_the_screen_on_point_values():
    values = 3 * speckle((900,), 2, np.random.default_rng(1))
    problem = Problem(Potential.from_samples(values, 900, interpolation="fourier"), 0, degree=2)
    states = eigenstates(problem, 3, _routing=Routing(windows=True, modest_unknowns=0))
    formula = interpolant(values, "fourier", 900)
    A, M, *_ = tensor.discretize(np.zeros(900), 2, 0, 900, formula=formula)
    assert states.route == "windows"
    assert states.eigenvalues == pytest.approx(tensor.lowest(A, M, 3, 0.0), rel=1e-7)


def test_a_speckle_is_solved_on_windows_without_evaluating_the_whole_box(monkeypatch):
    values = 2 * speckle((256, 256), 2, np.random.default_rng(0))
    potential = Potential.from_samples(values, 256, interpolation="fourier")
    evaluated = []
    original = tiles._evaluated

    def counted(*arguments):
        evaluated.append(arguments[-1])
        return original(*arguments)

    monkeypatch.setattr(tiles, "_evaluated", counted)
    states = eigenstates(Problem(potential, 0, degree=4, boundary="periodic"), 2, tol=1e-6)
    assert states.route == "windows"
    assert len(evaluated) < 48  # of 64 tiles


def test_an_energy_between_the_bound_and_the_lowest_point_has_no_well():
    phases = 2 * np.pi * (np.arange(400) - 0.2)
    values = 2 - np.cos(phases / 8) - 0.5 * np.cos(phases / 400)
    samples = Potential.from_samples(values, 400, interpolation="fourier")
    whole = discretize(Problem(samples, 1, boundary="periodic")).subdomain
    assert whole.floor < 0.505 < values.min()
    assert PointScreen(whole, MPI.COMM_SELF).wells(0.505) == []
