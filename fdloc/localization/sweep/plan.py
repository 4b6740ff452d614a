"""How to sweep a range of energies: its slices, and for each the cores and their padding.

All of this only steers the speed. `search` checks every window, and grows or splits it as needed.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdloc.geometry.windows import Window, even_tiles, volume
from fdloc.linalg.counts import Counts
from fdloc.localization.routing import Routing
from fdloc.localization.sweep.pencil import WindowPencil
from fdloc.localization.weyl import SAMPLE_UNKNOWNS
from fdloc.localization.windows.driver import NotLocalized
from fdloc.operators.subdomain import Subdomain

LARGEST_WINDOW = {1: 400_000, 2: 400_000, 3: 120_000}
"""The unknowns of a window, by the number of axes, beyond which a sweep gives up."""

_FIRST_PADDING = {1: 32, 2: 8, 3: 3}  # ε-cells
_CORE_PER_PADDING = {1: 3, 2: 4, 3: 4}
_LEAST_CORE_UNKNOWNS = 3000  # below which Python's calls cost more than a window's matrices
_AIMED_LEAK = {1: 1e-7, 2: 1e-2, 3: 1e-1}
"""On a line, padding is cheap, and it is made so wide that few states need a second window."""
_STATES_PER_WINDOW = 24
_MOST_COVERED = {1: 0.6, 2: 0.3, 3: 0.3}
"""The share of the domain in one window, beyond which a sweep does not pay."""
_PROBES = 3
_TELLING_COUNT = 12  # states in a sample, which give their density


class Slice(NamedTuple):
    """A part of the range of energies, with the cores on which to search it.

    Attributes
    ----------
    padding
        The ε-cells around each core in its first window.
    density
        About the number of states in the slice for each ε-cell.
    """

    low: float
    high: float
    cores: list[Window]
    padding: int
    density: float


def slices(whole: Subdomain, low: float, high: float, routing: Routing) -> list[Slice]:
    """Plan a sweep on this rank alone. Raises `NotLocalized` if it would not pay."""
    return list(_slices(whole, low, high, routing))


def reach_of(whole: Subdomain, energy: float, states: float) -> float:
    """About how far to each side of an energy so many states lie, or 0 if a sample has none."""
    side = math.ceil((SAMPLE_UNKNOWNS[whole.dim] / whole.unknowns_per_cell) ** (1 / whole.dim))
    window = whole.on(_central(whole, side))
    system = window.system()
    if not system.unknowns:
        return 0.0
    counts = Counts(system)
    sought = states * volume(window.window) / volume(whole.window)
    for share in np.geomspace(1e-3, 1, 6).tolist():
        reach = share * whole.height(energy)
        seen = counts.at_most(energy + reach) - counts.at_least(energy - reach)
        if seen >= max(sought / 4, _TELLING_COUNT):
            return reach * sought / seen
    return 0.0


def _slices(whole: Subdomain, low: float, high: float, routing: Routing) -> Iterator[Slice]:
    # The states are usually widest at the top of a range.
    padding = max(_padding(whole, energy, routing) for energy in (high, (low + high) / 2))
    cores = _cores(whole, padding, routing)
    window = whole.on(_central(whole, len(cores[0][0])), padding)
    _require_small(whole, window, routing)
    system = window.system()
    states = 0
    if system.unknowns:
        counts = Counts(system)
        states = counts.at_most(high) - counts.at_least(low)
    parts = math.ceil(states / _STATES_PER_WINDOW)
    # A cluster cannot be split, and an even spectrum needs no further measurements.
    if parts > 4 and high - low > 1e-3 * whole.height(high):
        middle = (low + high) / 2
        yield from _slices(whole, low, middle, routing)
        yield from _slices(whole, middle, high, routing)
        return
    parts = min(max(parts, 1), 4)
    ends = np.linspace(low, high, parts + 1).tolist()
    density = states / parts / volume(window.window)
    for start, stop in itertools.pairwise(ends):
        yield Slice(start, stop, cores, padding, density)


def _padding(whole: Subdomain, energy: float, routing: Routing) -> int:
    """The padding over which the Green's function at an energy falls far enough."""
    padding = 2 if routing.windows else _FIRST_PADDING[whole.dim]
    aim = _AIMED_LEAK[whole.dim]
    previous = None
    while True:
        core = _central(whole, padding)
        window = whole.on(core, padding)
        _require_small(whole, window, routing)
        leak = _leak(window, core, energy)
        if leak < aim:
            break
        if leak < min(1, math.sqrt(aim)) and previous is not None and previous > 10 * leak:
            break  # the decay shows clearly, and the rest is extrapolated
        previous = leak
        padding += (padding + 1) // 2
    if previous is None or leak == 0:
        return padding
    # Before the Green's function decays, its leak is about the size that is assumed here.
    undamped = max(1e3, 10 * leak)
    return max(math.ceil(padding * math.log(undamped / aim) / math.log(undamped / leak)), 2)


def _leak(window: Subdomain, core: Window, energy: float) -> float:
    pencil = WindowPencil(window)
    if not pencil.inside(core).any():  # hard walls fill the core
        return 0.0
    with pencil.inverse(energy) as solve:
        return pencil.leak(solve((pencil.mass @ pencil.noise(core, _PROBES).T).T))


def _central(whole: Subdomain, side: int) -> Window:
    """A cube of ε-cells in the middle of the domain, as far as the domain holds it."""
    firsts = [max((len(cells) - side) // 2, 0) for cells in whole.window]
    return tuple(cells[k : k + side] for cells, k in zip(whole.window, firsts, strict=True))


def _cores(whole: Subdomain, padding: int, routing: Routing) -> list[Window]:
    shape = np.array([len(cells) for cells in whole.window])
    side = _CORE_PER_PADDING[whole.dim] * padding
    if routing.windows:
        side = 2 * padding
    else:
        while math.prod(shape.clip(max=side).tolist()) * whole.unknowns_per_cell < min(
            _LEAST_CORE_UNKNOWNS, whole.unknowns / 8
        ):
            side += side // 4 + 1
    return even_tiles(shape.tolist(), np.rint(shape / side).clip(1))


def _require_small(whole: Subdomain, window: Subdomain, routing: Routing) -> None:
    most = LARGEST_WINDOW[whole.dim]
    if not routing.windows:
        most = min(most, int(_MOST_COVERED[whole.dim] * whole.unknowns))
    if window.unknowns > most:
        raise NotLocalized("the states are wide against the domain")
