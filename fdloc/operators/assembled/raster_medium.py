"""The coefficients of a mesh on a raster, as the screening needs them.

Extended by zero across Dirichlet walls, a finite element function is a function on the raster's
box, and the envelope's bound holds for any such function. It needs only the least a and the least
V − τρ on each raster cell, which are taken over all fine cells that meet it. Two things are added.

- Where fine cells straddle the jumps of V, that least value is a uselessly low bound. It gives way
  to a bound for the lowest state of the cell alone. See `margins.RASTER_SCATTER`.
- A function cannot be extended across a Neumann wall. In the cells that such a wall crosses, the
  envelope is therefore held at its largest value, unless they lie deep in a barrier.

docs/method.md has the argument in full.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fdloc import margins
from fdloc.coefficients.on_box import BoxCoefficient
from fdloc.coefficients.ranges import Range
from fdloc.geometry.windows import Window, cut
from fdloc.operators.assembled.moments import Moments
from fdloc.operators.assembled.raster import Raster
from fdloc.operators.stencil.medium import Medium
from fdloc.runtime.arrays import Array

_HELD = 9  # times Σa/ε²: a depth that outweighs the diagonal of H even on halved cells


class Statistics(NamedTuple):
    """What the fine cells that meet each raster cell have.

    Attributes
    ----------
    quotient
        The moments of the lower bounds for V/ρ, which are +inf outside the domain and on walls.
    potential
        The mean of those bounds times ρ.
    weight
        The moments of ρ.
    diffusion
        The least a.
    attained
        An upper bound for the least V/ρ in the domain.
    diffusions, weights
        The ranges of a and of ρ in the domain.
    """

    quotient: Moments
    potential: Array
    weight: Moments
    diffusion: Array
    attained: float
    diffusions: Range
    weights: Range


class RasterMedium(Medium):
    """A `Medium` whose cells are those of a raster over a mesh."""

    def __init__(
        self, raster: Raster, statistics: Statistics, anisotropy: tuple[float, ...]
    ) -> None:
        self.statistics = statistics
        self._crossed = raster.crossed
        self._stiffnesses = np.divide(anisotropy, np.square(raster.box.spacing))
        super().__init__(
            BoxCoefficient(statistics.potential, 0),
            _coefficient(statistics.diffusion),
            _coefficient(statistics.weight.mean),
            raster.box,
            anisotropy,
        )
        self.lower = statistics.quotient.least
        self.floor = float(self.lower.min())
        self.attained = statistics.attained
        if self._crossed is not None:
            self._least_around = ndimage.minimum_filter(self.lower, 3, mode="nearest")

    def excess(self, window: Window, energy: float, guess: bool = False) -> Array:
        """V − energy·ρ on a window's cells, as low as a state can feel it, or a `guess` at it."""
        means = super().excess(window, energy, guess)
        if guess:
            return means
        result = self._felt(window, energy, means)
        if self._crossed is not None:
            low = cut(self._least_around, window) < energy + self.height(energy)
            held = cut(self._crossed, window) & low & (result < np.inf)
            depth = _HELD * cut(self.statistics.diffusion, window)[held] * self._stiffnesses.sum()
            result[held] = np.minimum(result[held], -depth)
        return result

    def loss(self, energy: float) -> float:
        """By how much V/ρ is taken below its mean, on average over the cells below an energy."""
        window = tuple(map(range, self.lower.shape))
        means = super().excess(window, energy)
        felt = self._felt(window, energy, means)
        low = felt < 0
        losses = (means[low] - felt[low]) / self.statistics.weight.mean[low]
        return float(losses.mean()) if low.any() else 0.0

    def _felt(self, window: Window, energy: float, means: Array) -> Array:
        """A bound for the lowest state of each cell alone, given the means of V − energy·ρ."""
        quotient = Moments(*(cut(each, window) for each in self.statistics.quotient))
        weight = Moments(*(cut(each, window) for each in self.statistics.weight))
        diffusion = cut(self.statistics.diffusion, window)
        heights = quotient.least - energy
        least = heights * np.where(heights < 0, weight.most, weight.least)
        with np.errstate(all="ignore"):  # all is infinite outside the domain
            scatter = weight.most * quotient.scatter + abs(quotient.mean - energy) * weight.scatter
            # On a cell, functions of mean zero have at least this much energy above `energy`.
            varying = least + math.pi**2 * diffusion * self._stiffnesses.min()
            felt = _lower_eigenvalue(means, varying, margins.RASTER_SCATTER * scatter)
        return np.fmax(least, felt, order="C")


def _lower_eigenvalue(first: Array, second: Array, coupling: Array) -> Array:
    """That of the matrices [[first, coupling], [coupling, second]], without cancellation."""
    half_gap = np.abs(first - second) / 2
    slope = coupling / (half_gap + np.hypot(half_gap, coupling))
    return np.asarray(np.minimum(first, second) - coupling * slope)


def _coefficient(values: Array) -> BoxCoefficient:
    """Cell values as a coefficient, which is known to be constant if they are all equal."""
    if values.min() == values.max():
        values = np.broadcast_to(values.flat[0], values.shape)
    return BoxCoefficient(values, 0)
