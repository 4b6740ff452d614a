"""Counts on a line by the recurrence, against whole spectra of independent matrices."""

import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import tensor
from mpi4py import MPI
from reference import laplace, system_of

import fdloc
from fdloc import Potential, Problem, count_states, eigenstates
from fdloc.linalg.counts import ENTRY_ROUNDING, Counts
from fdloc.linalg.factor import Factor
from fdloc.operators.selection import discretize
from fdloc.operators.stencil import line
from fdloc.solvers.eigen.auto import lowest_states
from fdloc.solvers.eigen.certify import certified, lacks_a_state
from fdloc.solvers.eigen.solution import Task

BOUNDARIES = ["dirichlet", "neumann", "periodic", [("neumann", "dirichlet")]]


def spectrum(values, degree, refinements, boundary, **more):
    A, M, *_ = tensor.discretize(
        values, degree, refinements, len(values), boundary=boundary, **more
    )
    return scipy.linalg.eigvalsh(A.toarray(), M.toarray())


def pivots(problem, shift, allowance=ENTRY_ROUNDING):
    return line.negative_pivots(discretize(problem).subdomain, shift, allowance, problem.comm)


def gaps(exact, count):
    """The numbers and the middles of some gaps from all over a spectrum."""
    clear = np.flatnonzero(np.diff(exact) > 1e-7 * np.abs(exact[1:]))
    chosen = clear[np.linspace(0, len(clear) - 1, count).astype(int)]
    return (chosen + 1).tolist(), (exact[chosen] + exact[chosen + 1]) / 2


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("degree", "refinements"), [(1, 0), (1, 2), (2, 1), (5, 0)])
@pytest.mark.parametrize("walls", [[], [0, 7, 8, 10], [13, 39]])
def test_the_recurrence_counts_the_whole_spectrum(boundary, degree, refinements, walls):
    values, diffusion, weight = np.random.default_rng(degree).uniform(0.3, 9, (3, 40))
    values[walls] = np.inf
    exact = spectrum(values, degree, refinements, boundary, diffusion=3 * diffusion, weight=weight)
    length, energy, density = 1e-21, 3e17, 7e-26
    problem = Problem(
        Potential(energy * density * values, 40 * length),
        refinements,
        degree=degree,
        boundary=boundary,
        diffusion=energy * density * length**2 * diffusion,
        weight=density * weight,
        anisotropy=(3,),
    )
    counts, energies = gaps(exact, 12)
    assert [pivots(problem, energy * each) for each in energies] == counts


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_formulas_join_across_windows(degree, boundary, monkeypatch):
    from firedrake import sin

    monkeypatch.setattr(line, "_ENTRIES", 100)
    values = np.random.default_rng(0).uniform(1, 5, 30)
    both = (values, lambda x: np.sin(0.7 * x[0]) ** 2)
    exact = spectrum(values, degree, 1, boundary, formula=both[1], diffusion=both, weight=both)
    given = Potential(values, 30) + (lambda x: sin(0.7 * x[0]) ** 2)
    problem = Problem(given, 1, degree=degree, boundary=boundary, diffusion=given, weight=given)
    for k in (0, 11, 40):
        assert [pivots(problem, exact[k] * (1 + sign * 1e-9)) for sign in (-1, 1)] == [k, k + 1]


@pytest.mark.parametrize("degree", [1, 3])
def test_samples_around_a_ring(degree):
    samples = np.random.default_rng(0).uniform(0, 5, 24)
    given = Potential.from_samples(samples, 24, interpolation="fourier")
    problem = Problem(given, 1, degree=degree, boundary="periodic")
    exact = scipy.linalg.eigvalsh(*(each.toarray() for each in system_of(problem).rows()))
    for k in (0, 9, 30):
        assert [pivots(problem, exact[k] * (1 + sign * 1e-9)) for sign in (-1, 1)] == [k, k + 1]


def test_the_pairs_of_a_clean_ring_need_no_factorization():
    problem = Problem(np.zeros(600), 0, boundary="periodic")
    exact = laplace([600], [1], 41, periodic=True)
    for k in range(1, 41, 2):
        assert [pivots(problem, exact[k] * (1 + sign * 1e-9)) for sign in (-1, 1)] == [k, k + 2]


