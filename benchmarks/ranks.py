"""Two MPI ranks against one, and the memory of a long ensemble.

Usage: python benchmarks/ranks.py [CASE...]

A shared machine's speed drifts by more than the effect to be measured. So one launch takes turns:
one rank solves alone while the other sleeps, then both solve a copy each, then they share one.
The copies show what the two cores allow. Each figure is a median over the turns.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import case, header, isolated, row, warm_up
from scale import planted

TURNS = {
    "uniform-2d-level9": 200,
    "speckle-3d-level5": 60,
    "speckle-3d-level6": 7,
    "planted-2d-level12": 10,
    "planted-3d-level7": 3,
    "ensemble-of-40": 3,
}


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
    if name.startswith("planted"):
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

    warm_up(3 if "3d" in name else 2)
    turns = [
        [seconds(MPI.COMM_SELF, world.rank == turn % 2), seconds(MPI.COMM_SELF), seconds(world)]
        for turn in range(TURNS[name])
    ]
    return {"turns": turns}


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
    header("case", "1 rank", "2 ranks", "speed-up", "its quartiles", "two copies")
    for name in sys.argv[1:] or TURNS:
        one, copies, two = np.transpose(isolated(run_turns, name, ranks=2)["turns"])
        low, middle, high = np.quantile(one / two, [0.25, 0.5, 0.75])
        times = (f"{np.median(each):.3g} s" for each in (one, two))
        allowed = np.median(2 * one / copies)
        row(name, *times, f"{middle:.2f}×", f"{low:.2f} to {high:.2f}", f"{allowed:.2f}×")
    if not sys.argv[1:]:
        early, late = isolated(run_long_ensemble)["mb"]
        print(f"\nAn ensemble holds {early:.0f} MB at draw 100 and {late:.0f} MB at draw 1,000.")


if __name__ == "__main__":
    main()
