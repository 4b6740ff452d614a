"""The same answers on any number of ranks. Each test checks much, as a launch takes seconds."""

import firedrake as fd
import numpy as np
import oracle
import pytest
from mpi4py import MPI
from reference import dense, error, l_shape, load, run, system_of

import fdloc
from fdloc import (
    Box,
    Problem,
    eigenstates,
    ground_state,
    landscapes,
    potentials,
    starts,
)
from fdloc.linalg.pencil import random_block
from fdloc.runtime import sharing

ALONE = {"comm": MPI.COMM_SELF}


@pytest.mark.parallel([2, 3, 4, 8])
def test_default_solver():
    for name, route in [
        ("tensorized-2d", "windows"),
        ("speckle-3d", "global"),
        ("checkerboard-1d", "global"),
        ("odd-rectangle", "global"),
    ]:
        problem, case = load(name)
        states = eigenstates(problem, 5 if route == "windows" else 12)
        assert error(states.eigenvalues, case["eigenvalues"]) < 1e-8 and states.route == route
        assert len(set(MPI.COMM_WORLD.allgather(states.eigenvalues.tobytes()))) == 1
    for values in (potentials.uniform(2, 4, seed=0).values, np.arange(37.0), np.ones((2, 5))):
        assert (
            error(
                eigenstates(Problem(values, 1, boundary="periodic")).eigenvalues,
                dense(values, 1, periodic=True),
            )
            < 1e-8
        )
    problem, case = load("condensate-2d")
    for delta, energy in zip(case["deltas"][:2], case["energies"], strict=False):
        assert ground_state(problem, delta).energy == pytest.approx(energy, rel=1e-8)


@pytest.mark.parallel([2, 4])
def test_cycles_tiles_and_shared_work():
    # With levels below ε that stay in slabs, and with the thinnest slabs.
    for shape in [(8192,), (128, 100), (32, 27, 30), (8, 1), (8, 5, 1)]:
        values = np.random.default_rng(0).uniform(0, 100, shape)
        for boundary in ("dirichlet", "periodic"):
            shared, own = (
                system_of(Problem(values, 1, boundary=boundary, **c)) for c in ({}, ALONE)
            )
            for cycles in (
                [each.preconditioner(30, spare=each.preconditioner(9)) for each in (shared, own)],
                [each.local_cycle() for each in (shared, own)],
            ):
                for b in (random_block(shared, rows) for rows in (1, 3, 2)):
                    found = own.vectors(shared.fields(cycles[0](b)))
                    exact = cycles[1](own.vectors(shared.fields(b)))
                    assert np.abs(found - exact).max() < 1e-4 * np.abs(exact).max()

    potential = potentials.uniform(2, 8, seed=3)
    shared, own = (
        eigenstates(Problem(potential, 1, boundary="periodic", **c)) for c in ({}, ALONE)
    )
    assert shared.route == "windows" and error(shared.eigenvalues, own.eigenvalues) < 1e-8

    comm = MPI.COMM_WORLD
    for count in (0, 1, 7, 50):
        squares = sharing.shared_map(comm, lambda k: k * k, range(count), np.arange(count) % 5)
        assert squares == [k * k for k in range(count)]
        with pytest.raises(ZeroDivisionError):
            sharing.shared_map(comm, lambda k: 1 / (k - 4), range(9), [1] * 9)

    def arrays(rank):
        large = np.arange(9000.0 * rank).reshape(-1, 3)
        return [large, large.T, large[::2], np.arange(3) + rank, np.arange(20_001, dtype="i1")]

    for rank, found in enumerate(sharing.shared_map(comm, arrays, range(3), [1] * 3)):
        for array, sent in zip(found, arrays(rank), strict=True):
            assert np.array_equal(array, sent) and array.flags.writeable


@pytest.mark.parallel([2, 3])
def test_other_methods_and_functions():
    potential = potentials.uniform(2, 5, seed=1)
    problem, alone = Problem(potential, 1), Problem(potential, 1, **ALONE)
    exact = oracle.eigenvalues(potential.values, 1, 5)
    for options in ({"method": "slepc"}, {"certify": True}):
        states = eigenstates(problem, **options)
        assert error(states.eigenvalues, exact) < 1e-9
        assert fd.assemble(problem.energy(states.functions[4], 0)) == pytest.approx(exact[4] / 2)
    for options in (
        {},
        {"pre_iteration": "lopcg"},
        {"start": starts.random_peaks()},
        {"start": starts.largest_valleys()},
    ):
        shared, own = (
            eigenstates(each, method="block", **options).eigenvalues for each in (problem, alone)
        )
        assert error(shared, own) < 1e-9
    shared, own = (
        ground_state(each, 5, method="inverse", steps=3).energy for each in (problem, alone)
    )
    assert shared == pytest.approx(own, rel=1e-8)
    small = [Problem(potential.values[:8, :6], 1, **options) for options in ({}, ALONE)]
    for make in (
        fdloc.landscape,
        lambda p: landscapes.randomized(p, 20),
        lambda p: landscapes.lu_steinerberger(p, 2),
    ):
        shared, own = (each.array(make(each)) for each in small)
        assert shared == pytest.approx(own, rel=1e-7)


