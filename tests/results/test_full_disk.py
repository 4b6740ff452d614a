"""A write that fails raises OSError, and harms neither the result nor an older file."""

import resource
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import fdloc
from fdloc import Problem, eigenstates, potentials
from fdloc.io.ensemble_table import Journal


@contextmanager
def room_for(size):
    """No file can grow beyond so many bytes, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder():
    """One that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.mark.parallel([1, 2])
def test_saving(folder):
    problem = Problem(potentials.uniform(1, 6, seed=0))
    states = eigenstates(problem, 2)
    results = [
        states,
        fdloc.ground_state(problem, 1),
        fdloc.evolve(problem, states, [0, 1e-4]),
        fdloc.spectral_density(problem, [1e4], 1e4),
        eigenstates(Problem(0, 0, domain=fd.UnitIntervalMesh(2000)), 3),
    ]
    path = folder / "result.h5"
    for result in results:
        result.save(path)
        before = contents(folder)
        size = path.stat().st_size
        MPI.COMM_WORLD.barrier()  # or the next save would begin while a rank still reads
        for room in 100, size // 2, size - 2000:
            with pytest.raises(OSError, match=r"cannot write .*result\.h5"), room_for(room):
                result.save(path)
            assert contents(folder) == before
            MPI.COMM_WORLD.barrier()
        with room_for(4 * size):
            result.save(path)
        assert repr(fdloc.load(path)) == repr(result)
        MPI.COMM_WORLD.barrier()


def test_figures_and_vtk(tmp_path):
    problem = Problem(potentials.uniform(1, 6, seed=0))
    states = eigenstates(problem, 1)
    run = fdloc.evolve(problem, states, [0, 1e-4])
    writers = {
        "states.vti": states.write_vtk,
        "run.pvd": run.write_vtk,
        **dict.fromkeys(["states.png", "states.pdf", "states.jpg"], states.plot),
    }
    for name in [*writers, "run_0000.vti"]:
        (tmp_path / name).write_text("older")
    before = contents(tmp_path)
    for name, write in writers.items():
        with pytest.raises(OSError, match="cannot write"), room_for(2000):
            write(tmp_path / name)
    (tmp_path / "run_0001.vti").mkdir()  # which stops the series after its first state
    with pytest.raises(OSError, match="cannot write"):
        run.write_vtk(tmp_path / "run.pvd")
    (tmp_path / "run_0001.vti").rmdir()
    assert contents(tmp_path) == before


def test_an_ensemble_keeps_no_part_of_a_row(tmp_path):
    journal = Journal(path := tmp_path / "draws.csv", ["seed", "converged", "value"])
    journal.start({}, {})
    journal.append([[0, 1, 0.25]])
    with pytest.raises(OSError, match="cannot write"), room_for(path.stat().st_size + 5):
        journal.append([[1, 1, 0.125]])
    journal.append([[2, 1, 0.5]])
    assert np.array_equal(journal.tidy()["value"], [0.25, 0.5])
