"""The range of a positive coefficient, such as the diffusion or the weight."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Range(NamedTuple):
    """Bounds for a positive coefficient, and a usual value between them."""

    least: float
    usual: float
    most: float

    def over(self, other: "Range") -> "Range":
        """The range of the quotient of this coefficient and another."""
        return Range(self.least / other.most, self.usual / other.usual, self.most / other.least)

    def times(self, factors: Sequence[float]) -> "Range":
        """The range of this coefficient times any of some factors, such as an anisotropy."""
        usual = self.usual * geometric_mean(factors)
        return Range(self.least * min(factors), usual, self.most * max(factors))


def geometric_mean(factors: Sequence[float]) -> float:
    """The geometric mean of some positive numbers."""
    return math.prod(factor ** (1 / len(factors)) for factor in factors)
