"""Every solver and every output at degrees above 1."""

from functools import reduce

import firedrake as fd
import numpy as np
import pytest
import tensor
from mpi4py import MPI
from reference import both, error, l_shape

import fdloc
from fdloc import Box, Problem, eigenstates, ground_state, potentials


def wave(m, x):
    return 2000 * m.sin(7 * x[0]) ** 2


@pytest.mark.parallel([1, 3])
def test_each_route_against_the_reference():
    lines = [potentials.checkerboard(1, 7, seed=seed).values for seed in (1, 2)]
    for degree, periodic, formula in [(4, False, None), (3, True, None), (4, True, wave)]:
        in_ufl, in_numpy = both(formula) if formula else (0, None)
        pencils = (
            tensor.discretize(line, degree, formula=f, periodic=periodic)[:2]
            for line, f in zip(lines, (in_numpy, None), strict=True)
        )
        exact = tensor.sums([tensor.lowest(A, M, 3, 0) for A, M in pencils], 3)
        potential = fdloc.Potential(np.add.outer(*lines)) + in_ufl
        boundary = "periodic" if periodic else "dirichlet"
        states = eigenstates(Problem(potential, 0, degree=degree, boundary=boundary), 3)
        assert error(states.eigenvalues, exact) < 1e-8 and states.route == "windows"
    for dim, level, degree, refinements in [(1, 6, 8, 1), (2, 4, 2, 1), (2, 3, 8, 0), (3, 3, 2, 0)]:
        values = potentials.speckle(dim, level, seed=0).values
        exact = tensor.lowest(*tensor.discretize(values, degree, refinements)[:2], 6, 0)
        for method in ("auto", "slepc")[: 1 + (dim == 2)]:
            problem = Problem(values, refinements, degree=degree)
            states = eigenstates(problem, 6, method=method, certify=True)
            assert error(states.eigenvalues, exact) < 1e-8 and states.certified


@pytest.mark.parametrize(("boundary", "delta"), [("dirichlet", 30), ("periodic", 0.5)])
def test_a_ground_state_is_the_lowest_state_of_its_own_operator(boundary, delta):
    values, periodic = potentials.uniform(1, 12, seed=3).values, boundary == "periodic"
    problem = Problem(values, 0, degree=4, boundary=boundary)
    state = ground_state(problem, delta, tol=1e-11)
    A, M, sample, measure = tensor.discretize(values, 4, periodic=periodic, points=9)
    u = fdloc.results.result.fields_of(state).nodal(0)[1 - periodic : -1]
    weighted = sample.T @ sample.multiply((delta * measure * (sample @ u) ** 2)[:, None])
    assert state.route == "windows" and u @ M @ u == pytest.approx(1)
    assert u @ (A / 2 + weighted / 4) @ u == pytest.approx(state.energy, rel=1e-11)
    lowest = tensor.lowest(A + weighted, M, 1, 0)[0]
    assert state.chemical_potential == pytest.approx(lowest, rel=1e-5)
    again = ground_state(Problem(values, 0, degree=6, boundary=boundary), delta, start=state)
    assert 0 < 1 - again.energy / state.energy < 1e-5


def test_the_papers_nonlinear_iteration():
    problem = Problem(potentials.uniform(2, 2, seed=0), 0, degree=4)
    assert ground_state(problem, 10, method="inverse").energy == pytest.approx(
        ground_state(problem, 10).energy, rel=1e-8
    )


@pytest.mark.parametrize("on_mesh", [False, True])
def test_a_landscape_against_its_closed_form(on_mesh):
    domain = fd.UnitIntervalMesh(4) if on_mesh else Box(4)
    problem = Problem(25.0, 0, degree=12, domain=domain)
    exact = (1 - np.cosh(5 * np.linspace(-0.5, 0.5, 49)) / np.cosh(2.5)) / 25
    assert problem.array(fdloc.landscape(problem)) == pytest.approx(exact, abs=1e-12)
    assert fdloc.landscapes.wells(problem).positions == pytest.approx(0.5)


