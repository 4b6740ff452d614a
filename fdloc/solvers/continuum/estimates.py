"""How far a discrete value lies from the differential equation's.

The changes between resolutions show most of the error. What they cannot show is bounded from the
potential's roughness and a state's wavenumber k, through the trace inequalities: a strip of width h
holds at most 2kh of the mass, and moving a wall by h changes the energy by at most 2k³h.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.model.element import Element
from fdloc.model.roughness import Roughness
from fdloc.runtime.arrays import Array

_ORDERS = np.geomspace(0.05, 10, 200)


@dataclass(frozen=True)
class Outlook:
    """What is known without solving, of the states below `level` on cells with this `side`."""

    roughness: Roughness
    level: float
    element: Element
    side: float

    @property
    def resolution(self) -> float:
        """One over the width of the thinnest layer that the elements can follow."""
        return (self.element.degree + 1) ** 2 / self.side

    @property
    def mild(self) -> bool:
        """Whether only the corners of cell values limit the convergence."""
        rough = self.roughness
        plain = not (rough.corners or rough.spread or rough.cut or rough.erratic)
        return plain and self._contrast * self.side <= self.resolution

    @property
    def misplaced(self) -> float:
        """The error from steps inside cells, which the Gauss points cannot place."""
        rough = self.roughness
        steep = rough.spread > (margins.STEEP_FORMULA * self.resolution) ** 2
        step = max(rough.cut, rough.spread if steep else 0.0) / self.element.points
        return 2 * self._wavenumber * self.side * min(step, self._wavenumber**2) * rough.unit

    @property
    def blind(self) -> float:
        """The error that changes between resolutions do not show."""
        jumps = self.roughness.jumps
        lowest = jumps[jumps > (margins.RESOLVED_JUMP * self.resolution) ** 2].min(initial=np.inf)
        depth = math.sqrt(self.roughness.contrast / lowest)
        return self.misplaced + 2 * self._wavenumber**3 * depth * self.roughness.unit

    @property
    def doubt(self) -> float:
        """A generous guess at the error of any state, for those that have not been followed."""
        k, share = self._wavenumber, self._contrast**0.5 / self.resolution
        corner = (2 * k / self.resolution) ** min(self.roughness.order, 1)
        return self.blind + k**2 * self.roughness.unit * min(corner, min(share, 1e9) ** 4)

    @property
    def _wavenumber(self) -> float:
        return math.sqrt(max(self.level - self.roughness.floor, 0.0) / self.roughness.unit)

    @property
    def _contrast(self) -> float:
        rough = self.roughness
        steps = self._wavenumber**2, rough.jumps.max(initial=0), rough.spread
        return math.inf if rough.corners else float(max(steps))


class Rung(NamedTuple):
    """The values at one resolution, and how far each may have moved since the last, or NaN."""

    outlook: Outlook
    values: Array
    changes: Array


def changes(before: Array, after: Array, newcomers: bool) -> Array:
    """How far each of some ascending values has moved at most, even if they have changed places.

    No value has crossed a gap that lies both above its old lower end and below its new upper end.
    With `newcomers`, those above the last such gap may have come from anywhere.
    """
    result, top = np.full(len(after), np.nan), np.nan
    for k in reversed(range(min(len(before), len(after)))):
        if after[k + 1] > before[k] if k + 1 < len(after) else not newcomers:
            top = before[k]
        result[k] = np.maximum(top - after[k], abs(before[k] - after[k]))
    return result


def observed_orders(rungs: Sequence[Rung], noise: Array) -> Array:
    """The order that the last three rungs show for each value, or inf if they show none."""
    orders = np.full(len(rungs[-1].values), np.inf)
    if len(rungs) >= 3:
        resolutions = np.array([rung.outlook.resolution for rung in rungs[-3:]])
        drops = -np.diff((resolutions[:, None] / resolutions[0]) ** -_ORDERS, axis=0)
        for k, (old, new) in enumerate(zip(rungs[-2].changes, rungs[-1].changes, strict=False)):
            if new > 2 * noise[k] and old >= 0:
                orders[k] = np.interp(old / new, drops[0] / drops[1], _ORDERS)
    return orders


def estimated(rungs: Sequence[Rung], noise: Array) -> Array:
    """The error of each of the last values, which solve their own problem to within `noise`."""
    last = rungs[-1]
    mild = len(rungs) > 1 and rungs[-2].outlook.mild
    if len(rungs) < 3 - mild:
        return np.full(len(last.values), np.inf)
    assumed = margins.CORNER_ORDER if mild else margins.SINGULAR_ORDER
    orders = np.minimum(observed_orders(rungs, noise), min(assumed, last.outlook.roughness.order))
    fine, middle = last.outlook.resolution, rungs[-2].outlook.resolution
    errors = (last.changes + noise) / ((fine / middle) ** orders - 1)
    if last.outlook.roughness.erratic:  # the last change may be small by chance
        earlier = np.append(rungs[-2].changes, np.full(len(errors), np.nan))[: len(errors)]
        coarse = rungs[-3].outlook.resolution
        errors = np.maximum(
            errors, earlier / ((fine / coarse) ** orders - (fine / middle) ** orders)
        )
    errors = (1 if mild else margins.SINGULAR_SAFETY) * errors + last.outlook.blind
    return noise + np.where(np.isnan(errors), last.outlook.doubt, errors)
