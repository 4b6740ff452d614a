"""What the routes to the eigenstates have in common."""

import logging
from dataclasses import dataclass, field

from fdloc.model.fields import Fields
from fdloc.model.scale import Scale
from fdloc.results.steps import Step
from fdloc.runtime.arrays import Array

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
    """The number of states wanted, their tolerance with its scale, and the steps taken so far.

    Attributes
    ----------
    earlier
        A solution at another resolution.
    resumable
        Whether the solution is to serve as such.
    below
        If given, all states under this energy are wanted, and `count` is a guess at their number.
    certify
        Whether a proof is to follow.
    """

    count: int
    tol: float
    scale: Scale
    history: list[Step] = field(default_factory=list)
    earlier: "Earlier | None" = None
    resumable: bool = False
    below: float | None = None
    certify: bool = False

    @property
    def floor(self) -> float:
        """min V."""
        return self.scale.floor

    def record(self, stage: str, values: Array, size: int) -> None:
        """Add a step to the history."""
        wanted = values[: self.count] if self.below is None else values[values < self.below]
        self.history.append(Step(stage, wanted.copy(), size))
        logger.debug("%s: %d functions, lowest energy %.9g", stage, size, min(values, default=0))


@dataclass(frozen=True, eq=False)
class Solution:
    """Ritz pairs with the absolute norms of their residuals, and perhaps rough ones above them.

    `rank` is the number of eigenvalues below the first.
    """

    values: Array
    residuals: Array
    fields: Fields
    route: str
    converged: bool
    guards: Fields | None = None
    rank: int = 0

    def first(self, count: int) -> "Solution":
        """The lowest pairs alone."""
        pairs = self.values[:count], self.residuals[:count], self.fields.first(count)
        return Solution(*pairs, self.route, self.converged)

    def under(self, energy: float | None) -> "Solution":
        """The pairs below an energy alone, if one is given."""
        return self if energy is None else self.first(int((self.values < energy).sum()))


@dataclass(frozen=True, eq=False)
class Earlier:
    """A solution at another resolution, and an energy below which it is known to lack no state."""

    solution: Solution
    complete: float | None
