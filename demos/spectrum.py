"""The lowest 1/ε eigenvalues from the landscape, from both parts of Algorithm 1, and exactly."""

import numpy as np

import fdloc
from fdloc import plots


def main(level=7):
    count = 2**level
    problem = fdloc.Problem(fdloc.potentials.uniform(2, level, seed=45), refinements=2)
    exact = fdloc.eigenstates(problem, count).eigenvalues
    history = fdloc.eigenstates(problem, count, method="block").history
    curves = {
        "landscape estimate": fdloc.landscapes.wells(problem).estimates[:count],
        "pre-iteration": history[2].eigenvalues,
        "post-iteration": history[-1].eigenvalues,
    }
    errors = {name: np.abs(values / exact[: len(values)] - 1) for name, values in curves.items()}

    figure, (left, right) = plots.panels(2)
    for name, values in curves.items():
        left.plot(np.arange(len(values)) + 1, values / 4**level, ".", markersize=4, label=name)
        right.semilogy(np.arange(len(values)) + 1, errors[name], ".", markersize=4)
    left.plot(np.arange(count) + 1, exact / 4**level, "k", linewidth=0.8, label="reference")
    left.set(xlabel="$k$", ylabel=r"$\lambda_k \varepsilon^2$")
    right.set(xlabel="$k$", ylabel="relative error")
    left.legend()
    plots.save(figure, "spectrum.png")
    return [np.median(each) for each in errors.values()]


if __name__ == "__main__":
    main()
