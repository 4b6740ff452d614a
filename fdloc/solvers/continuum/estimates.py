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
from fdloc.coefficients.roughness import Roughness
from fdloc.fem.element import Element
from fdloc.runtime.arrays import Array

_ORDERS = np.geomspace(0.05, 10, 200)  # among which an observed order is looked up


class HiddenWells(NamedTuple):
    """What formulas hide from the Gauss points, wherever the states may lie.

    Attributes
    ----------
    depth
        A bound for the energy by which any state may sink.
    step
        The largest range of V within a cell that hides a feature, in the unit of the `Roughness`.
    """

    depth: float = 0.0
    step: float = 0.0


class QuadratureErrors(NamedTuple):
    """How far unresolved features of formulas shift each state, and the feature that does most.

    Attributes
    ----------
    halvings
        How often the cells must be halved to resolve that feature. A kink or jump has inf.
    name, place
        The coefficient that has the feature, and the middle of its cell.
    """

    errors: Array
    halvings: float = 0.0
    name: str = ""
    place: tuple[float, ...] = ()


@dataclass(frozen=True)
class Outlook:
    """What is known without solving, of the states below `energy` on cells with this `side`."""

    roughness: Roughness
    energy: float
    element: Element
    side: float
    hidden: HiddenWells = HiddenWells()  # noqa: RUF009

    @property
    def resolution(self) -> float:
        """One over the width of the thinnest layer that the elements can follow."""
        return (self.element.degree + 1) ** 2 / self.side

    @property
    def wavenumber(self) -> float:
        """The largest wavenumber that a state below the energy can have."""
        return math.sqrt(max(self.energy - self.roughness.floor, 0.0) / self.roughness.unit)

    @property
    def mild(self) -> bool:
        """Whether only the corners of cell values limit the convergence."""
        rough = self.roughness
        if rough.corners or rough.cut or rough.erratic:
            return False
        if rough.spread and not rough.polynomial:
            return False
        return self._largest_step * self.side <= self.resolution

    @property
    def step_error(self) -> float:
        """The error from steps inside cells, which the Gauss points cannot place."""
        step = self.roughness.cut
        spread = max(self.roughness.spread, self.hidden.step)
        if spread > (margins.STEEP_FORMULA * self.resolution) ** 2:
            step = max(step, spread)
        height = min(step / self.element.points, self.wavenumber**2)
        return 2 * self.wavenumber * self.side * height * self.roughness.unit

    @property
    def wall_error(self) -> float:
        """The error from jumps on faces that are so high that the elements take them for hard."""
        jumps = self.roughness.jumps
        unresolved = jumps[jumps > (margins.RESOLVED_JUMP * self.resolution) ** 2]
        decay_length = math.sqrt(self.roughness.contrast / unresolved.min(initial=np.inf))
        return 2 * self.wavenumber**3 * decay_length * self.roughness.unit

    @property
    def error_bound(self) -> float:
        """A generous guess at the error of any state, for those that have not been computed."""
        corner = (2 * self.wavenumber / self.resolution) ** min(self.roughness.order, 1)
        steepness = min(self._largest_step**0.5 / self.resolution, 1e9)
        elements = self.wavenumber**2 * self.roughness.unit * min(corner, steepness**4)
        return elements + self.wall_error + max(self.step_error, self.hidden.depth)

    @property
    def _largest_step(self) -> float:
        """The largest change of V − λ over a cell or across a face. A corner counts as infinite."""
        rough = self.roughness
        if rough.corners:
            return math.inf
        return float(max(self.wavenumber**2, rough.jumps.max(initial=0), rough.spread))


class Stage(NamedTuple):
    """The values at one resolution, and how far each may have moved since the last, or NaN."""

    outlook: Outlook
    values: Array
    changes: Array
    quadrature: QuadratureErrors


def changes(before: Array, after: Array, newcomers: bool) -> Array:
    """How far each of some ascending values has moved at most, even if they have changed places.

    No value has crossed a gap that lies both above its old lower end and below its new upper end.
    With `newcomers`, those above the last such gap may have come from anywhere.
    """
    result = np.full(len(after), np.nan)
    highest_origin = np.nan
    for k in reversed(range(min(len(before), len(after)))):
        is_last = k + 1 == len(after)
        gap_above = not newcomers if is_last else after[k + 1] > before[k]
        if gap_above:
            highest_origin = before[k]
        result[k] = np.maximum(highest_origin - after[k], abs(before[k] - after[k]))
    return result


def observed_orders(stages: Sequence[Stage], noise: Array) -> Array:
    """The order that the last three stages show for each value, or inf if they show none."""
    orders = np.full(len(stages[-1].values), np.inf)
    if len(stages) < 3:
        return orders
    resolutions = np.array([stage.outlook.resolution for stage in stages[-3:]])
    drops = -np.diff((resolutions[:, None] / resolutions[0]) ** -_ORDERS, axis=0)
    for k, (old, new) in enumerate(zip(stages[-2].changes, stages[-1].changes, strict=False)):
        if new > 2 * noise[k] and old >= 0:
            orders[k] = np.interp(old / new, drops[0] / drops[1], _ORDERS)
    return orders


def estimated_errors(stages: Sequence[Stage], noise: Array) -> Array:
    """The error of each of the last values, which solve their own problem to within `noise`."""
    last = stages[-1]
    mild = len(stages) > 1 and stages[-2].outlook.mild
    if len(stages) < (2 if mild else 3):
        return np.full(len(last.values), np.inf)
    errors = _extrapolated(stages, noise, mild)
    errors = np.where(np.isnan(errors), last.outlook.error_bound, errors + last.outlook.wall_error)
    # Both of these cover a jump inside a cell.
    unresolved = np.maximum(last.outlook.step_error, last.quadrature.errors)
    return noise + errors + unresolved


def _extrapolated(stages: Sequence[Stage], noise: Array, mild: bool) -> Array:
    """The rest of each error, if it falls as a power of the resolution. NaN for a new state."""
    last = stages[-1]
    roughness = last.outlook.roughness
    assumed = margins.CORNER_ORDER if mild else margins.SINGULAR_ORDER
    orders = np.minimum(observed_orders(stages, noise), min(assumed, roughness.order))
    last_gain = (last.outlook.resolution / stages[-2].outlook.resolution) ** orders
    errors = (last.changes + noise) / (last_gain - 1)
    if roughness.erratic and len(stages) > 2:  # the last change may be small by chance
        earlier = np.append(stages[-2].changes, np.full(len(errors), np.nan))[: len(errors)]
        whole_gain = (last.outlook.resolution / stages[-3].outlook.resolution) ** orders
        errors = np.maximum(errors, earlier / (whole_gain - last_gain))
    return errors if mild else margins.SINGULAR_SAFETY * errors
