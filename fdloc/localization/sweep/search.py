"""The states of one core in a slice of the spectrum, each as a state of the whole domain.

A state of the domain is, on any window, the window's Green's function applied to its values on the
rim. If that function is small from the rim to the core, apart from the window's own eigenpairs,
then no other state has weight in the core. So a window's padding grows until that holds. Each pair
then gets a window of its own, if need be, on whose rim its residual is small.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.fields.grid import units
from fdloc.geometry.windows import Window
from fdloc.linalg.lanczos import Crowded, spectrum_between
from fdloc.linalg.pencil import gram, residual_norms
from fdloc.linalg.ritz import ritz_quotients
from fdloc.localization.sweep.pencil import WindowPencil
from fdloc.localization.sweep.plan import LARGEST_WINDOW
from fdloc.localization.windows.driver import NotLocalized
from fdloc.localization.windows.states import Growth, LocalStates, measure
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime.arrays import Array, Block

_STARTS = 3  # random vectors, which find as many copies of one eigenvalue
_MOST_STARTS = 48
_BASIS = 240  # vectors of a Krylov space, beyond which a slice is halved
_HALVINGS = 8
_GROWTHS = 8
_OFF_CENTRE = 0.5137  # where in a range the shift lies, as round numbers may be eigenvalues
_BORDER = 0.02  # of a slice's width: a window's pairs are sought so far beyond it
_LEAST_BORDER = 1e-4  # of the height. A pair just beyond the border would leak, and cost padding.
_SPREAD = 10  # residuals, within which the states lie that hold 99 % of a pair's mass
_KINSHIP = 0.03  # of a pair's mass in the core: a state that overlaps it less is not its successor
_WORTH_TRIMMING = 8000  # unknowns, which a state must save to be kept on a window of its own


@dataclass(frozen=True)
class Search:
    """What to look for on one core.

    Attributes
    ----------
    low, high
        The ends of the slice.
    targets
        Gives the norms of the residuals that states with some eigenvalues may have.
    reach
        The ε-cells by which a window may extend beyond the core.
    """

    whole: Subdomain
    core: Window
    low: float
    high: float
    targets: Callable[[Array], Array]
    reach: int

    @cached_property
    def target(self) -> float:
        """The usual residual that a state of the slice may have."""
        return float(self.targets(np.array([self.low, self.high])).mean())


class _Pairs(NamedTuple):
    """Ritz pairs on a window, as vectors of its system, with their masses in the core."""

    pencil: WindowPencil
    x: Block
    values: Array
    inner: Array
    shares: Array

    def chosen(self, which: Array) -> "_Pairs":
        return _Pairs(self.pencil, *(each[which] for each in self[1:]))


class _ManyCopies(NotLocalized):
    """A core holds more states of one energy than a block of random vectors can tell apart."""


def states_of_core(search: Search, padding: int) -> list[LocalStates]:
    """The states in the slice that have a fair share of their mass in the core."""
    try:
        return _states_at_once(search, padding)
    except _ManyCopies:  # as from the equal wells of a crystal or a binary alloy
        if max(map(len, search.core)) <= max(padding // 4, 1):
            raise
    halves = (replace(search, core=half) for half in _halves(search.core))
    return [states for half in halves for states in states_of_core(half, padding)]


def _halves(core: Window) -> list[Window]:
    """A core, cut across its longest axis."""
    axis = int(np.argmax([len(cells) for cells in core]))
    cells = core[axis]
    middle = len(cells) // 2
    return [(*core[:axis], half, *core[axis + 1 :]) for half in (cells[:middle], cells[middle:])]


def _states_at_once(search: Search, padding: int) -> list[LocalStates]:
    """The states of a core from one window, whose padding grows until nothing leaks."""
    for _ in range(_GROWTHS):
        pencil = _pencil(search, search.whole.on(search.core, padding).window)
        if not pencil.inside(search.core).any():  # hard walls fill the core
            return []
        found = []
        for pairs, leak in _surveyed(search, pencil, search.low, search.high):
            if leak > 1:
                break
            found.append(pairs)
        else:
            return [states for pairs in found for states in _settled(search, pairs, _GROWTHS)]
        padding += (padding + 1) // 2
    raise NotLocalized("some states are far wider than the others")


def _pencil(search: Search, window: Window) -> WindowPencil:
    """The matrices on a window, which must not be too large or too far from its core."""
    whole = search.whole
    subdomain = whole.on(window)
    allowed = whole.on(search.core, search.reach).window
    too_far = False
    for own, most, period in zip(subdomain.window, allowed, whole.cell_period, strict=True):
        ahead = (own.start - most.start) % period if period else own.start - most.start
        if len(most) != period and not 0 <= ahead <= len(most) - len(own):
            too_far = True
    if too_far or subdomain.unknowns > LARGEST_WINDOW[whole.dim]:
        raise NotLocalized("some states are far wider than the others")
    return WindowPencil(subdomain)


def _surveyed(
    search: Search, pencil: WindowPencil, low: float, high: float, halvings: int = _HALVINGS
) -> Iterator[tuple[_Pairs, float]]:
    """The core's pairs on a window, in parts of a slice, each with the leak of all other states."""
    border = max(_BORDER * (high - low), _LEAST_BORDER * search.whole.height(high))
    shift = low + _OFF_CENTRE * (high - low)
    ends = (low - border - shift, high + border - shift)
    probes = (low - shift, high - shift)
    starts = _STARTS
    try:
        with pencil.inverse(shift) as solve:
            while True:
                noise = pencil.noise(search.core, starts)
                spectrum = spectrum_between(
                    pencil.mass, solve, noise, ends, probes, search.target / 8, _BASIS + 8 * starts
                )
                pairs = _ritz_pairs(search, pencil, spectrum.vectors)
                # Each start finds one copy of an eigenvalue, so there may be more than starts.
                copies = _clusters(pairs.values, margins.SWEEP_CLUSTER * search.target)
                if max(map(len, copies), default=0) < starts:
                    break
                starts *= 2
                if starts > _MOST_STARTS:
                    raise _ManyCopies("an eigenvalue has very many copies close together")
    except Crowded:
        if not halvings:
            raise _ManyCopies("very many states lie close together") from None
    else:
        yield (
            pairs.chosen(pairs.shares >= _least_share(search, pencil)),
            pencil.leak(spectrum.responses),
        )
        return
    yield from _surveyed(search, pencil, low, shift, halvings - 1)
    yield from _surveyed(search, pencil, shift, high, halvings - 1)


