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
    """The number of states wanted, their tolerance with its scale, and the steps taken so far."""

    count: int
    tol: float
    scale: Scale
    history: list[Step] = field(default_factory=list)

    @property
    def floor(self) -> float:
        """min V."""
        return self.scale.floor

    def record(self, stage: str, values: Array, size: int) -> None:
        """Add a step to the history."""
        self.history.append(Step(stage, values[: self.count].copy(), size))
        logger.debug("%s: %d functions, lowest energy %.9g", stage, size, values[0])


@dataclass(frozen=True, eq=False)
class Solution:
    """Ritz pairs with the absolute norms of their residuals."""

    values: Array
    residuals: Array
    fields: Fields
    route: str
    converged: bool
