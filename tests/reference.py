"""Independent answers, and small tools that the tests share."""

import os
import subprocess
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import scipy.linalg

import fdloc
from fdloc.systems.snapshot import snapshot_of

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "tests" / "cases"
ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "FIREDRAKE_DISABLE_OPTIONS_LEFT"}
LINEAR = sorted(path.stem for path in FOLDER.glob("*.npz") if path.stem != "condensate-2d")


def load(name, **options):
    """The problem of a case and its stored arrays."""
    case = dict(np.load(FOLDER / f"{name}.npz"))
    potential = fdloc.Potential(case["values"], case["lengths"])
    return fdloc.Problem(potential, int(case["refinements"]), **options), case


def system_of(problem):
    """The operators that the solvers use on the whole domain."""
    return snapshot_of(problem).system


def error(found, exact, floor=0.0):
    """The largest relative error of the eigenvalues found, as `tol` measures it."""
    exact = np.asarray(exact)[: len(found)]
    return np.max(np.abs(found - exact) / (exact - min(floor, 0.0)))


def laplace(cells, lengths, count, periodic=False):
    """The lowest Q1 eigenvalues for V = 0, from their closed form."""
    axes = []
    for n, length in zip(cells, lengths, strict=True):
        angles = 2 * np.pi * np.arange(n) / n if periodic else np.pi * np.arange(1, n) / n
        axes.append(12 * (n / length) ** 2 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles)))
    return np.sort(reduce(np.add.outer, axes), axis=None)[:count]


def dense(values, refinements, lengths=None, periodic=False):
    """All Q1 eigenvalues, from an assembly cell by cell."""
    for axis in range(values.ndim):
        values = values.repeat(2**refinements, axis)
    sides = np.divide(lengths or 1.0, values.shape)
    masses = [h / 6 * np.array([[2, 1], [1, 2]]) for h in sides]
    mass = reduce(np.kron, masses)
    stiffness = sum(
        reduce(np.kron, [*masses[:a], np.array([[1, -1], [-1, 1]]) / h, *masses[a + 1 :]])
        for a, h in enumerate(sides)
    )
    nodes = np.add(values.shape, not periodic)
    A, M = np.zeros((2, nodes.prod(), nodes.prod()))
    corners = np.indices((2,) * values.ndim).reshape(values.ndim, -1)
    for cell in np.ndindex(values.shape):
        own = np.ravel_multi_index(corners + np.array(cell)[:, None], nodes, mode="wrap")
        np.add.at(A, np.ix_(own, own), stiffness + values[cell] * mass)
        np.add.at(M, np.ix_(own, own), mass)
    inner = np.arange(nodes.prod()).reshape(nodes)[
        (slice(None) if periodic else slice(1, -1),) * values.ndim
    ]
    inner = np.ix_(inner.ravel(), inner.ravel())
    return scipy.linalg.eigh(A[inner], M[inner], eigvals_only=True)


def extrapolated(values, order=2):
    """The limit of values on halved meshes, whose differences must show the given order."""
    coarse, middle, fine = np.asarray(values)
    assert np.allclose(np.log2((coarse - middle) / (middle - fine)), order, atol=0.15)
    first, second = (b + (b - a) / (2**order - 1) for a, b in ((coarse, middle), (middle, fine)))
    return second + (second - first) / (2 ** (4 if order == 2 else 2) - 1)


def l_shape(cells, quadrilateral=True):
    """The square (−1, 1)² less a quadrant, with so many cells along a unit length."""
    import firedrake as fd
    from firedrake.mesh import plex_from_cell_list

    n = 2 * cells + 1
    grid = np.arange(n * n).reshape(n, n)
    corners = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], -1)
    keep = np.ones((n - 1, n - 1), bool)
    keep[cells:, cells:] = False
    listed = (
        corners[keep] if quadrilateral else corners[keep][:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    )
    used, listed = np.unique(listed, return_inverse=True)
    points = np.stack(np.divmod(used, n), 1) / cells - 1
    return fd.Mesh(
        plex_from_cell_list(2, listed.reshape(-1, 4 if quadrilateral else 3), points, fd.COMM_WORLD)
    )


def run(*arguments, ranks=1, **options):
    """Python in a fresh process, as a user would start it."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = {**ENVIRONMENT, **options.pop("env", {})}
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, env=environment, timeout=300, **options
    )
