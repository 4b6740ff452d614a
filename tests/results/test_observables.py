import firedrake as fd
import numpy as np
import pytest
from reference import load

from fdloc import Box, Potential, Problem, eigenstates


@pytest.mark.parametrize(
    "domain", [lambda: Box((8, 8), (2, 3), (1, -3)), lambda: fd.RectangleMesh(8, 8, 3, 0, 1, -3)]
)
def test_sine_in_a_box(domain):
    states = eigenstates(Problem(0, 3, domain=domain()), 1)
    assert states.centres[0] == pytest.approx([2, -1.5], abs=1e-5)
    assert states.inverse_participation_ratios[0] == pytest.approx(1.5**2 / 6, rel=1e-3)


def test_overlapping_windows_against_firedrakes_integrals():
    problem = load("tensorized-2d")[0]
    states, x = eigenstates(problem, 12), fd.SpatialCoordinate(problem.mesh)
    assert states.route == "windows"
    for k, u in enumerate(states.functions):
        assert states.centres[k] == pytest.approx(
            [fd.assemble(each * u**2 * fd.dx) for each in x], abs=1e-10
        )
        assert states.inverse_participation_ratios[k] == pytest.approx(
            fd.assemble(u**4 * fd.dx), rel=1e-10
        )


@pytest.mark.parametrize("on_mesh", [False, True])
def test_localization_length_of_a_square_well(on_mesh):
    values = np.where(np.abs(np.arange(200) - 80.5) < 2, 0, 0.5)
    states = eigenstates(
        Problem(Potential(values, 200), 3, domain=fd.IntervalMesh(200, 200) if on_mesh else None), 1
    )
    assert states.localization_lengths[0] == pytest.approx(
        (0.5 - states.eigenvalues[0]) ** -0.5, rel=0.02
    )


def test_an_extended_state_is_as_long_as_its_box_allows():
    states = eigenstates(Problem(np.zeros(64), 1, boundary="periodic"), 1)
    assert states.localization_lengths[0] == pytest.approx(2 * np.sqrt(1 / 12 / 2), rel=0.02)
