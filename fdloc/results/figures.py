"""Matplotlib pictures of potentials and results. They need no screen."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpi4py import MPI

from fdloc.model.box import Box
from fdloc.model.fields import Fields
from fdloc.model.model import Model
from fdloc.results.wells import Wells
from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import PICTURE_SUFFIXES, PathLike, replacing
from fdloc.runtime.parallel import on_first_rank

_MOST_STATES = 11
_MOST_NODES = {1: 1 << 20, 2: 2048, 3: 256}  # along each axis of a picture
_DECADES = 6


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes in rows."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(4.6 * columns, 3.6 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def draw(
    axes: Any,
    values: Array,
    box: Box,
    label: str,
    *,
    title: str = "",
    log: bool = False,
    **style: Any,
) -> None:
    """Draw an array over a box's cells or nodes: a curve in 1D, a picture with a colour bar in 2D.

    In 3D, the picture is the maximum along z. With `log` it shows up to six decades of |values|.
    `style` goes to Matplotlib's ``plot`` or ``imshow``.
    """
    values = np.abs(values) if log else values
    top = np.nanmax(values)
    axes.set(title=title, xlabel="$x$")
    if box.dim == 1:
        ends = box.origin[0], box.origin[0] + box.lengths[0]
        style.pop("cmap", None)
        axes.plot(np.linspace(*ends, len(values)), values, **{"linewidth": 1, **style})
        axes.set(ylabel=label, xlim=ends)
        if log:
            axes.set(yscale="log", ylim=(top * 10.0**-_DECADES, 2 * top))
        return
    if box.dim == 3:
        values, label = np.fmax.reduce(values, axis=2), f"{label}, maximum along $z$"
    if log:
        bottom = np.clip(np.nanpercentile(values, 25), top * 10.0**-_DECADES, top / 10)
        style["norm"], values = LogNorm(bottom, top), values.clip(bottom)
    extent = [box.origin[a] + end * box.lengths[a] for a in (0, 1) for end in (0, 1)]
    aspect = "equal" if 0.2 < box.lengths[0] / box.lengths[1] < 5 else "auto"
    image = axes.imshow(
        values.T, origin="lower", extent=extent, aspect=aspect, **{"cmap": "magma", **style}
    )
    axes.set_ylabel("$y$")
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label=label)
    if not log:
        bar.formatter.set_powerlimits((-2, 4))
        bar.ax.yaxis.set_offset_position("left")


def save(figure: Figure, path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD, dpi: float = 150) -> None:
    """Write a figure once and atomically. Collective."""

    def write() -> None:
        with replacing(path, PICTURE_SUFFIXES) as scratch:
            figure.savefig(scratch, dpi=dpi)

    on_first_rank(comm, write)


def _draw_potential(axes: Any, model: Model) -> None:
    values, box, title = model.cell_means(), model.tiling, "potential"
    if box.dim == 3:
        middle = box.cells[2] // 2
        title += f" at $z$ = {box.origin[2] + (middle + 0.5) * box.spacing[2]:.3g}"
        values, box = values[:, :, middle], Box(box.cells[:2], box.lengths[:2], box.origin[:2])
    if box.dim == 1:
        axes.stairs(values, box.nodes()[0], baseline=None, color="0.3", linewidth=0.5)
        axes.set(title=title, xlabel="$x$", ylabel="$V$")
    else:
        draw(axes, values, box, "$V$", title=title, cmap="Greys")


def states_figure(model: Model, fields: Fields, eigenvalues: Array) -> Figure:
    """The potential, and the moduli of the lowest states on a logarithmic scale."""
    count, box = min(len(fields), _MOST_STATES), model.tiling
    figure, axes = panels(1 + count, 3 if count < 6 else 4)
    _draw_potential(axes[0], model)
    for k in range(count):
        title = rf"$\lambda_{{{k + 1}}}$ = {eigenvalues[k]:.7g}"
        draw(
            axes[k + 1], fields.array(k, _MOST_NODES[box.dim]), box, "$|u|$", title=title, log=True
        )
    return figure


def condensate_figure(
    model: Model, fields: Fields, delta: float, energy: float, chemical_potential: float
) -> Figure:
    """The potential, the density, and the modulus on a logarithmic scale."""
    (figure, axes), box = panels(3), model.tiling
    u = fields.array(0, _MOST_NODES[box.dim])
    _draw_potential(axes[0], model)
    draw(axes[1], u**2, box, "$u^2$", title=rf"$\delta$ = {delta:g}, $E$ = {energy:.7g}")
    draw(axes[2], u, box, "$|u|$", title=rf"$\lambda$ = {chemical_potential:.6g}", log=True)
    return figure


def wells_figure(model: Model, wells: Wells, count: int) -> Figure:
    """The potential, the landscape, and the effective potential with its deepest wells."""
    figure, axes = panels(3)
    box, psi = model.tiling, wells.landscape
    _draw_potential(axes[0], model)
    draw(axes[1], psi, box, r"$\psi$", title="landscape")
    title, positions = "deepest wells", wells.positions[:count]
    if box.dim == 3:
        draw(axes[2], psi, box, r"$\psi$", title=title, cmap="Greys")
    else:
        effective = 1 / np.where(psi > 0, psi, np.nan)
        effective = effective.clip(max=np.nanpercentile(effective, 97))
        if box.dim == 2:
            effective, title = (
                np.where(wells.network, np.nan, effective),
                "valley network and " + title,
            )
        draw(axes[2], effective, box, r"$1/\psi$", title=title, cmap="viridis")
    heights = wells.depths[:count] if box.dim == 1 else positions[:, 1]
    axes[2].scatter(positions[:, 0], heights, 40, "none", edgecolors="red", linewidths=1.5)
    return figure


def ensemble_figure(table: Array) -> Figure:
    """Histograms of an ensemble's lowest state, and where its draws localize."""
    figure, axes = panels(3)
    names = table.dtype.names or ()
    energy = ("energy", "$E$") if "energy" in names else ("eigenvalue_1", r"$\lambda_1$")
    for each, (name, label) in zip(
        axes, [energy, ("ipr_1", r"inverse participation ratio $\int u_1^4$")], strict=False
    ):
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
