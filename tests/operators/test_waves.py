"""Plane waves against the assembled forms, and the problems that they decline."""

import numpy as np
import pytest
import scipy.linalg
import ufl

from fdloc import Box, Potential, Problem, eigenstates
from fdloc.operators.waves.medium import smooth_medium
from fdloc.operators.waves.system import WaveSystem

BOX = Box((4, 3), (3.0, 2.0), (-1.0, 0.5))


def hills(x):
    return 4 * ufl.sin(2 * np.pi * x[0] / 3) * ufl.cos(x[1]) + x[1]


def eigenvalues_in_waves(problem, points, count):
    medium = smooth_medium(problem)
    basis = medium.basis(points)
    system = WaveSystem(basis, medium.factors, medium.collocated(basis), 1.0)
    return scipy.linalg.eigvalsh(system.rows()[0].toarray())[:count]


@pytest.mark.parametrize("boundary", [("periodic", ("neumann", "dirichlet")), "dirichlet"])
def test_the_operator_is_that_of_the_forms(boundary):
    options = {"domain": BOX, "boundary": boundary, "diffusion": 0.7, "weight": 1.3}
    options["anisotropy"] = (2.0, 0.5)
    assembled = Problem(hills, 2, degree=4, backend="firedrake", **options)
    expected = eigenstates(assembled, 4, tol=1e-10).eigenvalues
    found = eigenvalues_in_waves(Problem(hills, **options), (20, 60), 4)
    assert found == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize(("wall", "order"), [("neumann", 3.5), ("dirichlet", 5.5)])
def test_a_slope_at_a_wall_keeps_a_high_order(wall, order):
    problem = Problem(lambda x: 30 * ufl.exp(x[0]), domain=Box(4), boundary=wall)
    coarse, fine, exact = (eigenvalues_in_waves(problem, [n], 1)[0] for n in (16, 32, 256))
    assert abs(coarse - exact) > 2**order * abs(fine - exact)


def test_waves_decline_what_is_not_smooth_or_not_constant():
    steps = np.arange(1.0, 13).reshape(BOX.cells)
    declined = [
        Problem(steps, domain=BOX),
        Problem(Potential.from_samples(steps, interpolation="linear")),
        Problem(hills, domain=BOX, diffusion=steps),
        Problem(hills, domain=BOX, weight=lambda x: 1 + x[1]),
        Problem(hills, domain=BOX, terms=lambda u, v: u * v * ufl.dx),
        Problem(hills, domain=BOX, backend="firedrake"),
    ]
    assert [smooth_medium(each) for each in declined] == [None] * len(declined)
