"""The figure of Lyapunov exponents."""

import numpy as np
from matplotlib.figure import Figure

from fdloc.plotting.canvas import panels, resize
from fdloc.plotting.options import Options
from fdloc.runtime.arrays import Array


def exponents_figure(energies: Array, values: Array, errors: Array, options: Options) -> Figure:
    """Lyapunov exponents with their standard errors, against the energy."""
    for name in ("states", "plane"):
        if getattr(options, name) is not None:
            raise ValueError(f"{name} does not apply to Lyapunov exponents; leave it out")
    energy = options.units.energy
    rate = options.units.length.inverse_power(1)
    order = np.argsort(energies, axis=None)
    order = order[np.isfinite(values.flat[order])]
    shown = rate.factor * values.flat[order]
    figure, (axes,) = panels(1)
    bars = rate.factor * errors.flat[order]
    axes.errorbar(energy.factor * energies.flat[order], shown, bars, marker=".")
    if len(order) and shown.max() > 20 * shown.min() and (shown > 2 * bars).all():
        axes.set_yscale("log")
    title = "least Lyapunov exponent" if len(order) else "hard walls block the way"
    axes.set(xlabel=energy.label("$E$"), ylabel=rate.label(r"$\gamma$"), title=title)
    return resize(figure, options.size)
