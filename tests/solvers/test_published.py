"""Limits h → 0 from the literature, after Richardson extrapolation."""

import numpy as np
import pytest
import scipy.special
import ufl
from reference import extrapolated, l_shape, laplace

from fdloc import Box, Potential, Problem, eigenstates, ground_state


def limit(potential, domain, count, first=1, order=2, **options):
    problems = (Problem(potential, r, domain=domain, **options) for r in range(first, first + 3))
    return extrapolated(
        [eigenstates(each, count, tol=1e-11).eigenvalues for each in problems], order
    )


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
@pytest.mark.parametrize("cells", [(25,), (9, 12), (5, 4, 6)])
@pytest.mark.parametrize("method", ["auto", "slepc"])
def test_no_potential(cells, boundary, method):
    problem = Problem(0, 1, domain=Box(cells, np.pi), boundary=boundary)
    exact = laplace([2 * n for n in cells], [np.pi] * len(cells), 7, boundary == "periodic")
    assert eigenstates(problem, 7, method=method).eigenvalues == pytest.approx(
        exact, rel=1e-9, abs=1e-11
    )


def test_mathieu():
    def mathieu(x):
        return 10 * ufl.cos(2 * x[0])

    assert limit(mathieu, Box(32, np.pi), 3) == pytest.approx(
        scipy.special.mathieu_b([1, 2, 3], 5), abs=1e-7
    )
    assert limit(mathieu, Box(32, np.pi), 1, boundary="periodic") == pytest.approx(
        -5.800046020852, abs=1e-7
    )


def test_quartic_oscillator():
    assert limit(lambda x: x[0] ** 4, Box(64, 10, -5), 1) == pytest.approx(1.060362090484, abs=1e-8)


def test_l_shape():
    mesh = l_shape(8)
    values = np.array([eigenstates(Problem(0, r, domain=mesh), 9).eigenvalues for r in (2, 3, 4)])
    assert values[-1, 7:] == pytest.approx(5 * np.pi**2, rel=3e-4)
    assert extrapolated(values[:, 1:4]) == pytest.approx(
        [15.1972519267, 2 * np.pi**2, 29.5214811142], rel=2e-6
    )
    # The corner's singularity adds an error of order 4/3 to the one of order 2.
    terms = 0.5 ** np.outer(range(3), [0, 4 / 3, 2])
    assert np.linalg.solve(terms, values[:, [0, 4]])[0] == pytest.approx(
        [9.6397238440, 31.9126359594], rel=3e-6
    )


def condensate_limit(potential, domain, delta, quantity, first):
    problems = (Problem(potential, r, domain=domain) for r in range(first, first + 3))
    return extrapolated(
        [getattr(ground_state(each, delta, tol=1e-11), quantity) for each in problems]
    )


def test_condensate_in_a_flat_box():
    energy = condensate_limit(1.0, Box((16, 16), 16, -8), 1, "energy", 2)
    assert energy == pytest.approx(0.540722981708, abs=2e-9)


def test_condensate_in_a_sampled_trap():
    x = np.arange(16) - 7.5
    trap = Potential(np.add.outer(x**2, x**2) / 2, 16, -8)
    assert condensate_limit(trap, None, 1000, "energy", 3) == pytest.approx(
        6.054263127653, abs=3e-6
    )


@pytest.mark.parametrize(
    ("g", "half"),
    [
        (3.1371, 1.42005),
        (12.5484, 2.25583),
        (62.742, 4.60982),
        (313.71, 10.06825),
        (627.42, 14.18922),
    ],
)
def test_condensate_in_a_harmonic_trap(g, half):
    level = condensate_limit(
        lambda x: x[0] ** 2 + x[1] ** 2, Box((12, 12), 16, -8), 2 * g, "chemical_potential", 2
    )
    assert level / 2 == pytest.approx(half, abs=2e-5)


def test_the_l_shape_with_neumann_walls():
    """Dauge's values."""
    exact = [0, 1.47562182, 3.53403137, np.pi**2, np.pi**2, 11.38947940]
    found = [
        eigenstates(Problem(0, r, degree=4, boundary="neumann", domain=l_shape(2)), 6).eigenvalues
        for r in (1, 2)
    ]
    corner = found[1][1] + (found[1][1] - found[0][1]) / (2 ** (4 / 3) - 1)
    assert [found[1][0], corner, *found[1][2:]] == pytest.approx(exact, rel=1e-6, abs=1e-10)


def test_a_checkerboard_of_diffusions():
    """Dauge's values. The singular mode has the order (8/π)·atan(1/√2)."""
    options = {"domain": Box((2, 2), 2, -1), "diffusion": [[2, 1], [1, 2]], "boundary": "neumann"}
    exact = np.array([0, 3.3175488, 3.3663242, 6.1863896])
    coarse, fine = (eigenstates(Problem(0, r, degree=8, **options), 4).eigenvalues for r in (2, 3))
    order = 8 / np.pi * np.arctan(0.5**0.5)
    assert fine + (fine - coarse) / (2**order - 1) == pytest.approx(exact, rel=2e-7, abs=1e-10)
    states = eigenstates(Problem(0, **options), 4, tol=1e-4, continuum=True)
    assert (np.abs(states.eigenvalues[1:] / exact[1:] - 1) < states.errors[1:]).all()


@pytest.mark.parametrize("formulas", [False, True])
def test_a_well_with_ben_daniel_and_dukes_conditions(formulas):
    inside = np.abs(np.arange(-7.5, 8)) < 1
    potential, diffusion = (
        (lambda x, a=a, b=b: ufl.conditional(abs(x[0]) < 1, a, b))
        if formulas
        else np.where(inside, a, b)
        for a, b in ((0, 10), (1, 0.5))
    )
    problem = Problem(potential, domain=Box(16, 16, -8), diffusion=diffusion)
    states = eigenstates(problem, 2, tol=1e-10, continuum=True)
    assert states.eigenvalues == pytest.approx([1.190913636317, 4.844478695834], rel=1e-10)
