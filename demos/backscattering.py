"""Coherent backscattering: a plane wave in a 2D speckle returns most readily the way it came.

Scattering spreads the wave vector k₀ over the ring |k| = |k₀|. Each path of scatterings that ends
at −k₀ has the phase of its own reverse, in every draw. So the two add up coherently, and the mean
momentum density has a peak there, of up to twice the ring's height. Lengths are in the speckle's
correlation length σ.
"""

import numpy as np
import ufl

import fdloc
from fdloc import plots

STRENGTH = 1.2  # the mean of the speckle
WAVELENGTH = 6  # of the plane wave
REACH = 2.2  # the largest wave number that is kept, over k₀


def main(wavelengths=8, draws=150, times=(10, 12, 14, 16, 18, 20)):
    side = wavelengths * WAVELENGTH
    k0 = 2 * np.pi / WAVELENGTH
    # The harmonics of the periodic box, among which are k₀ and −k₀
    highest = round(REACH * wavelengths)
    k = 2 * np.pi / side * np.arange(-highest, highest + 1)

    def draw(seed):
        place = {"cells": side, "lengths": side, "correlation_length": 1}
        return fdloc.potentials.speckle(2, seed=seed, mean=STRENGTH, smooth=True, **place)

    def measure(run):
        densities = []
        for frame in run:
            axes, values = frame.momentum_density()
            nearest = [np.abs(axis - k[:, None]).argmin(axis=1) for axis in axes]
            densities.append(values[np.ix_(*nearest)])
        return {"momenta": np.mean(densities, axis=0)}

    wave = lambda x: ufl.cos(k0 * x[0]) / side, lambda x: ufl.sin(k0 * x[0]) / side
    options = {"boundary": "periodic", "continuum": True, "tol": 1e-2, "plot": False}
    table = fdloc.ensemble(
        draw, draws, "backscattering.csv", initial=wave, times=times, measure=measure, **options
    )
    momenta = fdloc.ensemble_average(table, "momenta")

    figure, (left, right) = plots.panels(2)
    picture = left.pcolormesh(k / k0, k / k0, momenta.means.T, cmap="magma", vmin=0)
    figure.colorbar(picture, ax=left, label="mean momentum density")
    left.set(xlabel="$k_x / k_0$", ylabel="$k_y / k_0$", aspect="equal")
    for index, label in ((np.s_[:, highest], "along $k_0$"), (np.s_[highest], "across")):
        right.errorbar(k / k0, momenta.means[index], momenta.errors[index], fmt=".-", label=label)
    right.set(xlabel="$k / k_0$", ylabel="mean momentum density", ylim=(0, None))
    right.legend()
    plots.save(figure, "backscattering.png")
    return k, momenta


if __name__ == "__main__":
    main()
