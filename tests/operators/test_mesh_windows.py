"""Windows on meshes, against inertia counts and solves on the globally assembled matrices."""

import firedrake as fd
import numpy as np
import odd_meshes
import oracle
import pytest
from mpi4py import MPI
from odd_meshes import WINDOWS

from fdloc import Potential, Problem, count_states, eigenstates, ground_state
from fdloc.localization.routing import Routing

GLOBAL = Routing(windows=False)
SHAPE = np.array([160, 10])


def strip(comm=MPI.COMM_WORLD):
    """Unstructured triangles with a hole."""
    points = odd_meshes.lattice(SHAPE, np.random.default_rng(0), 0.3)
    cells = odd_meshes.without_holes(points, odd_meshes.triangles(points), [(60.5, 5.5)], 2.6)
    return odd_meshes.mesh_of(points, cells, comm=comm)


def disorder(seed=0):
    return Potential(np.random.default_rng(seed).uniform(0, 20, SHAPE), SHAPE)


def assert_lowest(problem, states):
    values = states.eigenvalues
    assert states.route == "windows"
    assert not odd_meshes.misplaced(odd_meshes.counter(problem), values, 1e-8 * np.abs(values))


@pytest.mark.parallel([1, 2])
def test_a_solve_on_windows_never_builds_the_fine_mesh():
    problem = Problem(disorder(), 2, domain=strip())
    states = eigenstates(problem, 2, _routing=WINDOWS)
    between = states.eigenvalues.mean()
    lowest = eigenstates(problem, below=between, _routing=WINDOWS)
    condensate = ground_state(problem, 0.1, _routing=WINDOWS)
    assert not problem.domain.has_hierarchy
    assert lowest.route == condensate.route == "windows"
    alone = Problem(disorder(), 2, domain=strip(MPI.COMM_SELF))
    assert_lowest(alone, states)
    assert lowest.eigenvalues == pytest.approx(states.eigenvalues[:1], rel=1e-8)
    whole = ground_state(alone, 0.1, _routing=GLOBAL)
    assert condensate.energy == pytest.approx(whole.energy, rel=1e-8)


def test_a_long_mesh_takes_windows_unasked():
    values = np.random.default_rng(0).uniform(0, 20, (1200, 6))
    mesh = fd.RectangleMesh(1200, 6, 1200.0, 6.0, quadrilateral=True)
    problem = Problem(Potential(values, values.shape), 2, domain=mesh)
    states = eigenstates(problem, 2)
    assert not problem.domain.has_hierarchy
    expected = oracle.eigenvalues(values, 2, 2, values.shape)
    assert states.eigenvalues == pytest.approx(expected, rel=1e-8)


def test_the_residuals_are_the_global_ones_and_counts_are_global():
    problem = Problem(disorder(1), 1, domain=strip())
    states = eigenstates(problem, 3, tol=1e-4, certify=True, _routing=WINDOWS)
    assert (states.route, states.certified) == ("windows", True)
    assert states.history[-1].stage == "inertia"
    assert count_states(problem, states.eigenvalues[1:].mean()) == 2
    A, M = odd_meshes.matrices(problem)
    free = problem.forms.unconstrained
    x = np.array([each.dat.data_ro[free] for each in states.functions]).T
    masses = fd.assemble(fd.TestFunction(problem.space) * fd.dx).dat.data_ro[free]
    norms = np.sqrt((1 / masses) @ (A @ x - M @ x * states.eigenvalues) ** 2)
    assert x.T @ M @ x == pytest.approx(np.eye(3), abs=1e-10)
    assert states.residuals == pytest.approx(norms / states.eigenvalues, rel=1e-4)


def test_many_states_on_a_line():
    values = np.random.default_rng(2).uniform(0, 20, 4000)
    problem = Problem(Potential(values, 4000), 2, domain=fd.IntervalMesh(4000, 4000.0))
    states = eigenstates(problem, 20, _routing=WINDOWS)
    assert (states.route, states.certified) == ("windows", False)
    assert not problem.domain.has_hierarchy
    assert states.eigenvalues == pytest.approx(oracle.eigenvalues(values, 2, 20, (4000,)), rel=1e-8)


