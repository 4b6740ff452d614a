"""`continuum=True` in plane waves, against closed forms and independent solvers."""

import logging
import pickle

import firedrake as fd
import numpy as np
import pytest
import ufl

import fdloc
from benchmarks import fourier, smooth_draws
from fdloc import Box, Problem, eigenstates, ground_state
from fdloc.coefficients.scale import Scale
from fdloc.localization.routing import Routing
from fdloc.operators.waves.medium import smooth_medium
from fdloc.operators.waves.system import WaveSystem
from fdloc.solvers.continuum.waves.condensate import CondensateWaves
from fdloc.solvers.continuum.waves.forecast import forecast
from fdloc.solvers.continuum.waves.lowest import LowestWaves

SIDE = smooth_draws.SIDE
LEVELS = np.array([2, 4, 4, 6, 6, 6])


def trap(boundary="periodic", **options):
    box = Box((8, 8), 14, -7)
    return Problem(lambda x: x[0] ** 2 + x[1] ** 2, domain=box, boundary=boundary, **options)


def speckle(side, mean):
    return fdloc.potentials.speckle(
        2, seed=1, cells=2 * side, lengths=side, correlation_length=1, mean=mean, smooth=True
    )


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 11, 12, 15, 17, 26, 29, 36])
def test_the_estimate_covers_the_true_error(seed):
    draw, tol = smooth_draws.drawn(seed)
    result, errors, estimates = smooth_draws.solved(draw, tol)
    assert result.route == "waves"
    assert (errors <= estimates).all()
    assert estimates.max() <= tol


@pytest.mark.fails_without("WAVE_SAFETY", 1)
def test_a_kink_across_the_seam_is_charged_in_full():
    def hill(x):
        return 1 + x * (SIDE - x) / 500

    problem = Problem(lambda x: hill(x[0]), domain=Box(8, SIDE), boundary="periodic")
    states = eigenstates(problem, 1, tol=1e-4, continuum=True)
    exact = smooth_draws.line_eigenvalues(hill, "periodic", 1)
    assert states.route == "waves"
    assert abs(states.eigenvalues / exact - 1) <= states.errors


@pytest.mark.parametrize("count", [2, 4])  # both of which end inside a cluster
def test_a_trap_on_a_periodic_box(count):
    states = eigenstates(trap(), count, tol=1e-10, continuum=True)
    assert states.route == "waves"
    assert states.eigenvalues == pytest.approx(LEVELS[:count], rel=1e-10)


@pytest.mark.parametrize(("below", "count"), [(-3.0, 0), (1.9, 0), (6.1, 6), (11.0, 15)])
def test_all_states_below_an_energy(below, count):
    states = eigenstates(trap("dirichlet"), below=below, tol=1e-6, continuum=True)
    levels = np.repeat(2 * np.arange(1, 6), np.arange(1, 6))
    assert states.route == "waves"
    assert states.eigenvalues == pytest.approx(levels[:count], rel=1e-6)
    assert len(states.errors) == count


def test_a_count_on_elements_certifies_the_states():
    states = eigenstates(trap("dirichlet"), 3, tol=1e-5, continuum=True, certify=True)
    assert (states.route, states.certified) == ("waves", True)
    assert states.eigenvalues == pytest.approx(LEVELS[:3], rel=1e-5)


def test_the_result_holds_the_states_as_elements(tmp_path):
    states = eigenstates(trap("neumann", weight=4.0), 3, continuum=True)
    x, y = np.ix_(*states.problem.axes)
    gaussian = np.exp(-(x**2 + y**2) / 2) / np.sqrt(4 * np.pi)
    copy = pickle.loads(pickle.dumps(states._fields))
    assert states.array(0) == pytest.approx(gaussian, abs=1e-5)
    assert copy.array(0) == pytest.approx(gaussian, abs=1e-5)
    assert states.expectation(lambda x: x[0] ** 2)[0] == pytest.approx(0.5, rel=1e-5)
    states.save(tmp_path / "states.h5")
    assert fdloc.load(tmp_path / "states.h5").array(2) == pytest.approx(states.array(2))


def test_the_firedrake_function_has_the_energy():
    line = Problem(lambda x: x[0] ** 2, domain=Box(8, 14, -7), boundary="periodic")
    state = ground_state(line, 20.0, continuum=True)
    assert state.route == "waves"
    assert fd.assemble(state.problem.energy(state.function, 20.0)) == pytest.approx(
        state.energy, 1e-8
    )
    later = ground_state(line, 21.0, continuum=True, start=state)
    x = np.linspace(-7, 7, 128, endpoint=False)
    energy, chemical_potential, _ = fourier.ground_state(x**2, 14, 21.0, 1e-9)
    assert later.energy == pytest.approx(energy, rel=1e-8)
    assert later.chemical_potential == pytest.approx(chemical_potential, rel=1e-6)


