"""The problems that plane waves take: a potential that may be smooth, with constant a and ρ.

Dividing by ρ leaves −Σcᵢ∂ᵢ²u + (V/ρ)u = λu. Here "the potential" is V/ρ.
"""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array

if TYPE_CHECKING:  # which imports SciPy
    from fdloc.coefficients.formulas.programs import Program
    from fdloc.operators.waves.basis import Basis

_BLOCK = 4  # points along each side of the blocks on which a formula's features are bounded

_GAUSS_POINTS = 8
"""A block and its margin follow a formula as well as so many Gauss points. That admits just over
two points to the period of a sine, and about one to the width w of exp(−x²/w²) or tanh(x/w)."""

_POINTS_PER_SAMPLE = 1.5
"""Of a spline. One point to a sample would miss all that happens between the samples."""


_END_WEIGHT = {"neumann": -1 / 24, "dirichlet": 7 / 240}
"""Times the rise of V from a wall over one spacing: the change of V at the first point."""

_SLOPE_STEP = 0.01  # of a spacing, for the differences that give the slope at a wall


class Features(NamedTuple):
    """For blocks of points: a lower bound for the potential, and for what the points may miss."""

    lows: Array
    heights: Array

    def weighted(self, masses: Array) -> float:
        """The most by which they shift a state that has these masses at the points."""
        if not self.heights.any():
            return 0.0
        for axis, count in enumerate(masses.shape):
            masses = np.add.reduceat(masses, range(0, count, _BLOCK), axis)
        return float(np.sum(self.heights * masses, where=masses > 0))


def smooth_medium(problem: Problem) -> "SmoothMedium | None":
    """The problem as plane waves take it, or None if they cannot. Collective."""
    terms = problem.terms
    if problem.box is None or problem.backend != "auto" or terms.further:
        return None
    if terms.diffusion.constant is None or terms.weight.constant is None:
        return None
    cells = terms.potential.given.cells
    if cells is not None and cells.held.min() < cells.held.max():
        return None  # and so a solve for cell values imports no SciPy
    from fdloc.coefficients import pointwise

    return SmoothMedium(problem) if pointwise.may_be_smooth(terms.potential) else None


def _is_band_limited(program: "Program") -> bool:
    """Whether a summand consists of Fourier samples alone, which `least_shape` resolves."""
    *coordinates, last = program
    if last.name != "table" or any(step.name != "x" for step in coordinates):
        return False
    return last.detail.band is not None


def _next_to_wall(kind: str, near: Array, first: Array, second: Array) -> Array:
    """The value for the first point, from V there, at the second, and at three `near` a wall."""
    rise = (4 * (near[1] - near[0]) - (near[2] - near[0])) / (2 * _SLOPE_STEP)
    # A slope that the points cannot follow must not dig a well.
    around = np.array([near[0], first, second])
    return np.asarray(np.clip(first + _END_WEIGHT[kind] * rise, around.min(0), around.max(0)))


