"""Two MPI ranks against one, and the memory of a long ensemble.

Usage: python benchmarks/ranks.py [CASE...]

A shared machine's speed drifts, for each core on its own, by more than the effect to be measured.
So a launch takes turns: each rank solves alone while the other sleeps, then both solve a copy each,
then they share one. The copies show what the two cores allow. Each figure is a median over the
turns.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import case, header, isolated, row, warm_up
from scale import planted

CASES = (
    "speckle-3d-level6",
    "planted-3d-level7",
    "checkerboard-3d-level7",
    "condensate-1024²",
    "states-200",
    "packet",
    "ensemble-of-40",
)
TURNS = 3


def ensemble(draw, draws, comm):
    import fdloc

    with tempfile.TemporaryDirectory() as folder:
        fdloc.ensemble(draw, draws, comm.bcast(Path(folder, "draws.csv")), comm=comm)
        comm.Barrier()


def job(name):
    """A function that does a case's work on a communicator."""
    import fdloc

    if name == "ensemble-of-40":
        return lambda comm: ensemble(lambda k: fdloc.potentials.uniform(2, 7, seed=k), 40, comm)
    if name == "condensate-1024²":
        potential = fdloc.potentials.uniform(2, 10, seed=0)
        return lambda comm: fdloc.ground_state(fdloc.Problem(potential, 1, comm=comm), 100)
    if name == "states-200":
        potential = fdloc.potentials.uniform(2, 10, seed=0)
        return lambda comm: fdloc.eigenstates(fdloc.Problem(potential, comm=comm), 200)
    if name == "packet":
        line = np.exp(-(np.linspace(-64, 64, 513) ** 2) / 36)
        values, packet = case("uniform-2d")["values"], np.outer(line, line)
        return lambda comm: fdloc.evolve(
            fdloc.Problem(values, comm=comm), packet, 20 / 128**2, tol=1e-6
        )
    if name == "checkerboard-3d-level7":
        data = {"values": fdloc.potentials.checkerboard(3, 7, seed=0), "refinements": 1}
    elif name.startswith("planted"):
        dim, level = int(name[8]), int(name.partition("level")[2])
        data = {"values": planted(dim, level)[0], "refinements": 4 - dim}
    else:
        data = case(name)
    values, refinements = data["values"], data["refinements"]
    return lambda comm: fdloc.eigenstates(fdloc.Problem(values, refinements, comm=comm))


def run_turns(name):
    from mpi4py import MPI

    world, work = MPI.COMM_WORLD, job(name)

    def seconds(comm, working=True):
        world.Barrier()
        start = time.perf_counter()
        if working:
            work(comm)
        own, done = working * (time.perf_counter() - start), world.Ibarrier()
        while not done.Test():  # a barrier would spin, and so slow the other core down
            time.sleep(0.01)
        return world.allreduce(own, MPI.MAX)

    def turn():
        alone = [seconds(MPI.COMM_SELF, world.rank == rank) for rank in range(2)]
        return np.mean(alone), seconds(MPI.COMM_SELF), seconds(world)

    warm_up(3 if "3d" in name else 2)
    return {"turns": [turn() for _ in range(TURNS)]}


def run_long_ensemble():
    import psutil
    from mpi4py import MPI

    import fdloc

    resident = []

    def draw(seed):
        resident.append(psutil.Process().memory_info().rss / 1e6)
        return fdloc.potentials.uniform(2, 5, seed=seed)

    ensemble(draw, 1000, MPI.COMM_SELF)
    return {"mb": [resident[100], resident[-1]]}


def main():
    header("case", "1 rank", "2 ranks", "speed-up", "two copies")
    for name in sys.argv[1:] or CASES:
        one, copies, two = np.transpose(isolated(run_turns, name, ranks=2)["turns"])
        times = (f"{np.median(each):.3g} s" for each in (one, two))
        gain, allowed = np.median(one / two), np.median(2 * one / copies)
        row(name, *times, f"{gain:.2f}×", f"{allowed:.2f}×")
    if not sys.argv[1:]:
        early, late = isolated(run_long_ensemble)["mb"]
        print(f"\nAn ensemble holds {early:.0f} MB at draw 100 and {late:.0f} MB at draw 1,000.")


if __name__ == "__main__":
    main()
