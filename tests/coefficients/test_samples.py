"""Samples and products on every route, against closed forms and separate matrices."""

import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
import tensor
from interpolation import interpolant
from mpi4py import MPI
from scipy.special import mathieu_a, mathieu_b

import fdloc
from fdloc import Box, Potential, Problem, eigenstates
from fdloc.coefficients.potential import INTERPOLATIONS


def lowest(cells, degree, refinements, count, **terms):
    A, M, *_ = tensor.discretize(cells, degree, refinements, **terms)
    return tensor.lowest(A, M, count, -100.0)


@pytest.mark.parametrize(("interpolation", "error"), [("fourier", 1e-8), ("cubic", 1e-5)])
def test_a_sampled_lattice_has_mathieus_levels(interpolation, error):
    x = np.linspace(0, np.pi, 33)[: 32 if interpolation == "fourier" else 33]
    lattice = Potential.from_samples(2 * np.cos(2 * x), np.pi, interpolation=interpolation)
    states = eigenstates(Problem(lattice, boundary="periodic"), 2, continuum=True)
    assert states.eigenvalues == pytest.approx([mathieu_a(0, 1), mathieu_b(2, 1)], abs=error)


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize(("shape", "degree"), [((9,), 1), ((5, 6), 1), ((6, 4), 3), ((3, 4, 3), 2)])
def test_samples_as_all_three_coefficients(shape, degree, interpolation):
    random = np.random.default_rng(degree)
    values = [60 * random.normal(size=shape), 2 + random.random(shape), 2 + random.random(shape)]
    V, a, rho = (Potential.from_samples(v, 2, -1, interpolation=interpolation) for v in values)
    problem = Problem(V, 1, degree=degree, diffusion=a, weight=rho)
    V, a, rho = (interpolant(v, interpolation, 2, -1) for v in values)
    cells = np.zeros(problem.box.cells)
    right = lowest(cells, degree, 1, 3, lengths=2, origin=-1, formula=V, diffusion=a, weight=rho)
    assert eigenstates(problem, 3, tol=1e-10).eigenvalues == pytest.approx(right, rel=1e-8)


@pytest.mark.parametrize("route", ["stencil", "firedrake", "mesh"])
def test_products_with_a_constant_inside(route):
    random = np.random.default_rng(5)
    samples = 80 * random.random(7)
    cells = np.array([40, 10, 0, 20, 5, np.inf])
    strength = fd.Constant(1.5)
    potential = (Potential.from_samples(samples) + Potential(cells)) * (lambda x: strength * x[0])
    options = {"firedrake": {"backend": "firedrake"}, "mesh": {"domain": fd.UnitIntervalMesh(6)}}
    states = eigenstates(Problem(potential, 1, degree=2, **options.get(route, {})), 2, tol=1e-11)
    strength.assign(7)  # which the result must not follow

    def right(factor):
        def formula(x):
            steps = np.nan_to_num(cells, posinf=0)[(6 * x[0]).astype(int)]
            return factor * x[0] * (interpolant(samples, "cubic")(x) + steps)

        return lowest(np.where(cells < np.inf, 0, np.inf), 2, 1, 2, formula=formula)

    assert states.eigenvalues == pytest.approx(right(1.5), rel=1e-9)
    slopes = (right(1.5001) - right(1.4999)) / 2e-4
    assert states.derivatives(strength) == pytest.approx(slopes, rel=1e-5)
    finite = Potential.from_samples(samples) + np.nan_to_num(cells, posinf=0)
    assert states.expectation(finite * (lambda x: x[0])) == pytest.approx(slopes, rel=1e-5)
    assert eigenstates(states.problem, 2).eigenvalues == pytest.approx(right(1.5), rel=1e-7)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
@pytest.mark.parametrize("cells", [None, 1, 5, 64])
@pytest.mark.parametrize("spike", [False, True])
def test_knots_on_and_off_the_faces_do_not_fool_the_estimate(interpolation, cells, spike):
    values = 400 * np.random.default_rng(6).random(24)
    if spike:  # which a few Gauss points do not see
        values = np.where(np.arange(200) == 77, -3000.0, 0.0)
    formula = interpolant(values, interpolation)
    right = lowest(np.zeros(len(values) - 1), 8, 0, 2, formula=formula)
    potential = Potential.from_samples(values, interpolation=interpolation)
    states = eigenstates(
        Problem(potential, domain=cells and Box(cells)), 2, tol=1e-5, continuum=True
    )
    scales = np.abs(right) + np.pi**2 - min(values.min(), 0)
    assert (np.abs(states.eigenvalues - right) <= states.errors * scales).all()
    assert states.eigenvalues == pytest.approx(right, rel=1e-5, abs=1e-3 * spike)


