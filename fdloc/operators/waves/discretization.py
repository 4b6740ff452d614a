"""A solution in plane waves as results take it: as elements that hold its functions."""

import math
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

from fdloc.coefficients.ranges import Range
from fdloc.coefficients.scale import Scale
from fdloc.fields.grid import GridFields
from fdloc.operators.discretization import PotentialMeans
from fdloc.operators.waves.basis import Basis
from fdloc.operators.waves.conversion import deferred_states, from_fields, holding_resolution
from fdloc.operators.waves.medium import SmoothMedium
from fdloc.problem.problem import resolved
from fdloc.runtime.arrays import Array

T = TypeVar("T")

HOLDING_SHARE = 0.01
"""The share of the tolerance by which holding a state as elements may change its energy."""


class WaveDiscretization:
    """A `Posed` problem at the cheapest degree and refinements that hold some sums of waves.

    `functions` are normalized, and must be equal on all ranks. `error` is the least absolute error
    that the tolerance allows in their energies, which lie up to `height` above the potential's
    minimum. Creating one is collective.

    Attributes
    ----------
    fields
        The functions as elements with ∫ρu² = 1. Their nodal values are computed on first use.
    """

    def __init__(
        self,
        medium: SmoothMedium,
        basis: Basis,
        functions: Array,
        scale: Scale,
        error: float,
        height: float,
    ) -> None:
        self.comm = medium.problem.domain.comm
        self.scale = scale
        diffusion = medium.factors * medium.weight
        self.diffusion = Range(diffusion.min(), float(np.median(diffusion)), diffusion.max())
        self.weight = Range(medium.weight, medium.weight, medium.weight)
        slope_error = math.sqrt(HOLDING_SHARE * error / medium.factors.max())
        value_error = HOLDING_SHARE * math.sqrt(error / max(height, error))
        resolution = holding_resolution(basis, functions, medium.box, value_error, slope_error)
        degree, refinements = self.comm.bcast(resolution)
        self.problem = resolved(medium.problem, degree, refinements)
        self.domain = self.problem.domain
        states = functions / math.sqrt(medium.weight)
        self.fields: GridFields = deferred_states(
            basis, states, self.domain.grid, self.domain.wraps, degree
        )

    def common(self, found: T) -> T:
        return found

    def softest_wall(self, limit: float) -> float:
        """Infinity, as plane waves take no value of V for a hard wall."""
        return math.inf

    def potential_means(self, fields: Any) -> Iterator[PotentialMeans]:
        """Nothing, as the estimate of the error has held V against a finer grid already."""
        return iter(())


def vectors_of(basis: Basis, fields: Any) -> Array:
    """Some functions of a result on a box, as the vectors of a `WaveSystem`."""
    return from_fields(basis, fields.on_grid()).reshape(len(fields), -1) * math.sqrt(basis.volume)
