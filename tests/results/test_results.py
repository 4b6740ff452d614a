"""Saving and loading, and that each kind of result can be drawn."""

import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from PIL import Image
from reference import ROOT, error, l_shape, laplace, load

import fdloc
from fdloc import Box, Problem, eigenstates, ground_state, potentials

SAMPLES = ROOT / "tests" / "format-1"
RESULTS = {
    "windows": lambda: eigenstates(Problem(potentials.checkerboard(2, 7, seed=4), 1), 3),
    "block-1d": lambda: eigenstates(Problem(potentials.uniform(1, 6, seed=0)), 2, method="block"),
    "periodic-3d": lambda: eigenstates(
        Problem(potentials.speckle(3, 3, seed=0), 1, boundary="periodic"), 2, certify=True
    ),
    "formula": lambda: ground_state(
        Problem(lambda x: x[0] ** 2 + x[1] ** 2, 1, domain=Box((8, 6), 8, -4)), 5
    ),
    "mesh": lambda: eigenstates(Problem(lambda x: 50 * x[0] ** 2, 1, domain=l_shape(4)), 2),
}


@pytest.fixture(scope="module", params=RESULTS)
def result(request):
    return RESULTS[request.param]()


def first_function(result):
    return result.function if isinstance(result, fdloc.GroundState) else result.functions[0]


def test_round_trip(result, tmp_path):
    result.save(tmp_path / "first.h5")
    fdloc.load(tmp_path / "first.h5").save(tmp_path / "second.h5")
    loaded = fdloc.load(tmp_path / "second.h5")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first.h5", "second.h5"]
    assert repr(loaded) == repr(result) and repr(loaded.history) == repr(result.history)
    assert (
        loaded.parameters == result.parameters
        and loaded.problem.unknowns == result.problem.unknowns
    )
    assert np.array_equal(loaded.array(-1), result.array(-1), equal_nan=True)
    assert fd.norm(first_function(loaded), "H1") == pytest.approx(
        fd.norm(first_function(result), "H1")
    )


def test_plot(result, tmp_path):
    figure = result.plot(tmp_path / "states.png")
    assert len(figure.axes) == 1 + (len(result) if isinstance(result, fdloc.Eigenstates) else 2)
    assert np.asarray(Image.open(tmp_path / "states.png").convert("L")).std() > 10


def test_localized_states_are_stored_compactly_with_their_origin(tmp_path):
    states = eigenstates(Problem(potentials.checkerboard(2, 9, seed=11), 2), 2)
    states.save(tmp_path / "states.h5")
    assert (tmp_path / "states.h5").stat().st_size < 0.02 * 2 * 8 * states.problem.unknowns
    with h5py.File(tmp_path / "states.h5") as file:
        assert np.array_equal(file["problem/potential"], states.problem.cell_values)
        assert '"seed": 11' in file["problem/potential"].attrs["source"]
        assert '"firedrake": "20' in file.attrs["versions"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    states = eigenstates(Problem(np.ones(8)), 1)
    states.save(tmp_path / "states.h5")
    states.parameters["unwritable"] = object()
    with pytest.raises(AttributeError):
        states.save(tmp_path / "states.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["states.h5"]
    assert fdloc.load(tmp_path / "states.h5").eigenvalues == states.eigenvalues


def test_foreign_and_future_files_are_refused(tmp_path):
    shutil.copyfile(SAMPLES / "eigenstates.h5", path := tmp_path / "file.h5")
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="version 99"):
        fdloc.load(path)
    path.write_text("1 2 3")
    with pytest.raises(ValueError, match="as an fdloc result"):
        fdloc.load(path)


def test_samples_of_format_1():
    """These files must load in every later release. Never write them anew."""
    states = fdloc.load(SAMPLES / "eigenstates.h5")
    assert (
        error(states.eigenvalues, load("tensorized-2d")[1]["eigenvalues"]) < 1e-8
        and states.certified
    )
    energies = [fd.assemble(states.problem.energy(u, 0)) for u in states.functions]
    assert 2 * np.array(energies) == pytest.approx(states.eigenvalues, rel=1e-12)
    state = fdloc.load(SAMPLES / "ground-state.h5")
    assert (state.energy, state.delta) == pytest.approx((3 / 2 + 8 / 16, 8))
    assert state.array() == pytest.approx(np.full((11, 9), 0.5), rel=1e-5)
    on_mesh = fdloc.load(SAMPLES / "mesh.h5")
    assert on_mesh.eigenvalues == pytest.approx(laplace((6, 8), (1, 1), 2))
    assert fd.norm(fd.grad(on_mesh.functions[1])) ** 2 == pytest.approx(on_mesh.eigenvalues[1])


def test_samples_of_format_2():
    """Nor these."""
    near, state, on_mesh = (
        fdloc.load(SAMPLES.with_name("format-2") / f"{name}.h5")
        for name in ("near", "ground-state", "mesh")
    )
    assert near.indices.tolist() == [3, 4, 5] and near.problem.degree == 6
    assert near.eigenvalues == pytest.approx([8, 10, 10], rel=1e-4)
    lines = (np.sin(np.linspace(0, 2 * np.pi, n)) for n in (19, 13))
    assert np.abs(near.array(0)) == pytest.approx(np.abs(np.outer(*lines)) * 2 / np.pi, abs=1e-3)
    assert state.energy == pytest.approx(2) and 0 < state.error < 1e-6
    assert on_mesh.eigenvalues == pytest.approx([1, 4])
    assert fd.norm(fd.grad(on_mesh.functions[1])) == pytest.approx(2)


def test_samples_of_format_3():
    """Nor these."""
    medium, run, density = (
        fdloc.load(SAMPLES.with_name("format-3") / f"{name}.h5")
        for name in ("medium", "evolution", "density")
    )
    assert medium.eigenvalues == pytest.approx([3, 6])
    assert medium.problem.boundary == ("neumann", "dirichlet")
    assert eigenstates(medium.problem, 2).eigenvalues == pytest.approx([3, 6])
    assert medium.inverse_participation_ratios[0] == pytest.approx(1.5 / np.pi**2, rel=1e-4)
    sine = (2 / np.pi) ** 0.5 * np.sin(np.linspace(0, np.pi, 33))
    for k, time in enumerate((0, 0.5, 2)):
        assert run.array(k) == pytest.approx(np.exp(-1j * time) * sine, abs=1e-6)
    assert run.norms == pytest.approx(np.ones(3))
    assert density.values == pytest.approx(np.exp([-0.5, 0, -2]) * (2 / np.pi) ** 0.5)


def test_an_ensemble_of_format_1_is_resumed(tmp_path):
    def draw(seed):
        return potentials.uniform(1, 4, seed=seed) + (lambda x: 300 * x[0] ** 2)

    for name in "draws.csv", "draws.csv.json":
        shutil.copyfile(SAMPLES / name, tmp_path / name)
    table = fdloc.ensemble(draw, 3, tmp_path / "draws.csv", count=1)
    assert (tmp_path / "draws.csv").read_text().startswith((SAMPLES / "draws.csv").read_text())
    exact = [eigenstates(Problem(draw(seed)), 1).eigenvalues[0] for seed in range(3)]
    assert table["eigenvalue_1"] == pytest.approx(exact, rel=1e-8)
