"""Solves with lazy potentials equal those with whole ones, and make no array over the box."""

import json
import os
import tracemalloc

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from reference import run

import fdloc
from fdloc import Potential, Problem, potentials
from fdloc.coefficients.lazy.array import LazyArray
from fdloc.localization.screening import promising
from fdloc.localization.screening.envelope import TiledSweeps
from fdloc.operators.stencil.discretization import whole_box
from fdloc.runtime import memory

pytestmark = pytest.mark.usefixtures("never_whole")


@pytest.fixture
def never_whole(monkeypatch):
    """Fail if half of the cells of a large lazy array are asked for at once."""
    checked_grid = LazyArray._checked_grid

    def guarded(self, indices):
        assert self.size <= 2**18 or np.prod([*map(len, indices)]) < self.size / 2
        return checked_grid(self, indices)

    monkeypatch.setattr(LazyArray, "_checked_grid", guarded)


def drawn(lazy, family="uniform", level=(10, 9), **options):
    lengths = [2**each for each in level]
    options = {"seed": 4, "alpha": -1, "beta": 20, "lengths": lengths} | options
    return getattr(potentials, family)(len(level), level, lazy=lazy, **options)


def assert_same_states(pose, count=3, **options):
    lazy, whole = (fdloc.eigenstates(pose(each), count, **options) for each in (True, False))
    assert lazy.route == "windows"
    np.testing.assert_allclose(lazy.eigenvalues, whole.eigenvalues, rtol=1e-7)
    assert lazy.problem.unknowns == whole.problem.unknowns
    return lazy, whole


def test_states_with_their_measurements_files_and_figures(tmp_path):
    lazy, whole = assert_same_states(lambda lazy: Problem(drawn(lazy), 1), certify=True)
    assert lazy.certified
    np.testing.assert_allclose(lazy.centres, whole.centres, atol=1e-4)
    np.testing.assert_allclose(
        lazy.expectation(drawn(True)), whole.expectation(drawn(False)), rtol=1e-5
    )
    assert lazy.local(0)[1].size < 10**5
    lazy.save(tmp_path / "states.h5")
    assert (tmp_path / "states.h5").stat().st_size < 10**6
    loaded = fdloc.load(tmp_path / "states.h5")
    assert loaded.problem.potential.source == drawn(False).source
    assert np.array_equal(
        loaded.problem.potential.part(np.s_[900:, :70]).values, drawn(False).values[900:, :70]
    )
    loaded.plot(tmp_path / "states.png")

    energy = lazy.eigenvalues[1:].mean()
    assert fdloc.count_states(lazy.problem, energy) == 2
    below = fdloc.eigenstates(lazy.problem, below=energy)
    np.testing.assert_allclose(below.eigenvalues, whole.eigenvalues[:2], rtol=1e-7)


@pytest.mark.parametrize(
    "pose",
    [
        lambda lazy: Problem(drawn(lazy, "checkerboard"), 0, boundary="periodic", weight=3),
        lambda lazy: Problem(drawn(lazy), 1, weight=drawn(lazy, seed=1, alpha=1, beta=2)),
        lambda lazy: Problem(drawn(lazy), 1, diffusion=drawn(lazy, seed=1, alpha=1, beta=2)),
        lambda lazy: Problem(drawn(lazy) - drawn(lazy, "tensorized", (5, 4), lengths=(1024, 512))),
        lambda lazy: Problem(drawn(lazy) + (lambda x: 1e-5 * (x[0] - 300) ** 2), 1),
    ],
    ids=["periodic", "weight", "diffusion", "sum", "trap"],
)
def test_other_problems(pose, tmp_path):
    lazy, _ = assert_same_states(pose, 2, certify=True)
    lazy.save(tmp_path / "states.h5")
    assert np.array_equal(fdloc.load(tmp_path / "states.h5").eigenvalues, lazy.eigenvalues)


