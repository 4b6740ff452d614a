"""Time five eigenvalues on a user's mesh, against the fastest global eigensolver.

Usage: python benchmarks/meshes.py [--alone] [--tiny] [CASE ...]

fdloc is timed from the ε-mesh on, with two refinements. Each peer's eigensolve is timed alone, on
matrices that Firedrake has assembled. `--alone` leaves the peers out, and `--tiny` shrinks a case
to try the script. The difference is that from CHOLMOD's values, as Davidson's stop short of 1e-8 on
the large meshes.
"""

import sys
from importlib.util import find_spec

import harness
import numpy as np

CASES = ("quadrilaterals", "disk", "quadrilaterals-level9", "holes-level9", "graded-formula")
PEERS = ["cholmod", "davidson"]
if find_spec("primme"):
    PEERS.append("primme")
COUNT = 5


def posed(name, side=None):
    """The ε-mesh and the potential of a case, or of its corner with so many cells along a side."""
    import firedrake as fd
    import odd_meshes

    import fdloc

    is_large = name not in CASES[:2]
    values = harness.case("uniform-2d-level9" if is_large else "uniform-2d")["values"]
    side = side or len(values)
    potential = fdloc.Potential(values[:side, :side] * (side / len(values)) ** 2)
    random = np.random.default_rng(0)
    if name.startswith("quadrilaterals"):
        return fd.UnitSquareMesh(side, side, quadrilateral=True), potential
    shape = np.array([side, side])
    if name == "disk":
        # Rings of points, one cell of the potential apart
        rings = [np.full((1, 2), 0.5)]
        for k in range(1, side // 2 + 1):
            angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * k), endpoint=False)
            rings.append(0.5 + k / side * np.c_[np.cos(angles), np.sin(angles)])
        points = np.vstack(rings)
        return odd_meshes.mesh_of(points, odd_meshes.triangles(points)), potential
    points = odd_meshes.lattice(shape, random, 0.3)
    cells = odd_meshes.triangles(points)
    if name == "holes-level9":
        centres = side * np.array([[0.25, 0.3], [0.7, 0.25], [0.5, 0.75]])
        cells = odd_meshes.without_holes(points, cells, centres, 0.06 * side)
        return odd_meshes.mesh_of(points / side, cells), potential

    def trap_and_lattice(x):
        """Wavelengths of about 11 and 18 mean cells, in a trap that is centred on the grading."""
        waves = sum(fd.cos(0.55 * side * each) + fd.cos(0.34 * side * each + 1) for each in x)
        trap = 4 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)
        return fd.Constant(0.5 * side**2) * (4 + waves + trap)

    return odd_meshes.mesh_of(odd_meshes.graded(points, shape, 0.5) / side, cells), trap_and_lattice


def ours(name, side):
    import fdloc
    from fdloc.localization.routing import Routing

    def solve(mesh, potential):
        return fdloc.eigenstates(fdloc.Problem(potential, 2, domain=mesh), COUNT)

    mesh, potential = posed(name, 48)  # loads the kernels
    fdloc.eigenstates(fdloc.Problem(potential, 2, domain=mesh), 1, _routing=Routing(windows=True))
    mesh, potential = posed(name, side)
    mesh.coordinates.function_space()  # Firedrake finishes a mesh on first use
    states, seconds = harness.timed(lambda: solve(mesh, potential))
    unknowns = states.problem.unknowns
    return {"values": states.eigenvalues, "s": seconds, "route": states.route, "n": unknowns}


def theirs(name, side):
    import odd_meshes
    import peers

    import fdloc
    from fdloc.fem.hierarchy import prolongations

    mesh, potential = posed(name, side)
    problem = fdloc.Problem(potential, 2, domain=mesh)
    A, M = odd_meshes.matrices(problem)
    levels = prolongations(problem.space, problem.forms.unconstrained)
    runs = {}
    for peer in PEERS:
        values, seconds = harness.timed(peers.on_matrices(peer, A, M, levels[::-1], COUNT))
        runs[peer] = {"values": np.sort(values)[:COUNT], "s": seconds}
    return {"runs": runs}


def main(arguments):
    side = 64 if "--tiny" in arguments else None
    names = [each for each in arguments if not each.startswith("--")] or CASES
    harness.header("case", "unknowns", "route", "s", "GB", "peer", "its s", "ratio", "difference")
    for name in names:
        own = harness.isolated(ours, name, side)
        cells = [name, f"{own['n']:,}", own["route"], f"{own['s']:.2f}", f"{own['gb']:.2f}"]
        if "--alone" not in arguments:
            runs = harness.isolated(theirs, name, side)["runs"]
            peer = min(runs, key=lambda each: runs[each]["s"])
            best = runs[peer]
            difference = np.abs(np.divide(own["values"], runs["cholmod"]["values"]) - 1).max()
            cells += [peer, f"{best['s']:.2f}", f"{best['s'] / own['s']:.1f}", f"{difference:.0e}"]
        harness.row(*cells)


if __name__ == "__main__":
    main(sys.argv[1:])
