"""Hard walls, and finite ones too high for floating point, on every route."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from reference import both, checked_error, dense, error, l_shape, laplace

import fdloc
from fdloc import Box, Potential, Problem, eigenstates, ground_state, landscapes, potentials

HEIGHTS = [1e20, 1e30, 1e50, 1e99, 1e300, np.finfo(float).max, np.inf]


def disk(wall, cells=32):
    x = (np.arange(cells) + 0.5) / cells - 0.5
    return np.where(np.add.outer(x * x, x * x) < 0.2, 0, wall)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wall", HEIGHTS)
def test_a_well_between_walls_of_any_height(wall):
    values = np.full(64, wall)
    values[16:48] = 0
    problem, exact = Problem(values, 1), laplace([64], [0.5], 4)
    assert exact[0] == pytest.approx(39.48634541) and problem.unknowns == 63
    for options in ({}, {"certify": True}, {"method": "slepc"}):
        states = eigenstates(problem, 4, **options)
        assert error(states.eigenvalues, exact) < 1e-8 and not states.array()[:33].any()
    bounds = eigenstates(problem, 2, method="block", post_steps=30).eigenvalues
    assert 0 <= error(bounds, exact) < 1e-2
    assert landscapes.wells(Problem(disk(wall), 1)).estimates[0] == pytest.approx(30.39787)


@pytest.mark.parametrize("wall", [1e300, np.inf])
def test_an_l_shape_cut_from_a_box(wall):
    values = np.zeros((8, 8))
    values[4:, 4:] = wall
    cells, box = Potential(values, 2, -1), Box((8, 8), 2, -1)
    square = fd.RectangleMesh(8, 8, 1, 1, -1, -1, quadrilateral=True)

    def corner(x):
        return ufl.conditional(ufl.And(x[0] > 0, x[1] > 0), fd.Constant(wall), 0)

    shaped = Problem(0, 1, domain=l_shape(4))
    exact, energy = eigenstates(shaped, 3).eigenvalues, ground_state(shaped, 30).energy
    for potential in (cells, corner):
        for domain in (box, square):
            problem = Problem(potential, 1, domain=domain)
            for method in ("auto", "slepc"):
                assert error(eigenstates(problem, 3, method=method).eigenvalues, exact) < 1e-8
            assert ground_state(problem, 30).energy == pytest.approx(energy, rel=1e-8)
    state = ground_state(problem := Problem(cells, 1), 30)
    assert fd.assemble(problem.energy(state.function, 30)) == pytest.approx(energy)
    psi = fd.Function(problem.space)
    fd.solve(problem.stiffness == fd.TestFunction(problem.space) * fd.dx, psi, bcs=problem.bcs)
    assert fd.errornorm(fdloc.landscape(problem), psi) < 1e-9 * fd.norm(psi)


@pytest.mark.parallel([1, 3])
def test_percolating_walls():
    for shape, share, refinements, boundary, route in [
        ((220, 220), 0.4, 1, "dirichlet", "windows"),
        ((160, 160), 0.5, 2, "periodic", "windows"),
        ((40, 50), 0.05, 2, "periodic", "global"),
        ((9, 8, 10), 0.2, 1, "dirichlet", "global"),
    ]:
        values = np.where(np.random.default_rng(0).random(shape) < share, np.inf, 1.0)
        states = eigenstates(Problem(values, refinements, boundary=boundary), 5)
        assert checked_error(states, values) < 1e-8 and states.route == route


@pytest.mark.parallel([1, 2])
def test_a_billiard_from_a_formula():
    in_ufl, in_numpy = both(lambda m, x: m.conditional(x[0] ** 2 + x[1] ** 2 < 0.97, x[0], np.inf))
    states = eigenstates(Problem(in_ufl, 2, domain=Box((40, 40), 2, -1)), 3)
    assert checked_error(states, np.zeros((40, 40)), in_numpy) < 1e-8
    assert len(states.history) < 80


def test_all_states_between_walls_and_no_more():
    values = np.array([0, 3, np.inf, 5, np.inf, np.inf, 1])
    assert error(eigenstates(Problem(values, 1), 5).eigenvalues, dense(values, 1)) < 1e-8
    with pytest.raises(ValueError, match="at most the number of unknowns, 5"):
        eigenstates(Problem(values, 1), 6)
    for nothing in (Problem(np.full(4, np.inf)), Problem(lambda x: np.inf, domain=Box(4))):
        with pytest.raises(ValueError, match="hard walls"):
            eigenstates(nothing, 1)


def test_walls_are_saved_scaled_and_kept_out_of_valleys(tmp_path):
    potential = (potentials.uniform(2, 5, seed=0) + disk(np.inf)).scaled(0, 50)
    assert np.array_equal(np.isinf(potential.values), np.isinf(disk(np.inf)))
    assert potential.values[np.isfinite(potential.values)].max() == 50
    states = eigenstates(Problem(potential, 1), 2)
    states.save(tmp_path / "states.h5")
    again = fdloc.load(tmp_path / "states.h5").problem
    assert np.array_equal(again.cell_values, potential.values)
    assert potential.values[*landscapes.valleys(again)[0].T].max() <= 25


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_other_values_stay_errors(bad):
    with pytest.raises(ValueError, match=r"finite or \+inf"):
        Potential([0, bad])
    with pytest.raises(ValueError, match=r"finite or \+inf"):
        eigenstates(Problem(lambda x: fd.Constant(bad) * x[0], domain=Box(4)), 1)
