"""Ranks that differ in their processors or their memory, and that have business of their own."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from reference import ROOT, run

import fdloc
from fdloc import Box, Problem, eigenstates, potentials


def test_ranks_that_round_differently():
    script = Path(__file__).with_name("mixed_ranks.py")
    done = run("-m", "mpi4py", script, ranks=2, env={"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"})
    assert done.stdout.count("as one") == 2, done.stderr


def test_all_ranks_refuse_what_one_cannot_hold():
    script = """
import os, resource
if os.environ.get("PMIX_RANK", os.environ.get("PMI_RANK")) == "1":
    resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
import fdloc
from fdloc.runtime import memory
try:
    memory.require(3.01 * 2**30, "this")
except MemoryError:
    print("refused")
"""
    done = run("-c", script, ranks=2)
    assert done.stdout.count("refused") == 2, done.stderr


@pytest.mark.parallel(2)
def test_a_pending_receive_gets_none_of_fdlocs_messages(tmp_path):
    folder = MPI.COMM_WORLD.bcast(tmp_path)
    for comm in (MPI.COMM_WORLD, MPI.COMM_WORLD.Split(0, -MPI.COMM_WORLD.rank)):
        request = comm.Irecv(received := np.zeros(1 << 13))
        problem = Problem(potentials.uniform(2, 7, seed=45), comm=comm)
        assert eigenstates(problem, 2).eigenvalues.round(2).tolist() == [25893.35, 26323.66]
        fdloc.ground_state(problem, 1)
        small = Problem(potentials.uniform(2, 3, seed=1), 1, comm=comm)
        mesh = fd.UnitSquareMesh(8, 8, quadrilateral=True, comm=comm)
        formula = Problem(lambda x: 2, 1, domain=Box((8, 8)), comm=comm)
        for each in (small, formula, Problem(2, 1, domain=mesh)):
            eigenstates(each, 2, certify=True).save(folder / "states.h5")
            assert fd.norm(fdloc.load(folder / "states.h5", comm).functions[0]) == pytest.approx(1)
        for method in ("block", "slepc"):
            eigenstates(small, 2, method=method)
        fdloc.landscapes.lu_steinerberger(small, 1)
        with pytest.raises(ZeroDivisionError):
            fdloc.ensemble(lambda seed: [1 / (seed - 4)] * 8, 9, folder / "draws.csv", comm=comm)
        assert not request.Test()
        comm.Barrier()
        comm.Send(np.ones(1), 1 - comm.rank)
        request.Wait()
        assert received.sum() == 1


@pytest.mark.parametrize("comm", [None, "world", MPI.COMM_NULL], ids=["none", "text", "null"])
def test_an_ensemble_needs_a_communicator(tmp_path, comm):
    with pytest.raises(TypeError, match="comm must be"):
        fdloc.ensemble(np.ones, [8], tmp_path / "draws.csv", comm=comm)


def test_ranks_end_although_one_has_freed_its_last_petsc_object():
    script = """
import fdloc
from petsc4py import PETSc
numbers = PETSc.IS().createGeneral([0], comm=PETSc.COMM_WORLD)
if PETSc.COMM_WORLD.rank == 0:
    numbers.destroy()
"""
    done = run("-c", script, ranks=2)
    assert done.returncode == 0 and not done.stderr
