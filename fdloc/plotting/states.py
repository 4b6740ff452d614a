"""The figures of eigenstates, condensates and wave packets. All ranks must ask for one."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fdloc.fields.protocol import Fields
from fdloc.plotting.backdrop import Backdrop
from fdloc.plotting.canvas import arranged_panels, panels, resize
from fdloc.plotting.close_ups import MARK_COLOUR, close_up, overview
from fdloc.plotting.options import DEFAULTS, Options, Units
from fdloc.plotting.places import Place, State, modulus, packet_places, states_of
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array

# How much a figure shows unless the user chooses.
_MOST_STATES = 11
_MOST_SNAPSHOTS = 5
_MOST_LUMPS = 5  # of one state
_MOST_RINGS = 30  # on a condensate's droplets; more would bury the potential


def states_figure(
    problem: Problem,
    fields: Fields,
    eigenvalues: Array,
    rank: int | None,
    options: Options = DEFAULTS,
) -> Figure:
    """The potential with the places of some eigenstates, and the modulus of each.

    `rank` is the first state's index in the spectrum. Without it the states are numbered from 1.
    """
    count = len(eigenvalues)
    chosen = options.chosen(count, default=range(min(count, _MOST_STATES)))
    plane = options.plane_in(problem.domain.tiling)
    states = states_of(fields, chosen)
    backdrop = Backdrop(problem, states[0].grid, float(eigenvalues[chosen].max()), options.units)
    figure, axes = arranged_panels(1 + len(states), options.size)
    marks = []
    for panel, state, k in zip(axes[1:], states, chosen, strict=True):
        number = (rank or 0) + k + 1
        name = rf"{number}: $\lambda$" if rank is None else rf"$\lambda_{{{number}}}$"
        title = f"{name} = {options.units.energy.text(eigenvalues[k], '.7g')}"
        close_up(panel, backdrop, state, state.places[0], plane, title)
        _note_share(panel, state, state.places[0])
        marks += [(place, str(number)) for place in state.places[:_MOST_LUMPS]]
    overview(axes[0], backdrop, plane, marks)
    return resize(figure, options.size)


def empty_figure(problem: Problem, energies: list[float], options: Options = DEFAULTS) -> Figure:
    """The potential alone, for a result that has no state below one energy, or between two."""
    tiling = problem.domain.tiling
    options.chosen(0, default=[])  # which refuses a choice of states
    middle = [n // 2 for n in tiling.cells]
    plane = options.plane_in(tiling).through(tiling, middle)
    figure, (axes,) = panels(1)
    Backdrop(problem, tiling, energies[-1], options.units).overview(axes, plane)
    ends = " and ".join(options.units.energy.text(energy, ".7g") for energy in energies)
    figure.suptitle(f"no state {'below' if len(energies) == 1 else 'between'} {ends}")
    return resize(figure, options.size)


def condensate_figure(
    problem: Problem,
    fields: Fields,
    delta: float,
    energy: float,
    chemical_potential: float,
    options: Options = DEFAULTS,
) -> Figure:
    """The potential with a condensate's density and modulus, or with its heaviest droplets."""
    units = options.units
    plane = options.plane_in(problem.domain.tiling)
    state = states_of(fields, options.chosen(1, default=[0]))[0]
    backdrop = Backdrop(problem, state.grid, chemical_potential, units)
    droplets = state.places[:_MOST_LUMPS]
    figure, axes = arranged_panels(1 + max(len(droplets), 2), options.size)
    marks = [(place, "") for place in state.places[:_MOST_RINGS]]
    if len(droplets) == 1:
        close_up(axes[1], backdrop, state, droplets[0], plane, "density", density=True)
        close_up(axes[2], backdrop, state, droplets[0], plane, "modulus")
    else:
        for k, place in enumerate(droplets):
            close_up(axes[k + 1], backdrop, state, place, plane, f"droplet {k + 1}")
            _note_share(axes[k + 1], state, place)
            marks[k] = (place, str(k + 1))
    overview(axes[0], backdrop, plane, marks)
    figure.suptitle(
        rf"$\delta$ = {units.interaction(problem.dim).text(delta, 'g')}, "
        rf"$E$ = {units.energy.text(energy, '.7g')}, "
        rf"$\lambda$ = {units.energy.text(chemical_potential, '.6g')}"
    )
    return resize(figure, options.size)


def evolution_figure(
    problem: Problem,
    fields: Fields,
    kept_times: Array,
    energy: float,
    curve: tuple[Array, Array],
    options: Options = DEFAULTS,
) -> Figure:
    """Snapshots of a packet, and its width against time.

    `fields` has the real and the imaginary part at each of the `kept_times`, which are the last of
    all times. `curve` has all times and the widths.
    """
    times, widths = curve
    plane = options.plane_in(problem.domain.tiling)
    dropped = len(times) - len(kept_times)
    evenly = np.linspace(dropped, len(times) - 1, _MOST_SNAPSHOTS).round().astype(int)
    chosen = options.chosen(len(times), default=np.unique(evenly).tolist())
    if min(chosen) < dropped:
        raise ValueError(
            f"states includes {min(chosen)}, but with keep_states=False only the last state is "
            "kept; use states=-1"
        )
    kept = [k - dropped for k in chosen]
    snapshots = [modulus(fields.chosen([2 * k, 2 * k + 1])) for k in kept]
    backdrop = Backdrop(problem, snapshots[0].grid, energy, options.units)
    figure, (*axes, last) = arranged_panels(len(chosen) + 1, options.size)
    places = packet_places(snapshots)
    for panel, snapshot, place, k in zip(axes, snapshots, places, chosen, strict=True):
        title = f"$t$ = {options.units.time.text(times[k], '.4g')}"
        close_up(panel, backdrop, snapshot, place, plane, title)
    if problem.dim == 1:  # on one scale, the eye can follow the tails from panel to panel
        limits = [panel.get_ylim() for panel in axes]
        for panel in axes:
            panel.set_ylim(np.min(limits), np.max(limits))
    _width_against_time(last, times, widths, chosen, options.units)
    return resize(figure, options.size)


def _width_against_time(
    axes: Any, times: Array, widths: Array, marked: list[int], units: Units
) -> None:
    times = units.time.factor * times
    widths = units.length.factor * widths
    axes.plot(times, widths, color="black")
    axes.plot(times[marked], widths[marked], "o", color=MARK_COLOUR)
    axes.set(xlabel=units.time.label("$t$"), ylabel=units.length.label("root mean square width"))
    axes.set_ylim(0, 1.1 * widths.max())
    axes.locator_params(nbins=5)


def _note_share(axes: Any, state: State, place: Place) -> None:
    """Say in the title how much of a state the panel shows, if the state has several places."""
    if len(state.places) > 1:
        axes.set_title(f"{axes.get_title()}\n{100 * place.share:.3g} % of the mass")
