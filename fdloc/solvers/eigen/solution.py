"""What the routes to the eigenstates have in common."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from fdloc.coefficients.scale import Scale
from fdloc.fields.protocol import Fields
from fdloc.linalg.history import Step
from fdloc.localization.routing import BY_COST, Routing
from fdloc.runtime.arrays import Array

logger = logging.getLogger(__name__)

TIGHTEST_PROOF = 1e-12
"""Counts tell eigenvalues apart to the tolerance, but no finer than this share of their scale. The
sums behind a Ritz value round by not much less."""


@dataclass(frozen=True)
class Task:
    """The number of states wanted, their tolerance with its scale, and the steps taken so far.

    Attributes
    ----------
    earlier
        A solution at another resolution, from which the solver may start.
    resumable
        Whether a later solve will start from this task's solution.
    below
        If given, all states under this energy are wanted, and `count` is a guess at their number.
    certify
        Whether a proof is to follow.
    routing
        The choices of route that a test has fixed.
    keep_states
        Whether the states are wanted, or only their observables.
    """

    count: int
    tol: float
    scale: Scale
    history: list[Step] = field(default_factory=list)
    earlier: "Earlier | None" = None
    resumable: bool = False
    below: float | None = None
    certify: bool = False
    routing: Routing = BY_COST
    keep_states: bool = True

    @property
    def floor(self) -> float:
        """A lower bound for V/ρ, and so for every eigenvalue."""
        return self.scale.floor

    def allowed_error(self, values: Array | float) -> Array:
        """The absolute error that the tolerance allows in each of some eigenvalues."""
        return max(self.tol, TIGHTEST_PROOF) * self.scale(values)

    def record(self, stage: str, values: Array, size: int) -> None:
        """Add a step to the history."""
        wanted = values[: self.count] if self.below is None else values[values < self.below]
        self.history.append(Step(stage, wanted.copy(), size))
        logger.debug("%s: %d functions, lowest energy %.9g", stage, size, min(values, default=0))


@dataclass(frozen=True, eq=False)
class Solution:
    """Ritz pairs with the absolute norms of their residuals, and perhaps rough ones above them.

    Attributes
    ----------
    guards
        The rough pairs' functions, from which a later solve can start.
    rank
        The number of eigenvalues below the first pair, or None if that is not known.
    counted
        Whether the solver has itself confirmed the pairs by inertia counts.
    observables
        If the states were dropped, their observables by name, with a row for each.
    cut
        Whether the pairs rest on wells that were cut into overlapping windows.
    obstacle
        What kept the pairs from converging, if that is known.
    """

    values: Array
    residuals: Array
    fields: Fields
    route: str
    converged: bool
    guards: Fields | None = None
    rank: int | None = 0
    cut: bool = False
    obstacle: str | None = None
    counted: bool = False
    observables: Mapping[str, Array] | None = None

    def first(self, count: int) -> "Solution":
        """The solution with only its lowest `count` pairs."""
        return replace(
            self,
            values=self.values[:count],
            residuals=self.residuals[:count],
            fields=self.fields.first(count),
            guards=None,
        )

    def part(self, first: int, stop: int) -> "Solution":
        """The solution with only its pairs from number `first` to just before `stop`."""
        own = slice(first, stop)
        columns = self.observables and {name: each[own] for name, each in self.observables.items()}
        return replace(
            self,
            values=self.values[own],
            residuals=self.residuals[own],
            fields=self.fields.chosen(range(len(self.fields))[own]),
            guards=None,
            rank=None if self.rank is None else self.rank + first,
            observables=columns,
        )

    def under(self, energy: float | None) -> "Solution":
        """The solution with only its pairs below an energy, or with all for None."""
        return self if energy is None else self.first(int((self.values < energy).sum()))


@dataclass(frozen=True, eq=False)
class Earlier:
    """A solution at another resolution, and an energy below which it is known to lack no state."""

    solution: Solution
    complete: float | None