def test_an_envelope_on_many_bumps_compiles_one_bump():
    centres = np.linspace(0.01, 0.99, 40)

    def bumps(x, exp):
        return sum(50 * exp(-2e4 * (x[0] - centre) ** 2) for centre in centres)

    potential = (Potential(np.zeros(32)) + (lambda x: bumps(x, fd.exp))) * (lambda x: 3 + x[0])
    problem = Problem(potential)
    assert [len(each.parameters) for each in problem.terms.potential.expressions.groups()] == [40]
    right = lowest(np.zeros(32), 1, 2, 2, formula=lambda x: bumps(x, np.exp) * (3 + x[0]))
    assert eigenstates(problem, 2).eigenvalues == pytest.approx(right, rel=1e-7)


def test_arithmetic_with_numbers_acts_on_the_samples():
    samples = Potential.from_samples([0, 1, 4], 2, interpolation="linear")
    assert (3 - samples / 2).values == pytest.approx([3, 2.5, 1])
    assert samples.scaled(1, 3).values == pytest.approx([1, 1.5, 3])
    assert samples.scaled(1, 3).interpolation == "linear"
    assert not (2 * (samples + samples) - 1).symbolic


def test_the_default_cells_suit_all_summands():
    linear = Potential.from_samples(np.ones(7), interpolation="linear")
    waves = Potential.from_samples(np.ones(16), interpolation="fourier")
    assert Problem(linear).box == Box(6)
    assert Problem(waves).box == Box(16)
    assert Problem(waves + linear).box == Box(18)
    assert Problem(Potential([1, 2, 3, 4]), weight=linear).box == Box(12)
    assert Problem(waves, diffusion=[1, 2, 3]).box == Box(18)
    assert Problem(waves * (lambda x: x[0])).box == Box(16)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Potential.from_samples([1, 2], interpolation="spline"), "interpolation"),
        (lambda: Potential.from_samples([1, np.inf, 2]), r"finite.*index \[1\]"),
        (lambda: Potential.from_samples([1, np.nan]), "NaN"),
        (lambda: Potential.from_samples([[1, 2]]), "both ends"),
        (lambda: Potential.from_samples([1, 2, 3]) + np.ones(3), "from_samples"),
        (lambda: Potential.from_samples([1, 2]) + Potential([[1]]), "2D"),
        (lambda: Problem(Potential.from_samples([1, 2]), domain=Box(4, 2)), "does not cover"),
        (lambda: Problem(0, weight=Potential.from_samples([1, 0, 1])), "weight must be positive"),
    ],
)
def test_bad_samples_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        Problem(make())


def test_a_spline_of_positive_samples_that_dips_below_zero_is_no_diffusion():
    diffusion = Potential.from_samples([0.01] * 4 + [1] + [0.01] * 4)
    with pytest.raises(ValueError, match="diffusion must be positive"):
        eigenstates(Problem(0, diffusion=diffusion), 1)


def test_a_warm_solve_on_samples_imports_no_firedrake():
    script = (
        "import sys, fdloc\n"
        "V = fdloc.Potential.from_samples([3, 1, 4, 1, 5], interpolation='fourier')\n"
        "states = fdloc.eigenstates(fdloc.Problem(V + V + 1, degree=2), 1)\n"
        "states.expectation(V)\n"
        "print({'firedrake', 'ufl', 'scipy'} & set(sys.modules))"
    )
    for _ in range(2):
        run = subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        )
    assert run.stdout.strip() == "set()"


def test_counts_certificates_and_landscapes():
    values = 300 * np.random.default_rng(7).random((9, 8))
    problem = Problem(Potential.from_samples(values), 1)
    right = lowest(np.zeros((8, 7)), 1, 1, 4, formula=interpolant(values, "cubic"))
    assert fdloc.count_states(problem, right[2:].mean()) == 3
    assert eigenstates(problem, 3, certify=True).certified
    # For a constant V between Neumann walls, the landscape is 1/V.
    flat = Problem(Potential.from_samples(np.full(5, 4.0)), boundary="neumann")
    assert flat.array(fdloc.landscape(flat)) == pytest.approx(0.25)


@pytest.mark.parallel(2)
def test_ranks_take_the_first_ones_samples_and_refuse_other_ones():
    rank = MPI.COMM_WORLD.rank
    values = 50 * np.random.default_rng(8).random((12, 9))
    potential = Potential.from_samples(values * (1 + 1e-15 * rank), interpolation="fourier")
    found = eigenstates(Problem(potential, 1), 2).eigenvalues
    right = lowest(np.zeros((12, 9)), 1, 1, 2, formula=interpolant(values, "fourier"))
    assert found == pytest.approx(right, rel=1e-7)
    with pytest.raises(ValueError, match="different problems"):
        Problem(Potential.from_samples(values + rank))
    with pytest.raises(ValueError, match="different problems"):
        Problem(Potential(values + rank) * (lambda x: x[0]))
