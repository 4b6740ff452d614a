"""Potentials that are drawn or read where they are needed."""

import copy
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from fdloc.coefficients.lazy.array import LazyArray
from fdloc.coefficients.lazy.derived import Affine, Part, Sum
from fdloc.coefficients.lazy.speckle import SpeckleTable, SpeckleValues
from fdloc.coefficients.potential import (
    Potential,
    SampledPotential,
    checked_factor,
    is_formula,
    values_on,
)
from fdloc.geometry.box import Box
from fdloc.geometry.windows import Window, cut, volume
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array

_HELD_PART = 2**24  # cells, up to which a part is an ordinary potential


class LazyPotential(Potential):
    """Cell values that are not held. `values` works all of them out, if they fit in memory.

    Sums and products with numbers, sums with other lazy potentials or formulas, and `scaled` are
    lazy too. Any other arithmetic takes `values`.
    """

    def __init__(self, lazy: LazyArray, box: Box, source: Mapping[str, Any]) -> None:
        self._lazy = lazy
        self.box = box
        self.source = source

    @property
    def held(self) -> LazyArray:
        """The lazy array of the values."""
        return self._lazy

    @property
    def values(self) -> Array:  # type: ignore[override]
        """All values. Raises `MemoryError` if they cannot fit."""
        return self.held.whole

    def __repr__(self) -> str:
        return f"Potential(lazy, on {self.box})"

    def __add__(self, other: Any) -> Any:
        if isinstance(other, numbers.Real) and math.isfinite(other):
            return self._affine(1.0, float(other), {"of": self.source, "plus": float(other)})
        if type(self) is not LazyPotential or type(other) is not LazyPotential:
            return super().__add__(other)
        common = self._common_box(other)
        summands: Any = [values_on(each, common) for each in (self, other)]
        if not all(isinstance(each, LazyArray) for each in summands):
            return super().__add__(other)
        return LazyPotential(Sum(*summands), common, {"sum": [self.source, other.source]})

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Any:
        if is_formula(factor):
            return super().__mul__(factor)
        factor = checked_factor(factor)
        return self._affine(factor, 0.0, {"of": self.source, "times": factor})

    __rmul__ = __mul__

    def scaled(self, alpha: float, beta: float) -> Potential:
        """The potential stretched linearly to run from `alpha` to `beta`, which takes one pass."""
        alpha = checks.real("alpha", alpha)
        beta = checks.real("beta", beta, alpha)
        low = math.inf
        high = -math.inf
        for tile in self.held.tiles():
            values = cut(self.held, tile)
            low = min(low, float(values.min()))
            high = float(values.max(initial=high, where=values < np.inf))
        if not low < high or alpha == beta:
            return super().scaled(alpha, beta)
        from_zero = self._affine(1.0, -low, {})
        source = {"of": self.source, "range": [alpha, beta]}
        return from_zero._affine((beta - alpha) / (high - low), alpha, source)  # noqa: SLF001

    def _affine(self, times: float, plus: float, source: Mapping[str, Any]) -> "LazyPotential":
        lazy = Affine(self.held, times, plus)
        if not lazy.bounds.low > -math.inf or math.isnan(lazy.bounds.high):
            raise ValueError(
                f"values must be finite or +inf, but the factor {times:g} makes NaN or an infinite "
                "value below zero; a potential with hard walls needs a positive factor"
            )
        return LazyPotential(lazy, self.box, source)

    def _on_cells(self, window: Window, box: Box) -> Potential:
        if volume(window) <= _HELD_PART:
            return super()._on_cells(window, box)
        start = tuple(cells.start for cells in window)
        return LazyPotential(Part(self.held, start, box.cells), box, {})


class LazySpeckle(LazyPotential, SampledPotential):
    """A smooth speckle that is not held. Its `values` are those at the cells' lowest corners."""

    table: SpeckleTable

    def __init__(self, table: SpeckleTable, box: Box, source: Mapping[str, Any]) -> None:
        self.table = table
        self.interpolation = table.interpolation
        self.coordinates = None
        start = np.subtract(box.origin, table.box.origin) / table.box.spacing
        corners = SpeckleValues(table.speckle, 0.0)
        own = Part(corners, tuple(start.round().astype(int).tolist()), box.cells)
        super().__init__(Affine(own, table.times, table.plus), box, source)

    def _affine(self, times: float, plus: float, source: Mapping[str, Any]) -> "LazySpeckle":
        old = self.table
        table = SpeckleTable(old.speckle, times * old.times, times * old.plus + plus)
        return LazySpeckle(table, self.box, source)

    def _on_cells(self, window: Window, box: Box) -> Potential:
        return LazySpeckle(self.table, box, {})


def with_recipe(potential: LazyPotential, lazy: Any) -> LazyPotential:
    """A lazy potential with another lazy array, or another table if it is smooth."""
    source = copy.deepcopy(potential.source)
    if isinstance(lazy, SpeckleTable):
        return LazySpeckle(lazy, potential.box, source)
    return LazyPotential(lazy, potential.box, source)