@pytest.mark.parametrize(("cells", "degree"), [((3,), 12), ((2, 3), 12), ((2, 3, 2), 8)])
def test_outputs_keep_the_accuracy(cells, degree, tmp_path):
    dim, lengths = len(cells), (1.0, 2.0, 1.5)[: len(cells)]
    problem = Problem(0, 0, degree=degree, domain=Box(cells, lengths, -1))
    eigenstates(problem, 1, tol=1e-14 if dim < 3 else 1e-13).save(tmp_path / "state.h5")
    state = fdloc.load(tmp_path / "state.h5")
    axes = zip(cells, lengths, strict=True)
    lines = [np.sin(np.linspace(0, np.pi, n * degree + 1)) * np.sqrt(2 / L) for n, L in axes]
    assert state.problem.degree == degree and state.errors is None
    assert state.array() == pytest.approx(reduce(np.multiply.outer, lines), abs=1e-6)
    assert state.centres[0] == pytest.approx(np.divide(lengths, 2) - 1, abs=1e-7)
    assert state.inverse_participation_ratios == pytest.approx(1.5**dim / np.prod(lengths), 1e-6)
    if dim < 3:
        (u,), x = state.functions, fd.SpatialCoordinate(state.problem.mesh)
        waves = [fd.sin(np.pi * (x[a] + 1) / L) * np.sqrt(2 / L) for a, L in enumerate(lengths)]
        assert fd.assemble((u - np.prod(waves)) ** 2 * fd.dx(degree=30)) < 1e-13
        assert state.problem.array(u) == pytest.approx(state.array())


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_observables_on_windows_agree_with_a_fine_q1_mesh(boundary, tmp_path):
    values = np.roll(potentials.uniform(2, 7, seed=45).values, (-49, -16), (0, 1))  # onto a corner
    high, low = (
        eigenstates(Problem(values, r, degree=p, boundary=boundary), 3) for p, r in ((4, 0), (1, 4))
    )
    assert high.route == "windows" and np.abs(high.centres - low.centres).max() < 2e-5
    assert high.inverse_participation_ratios == pytest.approx(
        low.inverse_participation_ratios, 2e-3
    )
    assert high.localization_lengths == pytest.approx(low.localization_lengths, 1e-2)
    assert np.abs(high.array(1) - low.array(1)[::4, ::4]).max() < 2e-3 * high.array(1).max()
    high.plot(tmp_path / "states.png")
    assert (tmp_path / "states.png").stat().st_size > 20_000


@pytest.mark.parallel([1, 2])
def test_meshes_get_firedrakes_elements():
    for quadrilateral, degree, refinements in [(True, 6, 0), (False, 2, 3), (False, 4, 1)]:
        problem = Problem(0, refinements, degree=degree, domain=l_shape(2, quadrilateral))
        assert problem.space.ufl_element().degree() == degree
        assert eigenstates(problem, 3).eigenvalues[2] == pytest.approx(2 * np.pi**2, rel=3e-5)
    values = potentials.uniform(2, 2, seed=0).values.copy()
    values[0, 1] = np.inf
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    energies = [
        ground_state(Problem(values, 1, degree=3, domain=d), 5).energy for d in (mesh, None)
    ]
    assert energies[0] == pytest.approx(energies[1], rel=1e-8)


def test_an_ensemble_keeps_its_degree(tmp_path):
    def draw(seed):
        return potentials.uniform(1, 4, seed=seed)

    table = fdloc.ensemble(draw, 2, tmp_path / "draws.csv", count=1, refinements=0, degree=4)
    exact = tensor.lowest(*tensor.discretize(draw(1).values, 4)[:2], 1, 0)
    assert table["eigenvalue_1"][1] == pytest.approx(exact[0], rel=1e-8)
    with pytest.raises(ValueError, match="degree was 4"):
        fdloc.ensemble(draw, 3, tmp_path / "draws.csv", count=1, refinements=0)


def test_refusals():
    for degree, kind in [(0, ValueError), (13, ValueError), (2.0, TypeError)]:
        with pytest.raises(kind, match="degree"):
            Problem(np.ones(4), degree=degree)
    with pytest.raises(ValueError, match="degree=1"):
        eigenstates(Problem(np.ones(40), degree=2), method="block")
    with pytest.raises(MemoryError, match="stack"):
        eigenstates(Problem(np.ones((1, 1, 1)), 0, degree=12, comm=MPI.COMM_SELF), method="slepc")
