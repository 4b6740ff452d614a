"""All states in a range of energies, against global solvers on the same matrices.

Usage: python benchmarks/between.py [--alone] [line] [256] [512] [long] [large]

The cells have the side 1. fdloc is timed from the cell values on, with its counts where it takes
them. A peer's eigensolve is timed alone, and shift-and-invert is told the number of states. A peer
is stopped once it has taken as long as the best before it. `--alone` leaves the peers out.
"""

import math
import signal
import sys

import numpy as np
from harness import header, isolated, oracle, row, timed

import fdloc

# The shape, the top of the uniform values, the refinements, and the range.
RACES = {
    "line": ((40_000,), 5, 2, (5, 5.06)),
    "256": ((256, 256), 50, 1, (16, 16.1)),
    "512": ((512, 512), 50, 1, (16, 16.1)),
}
SERIES = {
    "long": [((cells,), 5, 2, (0, 5)) for cells in (10**4, 10**5, 10**6)],
    "large": [((side, side), 50, 1, (16, 16.1)) for side in (512, 1024, 2048)],
}
PEERS = ("spectrum slicing", "shift-and-invert", "eigsh")


def cell_values(shape, height):
    return np.random.default_rng(0).uniform(0, height, shape)


def run_fdloc(shape, height, refinements, ends):
    def solve(cells):
        problem = fdloc.Problem(fdloc.Potential(cell_values(cells, height), cells), refinements)
        return fdloc.eigenstates(problem, between=ends, keep_states=ends[0] > 0)

    solve([min(n, 40) for n in shape])  # which loads the modules
    states, seconds = timed(lambda: solve(shape))
    return {"values": states.eigenvalues, "seconds": seconds, "certified": states.certified}


def run_peer(name, shape, height, refinements, ends, count, limit):
    import peers
    from scipy.sparse.linalg import LinearOperator, eigsh

    A, M = oracle.discretize(cell_values(shape, height), refinements, shape)[:2]
    middle = sum(ends) / 2
    if name == "spectrum slicing":
        solve = peers.slicing(A, M, *ends)
    elif name == "shift-and-invert":
        solve = peers.inside(A, M, middle, count)
    else:
        shifted = (A - middle * M).tocsc()

        def solve():
            inverse = LinearOperator(A.shape, oracle.factor(shifted).solve, dtype=float)
            return eigsh(A, count, M, middle, OPinv=inverse, tol=1e-5, return_eigenvectors=False)

    signal.alarm(limit)
    values, seconds = timed(solve)
    return {"values": np.sort(values), "seconds": seconds}


def race(name, alone):
    ours = isolated(run_fdloc, *RACES[name])
    count = len(ours["values"])
    cells = [name, count, ours["certified"], f"{ours['seconds']:.3g} s", f"{ours['gb']:.2f} GB"]
    best = None
    for peer in () if alone else PEERS:
        limit = 0 if best is None else math.ceil(best["seconds"])
        run = isolated(run_peer, peer, *RACES[name], count, limit)
        if run is not None and (best is None or run["seconds"] < best["seconds"]):
            best = run | {"name": peer}
    if best is not None:
        difference = np.abs(np.divide(ours["values"], best["values"]) - 1).max()
        cells.append(f"{best['seconds']:.3g} s, {best['name']}")
        cells += [f"{best['seconds'] / ours['seconds']:.3g}×", f"{difference:.0e}"]
    row(*cells)


def series(name):
    header("cells", "states", "certified", "time", "for each state", "memory")
    for case in SERIES[name]:
        run = isolated(run_fdloc, *case)
        count = len(run["values"])
        times = f"{run['seconds']:.3g} s", f"{1000 * run['seconds'] / count:.3g} ms"
        row(" × ".join(map(str, case[0])), count, run["certified"], *times, f"{run['gb']:.2f} GB")


if __name__ == "__main__":
    names = [each for each in sys.argv[1:] if each != "--alone"] or [*RACES, *SERIES]
    header("case", "states", "certified", "fdloc", "memory", "fastest peer", "ratio", "difference")
    for name in names:
        if name in RACES:
            race(name, "--alone" in sys.argv)
        else:
            series(name)