def _least_share(search: Search, pencil: WindowPencil) -> float:
    """The mass in the core from which it answers for a state that lives on this window."""
    cores = 1
    for own, core in zip(pencil.subdomain.window, search.core, strict=True):
        cores *= math.ceil(len(own) / len(core)) + 1
    return margins.CORE_SHARE / cores


def _clusters(values: Array, width: float) -> list[range]:
    """Split ascending values into runs that span at most a width."""
    firsts = [0]
    while firsts[-1] < len(values):
        firsts.append(int(values.searchsorted(values[firsts[-1]] + width, "right")))
    return list(itertools.starmap(range, itertools.pairwise(firsts)))


def _ritz_pairs(search: Search, pencil: WindowPencil, vectors: Block) -> _Pairs:
    """The Ritz pairs in the span of some vectors, by the system's own products."""
    system = pencil.system
    x = pencil.embedded(vectors)
    if not len(x):
        return _Pairs(pencil, x, *np.empty((3, 0)))
    ax, mx = system.apply(x)
    stiffness = gram(system, x, ax - search.low * mx)  # whose digits no offset of V takes
    offsets, columns = ritz_quotients(stiffness, gram(system, x, mx), np.float64)
    order = np.argsort(offsets, kind="stable")
    columns = columns[:, order]

    # Equal wells give any mixture of their states. Those that diagonalize a position lie in one.
    inside = pencil.embedded(pencil.inside(search.core)[None])
    for cluster in _clusters(offsets[order], search.target / 2):
        if len(cluster) > 1:
            slopes = np.sqrt([2, 3, 5])[: pencil.subdomain.dim]
            position = pencil.embedded((pencil.places - pencil.places[0])[None] @ slopes)
            own = columns[:, cluster]
            moments = own.T @ gram(system, x * position, mx) @ own
            columns[:, cluster] = own @ np.linalg.eigh(moments + moments.T)[1]

    values = search.low + np.sum(columns * (stiffness @ columns), axis=0)
    order = np.argsort(values, kind="stable")
    x, ax, mx = (columns.T[order] @ each for each in (x, ax, mx))
    values = values[order]
    inner = residual_norms(system, ax - values[:, None] * mx)
    return _Pairs(pencil, x, values, inner, np.einsum("ij,ij->i", x * inside, mx))


def _measured(pairs: _Pairs) -> LocalStates:
    pencil = pairs.pencil
    return measure(pencil.subdomain, pencil.system.patch(pairs.x), pairs.values, pairs.inner)


def _settled(search: Search, pairs: _Pairs, growths: int) -> Iterator[LocalStates]:
    """The states of the domain that some pairs of a window stand for."""
    if not len(pairs.values):
        return
    states = _measured(pairs)
    residuals = np.hypot(states.inner, states.rim)
    # A pair outside the slice counts as long as a state that it draws on may lie inside.
    blur = _SPREAD * np.maximum(residuals, search.target)
    relevant = (pairs.values + blur >= search.low) & (pairs.values - blur <= search.high)
    targets = search.targets(pairs.values)
    sharp = residuals <= targets
    if (relevant & sharp).any():
        yield from _trimmed(search, pairs.chosen(relevant & sharp))
    for k in np.flatnonzero(relevant & ~sharp).tolist():
        if not growths:
            raise NotLocalized("the residuals on the windows do not fall far enough")
        growth = Growth(states, np.array([k]), targets[k, None] / 8)
        window = growth.window(search.whole)
        if growths == _GROWTHS:  # after which windows only grow, so that the search ends
            window = _fitted(search, pairs, k, window)
        successors = _successors(search, pairs.chosen(np.array([k])), window, blur[k])
        yield from _settled(search, successors, growths - 1)


