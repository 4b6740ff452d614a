"""The local count, against the inertia of an independent assembly."""

import numpy as np
import odd
import oracle
import pytest
import tensor
from mpi4py import MPI
from reference import laplace, load

from fdloc import Potential, Problem, count_states, eigenstates, potentials
from fdloc.linalg.factor import inertia
from fdloc.localization.certificates import counting
from fdloc.localization.certificates.phi import Phi
from fdloc.localization.certificates.well_forms import clamped_form, relaxed_form
from fdloc.localization.certificates.well_mesh import WellMesh
from fdloc.localization.routing import Routing
from fdloc.localization.screening.envelope import TiledSweeps
from fdloc.operators.selection import discretize
from fdloc.solvers.eigen.certify import certified, shortfall
from fdloc.solvers.eigen.solution import Solution, Task


@pytest.mark.parametrize(
    ("seeds", "unknowns", "general", "least"),
    [(range(35), 4000, False, 12), (range(35, 70), 4000, False, 12), (range(30), 3000, True, 8)],
)
def test_the_bound_is_never_too_low_and_ends_exact(seeds, unknowns, general, least):
    """Told of more states than there can be, the count stops at its first and roughest bound."""
    local = 0
    for seed in seeds:
        case = odd.draw(seed, unknowns, general=general)
        random = np.random.default_rng(seed)
        subdomain = discretize(case.problem).subdomain
        energy = case.energy_with(2, random)
        options = {
            "routing": Routing(local_counts=True),
            "first_cutoff": random.choice([0.999, 0.5, 0.1]),
        }
        many = np.zeros((10**4, case.problem.dim), int)
        true = case.count(energy)
        rough = counting.local_count(subdomain, energy, MPI.COMM_SELF, many, **options)
        if rough is not None:
            assert rough.most >= true, seed
        exact = counting.local_count(subdomain, energy, MPI.COMM_SELF, **options)
        if exact is not None:
            assert exact.most == true, seed
            local += 1
    assert local >= least


@pytest.mark.parametrize("seed", range(10))
def test_on_the_whole_box_both_forms_are_the_true_one(seed):
    case = odd.draw(seed, 300)
    subdomain = discretize(case.problem).subdomain
    energy = case.floor + 9
    everywhere = np.ones(subdomain.shape, bool)
    mesh = WellMesh(subdomain, np.argwhere(everywhere), energy)
    exact = np.linalg.eigvalsh((case.A - energy * case.M).toarray()) / np.prod(
        subdomain.fine.spacing
    )
    for matrix in (
        relaxed_form(mesh, lambda window: np.ones([*map(len, window)])),
        clamped_form(mesh),
    ):
        assert np.linalg.eigvalsh(matrix.toarray()) == pytest.approx(exact, rel=1e-9, abs=1e-9)
        assert inertia(matrix, subdomain.box.dim) == (np.sum(exact < 0), 0)


def withheld(problem, count, lost):
    """The task for some states, and a solution that has the next one in the place of one."""
    discretization = discretize(problem)
    states = eigenstates(problem, count + 1)
    kept = np.delete(np.arange(count + 1), lost)
    fields = states._fields
    fields = discretization.subdomain.fields(fields.patches, [fields.mixes[k] for k in kept])
    lacking = Solution(states.eigenvalues[kept], np.zeros(count), fields, "windows", True)
    return (
        discretization,
        Task(count, 1e-8, discretization.scale),
        lacking,
        states.eigenvalues[:count],
    )


@pytest.mark.parametrize("lost", [0, 2, 4])
def test_a_withheld_state_is_missed_and_recovered_without_the_global_matrix(lost):
    discretization, task, lacking, exact = withheld(
        Problem(potentials.uniform(2, 9, seed=1), 1), 5, lost
    )
    counted, places = shortfall(discretization, task, lacking)
    assert counted.missing == 1 and places
    solution, failure = certified(discretization, task, lacking)
    assert failure is None and solution.values == pytest.approx(exact, rel=1e-8)
    assert "system" not in vars(discretization)


