"""`ensemble(measure=...)`, and averages over the draws of every kind of table."""

import pickle
import shutil
import signal
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import oracle
import pytest
from mpi4py import MPI
from reference import ROOT, run

import fdloc
from fdloc import ensemble_average, read_ensemble


def draw(seed):
    return fdloc.potentials.uniform(1, 4, seed=seed)


def exact(seeds):
    return np.array([oracle.eigenvalues(draw(seed).values, 2, 2) for seed in seeds])


def seed_of(result):
    return result.problem.potential.source["seed"]


def spectrum(states):
    return {"values": states.eigenvalues}


def ensemble(path, seeds, measure=spectrum, **options):
    options = {"count": 2, "plot": False} | options
    return fdloc.ensemble(draw, seeds, path, measure=measure, **options)


def assert_average(found, samples):
    samples = np.asarray(samples)
    assert found.draws == len(samples)
    assert found.means.shape == found.errors.shape == samples.shape[1:]
    assert found.means == pytest.approx(samples.mean(axis=0), rel=1e-7, abs=0)
    errors = samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    assert found.errors == pytest.approx(errors, rel=1e-5, abs=0)
    assert found.column in repr(found)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "draws.csv"


def test_numbers_and_arrays_of_every_type_are_averaged(path):
    def of_values(values):
        return {
            "gap": float(values[1] - values[0]),
            "file": np.outer(values, [1, 2, 3]),
            "1/λ": list(1 / values),
            "phases": np.exp(0.01j * values),
            "low": values[0] < 500,
            "bytes": np.uint8(values[0] / 5),
            "offset": 1e9 + values[0],
            "real or complex": np.emath.sqrt(values[0] - 500),
        }

    table = ensemble(path, 5, lambda states: of_values(states.eigenvalues))
    expected = [of_values(values) for values in exact(range(5))]
    assert {each["low"] for each in expected} == {True, False}
    for name in expected[0]:
        assert_average(ensemble_average(table, name), [each[name] for each in expected])
    assert np.load(f"{path}.measured/3.npz")["gap"] == table["gap"][3]
    assert {each.suffix for each in path.parent.iterdir()} == {".csv", ".json", ".measured"}


def test_the_table_stays_a_structured_array_and_keeps_its_measurements(path):
    table = ensemble(path, 4)
    plain = ensemble(path.with_name("plain.csv"), 4, None)
    assert type(plain) is np.ndarray and type(table["ipr_1"]) is np.ndarray
    assert np.array_equal(table, plain) and table.dtype == plain.dtype
    assert table[::-1]["values"] == pytest.approx(exact([3, 2, 1, 0]))
    for other in pickle.loads(pickle.dumps(table)), read_ensemble(path), ensemble(path, 4, None):
        assert_average(ensemble_average(other[other["seed"] != 1], "values"), exact([0, 2, 3]))
    assert np.isnan(ensemble_average(table[:1], "values").errors).all()
    with pytest.raises(ValueError, match=r"one of values, eigenvalue_1.*got 'other'"):
        ensemble_average(table, "other")
    with pytest.raises(TypeError, match="read_ensemble"):
        ensemble_average(path, "values")


@pytest.mark.parametrize(
    ("fault", "kind", "words"),
    [
        (lambda: 1 / 0, RuntimeError, "ZeroDivisionError"),
        (lambda: {"values": [1, 2, 3]}, ValueError, r"\(3,\).*\(2,\).*fixed points"),
        (lambda: {"other": [1, 2]}, ValueError, "same names"),
        (lambda: {"values": [1, [2]]}, TypeError, "arrays of numbers"),
        (lambda: {"values": None}, TypeError, "arrays of numbers"),
        (lambda: {"ipr_1": 1}, ValueError, "column"),
        (lambda: {1: 1}, TypeError, "by text"),
        (lambda: 1.0, TypeError, "dict"),
    ],
)
def test_a_faulty_function_is_named_with_its_seed_and_loses_nothing(path, fault, kind, words):
    with pytest.raises(kind, match=words) as caught:
        ensemble(path, 4, lambda states: fault() if seed_of(states) == 2 else spectrum(states))
    assert "seed 2" in str(caught.value)
    calls = []
    table = ensemble(path, 4, lambda states: calls.append(seed_of(states)) or spectrum(states))
    assert calls == [2, 3]
    assert_average(ensemble_average(table, "values"), exact(range(4)))


KILLED = """
import os, signal, sys
import fdloc

def die_in_the_third_draw(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("2.npz"):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(die_in_the_third_draw)
fdloc.ensemble(
    lambda seed: fdloc.potentials.uniform(1, 4, seed=seed), 5, sys.argv[1], count=2, plot=False,
    measure=lambda states: {"values": states.eigenvalues},
)
"""


def test_a_run_that_is_killed_while_it_writes_resumes(path):
    assert run("-c", KILLED, path).returncode == -signal.SIGKILL
    folder = Path(f"{path}.measured")
    assert any(folder.glob(".*partial*"))
    assert_average(ensemble_average(read_ensemble(path), "values"), exact(range(2)))
    # This is what a kill leaves between a draw's measurements and the end of its row.
    path.write_text(path.read_text()[:-30])
    assert_average(ensemble_average(ensemble(path, 5), "values"), exact(range(5)))
    assert len(list(folder.iterdir())) == 6


