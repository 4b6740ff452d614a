"""The default solver and Algorithm 1 against method="slepc", on draws of every family.

Usage: [mpiexec -n N] python benchmarks/reliability.py [DRAWS [FIRST_SEED]]

Sizes, contrasts, counts and boundaries vary with the seed. The default solver is wrong if any
eigenvalue is off by more than its tolerance of 1e-8, and Algorithm 1 if by more than 2e-2.
"""

import sys
from collections import Counter

import numpy as np
from harness import header, row
from mpi4py import MPI

import fdloc

FAMILIES = ("uniform", "checkerboard", "tensorized", "speckle", "periodic")
SIZES = {  # levels and refinements
    1: [(8, 2), (11, 3), (14, 2)],
    2: [(5, 1), (5, 2), (6, 1), (7, 0), (7, 1), (7, 1)],
    3: [(3, 1), (3, 1), (4, 0), (4, 1)],
}


def draw(seed):
    """A family, a dimension, a problem and a count."""
    random = np.random.default_rng(seed)
    family, dim = FAMILIES[seed % 5], (1, 2, 2, 3)[seed // 5 % 4]
    level, refinements = SIZES[dim][random.integers(len(SIZES[dim]))]
    if family == "periodic":  # SLEPc needs minutes for the narrow bands of a large one
        level, refinements = SIZES[dim][0]
    beta = random.choice([0.1, 2, 5, 5, 5, 20, 200]) * 4.0**level
    alpha = random.choice([1.0, 1.0, 0.0, -beta / 2])
    potential = getattr(fdloc.potentials, family)(dim, level, seed=seed, alpha=alpha, beta=beta)
    boundary = "periodic" if random.random() < 0.25 else "dirichlet"
    problem = fdloc.Problem(potential, refinements, boundary=boundary, comm=MPI.COMM_SELF)
    return family, dim, problem, int(random.choice([1, 3, 5, 5, 12]))


def judge(seed):
    family, dim, problem, count = draw(seed)
    exact = fdloc.eigenstates(problem, count, method="slepc").eigenvalues
    scale = exact - min(problem.cell_values.min(), 0)
    errors = {}
    for method in ("auto", "block"):
        try:
            states = fdloc.eigenstates(problem, count, method=method)
            errors[method] = np.abs((states.eigenvalues - exact) / scale).max()
        except fdloc.ConvergenceError:
            errors[method] = np.inf
        if method == "auto":
            route = states.route if np.isfinite(errors[method]) else "failed"
    if errors["auto"] > 1e-8:
        print(
            f"seed {seed}: {family}, {problem}, count {count}: off by {errors['auto']:.0e}",
            flush=True,
        )
    return {"family": family, "dim": dim, "route": route, **errors}


def main(draws=200, first=0):
    comm = MPI.COMM_WORLD
    mine = [judge(seed) for seed in range(first + comm.rank, first + draws, comm.size)]
    results = [result for part in comm.allgather(mine) for result in part]
    if comm.rank == 0:
        header(
            "family",
            "draws",
            "default: wrong",
            "largest error",
            "Algorithm 1: off by more than 2e-2",
        )
        for family in (*FAMILIES, "all"):
            auto, block = np.array(
                [(r["auto"], r["block"]) for r in results if family in (r["family"], "all")]
            ).T
            row(
                family,
                len(auto),
                np.sum(auto > 1e-8),
                f"{auto.max():.0e}",
                f"{np.mean(block > 2e-2):.0%}",
            )
        print("\nRoutes:", dict(Counter(result["route"] for result in results)))
    return any(result["auto"] > 1e-8 for result in results)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
