"""A line's localization length against the energy, from its states and by transfer matrices."""

import numpy as np

import fdloc
from fdloc import plots


def main(cells=10_000, bins=10, top=6.0):
    values = np.random.default_rng(0).uniform(0, 5, cells)
    problem = fdloc.Problem(fdloc.Potential(values, cells), refinements=1)
    states = fdloc.eigenstates(problem, between=(1, top), keep_states=False)
    energies = np.linspace(1, top, 4 * bins + 1)
    exponents = fdloc.lyapunov_exponents(problem, energies)

    edges = energies[::4]
    middles = energies[2::4]
    numbers = np.digitize(states.eigenvalues, edges) - 1
    rates = 1 / states.localization_lengths
    means = np.array([1 / rates[numbers == k].mean() for k in range(bins)])

    figure, (axes,) = plots.panels(1)
    figure.set_size_inches(6.5, 4.2)
    dots = {"color": "0.75", "markersize": 1, "label": "each state"}
    axes.semilogy(states.eigenvalues, states.localization_lengths, ".", **dots)
    axes.semilogy(energies, 1 / exponents.values, label=r"$1/\gamma$ by transfer matrices")
    axes.semilogy(middles, means, "o", label="harmonic mean of the states")
    axes.set(xlabel="$E$", ylabel=r"$\xi$ in cells", title=f"{len(states):,} states of a line")
    axes.legend(loc="upper left")
    plots.save(figure, "localization_length.png")
    return means, 1 / exponents.values[2::4]


if __name__ == "__main__":
    main()
