"""Potentials in UFL, beside the peers of speed.py on the same matrices.

Usage: python benchmarks/formulas.py [CASE...]

fdloc is timed from potential to five eigenvalues, with its kernels compiled. Its error is that
against the closest peer.
"""

import sys

import numpy as np
from harness import case, header, isolated, row, timed
from reference import both
from speed import LONGEST, PEERS, limited, race

import fdloc

CASES = (
    "uniform-2d + trap",
    "uniform-2d-level9 + wave",
    "quasiperiodic",
    "speckle-3d-level5 + trap",
    "large",
)


def terms(name):
    """A case's cell values and refinements, and its formula as `both` takes it."""
    if name == "quasiperiodic":
        data = {"values": np.zeros((128, 128)), "refinements": 2}
    elif name == "large":
        data = {"values": fdloc.potentials.uniform(2, 11, seed=0).values, "refinements": 2}
    else:
        data = case(name.partition(" ")[0])
    dim, n = data["values"].ndim, len(data["values"])

    def trap(m, x):
        return 4 * n**2 * sum((x[a] - 0.5) ** 2 for a in range(dim))

    def wave(m, x):
        return 0.2 * n**2 * (1 + m.sin(2 * np.pi * (3 * x[0] + 2 * x[1])))

    def eightfold(m, x):
        k = np.pi * n / 8 * np.exp(0.25j * np.pi * np.arange(4))
        phases = zip(k.real.tolist(), k.imag.tolist(), (0.3, 1.1, 2.0, 0.7), strict=True)
        return 1.25 * n**2 * sum(m.cos(a * x[0] + b * x[1] + c) ** 2 for a, b, c in phases)

    formula = trap if "trap" in name else eightfold if name == "quasiperiodic" else wave
    return data["values"], data["refinements"], formula


def run_fdloc(name, with_formula=True):
    values, refinements, formula = terms(name)
    in_ufl, box = both(formula)[0], fdloc.Box(values.shape)

    def solve():
        potential = fdloc.Potential(values) if values.any() else None
        if with_formula:
            potential = in_ufl if potential is None else potential + in_ufl
        return fdloc.eigenstates(fdloc.Problem(potential, refinements, domain=box))

    solve()
    states, seconds = timed(solve, 3)
    size = states.problem.unknowns
    return {"values": states.eigenvalues, "seconds": seconds, "route": states.route, "size": size}


def run_peer(peer, name, count, limit):
    import peers

    values, refinements, formula = terms(name)
    return limited(peers.prepare(peer, values, refinements, count, both(formula)[1]), count, limit)


def main():
    header("case", "unknowns", "route", "fdloc", "memory", "error", *PEERS, "speed-up")
    for name in sys.argv[1:] or CASES:
        ours = isolated(run_fdloc, name)
        seconds, memory = ours["seconds"], f"{ours['gb']:.2f} GB"
        if name == "large":
            plain = isolated(run_fdloc, name, False)["seconds"]
            print(
                f"\n2048² cells plus the wave: {seconds:.3g} s and {memory} on the route "
                f"{ours['route']!r}, {seconds / plain:.2g} times the {plain:.3g} s without it."
            )
            continue
        cells, best, off = race(name, 5, ours["values"], run_peer)
        ratio = ("> " if best == LONGEST else "") + f"{best / seconds:.3g}×"
        own = f"{ours['size']:,}", ours["route"], f"{seconds:.3g} s", memory, f"{off:.0e}"
        row(name, *own, *cells, ratio)


if __name__ == "__main__":
    main()
