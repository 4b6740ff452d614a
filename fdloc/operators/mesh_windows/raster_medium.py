"""The coefficients of a mesh on a raster, as the screening needs them.

Extended by zero across Dirichlet walls, a finite element function is a function on the raster's
box, and the envelope's bound holds for any such function. It needs only the least a and the least
V − τρ on each raster cell, which are taken over all fine cells that meet it. Two things are added.

- Where fine cells straddle the jumps of V, that least value is a uselessly low bound. It gives way
  to a bound for the lowest state of the cell alone. See `margins.RASTER_SCATTER`. The slope of
  V inside a cell acts on the slope of u², which the cell's neighbours take over.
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
from fdloc.operators.mesh_windows.moments import Moments
from fdloc.operators.mesh_windows.raster import Raster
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
    blur
        The longest side of a fine cell, over which its bounding box smears the values.
    attained
        An upper bound for the least V/ρ in the domain.
    diffusions, weights
        The ranges of a and of ρ in the domain.
    """

    quotient: Moments
    potential: Array
    weight: Moments
    diffusion: Array
    blur: Array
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
        if guess:
            return super().excess(window, energy, guess)
        # The dipoles of one more layer of cells reach into the window.
        axes = list(zip(window, self.lower.shape, strict=True))
        around = tuple(range(max(own.start - 1, 0), min(own.stop + 1, n)) for own, n in axes)
        inner = tuple(
            slice(own.start - outer.start, own.stop - outer.start)
            for own, outer in zip(window, around, strict=True)
        )
        result = np.array(self._felt(around, energy)[inner], order="C")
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
        felt = self._felt(window, energy)
        low = felt < 0
        losses = (means[low] - felt[low]) / self.statistics.weight.mean[low]
        return float(losses.mean()) if low.any() else 0.0

    def _felt(self, window: Window, energy: float) -> Array:
        """A bound for the lowest state of each cell alone, plus the dipoles of its neighbours."""
        means = super().excess(window, energy)
        quotient = self.statistics.quotient.on(window)
        weight = self.statistics.weight.on(window)
        heights = quotient.least - energy
        least = heights * np.where(heights < 0, weight.most, weight.least)
        # The second Neumann eigenvalue of a region as wide as that from which a cell's values come
        smear = margins.RASTER_BLUR * cut(self.statistics.blur, window) ** 2
        squared_widths = 1 / self._stiffnesses.min() + smear
        gaps = math.pi**2 * cut(self.statistics.diffusion, window) / squared_widths
        with np.errstate(all="ignore"):  # all is infinite outside the domain
            mean_heights = quotient.mean - energy
            scatter = weight.most * quotient.scatter + abs(mean_heights) * weight.scatter
            alone = _lower_eigenvalue(means, least + gaps, margins.RASTER_SCATTER * scatter)
            result = np.fmax(least, alone)
            # A cell that has fallen to its least value is bounded, whatever its dipole is.
            shares = np.where(result > least, (result - least) / (means - least), 0)
            for axis, own in enumerate(quotient.dipoles):
                dipoles = weight.mean * own + mean_heights * weight.dipoles[axis]
                result += _spread(np.where(shares > 0, shares * dipoles, 0), axis)
        return np.asarray(result)


def _spread(dipoles: Array, axis: int) -> Array:
    """The cell values that act on u² as dipoles do, by central differences. The ends reflect."""
    line = dipoles.swapaxes(0, axis)
    padded = np.concatenate([-line[:1], line, -line[-1:]])
    return np.asarray((padded[:-2] - padded[2:]) / 2).swapaxes(0, axis)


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
