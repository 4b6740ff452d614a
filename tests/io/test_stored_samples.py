"""Saved results hold their samples whole."""

import firedrake as fd
import h5py
import numpy as np
import pytest
from mpi4py import MPI
from reference import ROOT

import fdloc
from fdloc import Box, Potential, Problem, eigenstates
from fdloc.coefficients.potential import SampledPotential

PLACE = {"lengths": (6, 4), "origin": (-1, 2)}
RANDOM = np.random.default_rng(0)
SPECKLE = fdloc.potentials.speckle(2, cells=(6, 4), seed=1, mean=3, smooth=True, **PLACE)
SPLINE = Potential.from_samples(RANDOM.uniform(2, 3, (7, 5)), **PLACE)
GRADED = SampledPotential(
    RANDOM.uniform(1, 2, (4, 3)), Box((6, 4), **PLACE), "linear", ([-1, 0, 3, 5], [2, 3, 6])
)
WALLED = Potential([[0, 1], [np.inf, 2], [3, 0]], **PLACE)


def described(problem):
    """All that defines the samples in each coefficient of a problem."""
    return [
        (
            coefficient.name,
            each.values.tolist(),
            each.box,
            each.interpolation,
            [x.tolist() for x in each.coordinates or ()],
            each.source,
        )
        for coefficient in problem.terms.coefficients
        for each in coefficient.given.samples
    ]


@pytest.mark.parametrize(
    "arguments",
    [
        {"potential": SPECKLE, "boundary": "periodic"},
        {"potential": GRADED, "domain": Box((5, 3), (4, 3), (0, 2))},
        {"potential": SPECKLE + WALLED + 2 * GRADED},
        {"potential": WALLED, "diffusion": GRADED, "weight": SPLINE + np.ones((3, 2))},
    ],
    ids=["speckle", "part of a graded grid", "sum with walls", "a and rho"],
)
def test_a_loaded_problem_has_its_samples_and_is_solved_again(arguments, tmp_path):
    states = eigenstates(Problem(refinements=1, **arguments), 2)
    states.save(tmp_path / "first.h5")
    fdloc.load(tmp_path / "first.h5").save(tmp_path / "second.h5")
    loaded = fdloc.load(tmp_path / "second.h5")
    assert described(loaded.problem) == described(states.problem) != []
    assert loaded.problem.box == states.problem.box
    assert eigenstates(loaded.problem, 2).eigenvalues == pytest.approx(
        states.eigenvalues, rel=1e-12
    )
    assert loaded.expectation(SPLINE) == pytest.approx(states.expectation(SPLINE), rel=1e-12)


def test_the_format_of_samples(tmp_path):
    eigenstates(Problem(GRADED + WALLED, 1), 1).save(tmp_path / "states.h5")
    with h5py.File(tmp_path / "states.h5") as file:
        samples = file["problem/potential_samples/0"]
        assert file.attrs["format_version"] == 4 and "formula" not in file["problem"]
        assert np.array_equal(samples["values"], GRADED.values)
        assert samples["y"][...].tolist() == [2, 3, 6]
        assert samples.attrs["interpolation"] == "linear"
        assert np.array_equal(file["problem/potential_cells"], WALLED.values)


def test_a_product_is_saved_as_a_formula_beside_the_plain_samples(tmp_path):
    states = eigenstates(Problem(SPLINE + SPECKLE * (lambda x: x[0] ** 2), 1), 1)
    states.save(tmp_path / "first.h5")
    fdloc.load(tmp_path / "first.h5").save(tmp_path / "second.h5")
    loaded = fdloc.load(tmp_path / "second.h5")
    assert np.array_equal(loaded.array(0), states.array(0))
    assert described(loaded.problem) == described(states.problem) != []
    with pytest.raises(ValueError, match="build the Problem anew"):
        eigenstates(loaded.problem, 1)


def test_a_result_on_a_mesh_keeps_its_samples_and_its_picture(tmp_path):
    ramp = Potential.from_samples([1, 4, 2, 0], lengths=2)
    states = eigenstates(Problem(ramp, 1, domain=fd.IntervalMesh(6, 2)), 1)
    states.save(tmp_path / "states.h5")
    loaded = fdloc.load(tmp_path / "states.h5")
    assert described(loaded.problem) == described(states.problem) != []
    assert loaded.problem.domain.tiling == states.problem.domain.tiling


def test_a_formula_with_cell_values_in_format_3():
    """This file must load in every later release. Never write it anew."""
    state = fdloc.load(ROOT / "tests" / "format-3" / "trap.h5")
    assert state.chemical_potential == pytest.approx(3) and state.error < 1e-8
    (x,) = state.problem.axes
    assert state.array() == pytest.approx(np.exp(-(x**2) / 2) / np.pi**0.25, abs=1e-4)
    assert state.problem.terms.potential.stored.picture[6] == pytest.approx(2 + 1 / 3)


def test_samples_of_format_4():
    """This file must load in every later release. Never write it anew."""
    states = fdloc.load(ROOT / "tests" / "format-4" / "oscillator.h5")
    assert states.eigenvalues == pytest.approx([3, 5], rel=1e-6)
    assert eigenstates(states.problem, 2).eigenvalues == pytest.approx([3, 5], rel=1e-6)


@pytest.mark.parallel(2)
def test_samples_are_saved_and_loaded_on_two_ranks(tmp_path):
    path = MPI.COMM_WORLD.bcast(tmp_path / "states.h5")
    states = eigenstates(Problem(SPECKLE + WALLED, 1, weight=GRADED), 1)
    states.save(path)
    again = eigenstates(fdloc.load(path).problem, 1)
    assert again.eigenvalues == pytest.approx(states.eigenvalues, rel=1e-10)
