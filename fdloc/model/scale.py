"""The scale to which a tolerance refers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fdloc.runtime.arrays import Array


@dataclass(frozen=True)
class Scale:
    """What errors and residuals are relative to: λ, or λ − min V where V has negative values.

    `floor` is min V. `least` stands in where that would vanish, as for V = 0 on a periodic box.
    """

    floor: float
    least: float

    def __call__(self, values: Any) -> Array:
        return np.maximum(values - min(self.floor, 0.0), self.least)
