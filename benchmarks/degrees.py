"""Higher degrees and `continuum=True`, beside SLEPc with CHOLMOD on the same matrices.

Usage: python benchmarks/degrees.py [discrete] [accuracy] [large]

"accuracy" saves accuracy.png. Its errors are the largest of five eigenvalues, against degree 12 on
cells halved once. The peer's eigensolve is timed alone, and it is spared any error estimate.
"""

import sys

import numpy as np
from harness import case, header, isolated, row, timed
from speed import LONGEST, error, limited

import fdloc

TARGET = 1e-6


def values_of(name):
    if name == "uniform-2d-level12":
        return fdloc.potentials.uniform(2, 12, seed=0).values
    return case(name)["values"]


def run_fdloc(name, degree, refinements, tol, continuum=False):
    values = values_of(name)

    def solve():
        problem = fdloc.Problem(values, refinements, degree=degree)
        return fdloc.eigenstates(problem, tol=tol, continuum=continuum)

    if quick := "level" not in name:
        solve()
    states, seconds = timed(solve, 5 if quick else 1)
    found = {"values": states.eigenvalues, "errors": states.errors, "seconds": seconds}
    problem = states.problem
    return found | {"mesh": (problem.degree, problem.refinements, f"{problem.unknowns:,}")}


def run_peer(name, degree, refinements=0):
    import peers
    import tensor

    A, M = tensor.discretize(values_of(name), degree, refinements)[:2]
    return limited(peers.on_matrices("cholmod", A, M, [], 5), 5, LONGEST)


def discrete():
    header("degree 4", "unknowns", "fdloc", "CHOLMOD", "difference", "speed-up")
    for name in ("uniform-2d", "checkerboard-2d"):
        ours, peer = isolated(run_fdloc, name, 4, 0, 1e-8), isolated(run_peer, name, 4)
        times = (f"{each['seconds']:.3g} s" for each in (ours, peer))
        ratio, off = peer["seconds"] / ours["seconds"], error(ours["values"], peer["values"])
        row(name, ours["mesh"][2], *times, f"{off:.0e}", f"{ratio:.3g}×")


def accuracy(name="uniform-2d"):
    exact = fdloc.eigenstates(fdloc.Problem(values_of(name), 1, degree=12), tol=1e-12).eigenvalues

    def ours(*arguments):
        return isolated(run_fdloc, name, *arguments)

    linear = [ours(1, refinements, 1e-10) for refinements in range(1, 6)]
    extrapolated = [
        {
            "values": (4 * np.array(b["values"]) - a["values"]) / 3,
            "seconds": a["seconds"] + b["seconds"],
        }
        for a, b in zip(linear, linear[1:], strict=False)
    ]
    degrees = {p: ours(p, 0, max(0.02 / p**8, 1e-11)) for p in (2, 3, 4, 5, 6, 8, 10, 12)}
    tolerances = {f"1e-{k}": ours(1, 0, 10.0**-k, True) for k in (6, 7, 8)}
    peer = {p: isolated(run_peer, name, p) for p in (2, 3, 4, 5, 6)}
    halved = {p: isolated(run_peer, name, p, 1) for p in (3,)}
    curves = {
        "fdloc at degree p": degrees,
        "fdloc with continuum=True, at tol": tolerances,
        "fdloc's Q1 extrapolated, at h": {f"ε/{4 << k}": e for k, e in enumerate(extrapolated)},
        "SLEPc with CHOLMOD at degree p": peer,
    }
    figure, (axes,) = fdloc.plots.panels(1)
    figure.set_size_inches(7, 4.6)
    for (label, runs), style in zip(curves.items(), ("o-", "D-", "^--", "s-"), strict=True):
        points = [(run["seconds"], error(run["values"], exact)) for run in runs.values()]
        (line,) = axes.loglog(*np.transpose(points), style, label=label, markersize=5)
        left = style == "D-"
        place = {"textcoords": "offset points", "ha": "right" if left else "left", "va": "center"}
        for mark, point in zip(runs, points, strict=True):
            axes.annotate(mark, point, (-7 if left else 7, 0), color=line.get_color(), **place)
    axes.set(xlabel="seconds on one core", ylabel="relative error against the continuum")
    axes.margins(x=0.08)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    fdloc.plots.save(figure, "accuracy.png")
    header(f"to an error of {TARGET:g}", "degree", "time", "true error")
    enough = [(p, run) for each in (peer, halved) for p, run in each.items()]
    enough = [(p, run) for p, run in enough if error(run["values"], exact) < TARGET]
    (degree, best), own = min(enough, key=lambda pair: pair[1]["seconds"]), tolerances["1e-6"]
    for label, p, run in (("`continuum=True`", own["mesh"][0], own), ("CHOLMOD", degree, best)):
        row(label, p, f"{run['seconds']:.3g} s", f"{error(run['values'], exact):.0e}")
    print(f"\nSpeed-up: {best['seconds'] / own['seconds']:.3g}×")


def large():
    header("case", "`tol`", "degree", "refinements", "unknowns", "time", "memory", "estimate")
    for name, tol in (("uniform-2d-level12", 1e-8), ("speckle-3d-level5", 1e-5)):
        run = isolated(run_fdloc, name, 1, 0, tol, True)
        cost = f"{run['seconds']:.3g} s", f"{run['gb']:.2f} GB"
        row(name, f"{tol:g}", *run["mesh"], *cost, f"{max(run['errors']):.0e}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("discrete", "accuracy", "large"):
        {"discrete": discrete, "accuracy": accuracy, "large": large}[part]()