@pytest.mark.parametrize("delta", [0.0, 0.05])
@pytest.mark.parametrize("place", [9.0, 9.02, 9.05, 9.1])
def test_a_narrow_well_far_from_the_other_states_is_found(delta, place):
    def potential(x, library=np):
        wide = 9 * library.exp(-((x - 2.5) ** 2))
        return 20 - wide - 95 * library.exp(-(((x - place) / 0.035) ** 2))

    problem = Problem(lambda x: potential(x[0], ufl), domain=Box(6, SIDE))
    if delta:
        result = ground_state(problem, delta, tol=1e-3, continuum=True)
        found = 2 * result.energy
        exact = smooth_draws.line_condensate(potential, "dirichlet", delta)
    else:
        result = eigenstates(problem, 1, tol=1e-3, continuum=True)
        found = result.eigenvalues[0]
        exact = smooth_draws.line_eigenvalues(potential, "dirichlet", 1)[0]
    assert result.route == "waves"
    assert exact < 13  # which the wide well does not reach
    assert found == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("condensate", [False, True])
@pytest.mark.parametrize("depth", [30, 95])
def test_the_finer_grid_shows_a_state_that_the_coarse_one_lacks(condensate, depth):
    def potential(x):
        wide = 9 * ufl.exp(-((x[0] - 2.5) ** 2))
        return 20 - wide - depth * ufl.exp(-(((x[0] - 9) / 0.035) ** 2))

    medium = smooth_medium(Problem(potential, domain=Box(6, SIDE)))
    bases = [medium.basis([points]) for points in (40, 900)]
    coarse, finer = (WaveSystem(each, medium.factors, medium.values(each), 3.0) for each in bases)
    solver = CondensateWaves(0.05, None, finer.basis.shape) if condensate else LowestWaves(1, None)
    modes = solver.solve(coarse, None, Scale(0.0, 0.0, 1e-3), 1e-6, last=True)
    assert modes.measured[0] > 13.6  # the wide well's state
    assert (solver.missed(coarse, finer, modes, 1e-3) is not None) == (depth == 95)


def test_a_kink_is_left_to_the_elements(caplog):
    problem = Problem(lambda x: abs(x[0]), domain=Box(16, 32, -16))
    with caplog.at_level(logging.INFO, "fdloc"):
        states = eigenstates(problem, 1, continuum=True)
    assert "from plane waves to elements: the potential has a kink" in caplog.text
    assert states.eigenvalues == pytest.approx([1.018792971647471], rel=1e-8)  # a zero of Ai′


def test_waves_and_elements_agree_on_a_speckle_between_walls():
    problem = Problem(speckle(12, 2.0), boundary=("dirichlet", "neumann"))
    waves = eigenstates(problem, 3, tol=1e-6, continuum=True)
    elements = eigenstates(problem, 3, tol=1e-7, continuum=True, _routing=Routing(waves=False))
    assert waves.route == "waves" != elements.route
    assert waves.eigenvalues == pytest.approx(elements.eigenvalues, rel=1e-6)
    assert waves.centres == pytest.approx(elements.centres, abs=0.02)


@pytest.mark.parametrize(
    ("side", "mean", "windows"), [(16, 2, False), (256, 2, True), (256, 0.1, False)]
)
def test_windows_go_first_only_for_localized_states_in_a_large_box(side, mean, windows):
    medium = smooth_medium(Problem(speckle(side, mean), boundary="periodic"))
    assert forecast(medium, 1e-6, 5).windows_first == windows


def test_localized_states_take_windows_and_agree_with_waves():
    problem = Problem(speckle(160, 8.0), boundary="periodic")
    windows = eigenstates(problem, 3, tol=1e-5, continuum=True)
    waves = eigenstates(problem, 3, tol=1e-5, continuum=True, _routing=Routing(waves=True))
    assert (windows.route, waves.route) == ("windows", "waves")
    assert windows.eigenvalues == pytest.approx(waves.eigenvalues, rel=1e-5)


@pytest.mark.parallel(2)
def test_all_ranks_get_the_first_one_s_result():
    problem = trap()
    states = eigenstates(problem, 3, continuum=True)
    state = ground_state(problem, 10.0, continuum=True)
    x = np.linspace(-7, 7, 48, endpoint=False)
    assert (states.route, state.route) == ("waves", "waves")
    assert states.eigenvalues == pytest.approx(LEVELS[:3], rel=1e-8)
    energy = fourier.ground_state(np.add.outer(x**2, x**2), 14, 10.0, 1e-8)[0]
    assert state.energy == pytest.approx(energy, rel=1e-8)
    for numbers in (states.eigenvalues, states.array(1), state.array()):
        assert all((each == numbers).all() for each in problem.comm.allgather(numbers))