def test_a_neumann_pocket_binds_a_state_that_no_well_shows():
    """A pocket of V = 1 has three Neumann walls in a barrier. As a box's well it would lie high."""
    values = np.random.default_rng(0).uniform(8, 16, SHAPE)
    values[100, 4] = 1
    values[20:23, 3:6] = 1.6
    points = odd_meshes.lattice(SHAPE, np.random.default_rng(0), 0)
    cells = odd_meshes.quadrilaterals(SHAPE)
    around = np.array([(99, 4), (99, 3), (100, 3), (101, 3), (101, 4)]) + 0.5
    mesh = odd_meshes.mesh_of(points, odd_meshes.without_holes(points, cells, around, 0.1))
    problem = Problem(Potential(values, SHAPE), 2, domain=mesh, boundary="neumann")
    states = eigenstates(problem, 1, _routing=Routing(windows=True))
    # Cut wells call for an unasked certificate, which must not build the fine mesh.
    assert not (states.certified or problem.domain.has_hierarchy)
    assert states.centres[0, 0] == pytest.approx(100.5, abs=0.5)
    assert_lowest(problem, states)


@pytest.mark.fails_without("RASTER_SCATTER", 0)
def test_a_well_that_is_finer_than_the_raster_is_found():
    """V = 1.3 ± 3 in half cells acts as 1.3 − 3²/48, and so lies below the flat well of 1.2."""
    edges = np.unique(np.r_[np.arange(401.0), np.arange(300, 330, 0.5)])
    mesh = fd.IntervalMesh(len(edges) - 1, len(edges) - 1.0)
    places = mesh.coordinates.dat.data
    places[:] = edges[np.rint(places).astype(int)]
    potential = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(mesh.coordinates[0])
    x = potential.dat.data_ro.copy()
    potential.dat.data[:] = 2.0
    potential.dat.data[(x > 50) & (x < 80)] = 1.2
    fine = (x > 300) & (x < 330)
    potential.dat.data[fine] = np.where(x[fine] % 1 < 0.5, -1.7, 4.3)
    problem = Problem(potential, 2, domain=mesh)
    states = eigenstates(problem, 1, _routing=WINDOWS)
    assert 300 < states.centres[0, 0] < 330
    assert_lowest(problem, states)


@pytest.mark.fails_without("RASTER_BLUR", 0)
def test_a_well_is_found_whose_triangle_shares_its_bounding_box_with_a_barrier():
    features, _, faults = odd_meshes.check(27, cell="triangle", kinds=["function"] * 3)
    assert {"graded", "refinements=0"} <= set(features)
    assert faults == []


def test_wells_whose_edges_lie_inside_raster_cells_are_found_at_their_own_energies():
    problem = odd_meshes.draw(143, cell="interval", kinds=["function"] * 2).problem
    values = eigenstates(problem, 9, _routing=GLOBAL).eigenvalues
    for count in range(1, 9):
        energy = values[count - 1] + 1e-3 * (values[count] - values[count - 1])
        states = eigenstates(problem, below=energy, _routing=WINDOWS)
        assert states.route == "windows"
        assert states.eigenvalues == pytest.approx(values[:count], rel=1e-8)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_the_firedrake_backend_takes_windows_on_a_box(boundary):
    options = {"boundary": boundary, "anisotropy": (0.7, 2)}
    problem = Problem(disorder(3), 2, backend="firedrake", **options)
    states = eigenstates(problem, 2, _routing=WINDOWS)
    assert states.route == "windows"
    assert not problem.domain.has_hierarchy
    expected = eigenstates(Problem(disorder(3), 2, **options), 2, _routing=GLOBAL)
    assert states.eigenvalues == pytest.approx(expected.eigenvalues, rel=1e-8)


def test_a_matrix_diffusion_is_screened_by_its_least_eigenvalue():
    def diffusion(x):
        shear = 0.4 * fd.sin(x[0] / 9)
        return fd.as_matrix([[1, shear], [shear, 1.2]])

    problem = Problem(disorder(4), 1, domain=strip(), diffusion=diffusion)
    assert_lowest(problem, eigenstates(problem, 2, _routing=WINDOWS))


def test_the_continuum_follows_windows_up_the_degrees():
    potential = Potential(np.random.default_rng(5).uniform(0, 20, 7000), 7000)
    on_mesh = Problem(potential, domain=fd.IntervalMesh(7000, 7000.0))
    states = eigenstates(on_mesh, 2, continuum=True, tol=1e-6)
    expected = eigenstates(Problem(potential), 2, continuum=True)
    assert states.route == "windows"
    assert states.eigenvalues == pytest.approx(expected.eigenvalues, rel=1e-6)


def test_a_bad_formula_on_a_large_mesh_is_refused_with_its_place():
    problem = Problem(lambda x: fd.sqrt(x[0] - 1), 2, domain=fd.IntervalMesh(4000, 4000.0))
    with pytest.raises(ValueError, match="potential must be finite.*near x = "):
        eigenstates(problem)


@pytest.mark.parametrize("cell", odd_meshes.CELLS)
def test_a_draw_on_each_kind_of_cell(cell):
    _, route, faults = odd_meshes.check(2, cell=cell, kinds=["cells"])
    assert (route, faults) == ("windows", [])
