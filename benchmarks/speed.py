"""fdloc beside SLEPc's two best set-ups, SciPy's eigsh and PRIMME, if installed, on one core each.

Usage: python benchmarks/speed.py [CASE[:COUNT]...]

fdloc is timed from array to eigenvalues with a warm kernel cache, the peers' eigensolve alone.
A peer is stopped once it has taken longer than one that reached the same eigenvalues to 1e-7.
"""

import signal
import sys
from importlib.util import find_spec

import numpy as np
from harness import case, header, isolated, row, timed, warm_up

CASES = [
    "uniform-2d",
    "uniform-2d-level9",
    "speckle-3d-level5",
    "speckle-3d-level6",
    "uniform-2d:128",
    "periodic",
    "weak",
    "medium",
    "medium-neumann",
]
PEERS = ("primme",) * bool(find_spec("primme")) + ("davidson", "cholmod", "eigsh")
LONGEST = 300  # seconds for any peer


def run_fdloc(name, count):
    import fdloc

    data = case(name)
    warm_up(data["values"].ndim)

    def solve():
        problem = fdloc.Problem(data["values"], data["refinements"], **data.get("options", {}))
        return fdloc.eigenstates(problem, count).eigenvalues

    values, seconds = timed(solve)
    if count < 100:  # over about as long as a peer takes, since the machine's speed drifts
        values, seconds = timed(solve, max(3, round(6 / seconds)))
    return {"values": values, "seconds": seconds}


def run_certified(name, count):
    import fdloc

    data = case(name)
    problem = fdloc.Problem(data["values"], data["refinements"], **data.get("options", {}))
    return {"values": fdloc.eigenstates(problem, count, tol=1e-12, certify=True).eigenvalues}


def run_peer(peer, name, count, limit):
    import peers

    data = case(name)
    solve = peers.prepare(
        peer, data["values"], data["refinements"], count, **data.get("options", {})
    )
    return limited(solve, count, limit)


def limited(solve, count, limit):
    """A peer's eigenvalues and seconds. An alarm ends the process after `limit` seconds."""
    import peers

    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        values, seconds = timed(solve)
    except (MemoryError, SystemError, peers.PETSc.Error):  # CHOLMOD's indices overflow in 3D
        return {"values": [], "seconds": np.inf}
    signal.setitimer(signal.ITIMER_REAL, 0)
    return {"values": np.sort(values)[:count], "seconds": seconds}


def error(found, exact):
    return np.abs(np.divide(found, exact) - 1).max() if len(found) == len(exact) else np.inf


def race(name, count, exact, runner=run_peer):
    """A table cell for each peer, the time to beat, and the error of the closest peer.

    The time is that of the fastest peer that is right, or if all miss a state, of the fastest.
    """
    cells, limit, finished, errors = {}, LONGEST, [LONGEST], [np.inf]
    for peer in PEERS if "3d" in name or "level9" in name else PEERS[::-1]:
        if (run := isolated(runner, peer, name, count, limit)) is None:
            cells[peer] = f"> {limit:.3g} s"
        elif run["seconds"] == np.inf:
            cells[peer] = "too large"
        else:
            finished.append(run["seconds"])
            errors.append(error(run["values"], exact))
            cells[peer] = f"{run['seconds']:.3g} s"
            if errors[-1] < 1e-7:
                limit = min(limit, run["seconds"])
            else:
                cells[peer] += f", wrong by {errors[-1]:.0e}"
    return [cells[peer] for peer in PEERS], limit if limit < LONGEST else min(finished), min(errors)


def main():
    header("case", "states", "fdloc", "memory", "error", *PEERS, "speed-up")
    for entry in sys.argv[1:] or CASES:
        name, _, count = entry.partition(":")
        count = int(count or 5)
        ours, stored = isolated(run_fdloc, name, count), case(name).get("eigenvalues", [])
        exact = stored[:count] if len(stored) >= count else ours["values"]
        cells, best, against_peer = race(name, count, exact)
        if len(stored) >= count:
            off = error(ours["values"], exact)
        elif (off := against_peer) > 1e-7:  # no peer agrees, so let an inertia count decide
            off = error(ours["values"], isolated(run_certified, name, count)["values"])
        ratio = ("> " if best == LONGEST else "") + f"{best / ours['seconds']:.3g}×"
        row(
            name,
            count,
            f"{ours['seconds']:.3g} s",
            f"{ours['gb']:.2f} GB",
            f"{off:.0e}",
            *cells,
            ratio,
        )


if __name__ == "__main__":
    main()
