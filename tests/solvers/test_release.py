"""Results of a smaller box as the start of an evolution."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from fdloc import Box, Potential, Problem, eigenstates, evolve

pytestmark = pytest.mark.filterwarnings("ignore:.*the mesh:RuntimeWarning")


def trapped(dim=1, boundary="dirichlet", half_width=6.0, degree=10):
    """The ground state of |x|², which is π^(−dim/4)·exp(−|x|²/2)."""
    box = Box((7,) * dim, 2 * half_width, -half_width)
    trap = Problem(lambda x: ufl.dot(x, x), 0, degree=degree, domain=box, boundary=boundary)
    return eigenstates(trap, 1, tol=1e-12)


def expanded(x, t):
    spread = 1 + 2j * t
    return np.pi**-0.25 * np.exp(-(x**2) / (2 * spread)) / np.sqrt(spread)


@pytest.mark.parametrize(
    ("source", "target", "continuum"),
    [
        ("dirichlet", "periodic", False),
        ("periodic", "neumann", False),
        ("neumann", "dirichlet", False),
        ("dirichlet", "periodic", True),
    ],
)
def test_a_cloud_expands_in_a_box_with_other_cells(source, target, continuum):
    problem = Problem(0, 1, degree=8, domain=Box(29, 61, -25), boundary=target)
    run = evolve(problem, trapped(boundary=source), [0, 1], tol=1e-6, continuum=continuum)
    for k, time in enumerate(run.times):
        assert run.array(k) == pytest.approx(expanded(run.problem.axes[0], time), abs=1e-6)


def test_a_complex_state_goes_into_a_huge_box_on_a_window():
    small = Problem(0, 0, degree=5, domain=Box((10, 10), 14, -7))
    cloud = evolve(small, trapped(2, degree=6), 0.1, tol=1e-4)
    huge = Problem(0, 0, degree=5, domain=Box((1000, 900), 1100, (-500, -7)))
    run = evolve(huge, cloud, 0.05, tol=1e-4)
    assert run.route == "windows"
    assert run.variances == pytest.approx(np.full((1, 2), (1 + 4 * 0.15**2) / 2), rel=1e-4)


@pytest.mark.parallel(3)
def test_a_release_on_several_ranks():
    run = evolve(Problem(0, 0, degree=6, domain=Box(200, 190, -90)), trapped(), 0.05, tol=1e-4)
    assert run.array() == pytest.approx(expanded(run.problem.axes[0], 0.05), abs=1e-4)


def test_a_cloud_goes_onto_a_mesh_that_covers_it():
    cloud = trapped()
    mesh = fd.IntervalMesh(12, -8, 8, comm=MPI.COMM_SELF)
    run = evolve(Problem(0, 0, degree=8, domain=mesh), cloud, 0.5)
    assert run.variances == pytest.approx(np.ones((1, 1)), rel=1e-5)
    assert run.parameters["mesh_error"] < 1e-4

    mesh = fd.IntervalMesh(12, -8, 8, comm=MPI.COMM_SELF)
    mesh.coordinates.dat.data[:] /= 4
    with pytest.raises(ValueError, match="does not fit"):
        evolve(Problem(0, 0, degree=8, domain=mesh), cloud, 0.5)


def test_a_cloud_that_does_not_fit_or_would_be_cut_is_refused():
    large = Box(20, 20, -10)
    walled = Potential(np.where(np.arange(20) == 11, np.inf, 0), 20, -10)
    cases = [
        (Problem(0, domain=Box(20, 20, -5)), trapped(), "does not fit"),
        (Problem(0, domain=Box((4, 4), 20, -10)), trapped(), "same dimension"),
        (Problem(0, domain=large), trapped(1, "neumann", 2.0), "cut off at the lower x face"),
        (Problem(walled), trapped(), "lies in the problem's walls"),
    ]
    for problem, cloud, message in cases:
        with pytest.raises(ValueError, match=message):
            evolve(problem, cloud, 0.1)
