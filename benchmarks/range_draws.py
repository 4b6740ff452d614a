"""Random ranges of energies, each checked by inertia counts on separate matrices.

Usage: [mpiexec -n N] python benchmarks/range_draws.py [DRAWS [FIRST_SEED]]

tests/ranges.py draws the problems, of which many are mirrored or tiled. Each wrong answer and each
refusal is printed with its seed. The run fails on a wrong answer, and on a refusal for any cause
but rounding.
"""

import sys

from harness import header, row

# isort: split
import ranges
from mpi4py import MPI

import fdloc


def verdict(seed):
    """A draw's labels, its route, and whether it is wrong."""
    case, symmetry = ranges.draw(seed)
    labels = (symmetry, case.way, case.shape, "all")
    try:
        route, fault = ranges.judge(case)
    except (fdloc.ConvergenceError, ValueError, MemoryError) as error:
        print(f"{case}, {symmetry}: refused: {error}", flush=True)
        return labels, "refused", "rounding" not in str(error)
    if fault:
        print(f"{case}, {symmetry}, route {route}: WRONG: {fault}", flush=True)
    return labels, route, bool(fault)


def main(draws=1000, first=0):
    comm = MPI.COMM_WORLD
    mine = [verdict(seed) for seed in range(first + comm.rank, first + draws, comm.size)]
    verdicts = [each for part in comm.allgather(mine) for each in part]
    if comm.rank == 0:
        header("draws of", "number", "on windows", "refused", "wrong")
        for label in (*ranges.SYMMETRIES, "uncounted", *ranges.combinations.SHAPES, "all"):
            own = [each for each in verdicts if label in each[0]]
            routes = [route for _, route, _ in own]
            wrong = sum(is_wrong for _, _, is_wrong in own)
            row(label, len(own), routes.count("windows"), routes.count("refused"), wrong)
    return any(is_wrong for _, _, is_wrong in verdicts)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