@pytest.mark.parallel(3)
def test_formulas_and_meshes():
    potential = potentials.uniform(2, 3, seed=1)
    exact = oracle.eigenvalues(potential.values + 2, 2, 3)
    energy = oracle.ground_state(potential.values + 2, 2, 9)[0]
    mesh = fd.UnitSquareMesh(8, 8, quadrilateral=True)
    for problem in (Problem(potential + (lambda x: 2)), Problem(potential + 2, domain=mesh)):
        assert error(eigenstates(problem, 3, certify=True).eigenvalues, exact) < 1e-8
        assert error(eigenstates(problem, 3, method="block").eigenvalues, exact) < 2e-2
        assert ground_state(problem, 9).energy == pytest.approx(energy, rel=1e-8)
    problem = Problem(potential + (lambda x: 2), 1, boundary="periodic")
    assert (
        error(eigenstates(problem, 3).eigenvalues, dense(potential.values + 2, 1, periodic=True))
        < 1e-8
    )
    assert eigenstates(Problem(0, 2, domain=l_shape(4)), 3).eigenvalues[2] == pytest.approx(
        2 * np.pi**2, rel=5e-3
    )
    assert fd.norm(eigenstates(Problem(0, 1, domain=Box((2, 2))), 1).functions[0]) == pytest.approx(
        1
    )


@pytest.mark.parallel(3)
def test_errors_reach_every_rank(tmp_path):
    rank, folder = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.bcast(tmp_path)
    with pytest.raises(ValueError, match="NaN"):
        Problem(np.array([1, np.nan if rank == 1 else 2]))
    with pytest.raises(ValueError, match="different problems"):
        Problem(np.full(4, rank))
    values = potentials.checkerboard(2, 4, seed=0).values
    for other in (values.T, values[::-1], -values, np.roll(values, 1), np.roll(values, 17)):
        with pytest.raises(ValueError, match="different problems"):
            Problem(other if rank == 2 else values)
    for depth in (1, 2, -1):  # equal sums in every row and column
        with pytest.raises(ValueError, match="different problems"):
            Problem(depth * np.roll(np.eye(45), rank, axis=0))
    with pytest.raises(ValueError, match="NaN"):
        eigenstates(Problem(lambda x: fd.sqrt(x[0] - 0.05), domain=Box(12)))
    with pytest.raises(FileNotFoundError):
        eigenstates(Problem(np.ones(9))).save(folder / "nowhere" / "states.h5")

    class Unpicklable(RuntimeError):
        pass

    def formula(x):
        if rank == 2:
            raise Unpicklable("only here")
        return x[0]

    with pytest.raises(RuntimeError, match="only here"):
        eigenstates(Problem(formula, domain=Box(12)))
    with pytest.raises(ZeroDivisionError):
        fdloc.ensemble(lambda seed: np.full(8, 1 / (seed - 4)), 100_000, folder / "draws.csv")


def test_files_written_on_two_ranks_load_on_one_and_three(tmp_path):
    write = """
import firedrake as fd, fdloc
potential = fdloc.potentials.uniform(2, 4, seed=1)
for name, domain in [("box", None), ("mesh", fd.UnitSquareMesh(16, 16, quadrilateral=True))]:
    fdloc.eigenstates(fdloc.Problem(potential, 1, domain=domain), 2).save(name + ".h5")
"""
    read = """
import firedrake as fd, fdloc
for name in ("box", "mesh"):
    states = fdloc.load(name + ".h5")
    slope = fd.norm(fd.grad(states.functions[1]))
    fd.PETSc.Sys.Print(states.eigenvalues[1], states.centres[1, 0], slope)
"""
    assert run("-c", write, ranks=2, cwd=tmp_path).returncode == 0
    states = eigenstates(Problem(potentials.uniform(2, 4, seed=1), 1), 2)
    expected = [states.eigenvalues[1], states.centres[1, 0], fd.norm(fd.grad(states.functions[1]))]
    for ranks in (1, 3):
        done = run("-c", read, ranks=ranks, cwd=tmp_path)
        assert list(map(float, done.stdout.split())) == pytest.approx(2 * expected, rel=1e-4), (
            done.stderr
        )
