"""The screen on point values keeps every well that holds a state, or is not offered."""

import numpy as np
import pytest
import tensor
from interpolation import interpolant, speckle
from mpi4py import MPI
from numpy import inf

from fdloc import Box, Potential, Problem, eigenstates
from fdloc.coefficients.formulas import tiles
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


@pytest.mark.fails_without("POINT_PHASE", inf)
def test_a_wave_whose_crests_lie_on_the_points_hides_no_well():
    x = np.arange(128) / 4
    assert screen_finds_the_lowest_state(-0.3 * np.cos(2 * np.pi * x), 32) is not False


@pytest.mark.fails_without("POINT_COARSENESS", inf)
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