class SmoothMedium:
    """A problem that `smooth_medium` accepts. Creating one is collective, and no method is.

    Attributes
    ----------
    factors
        The cᵢ: for each axis, a over ρ times the factor of the anisotropy.
    least_shape
        The fewest points along each axis that see all of the potential's samples.
    """

    def __init__(self, problem: Problem) -> None:
        from fdloc.coefficients import pointwise
        from fdloc.coefficients.formulas.programs import tables_in

        terms = problem.terms
        assert problem.box and terms.diffusion.constant and terms.weight.constant
        self.problem = problem
        self.box = problem.box
        self.ends = problem.domain.boundary.ends
        self.weight = terms.weight.constant
        self.factors = np.multiply(terms.anisotropy, terms.diffusion.constant / self.weight)
        self._potential = terms.potential
        self._groups = []
        self._band_limited = []
        least = np.zeros(problem.dim)
        band = pointwise.band(terms.potential)
        self._is_periodic = band is not None
        if band is not None:
            least = np.multiply(band, self.box.lengths) / np.pi
        else:
            terms.potential.formula(problem.domain.element)  # which holds the ranks to one formula
            groups = terms.potential.expressions.groups()
            self._groups = [each for each in groups if not _is_band_limited(each.program)]
            self._band_limited = [each for each in groups if _is_band_limited(each.program)]
            for table in (table for each in groups for table in tables_in(each.program)):
                densities = np.divide(_POINTS_PER_SAMPLE, table.box.spacing)
                if table.band is not None:
                    densities = np.divide(table.band, np.pi)
                least = np.maximum(least, densities * self.box.lengths)
        self.least_shape = tuple(map(math.ceil, least))

    def basis(self, shape: Iterable[float]) -> "Basis":
        """The basis on the whole box with at least so many points, and with fast transforms."""
        from fdloc.operators.waves.basis import Basis, fast_size

        return Basis.on(self.box, self.ends, [fast_size(count) for count in shape])

    def values(self, basis: "Basis") -> Array:
        """The potential at the points of a basis."""
        return self._on_grid(basis.points)

    def collocated(self, basis: "Basis") -> Array:
        """The `values`, changed at the ends of the axes so that sums give ∫Vu² better.

        A point on a periodic seam takes the mean of both sides, as in the trapezoidal rule. Where V
        has a slope at a wall, the midpoint rule errs in second order for Neumann and in fourth for
        Dirichlet, and the change takes up that term of Euler and Maclaurin's formula.
        """
        values = self.values(basis)
        for axis, ends in enumerate(self.ends):
            if "periodic" in ends and self._is_periodic:
                continue
            steps = _SLOPE_STEP * basis.box.spacing[axis] * np.arange(3)
            points = list(basis.points)
            points[axis] = self.box.origin[axis] + np.r_[steps, self.box.lengths[axis] - steps]
            lower, upper = np.split(np.moveaxis(self._on_grid(points), axis, 0), 2)
            layers = np.moveaxis(values, axis, 0)
            with np.errstate(all="ignore"):  # at a pole, which the caller finds in the result
                if "periodic" in ends:
                    layers[0] += (upper[0] - lower[0]) / 2
                else:
                    layers[0] = _next_to_wall(ends[0], lower, layers[0], layers[1])
                    layers[-1] = _next_to_wall(ends[1], upper, layers[-1], layers[-2])
        return values

    def features(self, basis: "Basis", negligible: float) -> Features:
        """The kinks, poles and narrow parts of formulas that the points of a basis may miss."""
        if not self._groups:
            return Features(np.zeros(()), np.zeros(()))
        from fdloc.operators.subdivision.features import Bounds, formula_bounds

        starts = np.ix_(*(np.arange(0, count, _BLOCK) for count in basis.shape))
        x = []
        for axis, start in enumerate(starts):
            # The blocks overlap, so that no kink escapes by lying on a face.
            ends = np.clip([start - 0.01, start + _BLOCK + 0.01], 0, basis.shape[axis])
            x.append(Bounds(*(basis.box.origin[axis] + basis.box.spacing[axis] * ends)))
        bounds = formula_bounds(self._groups, x, _GAUSS_POINTS, negligible * self.weight)
        if not bounds.feature.any():
            return Features(np.zeros(()), np.zeros(()))
        samples = formula_bounds(self._band_limited, x, _GAUSS_POINTS, 0.0)
        lows = (bounds.low + samples.low + self._potential.cells.flat[0]) / self.weight
        heights = np.fmin(bounds.feature / self.weight, np.inf)  # which turns NaN into inf
        return Features(np.fmax(lows, -np.inf), heights)

    def _on_grid(self, points: Sequence[Array]) -> Array:
        from fdloc.coefficients import pointwise

        values = pointwise.values_on_grid(self._potential, points)
        return np.divide(values, self.weight, order="C")
