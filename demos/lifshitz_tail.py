"""The number of states below an energy, from the first one on, beside the landscape's estimate."""

import numpy as np

import fdloc
from fdloc import plots


def main(level=20):
    problem = fdloc.Problem(fdloc.potentials.uniform(1, level, seed=0), refinements=1)
    lowest = fdloc.eigenstates(problem, 1).eigenvalues[0]
    energies = np.geomspace(1.001 * lowest, 2.2 * 4**level, 12)
    counts = fdloc.count_states(problem, energies)
    estimates = np.sort(fdloc.landscapes.wells(problem).estimates)

    figure, (axes,) = plots.panels(1)
    figure.set_size_inches(6, 4)
    shown = estimates[estimates < energies[-1]]
    axes.semilogy(shown / 4**level, np.arange(len(shown)) + 1, label="wells of the landscape")
    axes.semilogy(energies / 4**level, counts, "o", label="exact count")
    axes.set(xlabel=r"$E \varepsilon^2$", ylabel="states below $E$", title=f"{2**level:,} cells")
    axes.legend(loc="lower right")
    plots.save(figure, "lifshitz_tail.png")
    return energies, counts


if __name__ == "__main__":
    main()
