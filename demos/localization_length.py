"""The localization length of a line against the energy, from its states and by transfer matrices.

A state's participation volume, 1/∫u⁴, grows with ξ = 1/γ. Its tails give ξ itself.
"""

import numpy as np

import fdloc
from fdloc import plots


def tail_length(states, k):
    """ξ from how far a state reaches, between a thousandth and a ten-millionth of its peak."""
    (wide,), _ = states.local(k, cutoff=1e-7)
    (narrow,), _ = states.local(k, cutoff=1e-3)
    return (np.ptp(wide) - np.ptp(narrow)) / (2 * np.log(1e4))


def main(cells=40_000, bins=12, top=7.0):
    values = np.random.default_rng(0).uniform(0, 5, cells)
    problem = fdloc.Problem(fdloc.Potential(values, cells), refinements=1)
    edges = np.linspace(1, top, bins + 1)
    middles = (edges[:-1] + edges[1:]) / 2

    # All states in the range are measured and dropped. Only a few near each energy are kept whole.
    states = fdloc.eigenstates(problem, between=(1, top), keep_states=False)
    numbers = np.digitize(states.eigenvalues, edges) - 1
    volumes = [np.median(states.participation[numbers == k]) for k in range(bins)]
    tails = []
    for energy in middles:
        few = fdloc.eigenstates(problem, 30, near=energy)
        tails.append(np.mean([tail_length(few, k) for k in range(len(few))]))
    energies = np.linspace(1, top, 4 * bins + 1)
    exponents = fdloc.lyapunov_exponents(problem, energies)

    figure, (axes,) = plots.panels(1)
    figure.set_size_inches(6.5, 4.2)
    dots = {"color": "0.8", "markersize": 1, "rasterized": True}
    axes.semilogy(states.eigenvalues, states.participation, ".", **dots)
    axes.semilogy(middles, volumes, "s", color="0.3", label="participation length: median")
    axes.semilogy(middles, tails, "o", label=r"$\xi$ from the states' tails")
    axes.semilogy(energies, 1 / exponents.values, label=r"$\xi = 1/\gamma$ by transfer matrices")
    axes.set(xlabel="$E$", ylabel="length in cells", title=f"{len(states):,} states of a line")
    axes.legend(loc="upper left")
    plots.save(figure, "localization_length.png")
    return np.array(tails), 1 / exponents.values[2::4], np.array(volumes)


if __name__ == "__main__":
    main()
