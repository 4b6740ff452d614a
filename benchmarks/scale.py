"""Five states on boxes beyond a global solver, checked by a planted well.

The planted well is deeper than any that the disorder makes, so it holds the ground state. The
oracle finds that eigenvalue on a cut-out around the well.
"""

import numpy as np
from harness import header, isolated, oracle, row, timed, warm_up

# The dimension, the level and the refinements. The largest in 2D is certified too.
SIZES = [(2, 10, 2), (2, 12, 2), (2, 14, 2), (3, 6, 1), (3, 7, 1), (3, 8, 1)]


def planted(dim, level):
    """A uniform potential with an empty cube in a high-walled pit, and the pit alone."""
    n = 2**level
    values = np.random.default_rng(level).uniform(1, 5 * n**2, (n,) * dim)
    wall = 14 if dim == 2 else 6
    pit = values[(slice(n // 3, n // 3 + 2 * wall + 5),) * dim]
    pit[...] = np.maximum(pit, (2 if dim == 2 else 4.5) * n**2)
    pit[(slice(wall, -wall),) * dim] = 1
    return values, pit


def run(dim, level, refinements):
    import fdloc

    warm_up(dim)
    values = planted(dim, level)[0]
    states, seconds = timed(
        lambda: fdloc.eigenstates(fdloc.Problem(values, refinements), certify=level > 12)
    )
    route = states.route + ", certified" * states.certified
    return {"lowest": states.eigenvalues[0], "seconds": seconds, "route": route}


def main():
    header("dim", "ℓ_ε", "ℓ_h", "unknowns", "route", "time", "per ε-cell", "memory", "error of λ₁")
    for dim, level, refinements in SIZES:
        found, pit = isolated(run, dim, level, refinements), planted(dim, level)[1]
        exact = oracle.eigenvalues(pit, refinements, 1, [n / 2**level for n in pit.shape])[0]
        row(
            dim,
            level,
            level + refinements,
            f"{(2 ** (level + refinements) - 1) ** dim:,}",
            found["route"],
            f"{found['seconds']:.3g} s",
            f"{1e6 * found['seconds'] / 2 ** (dim * level):.2g} µs",
            f"{found['gb']:.2f} GB",
            f"{abs(found['lowest'] / exact - 1):.0e}",
        )


if __name__ == "__main__":
    main()