def _successors(search: Search, pair: _Pairs, window: Window, blur: float) -> _Pairs:
    """The pairs on another window that carry on one pair's part in the core."""
    old = pair.pencil
    part = pair.x * old.embedded(old.inside(search.core)[None])
    pencil = _pencil(search, window)
    start = pencil.system.vectors(old.subdomain.fields([old.system.patch(part)], units([0])))
    start = start[:, pencil.system.free] / pair.shares[0]

    value = float(pair.values[0])
    border = _LEAST_BORDER * search.whole.height(search.high)
    low = max(value - blur, min(search.low, value)) - border
    high = min(value + blur, max(search.high, value)) + border
    shift = value + (_OFF_CENTRE - 0.5) * border
    try:
        with pencil.inverse(shift) as solve:
            ends = (low - shift, high - shift)
            residual = float(search.targets(pair.values)[0]) / 8
            spectrum = spectrum_between(pencil.mass, solve, start, ends, (), residual, _BASIS)
    except Crowded:
        raise NotLocalized("very many states lie close together") from None
    found = _ritz_pairs(search, pencil, spectrum.vectors)
    kinship = np.abs(found.x[:, pencil.system.free] @ (pencil.mass @ start[0]))
    return found.chosen((kinship >= _KINSHIP) & (found.shares >= _least_share(search, pencil)))


def _support(search: Search, pairs: _Pairs, k: int) -> Window:
    """The ε-cells outside which a pair is too faint for a cut to add much to its residual."""
    pencil = pairs.pencil
    x = pairs.x[k, pencil.system.free]
    # Cutting a node off leaves a residual of at most its row of A times its value.
    residuals = np.abs(x) * np.abs(pencil.stiffness.diagonal() - pairs.values[k] * pencil.masses)
    places = pencil.places[residuals > search.targets(pairs.values)[k] / 8 * np.sqrt(pencil.masses)]
    if not len(places):
        return pencil.subdomain.window
    ends = zip(places.min(axis=0).tolist(), places.max(axis=0).tolist(), strict=True)
    return tuple(range(math.floor(first), math.floor(last) + 2) for first, last in ends)


def _fitted(search: Search, pairs: _Pairs, k: int, grown: Window) -> Window:
    """A grown window, drawn in on the sides where a pair is faint."""
    fitted = []
    axes = zip(
        pairs.pencil.subdomain.window,
        grown,
        _support(search, pairs, k),
        search.whole.cell_period,
        strict=True,
    )
    for old, new, support, period in axes:
        if period and len(new) == period:
            fitted.append(new)
            continue
        # On a periodic axis, the grown window may be numbered a period further on.
        before = (old.start - new.start) % period if period else old.start - new.start
        after = len(new) - len(old) - before
        start = old.start - before if before else max(support.start - 1, old.start)
        stop = old.stop + after if after else min(support.stop + 1, old.stop)
        fitted.append(range(start, stop))
    return tuple(fitted)


def _trimmed(search: Search, pairs: _Pairs) -> Iterator[LocalStates]:
    """Sharp pairs as states, each on a window of its own where that saves much memory."""
    pencil = pairs.pencil
    together = []
    for k in range(len(pairs.values)):
        states = None
        if pencil.subdomain.unknowns > _WORTH_TRIMMING:
            states = _on_its_support(search, pairs, k)
        if states is None:
            together.append(k)
        else:
            yield states
    if together:
        yield _measured(pairs.chosen(np.array(together)))


def _on_its_support(search: Search, pairs: _Pairs, k: int) -> LocalStates | None:
    """One pair on a smaller window, or None if that saves little or spoils its residual."""
    pencil = pairs.pencil
    subdomain = search.whole.on(_support(search, pairs, k))
    if subdomain.unknowns > pencil.subdomain.unknowns - _WORTH_TRIMMING:
        return None
    system = subdomain.system()
    patch = pencil.system.patch(pairs.x[k, None])
    x = system.vectors(pencil.subdomain.fields([patch], units([0])))
    residual = np.zeros_like(x)
    values = pairs.values[k, None]
    system.residuals(x, values, residual)
    states = measure(subdomain, system.patch(x), values, residual_norms(system, residual))
    return states if np.hypot(states.inner, states.rim) <= search.targets(values) else None