def test_seeds_take_further_sweeps_only_on_the_leading_tiles(monkeypatch):
    passes = []
    gather = TiledSweeps.gather

    def counted(self, pick, tiles):
        passes.append(len(tiles))
        return gather(self, pick, tiles)

    whole = whole_box(Problem(drawn(True, level=(12, 12), alpha=0, beta=1)))
    monkeypatch.setattr(TiledSweeps, "gather", counted)
    narrowed = promising.promising_windows(whole, 1, MPI.COMM_SELF)
    assert passes[0] > max(passes[1:])
    monkeypatch.setattr(promising, "_FEW_TILES", 10**6)
    assert promising.promising_windows(whole, 1, MPI.COMM_SELF) == narrowed


def test_the_continuum():
    assert_same_states(lambda lazy: Problem(drawn(lazy)), 1, continuum=True, tol=1e-4)


def test_a_condensate():
    lazy, whole = (fdloc.ground_state(Problem(drawn(each), 0), 1.0) for each in (True, False))
    assert lazy.energy == pytest.approx(whole.energy, rel=1e-8)


def test_a_range():
    def pose(lazy):
        return Problem(drawn(lazy, level=(19,)), 0)

    lazy, whole = (fdloc.eigenstates(pose(each), between=(3, 3.001)) for each in (True, False))
    assert len(whole) > 2
    np.testing.assert_allclose(lazy.eigenvalues, whole.eigenvalues, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:the mesh's error")
def test_a_packet_in_a_box_that_could_not_be_held():
    from fdloc.runtime.backend import fd

    def packet(x):
        return fd.exp(-((x[0] - 60_000) ** 2 + (x[1] - 100) ** 2) / 4)

    potential = drawn(True, level=(16, 16))
    tracemalloc.start()
    try:
        lazy = fdloc.evolve(Problem(potential, 0), packet, [0.5])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3e8
    part = fdloc.evolve(Problem(potential.part(np.s_[59_940:60_060, 40:160]), 0), packet, [0.5])
    np.testing.assert_allclose(lazy.variances, part.variances, rtol=1e-5)


def test_a_smooth_speckle(tmp_path):
    potential = potentials.speckle(
        1, 19, seed=1, mean=3, correlation_length=1, lengths=2**18, smooth=True, lazy=True
    )
    found = fdloc.eigenstates(Problem(potential, 1), 2, certify=True)
    assert found.certified
    found.save(tmp_path / "speckle.h5")
    loaded = fdloc.load(tmp_path / "speckle.h5").problem.potential
    for value, (centre,) in zip(found.eigenvalues, found.centres, strict=True):
        cell = round(2 * centre)
        around = Problem(loaded.part(np.s_[cell - 100 : cell + 100]), 1)
        assert fdloc.eigenstates(around, 1).eigenvalues[0] == pytest.approx(value, rel=1e-7)


def test_an_ensemble_resumes_only_with_the_same_recipe(tmp_path):
    def table(seeds, **options):
        return fdloc.ensemble(
            lambda seed: drawn(True, seed=seed, **options),
            seeds,
            count=1,
            refinements=1,
            path=tmp_path / "table.csv",
        )

    table([1])
    assert len(table([1, 2])) == 2
    with pytest.raises(ValueError, match="potential"):
        table([1, 2, 3], beta=21)


def test_the_command():
    done = run("-m", "fdloc", "solve", "--level", 10, "--seed", 2, "--count", 1, "--lazy", "--json")
    whole = fdloc.eigenstates(Problem(potentials.uniform(2, 10, seed=2)), 1)
    np.testing.assert_allclose(json.loads(done.stdout)["eigenvalues"], whole.eigenvalues, rtol=1e-7)


@pytest.mark.parallel(2)
def test_two_ranks():
    rank = MPI.COMM_WORLD.rank
    rounded = drawn(True, beta=20 * (1 + rank * 2**-52))
    shared = fdloc.eigenstates(Problem(rounded, 1), 2, certify=True)
    alone = fdloc.eigenstates(Problem(drawn(False), 1, comm=MPI.COMM_SELF), 2)
    np.testing.assert_allclose(shared.eigenvalues, alone.eigenvalues, rtol=1e-7)
    with pytest.raises(ValueError, match="different problems"):
        Problem(drawn(True, seed=rank))
    with pytest.raises(ValueError, match="different problems"):
        Problem(drawn(rank == 0))


def written(path, values, how):
    if how in ("npy", "fortran", "big-endian single"):
        kind = ">f4" if how == "big-endian single" else float
        np.save(path / "v.npy", np.array(values, kind, order="F" if how == "fortran" else "C"))
        return path / "v.npy"
    with h5py.File(path / "v.h5", "w") as file:
        chunks = tuple(min(n, 37) for n in values.shape) if how == "chunks" else None
        dataset = file.create_dataset("group/V", data=values, chunks=chunks)
        if how == "falling axis":
            file["x"] = -0.5 * np.arange(len(values))
            file["x"].make_scale()
            dataset.dims[0].attach_scale(file["x"])
    return path / "v.h5"


@pytest.mark.parametrize("shape", [(70_000,), (300, 170), (45, 50, 41)])
@pytest.mark.parametrize(
    "how", ["npy", "fortran", "big-endian single", "hdf5", "chunks", "falling axis"]
)
def test_a_file_in_parts_is_the_file(tmp_path, shape, how):
    path = written(tmp_path, np.random.default_rng(0).random(shape), how)
    whole = fdloc.read_potential(path)
    lazy = fdloc.read_potential(path, lazy=True)
    block = tuple(slice(n // 3, n - 2) for n in shape)
    assert lazy.box == whole.box
    assert np.array_equal(lazy.part(block).values, whole.values[block])
    assert np.array_equal(lazy.values, whole.values)
    assert (lazy.held.min(), lazy.held.max()) == (whole.values.min(), whole.values.max())


@pytest.mark.parametrize("how", ["npy", "fortran", "chunks"])
def test_a_file_with_nan_is_refused(tmp_path, how):
    values = np.ones((1200, 1000))
    values[1100, 17] = np.nan
    with pytest.raises(ValueError, match=r"NaN at index \[1100, 17\]"):
        fdloc.read_potential(written(tmp_path, values, how), lazy=True)


def test_other_files_refuse_to_be_lazy(tmp_path):
    np.savetxt(tmp_path / "v.txt", np.eye(3))
    with pytest.raises(ValueError, match="needs real numbers"):
        fdloc.read_potential(tmp_path / "v.txt", lazy=True)
    path = written(tmp_path, np.eye(30), "npy")
    with pytest.raises(ValueError, match="interpolation='cubic'"):
        fdloc.read_potential(path, lazy=True, interpolation="cubic")
    os.truncate(path, 1000)
    with pytest.raises(ValueError, match="cut short"):
        fdloc.read_potential(path, lazy=True)


def test_a_file_that_does_not_fit_is_lazy_by_itself(tmp_path, monkeypatch):
    path = written(tmp_path, np.ones((2048, 1024)), "npy")
    monkeypatch.setattr(memory, "capacity", lambda: 3e7)
    assert isinstance(fdloc.read_potential(path).held, LazyArray)


def test_a_file_with_walls_and_its_saved_result(tmp_path):
    values = drawn(False).values.copy()
    values[values > 19] = np.inf
    values[200:300] = 1e40
    path = written(tmp_path, values, "npy")

    def pose(lazy):
        return Problem(fdloc.read_potential(path, lengths=(1024, 512), lazy=lazy), 1)

    lazy, _ = assert_same_states(pose, 2, certify=True)
    with pytest.raises(ValueError, match="hard walls"):
        _ = -lazy.problem.potential
    lazy.save(tmp_path / "states.h5")

    def corner():
        loaded = fdloc.load(tmp_path / "states.h5")
        assert np.array_equal(loaded.centres, lazy.centres)
        return loaded.problem.potential.part(np.s_[:9, :9])

    os.utime(path, (0, 0))
    assert isinstance(corner(), Potential)
    values[-1, -1] = 0
    written(tmp_path, values, "npy")
    with pytest.raises(ValueError, match=r"v\.npy, which has changed"):
        corner()
    path.unlink()
    with pytest.raises(FileNotFoundError, match=r"v\.npy, which is gone"):
        corner()
