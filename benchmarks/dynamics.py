"""A packet on `uniform-2d` to t = 50ε² at 1e-6, beside Padé's and Krylov's schemes; and densities.

Usage: python benchmarks/dynamics.py

The peers would take many minutes, in steps of equal cost. So a few steps are timed, without any
factorization, and multiplied by the number that meets the tolerance. For Padé's schemes that number
comes from the packet's spectral density, and for Krylov's from its usual error estimate.
"""

import math

import numpy as np
import scipy.linalg
from harness import case, header, isolated, oracle, row, timed

CELLS, WIDTH, TIME, TOL = 128, 3.0, 50.0, 1e-6  # in units of ε
VALUES = case("uniform-2d")["values"] / CELLS**2


def posed(cells=CELLS):
    """The problem, with further cells around those of the case, and a Gaussian in its middle."""
    import ufl

    import fdloc

    values, first = np.random.default_rng(0).uniform(0, 5, (cells, cells)), (cells - CELLS) // 2
    values[first : first + CELLS, first : first + CELLS] = VALUES
    problem = fdloc.Problem(fdloc.Potential(values, cells, -cells / 2))
    return problem, lambda x: ufl.exp(-ufl.dot(x, x) / (4 * WIDTH**2))


def run_fdloc(cells, time, tol):
    import fdloc

    problem, packet = posed(cells)
    fdloc.evolve(problem, packet, 1e-3)
    run, seconds = timed(lambda: fdloc.evolve(problem, packet, time, tol=tol))
    window = run._fields.patches[0].values.shape[1] // 4  # noqa: SLF001
    u = run.array() if cells <= 1024 else np.zeros((1, 1))
    inner = slice(2 * (cells - CELLS), 2 * (cells + CELLS) + 1)
    u[inner, inner] = 0
    return {"seconds": seconds, "window": window, "beyond": np.linalg.norm(u) / 4 / run.norms[0]}


def pade_steps(order, energies, weights):
    """The least number of steps of the diagonal approximant. Order 1 is Crank and Nicolson's."""
    k = np.arange(order + 1)
    top = [math.comb(order, j) / math.perm(2 * order, j) for j in k.tolist()]
    for steps in np.unique(np.geomspace(10, 1e9, 800).astype(int)):
        z = (energies - energies @ weights) * TIME / steps
        turn = 2 * np.angle(np.polynomial.polynomial.polyval(1j * z, top))
        if weights @ np.abs(np.exp(1j * steps * (turn - z)) - 1) ** 2 < TOL**2:
            return int(steps)
    raise RuntimeError("no step meets the tolerance")


def run_peers():
    import peers

    import fdloc

    problem, packet = posed()
    found = fdloc.spectral_density(problem, np.arange(0, 400, 0.5), 1.0, state=packet)
    weights = np.where(found.values > found.errors, found.values, 0)
    A, M = oracle.discretize(VALUES, 2, [CELLS] * 2)[:2]
    line = np.exp(-(np.linspace(-CELLS / 2, CELLS / 2, 4 * CELLS + 1)[1:-1] ** 2) / (4 * WIDTH**2))
    u = np.outer(line, line).ravel() + 0j
    solve = oracle.factor(M + 0.01j * A).solve
    each = timed(lambda: solve(M @ u), 5)[1]
    times = {
        name: order * each * pade_steps(order, found.energies, weights / weights.sum())
        for name, order in (("Crank–Nicolson", 1), ("Padé (2, 2)", 2), ("Padé (6, 6)", 6))
    }
    solve = peers.cholesky(M)
    times["Krylov"] = min(krylov_seconds(A, M, solve, u, size) for size in (40, 100))
    return times


def krylov_seconds(A, M, solve, u, size):
    def basis():
        vectors = np.zeros((size + 2, 2, len(u)))
        vectors[1], alphas, betas = [u.real, u.imag], [], [0.0]
        vectors[1] /= np.sqrt(np.vdot(u, M @ u).real)
        for before, v, w in zip(vectors, vectors[1:], vectors[2:], strict=False):
            image = np.array([A @ part for part in v])
            alphas.append(np.vdot(v, image))
            w[:] = solve(image) - alphas[-1] * v - betas[-1] * before
            betas.append(np.sqrt(sum(part @ (M @ part) for part in w)))
            w /= betas[-1]
        return alphas, betas[1:]

    (alphas, betas), seconds = timed(basis)
    values, vectors = scipy.linalg.eigh_tridiagonal(alphas, betas[:-1])
    steps = np.geomspace(1e-3, 1, 400)
    rates = betas[-1] * np.abs(np.exp(-1j * np.outer(steps, values)) @ (vectors[0] * vectors[-1]))
    errors = np.cumsum(rates * np.gradient(steps))
    return seconds * TIME / steps[(errors > TOL * steps / TIME).argmax()]


def run_density():
    """The counts at steps of half the resolution, smoothed by the same Gaussians."""
    import fdloc

    problem, energies, resolution = posed()[0], np.array([2.5, 3.0, 3.5]), 0.2
    found, seconds = timed(lambda: fdloc.spectral_density(problem, energies, resolution))
    edges = np.arange(1.55, 4.5, resolution / 2)
    counts = np.diff(fdloc.count_states(problem, edges), prepend=0)
    z = (energies[:, None] - edges + resolution / 4) / resolution
    exact = np.exp(-z * z / 2) @ counts / (np.sqrt(2 * np.pi) * resolution)
    return {"seconds": seconds, "rows": np.c_[energies, found.values, found.errors, exact]}


def main():
    ours, theirs = isolated(run_fdloc, CELLS, TIME, TOL), isolated(run_peers)
    header("scheme", "time", "over fdloc's")
    for name, seconds in {"fdloc": ours["seconds"], **theirs}.items():
        if name != "gb":
            row(name, f"{seconds:,.0f} s", f"{seconds / ours['seconds']:.3g}")
    header("cells", "t/ε²", "tol", "time", "window", "norm beyond 128² cells")
    for time, tol in (0.5, TOL), (4, TOL), (4, 1e-2):
        for cells in (CELLS, 1024 if time > 1 and tol == TOL else 2048):
            found = isolated(run_fdloc, cells, time, tol)
            beyond = f"{found['beyond']:.0e}" if found["beyond"] else ""
            row(f"{cells}²", time, tol, f"{found['seconds']:.2g} s", f"{found['window']}²", beyond)
    found = isolated(run_density)
    header("Eε²", f"density, in {found['seconds']:.0f} s", "its error", "from the counts")
    for numbers in found["rows"]:
        row(*(f"{number:.4g}" for number in numbers))


if __name__ == "__main__":
    main()
