"""Keep each state once, although the windows of several cores may have found it.

Two windows may give the same state, or different mixtures of some resonant ones. So each function
is made orthogonal to the states that are known, and is a new state if enough of it is left.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.fields.grid import Mix
from fdloc.fields.protocol import Fields
from fdloc.geometry.windows import Window
from fdloc.localization.windows.states import LocalStates
from fdloc.operators.subdomain import MX, LocalFunctions, Subdomain, X
from fdloc.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Source:
    """The functions of one window. They stay in memory as long as a state draws on them."""

    functions: LocalFunctions
    count: int


@dataclass(frozen=True, eq=False)
class State:
    """An eigenvalue, a bound for its residual, and the weights of the functions that it sums."""

    value: float
    residual: float
    weights: dict[tuple[Source, int], float]


class _Held(NamedTuple):
    """The functions of a window, and for each the states that draw on it."""

    found: LocalStates
    source: Source
    users: list[list[State]]


@dataclass(eq=False)
class Merger:
    """The states that later windows may find again.

    Attributes
    ----------
    negligible
        The overlap up to which two functions count as orthogonal.
    """

    whole: Subdomain
    negligible: float
    _held: list[_Held] = field(default_factory=list)
    _bounds: list[list[tuple[int, int]]] = field(default_factory=list)

    def add(self, found: LocalStates, agree: Callable[[Array], Array]) -> list[State]:
        """The new states among the functions of a window.

        `agree` gives the first rank's version of an array, so that all ranks decide alike.
        """
        count = len(found.values)
        own = _Held(
            found,
            Source(found.extension.functions(np.arange(count)), count),
            [[] for _ in range(count)],
        )
        self._held.append(own)
        self._bounds.append(_ends(found.extension.bounds))
        neighbours = self._neighbours(found)
        columns = [(held, j) for held in neighbours for j in range(held.source.count)]
        products = agree(np.hstack([_products(found, held.found) for held in neighbours]))
        holders = {held.source: held for held in neighbours}

        new = []
        for k, row in enumerate(products):
            overlaps: dict[State, float] = defaultdict(float)
            for column in np.flatnonzero(np.abs(row) > self.negligible).tolist():
                held, j = columns[column]
                for state in held.users[j]:
                    overlaps[state] += state.weights[held.source, j] * float(row[column])
            remainder = self._remainder(own, k, overlaps)
            if remainder is None:
                continue
            new.append(remainder)
            for source, j in remainder.weights:
                if source in holders:
                    holders[source].users[j].append(remainder)
        return new

    def keep_only(self, is_needed: Callable[[LocalStates], bool]) -> None:
        """Forget the windows whose states no later window can find."""
        self._held = [held for held in self._held if any(held.users) and is_needed(held.found)]
        self._bounds = [_ends(held.found.extension.bounds) for held in self._held]

    def _neighbours(self, found: LocalStates) -> list[_Held]:
        """The windows, this one included, whose functions may overlap those of one window."""
        close = meeting(np.array(self._bounds), found.extension.bounds, self.whole.period)
        return [self._held[number] for number in np.flatnonzero(close).tolist()]

    def _remainder(self, own: _Held, k: int, overlaps: dict[State, float]) -> State | None:
        """What function k of a window adds to the states that it overlaps, if enough."""
        left = 1 - sum(overlap**2 for overlap in overlaps.values())
        if left < margins.NEW_IN_SWEEP:
            return None
        norm = math.sqrt(left)
        value = float(own.found.values[k])
        residual = math.hypot(own.found.inner[k], own.found.rim[k])
        weights: dict[tuple[Source, int], float] = defaultdict(float)
        weights[own.source, k] = 1 / norm
        for state, overlap in overlaps.items():
            residual += abs(overlap) * (state.residual + abs(value - state.value))
            for key, weight in state.weights.items():
                weights[key] -= overlap * weight / norm
        kept = {key: weight for key, weight in weights.items() if abs(weight) > self.negligible}
        return State(value, residual / norm, kept)


def meeting(boxes: Array, box: Window, period: Sequence[int]) -> Array:
    """A mask of the boxes that intersect one box. Each has a start and a length for each axis."""
    mask = np.ones(len(boxes), bool)
    for axis, (own, n) in enumerate(zip(box, period, strict=True)):
        starts, lengths = boxes[:, axis].T
        ahead = starts - own.start
        behind = -ahead
        if n:
            ahead %= n
            behind %= n
        mask &= ((ahead >= 0) & (ahead < len(own))) | ((behind >= 0) & (behind < lengths))
    return mask


def as_boxes(windows: Sequence[Window]) -> Array:
    """Windows in the form that `meeting` takes."""
    return np.array([_ends(window) for window in windows])


def _ends(window: Window) -> list[tuple[int, int]]:
    return [(cells.start, len(cells)) for cells in window]


def _products(first: LocalStates, second: LocalStates) -> Array:
    """The L² products of the functions of two windows."""
    parts = slice(X, X + 1), slice(MX, MX + 1)
    return first.extension.products_with(second.extension, *parts)[0, :, 0]


def fields_of_states(whole: Subdomain, states: Sequence[State]) -> Fields:
    """Some states as functions on the whole domain."""
    firsts: dict[Source, int] = {}
    total = 0
    mixes = []
    for state in states:
        for source, _ in state.weights:
            if source not in firsts:
                firsts[source] = total
                total += source.count
        numbers = np.array([firsts[source] + j for source, j in state.weights])
        order = numbers.argsort()
        mixes.append(Mix(numbers[order], np.array([*state.weights.values()])[order]))
    return whole.fields([source.functions for source in firsts], mixes)