def test_a_cluster_across_the_count_is_certified_locally():
    values = potentials.uniform(2, 8, seed=3).values + 4**8
    for i, j in (40, 40), (40, 200), (190, 60), (200, 210):
        values[i - 24 : i + 24, j - 24 : j + 24] = 4 * 4**8
        values[i - 2 : i + 2, j - 2 : j + 2] = 0
    states = eigenstates(Problem(values, 1), 2, certify=True)
    assert states.certified and states.history[-1].stage == "local count"
    assert count_states(
        states.problem, states.eigenvalues[0] * np.array([0.999, 1.001])
    ).tolist() == [0, 4]


@pytest.mark.parametrize("name", ["uniform-2d", "checkerboard-2d", "speckle-3d", "checkerboard-1d"])
def test_counts_between_the_stored_eigenvalues(name):
    problem, case = load(name)
    values = case["eigenvalues"]
    ranks = np.array([[8, 1], [3, 3]])
    assert (count_states(problem, (values[ranks - 1] + values[ranks]) / 2) == ranks).all()


def test_the_lloyd_model():
    """Cauchy cell values smear each eigenvalue of V = 0 into a Lorentzian."""
    energies = np.array([-3.0, 0, 2, 6])
    free = laplace((24, 24), (24, 24), 23**2)
    exact = (0.5 + np.arctan(energies[:, None] - free) / np.pi).sum(axis=1)
    draws = np.random.default_rng(0).standard_cauchy((100, 24, 24))
    counts = np.array([count_states(Problem(Potential(v, 24), 0), energies) for v in draws])
    assert (np.abs(counts.mean(0) - exact) < 3 * counts.std(0) / 10).all()


def test_white_noise():
    """Frisch and Lloyd's counts. Levels that repel scatter less than independent ones."""
    length = 10_000
    side = 0.025
    values = np.random.default_rng(0).normal(size=round(length / side)) / side**0.5
    counts = count_states(Problem(Potential(values, length), 0), [-1, 0, 1])
    exact = length * np.array([0.0190227, 0.1595040, 0.3267227])
    assert (np.abs(counts - exact) < 3 * np.sqrt(exact * [1, 0.5, 0.25])).all()


@pytest.mark.parallel([2, 3])
def test_on_several_ranks():
    problem, case = load("uniform-2d")
    assert count_states(problem, [0, case["eigenvalues"][2] * 1.0001]).tolist() == [0, 3]
    discretization, task, lacking, exact = withheld(
        Problem(potentials.uniform(2, 9, seed=1), 1), 3, 1
    )
    solution, failure = certified(discretization, task, lacking)
    assert failure is None and solution.values == pytest.approx(exact, rel=1e-8)
    assert task.history[-1].stage == "local count"


@pytest.mark.parametrize("degree", [1, 2])
def test_states_on_neumann_walls_are_counted_locally(degree):
    values = 20 * np.random.default_rng(0).random((100, 100))
    values[:3, :3] = values[50:55, -3:] = 0
    problem = Problem(Potential(values, 100), 0, degree=degree, boundary="neumann")
    A, M, *_ = tensor.discretize(values, degree, 0, 100, boundary="neumann")
    found = counting.local_count(discretize(problem).subdomain, 1.0, MPI.COMM_SELF)
    assert found.most == np.sum(oracle.factor(A - M).U.diagonal() < 0) >= 2


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_phi_is_the_least_envelope_of_all_padded_tiles(boundary):
    values = 5 * np.random.default_rng(0).random((70, 45))
    problem = Problem(Potential(values, values.shape), 0, boundary=boundary)
    box = discretize(problem).subdomain
    tiles = TiledSweeps(box, 2, MPI.COMM_SELF, tile_cells=1)
    assert len(tiles.own_tiles()) > 6
    right = np.ones(values.shape, np.float32)
    for tile in tiles.own_tiles():
        padded, own = tiles.on_padded(tile, 1.0, outside=1.0)
        cells = np.ix_(*(np.mod(each, n) for each, n in zip(padded, values.shape, strict=True)))
        right[cells] = np.minimum(right[cells], own)
    phi = Phi(box, tiles, 1.0)
    for row in range(70):
        np.testing.assert_array_equal(phi.on((range(row, row + 1), range(45)))[0], right[row])
    if boundary == "periodic":
        np.testing.assert_array_equal(phi.on((range(-3, 67), range(45))), np.roll(right, 3, 0))