def test_a_singular_cell_turns_to_the_factorization():
    """At the energy 10, the inner node of a quadratic unit cell has a zero pivot."""
    values = np.r_[np.zeros(5), np.random.default_rng(0).uniform(0, 3, 20)]
    exact = spectrum(values, 2, 0, "dirichlet")
    problem = Problem(Potential(values, 25), 0, degree=2)
    energies = 10 * (1 + np.r_[0, 1e-15, -1e-15, 3e-15, -4e-15, 1e-13, -1e-10, 1e-6])
    assert count_states(problem, energies).tolist() == exact.searchsorted(energies).tolist()
    assert pivots(problem, energies[-1]) is not None


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_a_long_line_is_counted_in_little_memory(boundary):
    cells = 500_000
    problem = Problem(Potential(np.zeros(cells), cells), 2, boundary=boundary)
    phases = np.array([1000.5, 700_000.5]) * np.pi / (4 * cells)
    energies = 96 * (1 - np.cos(phases)) / (2 + np.cos(phases))
    count_states(problem, 1.0)
    tracemalloc.start()
    counts = count_states(problem, energies)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (counts - (boundary == "periodic")).tolist() == [1000, 700_000]
    assert peak < 4 * problem.unknowns


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
@pytest.mark.parametrize("degree", [1, 5])
def test_a_band_solves_and_counts(boundary, degree):
    values = np.random.default_rng(0).uniform(0, 5, 60)
    problem = Problem(Potential(values, 60), 0, degree=degree, boundary=boundary)
    system = system_of(problem)
    factor = Factor(system, 4.0)
    x = np.random.default_rng(1).normal(size=(2, system.size)) * system.free
    ax, mx = system.apply(x)
    assert factor(ax - 4 * mx) == pytest.approx(x, abs=1e-8)
    factor.release()
    expected = spectrum(values, degree, 0, boundary).searchsorted(4.0)
    assert factor.below == Counts(system).at_most(4.0) == expected
    assert "matrix" not in vars(factor)  # which MUMPS would have needed


@pytest.mark.parametrize(
    "wanted",
    [{}, {"below": 2.0}, {"between": (3, 3.5)}, {"near": 4.0}, {"continuum": True, "tol": 1e-5}],
)
def test_every_result_on_a_line_is_certified(wanted):
    values = np.random.default_rng(0).uniform(0, 5, 300)
    assert eigenstates(Problem(Potential(values, 300), 1), **wanted).certified


def test_a_withheld_state_is_seen_and_recovered():
    values = np.random.default_rng(0).uniform(0, 5, 400)
    discretization = discretize(Problem(Potential(values, 400), 0))
    task = Task(3, 1e-8, discretization.scale)
    four = lowest_states(discretization, Task(4, 1e-8, discretization.scale))
    assert not lacks_a_state(discretization, task, four.first(3))
    lacking = replace(four.part(1, 4), rank=0)
    assert lacks_a_state(discretization, task, lacking)
    solution, failure = certified(discretization, task, lacking, modest=True)
    assert failure is None
    assert solution.values == pytest.approx(spectrum(values, 1, 0, "dirichlet")[:3], rel=1e-8)


def test_a_result_on_a_mesh_of_a_line_is_certified():
    from firedrake import UnitIntervalMesh

    states = eigenstates(Problem(0.0, 1, domain=UnitIntervalMesh(40, comm=MPI.COMM_SELF)), 3)
    assert states.certified and states.eigenvalues == pytest.approx(laplace([80], [1], 3))


def test_a_certified_line_imports_neither_scipy_nor_firedrake():
    program = (
        "import sys, fdloc\n"
        "problem = fdloc.Problem(fdloc.potentials.uniform(1, 14, seed=0))\n"
        "assert fdloc.eigenstates(problem).certified and fdloc.count_states(problem, 1e9) > 5\n"
        "assert not {'scipy', 'firedrake'} & set(sys.modules)"
    )
    eigenstates(Problem(fdloc.potentials.uniform(1, 14, seed=0)))  # which warms the cache
    subprocess.run([sys.executable, "-c", program], check=True)
