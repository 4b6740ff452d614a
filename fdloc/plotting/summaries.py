"""The figures of a landscape's wells, of a spectral density and of an ensemble."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fdloc.fields.wells import Wells
from fdloc.plotting.backdrop import WALL, Backdrop
from fdloc.plotting.canvas import draw, panels, resize
from fdloc.plotting.options import DEFAULTS, Options, Plane, Units
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array
from fdloc.statistics.averages import ensemble_average
from fdloc.statistics.levels import POISSON, REPULSION, counted_range, level_statistics


def wells_figure(problem: Problem, wells: Wells, count: int) -> Figure:
    """The potential, the landscape, and the effective potential with its deepest wells."""
    figure, axes = panels(3)
    box = problem.domain.tiling
    psi = wells.landscape
    positions = wells.positions[:count]
    plane = Plane(position=float(positions[0, 2])) if box.dim == 3 else Plane()
    Backdrop(problem, box, float(wells.depths[0]), Units()).overview(axes[0], plane)
    draw(axes[1], psi, box, r"$\psi$", title="landscape")
    title = "deepest wells"
    if box.dim == 3:
        draw(axes[2], psi, box, r"$\psi$", title=title, cmap="Greys")
    else:
        # In a high wall ψ all but vanishes, and 1/ψ would leave no colours for the wells.
        inverse = 1 / np.where(psi > 0, psi, np.nan).clip(psi.max() / WALL)
        off_walls = inverse[psi > psi.max() / WALL]
        effective = wells.shift + inverse.clip(max=np.percentile(off_walls, 97))
        if box.dim == 2:
            effective = np.where(wells.network, np.nan, effective)
            title = "valley network and deepest wells"
        draw(axes[2], effective, box, r"$\min V + 1/\psi$", title=title, cmap="viridis")
    heights = wells.depths[:count] if box.dim == 1 else positions[:, 1]
    axes[2].scatter(positions[:, 0], heights, 40, "none", edgecolors="red", linewidths=1.5)
    return figure


def ensemble_figure(table: Array) -> Figure:
    """Histograms of an ensemble's lowest state, and the lengths of all its states."""
    figure, axes = panels(3)
    names = table.dtype.names or ()
    energy = ("energy", "$E$") if "energy" in names else ("eigenvalue_1", r"$\lambda_1$")
    histograms = [energy, ("ipr_1", r"inverse participation ratio $\int u_1^4$")]
    for each, (name, label) in zip(axes[:2], histograms, strict=True):
        values = table[name]
        each.hist(
            values,
            bins="sqrt" if np.ptp(values) > 1e-9 * np.abs(values).max() else 1,
            color="0.6",
            edgecolor="white",
        )
        each.set(
            xlabel=label,
            ylabel="draws",
            title=f"mean {values.mean():.5g}, deviation {values.std():.3g}",
        )
        each.xaxis.set_major_locator(MaxNLocator(5))
        each.yaxis.set_major_locator(MaxNLocator(integer=True))
    numbers = [name.rsplit("_", 1)[1] for name in names if name.startswith("ipr_")]
    for number in numbers:
        value = table["chemical_potential" if "energy" in names else f"eigenvalue_{number}"]
        axes[2].plot(value, table[f"localization_length_{number}"], ".", color="C0", alpha=0.6)
    axes[2].set(
        xlabel=r"$\lambda$",
        ylabel=r"localization length $\xi$",
        title=f"all states of {len(table)} draws",
    )
    axes[2].xaxis.set_major_locator(MaxNLocator(5))
    return figure


