"""A mobility edge in 3D: ξ over the width of a bar falls with the width below it, and grows above.

Each ε-cell is one linear element, so the edge is that of this discrete model.
"""

import numpy as np

import fdloc
from fdloc import plots


def main(length=10_000, widths=(4, 6, 8), energies=range(18, 27)):
    figure, (axes,) = plots.panels(1)
    figure.set_size_inches(6, 4)
    ratios = []
    for width in widths:
        shape = (length, width, width)
        values = np.random.default_rng(width).uniform(0, 50, shape)
        walls = ["dirichlet", "periodic", "periodic"]
        bar = fdloc.Problem(fdloc.Potential(values, shape), refinements=0, boundary=walls)
        found = fdloc.lyapunov_exponents(bar, energies)
        ratios.append(1 / (found.values * width))
        errors = ratios[-1] * found.errors / found.values
        axes.errorbar(energies, ratios[-1], errors, marker=".", label=f"$M$ = {width}")
    axes.set(xlabel="$E$", ylabel=r"$\xi / M$", yscale="log")
    axes.set_title(f"bars of $M$ × $M$ × {length:,} cells")
    axes.legend()
    plots.save(figure, "mobility_edge.png")
    return np.array(ratios)


if __name__ == "__main__":
    main()
