"""The cold-atom experiment: a condensate leaves its trap, and a weak 1D speckle stops it.

Lengths are in the speckle's correlation length σ. Its spectrum ends at the wavenumber 1/σ, so it
scatters back all atoms slower than half of that, and those of this condensate nearly all are.

With continuum=True, each state lies within 1 % of the differential equation's, phases included.
"""

import numpy as np

import fdloc
from fdloc import plots

MU = 0.1  # the chemical potential
RADIUS = 40  # of the trapped cloud
DISORDER = 0.6  # the mean of the speckle, over the chemical potential


def binned(values):
    """The means of values along the box over 128 equal parts. Each run has a grid of its own."""
    return values[:-1].reshape(128, -1).mean(axis=1)


def main(level=12, duration=2500, draws=2):
    box = fdloc.Box(2**level, lengths=1.25 * 2**level, origin=-0.625 * 2**level)
    small_box = fdloc.Box(128, lengths=4 * RADIUS, origin=-2 * RADIUS)
    trap = fdloc.Problem(lambda x: MU * (x[0] / RADIUS) ** 2, domain=small_box)
    delta = 4 / 3 * MU * RADIUS  # as Thomas and Fermi's profile has it
    cloud = fdloc.ground_state(trap, delta, continuum=True)
    times = np.linspace(0, duration, 41)
    place = {"lengths": box.lengths, "origin": box.origin, "correlation_length": 1}
    speckles = [
        fdloc.potentials.speckle(1, level, seed=seed, mean=DISORDER * MU, smooth=True, **place)
        for seed in range(draws)
    ]
    problems = [fdloc.Problem(each, domain=box, boundary="periodic") for each in (0, *speckles)]
    free, *held = (
        fdloc.evolve(each, cloud, times, delta=delta, tol=1e-2, continuum=True) for each in problems
    )

    figure, (left, right) = plots.panels(2)
    left.plot(times, free.widths, label="no disorder")
    left.plot(times, np.mean([run.widths for run in held], axis=0), label="speckle")
    left.set(xlabel="$t$", ylabel="root mean square width")
    left.legend()
    x = binned(box.nodes()[0])
    for runs, k, label in (
        ([free], -1, "no disorder, at the end"),
        (held, -1, "speckle, at the end"),
        (held, 20, "speckle, halfway"),
        ([free], 0, "in the trap"),
    ):
        density = np.mean([binned(np.abs(run.array(k)) ** 2) for run in runs], axis=0)
        right.semilogy(x, density.clip(1e-30), label=label, lw=1)
    right.set(
        xlabel=r"$x / \sigma$",
        ylabel="density",
        ylim=(1e-7, 3e-2),
        xlim=(-0.55 * duration, 0.55 * duration),
    )
    right.legend(fontsize="small", loc="upper left")
    plots.save(figure, "released_condensate.png")
    return free, held


if __name__ == "__main__":
    main()