def test_missing_or_damaged_measurements_are_reported_and_made_again(path):
    ensemble(path, 2)
    table = ensemble(path, 3, None)
    with pytest.raises(ValueError, match="seed 2 has no measurements"):
        ensemble_average(table, "values")
    damaged = Path(f"{path}.measured/0.npz")
    damaged.write_bytes(damaged.read_bytes()[:100])
    with pytest.raises(ValueError, match=r"0\.npz is damaged"):
        ensemble_average(table, "values")
    damaged.unlink()
    rows = path.read_text()
    assert_average(ensemble_average(ensemble(path, 3), "values"), exact(range(3)))
    assert path.read_text() == rows


def test_a_new_table_never_meets_the_measurements_of_a_deleted_one(path):
    old = ensemble(path, 2)
    path.unlink()
    ensemble(path, 2, None, count=1)
    new = ensemble(path, 2, count=1)
    assert_average(ensemble_average(new, "values"), exact(range(2))[:, :1])
    with pytest.raises(ValueError, match="deleted or replaced"):
        ensemble_average(old, "values")


def test_a_draw_that_missed_its_tolerance_is_not_measured(path):
    ensemble(path, 3, None)
    path.write_text(path.read_text().replace("\n1,1,", "\n1,0,"))
    with pytest.raises(fdloc.ConvergenceError, match=r"seeds \[1\]") as caught:
        ensemble(path, 3)
    table = caught.value.result
    assert_average(ensemble_average(table, "values"), exact([0, 2]))
    assert np.isnan(table["values"][1]).all()


def test_a_released_table_gains_measurements(path):
    def trapped(seed):
        return draw(seed) + (lambda x: 300 * x[0] ** 2)

    for name in "draws.csv", "draws.csv.json":
        shutil.copyfile(ROOT / "tests" / "format-1" / name, path.with_name(name))
    rows = path.read_text()
    assert len(read_ensemble(path)) == len(rows.splitlines()) - 1
    table = fdloc.ensemble(trapped, 3, path, count=1, measure=spectrum, plot=False)
    assert path.read_text().startswith(rows)
    assert table["values"][:, 0] == pytest.approx(table["eigenvalue_1"], rel=1e-8)


def test_memory_does_not_grow_with_the_draws(path):
    def megabyte(states):
        return {"large": np.full(2**17, states.eigenvalues[0])}

    ensemble(path, 1, megabyte)
    tracemalloc.start()
    found = ensemble_average(ensemble(path, 20, megabyte), "large")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.draws == 20 and peak < 8 * 2**20


def test_an_evolution_is_measured_with_its_states(path):
    initial = np.sin(np.linspace(0, np.pi, 65))
    times = [0, 1e-3, 2e-3]
    options = {"count": None, "initial": initial, "times": times}
    table = ensemble(path, 2, lambda packet: {"last": packet.array(-1)[1:-1]}, **options)
    packets = [fdloc.evolve(fdloc.Problem(draw(seed)), initial, times) for seed in range(2)]
    assert_average(ensemble_average(table, "last"), [each.array(-1)[1:-1] for each in packets])
    late = ensemble_average(table[table["time"] > 0])
    assert late.points.tolist() == times[1:]
    assert_average(late, [each.widths[1:] for each in packets])
    with pytest.raises(ValueError, match="same values of time"):
        ensemble_average(table[1:])


def test_the_columns_of_every_table_are_averaged(path):
    values = exact(range(4))
    table = ensemble(path, 4, None)
    assert_average(ensemble_average(table), values)
    assert_average(ensemble_average(table, "eigenvalue_2"), values[:, 1])
    assert_average(ensemble_average(np.genfromtxt(path, delimiter=",", names=True)), values)

    table = ensemble(path.with_name("condensates.csv"), 2, None, count=None, delta=3)
    energies = [oracle.ground_state(draw(seed).values, 2, 3)[0] for seed in range(2)]
    assert_average(ensemble_average(table), energies)

    # Some draws have no state below this energy, and none has two.
    below = np.median(values[:, 0])
    assert below < values[:, 1].min()
    table = ensemble(path.with_name("below.csv"), 4, None, count=None, below=below)
    assert_average(ensemble_average(table, "count"), values[:, 0] < below)
    kept = values[values < below]
    found = ensemble_average(table)
    assert found.means == pytest.approx(kept.mean())
    assert found.errors == pytest.approx(kept.std() * (4 / 3 / len(kept)) ** 0.5, rel=1e-5)


def test_either_backend_resumes_the_table_of_the_other(path):
    def backend(states):
        return {"assembled": states.problem.backend == "firedrake"}

    ensemble(path, 1, backend)
    table = ensemble(path, 2, backend, backend="firedrake")
    assert table["assembled"].tolist() == [False, True]
    assert table["eigenvalue_2"] == pytest.approx(exact(range(2))[:, 1], rel=1e-8)


@pytest.mark.parallel(2)
def test_ranks_share_the_measurements_and_their_failures():
    comm = MPI.COMM_WORLD
    folder = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    with pytest.raises(ValueError, match="same names and shapes"):
        ensemble(folder / "shapes.csv", 2, lambda _: {"zeros": np.zeros(comm.rank + 1)})
    with pytest.raises(RuntimeError, match="seed 3"):
        ensemble(folder / "a.csv", 6, lambda s: spectrum(s) | {"pole": 1 / (seed_of(s) - 3)})
    calls = []
    table = ensemble(folder / "a.csv", 9, lambda s: calls.append(0) or spectrum(s) | {"pole": 0})
    assert 2 <= len(calls) <= 4
    assert_average(ensemble_average(table, "values"), exact(range(9)))
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)