def levels_figure(table: Array) -> Figure:
    """The counting function, the ratios of gaps and the lengths of an ensemble's states."""
    found = level_statistics(table)
    figure, (counts, gaps, lengths) = panels(3)
    every = max(len(found.energies) // 12, 1)
    counts.errorbar(found.energies, found.counts, found.count_errors, errorevery=every, capsize=2)
    label = f"states {counted_range(table)} $E$"
    counts.set(xlabel="$E$", ylabel=label, title=f"mean of {found.draws} draws")
    if found.counts.max() > 30 * found.counts.min(initial=np.inf, where=found.counts > 0):
        counts.set_yscale("log")
    r = np.linspace(0, 1, 100)
    if len(found.ratios):
        bins = min(max(round(len(found.ratios) ** (1 / 3)), 4), 25)
        gaps.hist(found.ratios, bins, range=(0, 1), density=True, color="0.7", edgecolor="white")
    # The densities of the ratio r for independent eigenvalues, and for those of a random matrix.
    gaps.plot(r, 2 / (1 + r) ** 2, label=f"Poisson, {POISSON:.3f}")
    gaps.plot(r, 6.75 * (r + r**2) / (1 + r + r**2) ** 2.5, label=f"repulsion, {REPULSION:.3f}")
    mean = f"mean {found.ratio:.3f} ± {found.ratio_error:.3f}" if len(found.ratios) else "no gaps"
    gaps.set(xlabel="ratio of neighbouring gaps", ylabel="density", title=mean)
    gaps.legend()
    lengths.plot(table["eigenvalue"], table["localization_length"], ".", alpha=0.6, markersize=4)
    lengths.set(xlabel=r"$\lambda$", ylabel=r"localization length $\xi$", title="all states")
    for axes in counts, lengths:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    return figure


def lengths_figure(eigenvalues: Array, lengths: Array, options: Options = DEFAULTS) -> Figure:
    """The localization lengths of states against their energies."""
    for name in ("states", "plane"):
        if getattr(options, name) is not None:
            raise ValueError(f"{name} needs the states, which keep_states=False has dropped")
    units = options.units
    figure, (axes,) = panels(1)
    size = 4 if len(lengths) < 2000 else 1
    points = units.energy.factor * eigenvalues, units.length.factor * lengths
    axes.semilogy(*points, ".", markersize=size, alpha=0.6, rasterized=True)
    axes.set(
        xlabel=units.energy.label(r"$\lambda$"),
        ylabel=units.length.label(r"localization length $\xi$"),
        title=f"{len(lengths):,} states",
    )
    axes.xaxis.set_major_locator(MaxNLocator(5))
    return resize(figure, options.size)


def curve_figure(
    energies: Array,
    values: Array,
    errors: Array,
    along: str,
    label: str,
    title: str,
    options: Options = DEFAULTS,
) -> Figure:
    """A spectral density against the energy, whose symbol is `along`."""
    for name in ("states", "plane"):
        if getattr(options, name) is not None:
            raise ValueError(f"{name} does not apply to a spectral density; leave it out")
    energy = options.units.energy
    density = energy.inverse_power(1)
    figure, (axes,) = panels(1)
    _band(axes, energy.factor * energies, density.factor * values, density.factor * errors)
    axes.set(xlabel=energy.label(along), ylabel=density.label(label), title=title)
    return resize(figure, options.size)


def average_figure(table: Array) -> Figure:
    """An ensemble's mean width against time, or its mean density against energy."""
    found = ensemble_average(table)
    figure, (axes,) = panels(1)
    assert found.points is not None  # such a table has a row for each time or energy
    _band(axes, found.points, found.means, found.errors)
    along = "$t$" if found.column == "width" else "$E$"
    axes.set(xlabel=along, ylabel=found.column, title=f"mean of {found.draws} draws")
    return figure


def _band(axes: Any, x: Array, y: Array, errors: Array) -> None:
    """Draw a curve in a band of one error to each side."""
    order = np.argsort(x, axis=None)
    x, y, errors = (each.ravel()[order] for each in (x, y, errors))
    axes.fill_between(x, y - errors, y + errors, alpha=0.3, linewidth=0)
    axes.plot(x, y, marker="." if len(x) < 30 else "")
    axes.xaxis.set_major_locator(MaxNLocator(5))
