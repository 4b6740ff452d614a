"""Five certified states of a lazy uniform potential in 2D: time and peak memory, on 1 and 2 ranks.

Usage: python benchmarks/lazy.py [--ranks 1 2] [LEVEL ...]

Level 16 has 65,536² cells and 69 billion unknowns, and takes minutes.
"""

import argparse
import json
import resource
import subprocess
import sys
import time


def solve(level: int) -> None:
    """Solve on the ranks of this launch, and print one line of JSON."""
    from mpi4py import MPI

    import fdloc

    def states(level: int) -> fdloc.Eigenstates:
        potential = fdloc.potentials.uniform(2, level, seed=1, lazy=True)
        return fdloc.eigenstates(fdloc.Problem(potential), 5, certify=True)

    states(8)  # which takes the imports and the compiling out of the time
    start = time.perf_counter()
    found = states(level)
    seconds = time.perf_counter() - start
    peaks = MPI.COMM_WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    if MPI.COMM_WORLD.rank == 0:
        row = {"seconds": seconds, "peak": max(peaks), "unknowns": found.problem.unknowns}
        print(json.dumps(row | {"certified": found.certified, "lowest": found.eigenvalues[0]}))


def main() -> None:
    """Launch each solve in processes of its own, so that their peak memory is its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("levels", nargs="*", type=int, default=[11, 12, 13])
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.inside:
        del sys.argv[1:]  # or PETSc would report them as unused options
        solve(arguments.levels[0])
        return
    print("level  unknowns  ranks  seconds  speed-up  MB per rank  certified  lowest eigenvalue")
    for level in arguments.levels:
        first = None
        for ranks in arguments.ranks:
            launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
            command = [*launcher, sys.executable, __file__, "--inside", str(level)]
            output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
            row = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
            first = first or row["seconds"]
            print(
                f"{level:5}  {row['unknowns']:8.2e}  {ranks:5}  {row['seconds']:7.1f}  "
                f"{first / row['seconds']:8.2f}  {row['peak'] / 1e6:11.0f}  "
                f"{row['certified']!s:>9}  {row['lowest']:.10g}",
                flush=True,
            )


if __name__ == "__main__":
    main()
