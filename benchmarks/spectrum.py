"""The cost of a certificate, of many states, and of states inside the spectrum.

Usage: python benchmarks/spectrum.py [certificate] [many] [near]

All potentials are uniform, in 2D, with two refinements.
"""

import sys

import numpy as np
from harness import case, header, isolated, oracle, row, timed

import fdloc


def values_of(level):
    stored = {7: "uniform-2d", 9: "uniform-2d-level9"}
    return (
        case(stored[level])["values"]
        if level in stored
        else fdloc.potentials.uniform(2, level, seed=0).values
    )


def run_fdloc(level, repeats, options):
    values = values_of(level)
    fdloc.eigenstates(fdloc.Problem(values[:16, :16]), certify=True)  # which loads PETSc
    states, seconds = timed(lambda: fdloc.eigenstates(fdloc.Problem(values), **options), repeats)
    observing = timed(lambda: states.centres)[1]
    found = {"values": states.eigenvalues, "route": states.route, "observing": observing}
    return found | {"seconds": seconds, "stage": states.history[-1].stage}


def run_peer(energy, count):
    """Krylov–Schur with MUMPS' LDLᵀ, and apart from that two inertia counts."""
    import peers

    A, M = oracle.discretize(values_of(7), 2)[:2]
    values, seconds = timed(peers.inside(A, M, energy, count))
    counts = sum(timed(peers.inertia(A - end * M))[1] for end in (min(values), max(values)))
    return {"values": np.sort(values), "seconds": seconds, "counts": counts}


def certificate():
    header("cells", "plain", "`certify=True`", "ratio", "memory", "proof")
    for level in 9, 12:
        plain, proved = (isolated(run_fdloc, level, 3, {"certify": c}) for c in (False, True))
        times = (f"{each['seconds']:.3g} s" for each in (plain, proved))
        ratio = f"{proved['seconds'] / plain['seconds']:.2g}"
        row(f"{2**level}²", *times, ratio, f"{proved['gb']:.2f} GB", proved["stage"])


def many():
    header("states on 1024² cells", "route", "time", "over that of 50", "observables", "memory")
    first = None
    for count in 50, 200, 1000:
        run = isolated(run_fdloc, 10, 1, {"count": count})
        first = first or run["seconds"]
        times = (
            f"{run['seconds']:.3g} s",
            f"{run['seconds'] / first:.3g}",
            f"{run['observing']:.2g} s",
        )
        row(count, run["route"], *times, f"{run['gb']:.2f} GB")


def near():
    header("states near 4/ε²", "fdloc", "SLEPc", "two counts", "allowed", "difference")
    for count in 5, 50:
        ours = isolated(run_fdloc, 7, 1, {"count": count, "near": 4.0**8})
        peer = isolated(run_peer, 4.0**8, count)
        times = (
            ours["seconds"],
            peer["seconds"],
            peer["counts"],
            1.2 * peer["seconds"] + peer["counts"],
        )
        off = np.abs(np.divide(ours["values"], peer["values"]) - 1).max()
        row(count, *(f"{each:.3g} s" for each in times), f"{off:.0e}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("certificate", "many", "near"):
        {"certificate": certificate, "many": many, "near": near}[part]()
