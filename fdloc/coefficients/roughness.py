"""What in a problem limits the accuracy of any discretization."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.coefficients.ranges import Range
from fdloc.geometry.box import Box
from fdloc.runtime.arrays import Array


class Roughness(NamedTuple):
    """The potential and the domain, as far as states below some energy feel them.

    Attributes
    ----------
    floor
        A lower bound for V/ρ, which also sees wells between the Gauss points if it can.
    jumps
        The finite steps of V across the faces of cells, with one entry for each order of magnitude.
    spread
        How far a formula varies within a cell.
    cut
        The largest step of V inside a fine cell.
    corners
        Whether the domain may have re-entrant corners.
    erratic
        Whether a formula has kinks, steps or poles, with which errors need not fall steadily.
    unit
        The least a/ρ, which turns squared wavenumbers such as jumps, spread and cut into energies.
    contrast
        The largest ratio of two values of a.
    order
        The least order of convergence that the corners of a's jumps allow.
    polynomial
        Whether the spread is that of a V which is a polynomial on each cell, or as good as one.
    """

    floor: float
    jumps: Array
    spread: float = 0.0
    cut: float = 0.0
    corners: bool = False
    erratic: bool = False
    unit: float = 1.0
    contrast: float = 1.0
    order: float = math.inf
    polynomial: bool = False

    def with_anisotropy(self, factors: Sequence[float]) -> "Roughness":
        """The roughness if a has a factor along each axis. The least gives the shortest waves."""
        least = min(factors)
        return self._replace(
            jumps=self.jumps / least,
            spread=self.spread / least,
            cut=self.cut / least,
            unit=self.unit * least,
            contrast=self.contrast * max(factors) / least,
        )


def reached(energy: float, diffusion: Range, weight: Range, box: Box) -> float:
    """The value of V from which a cell hides its neighbours from the states below an energy."""
    opaque = margins.OPAQUE * diffusion.most * sum(side**-2 for side in box.spacing)
    return max(energy * weight.least, energy * weight.most) + opaque


def combined(
    potential: Roughness,
    diffusion: Roughness,
    weight: Roughness,
    a: Range,
    rho: Range,
    energy: float,
) -> Roughness:
    """The roughness of a whole problem below an energy, from that of each coefficient.

    A change in ρ acts as λ times as much in V. A relative change in a acts as that share of
    λ − min V.
    """
    floor = min(potential.floor / rho.least, potential.floor / rho.most)
    parts = potential, diffusion, weight
    contrast = a.most / a.least
    # These turn a change in each coefficient into a squared wavenumber.
    factors = np.array([1, max(energy - floor, 0) * rho.most / a.least, abs(energy)]) / a.least
    # Eigenvalues converge with twice Kellogg's exponent for the corner of a checkerboard.
    order = 8 / math.pi * math.atan(contrast**-0.5) if diffusion.corners else math.inf
    return Roughness(
        floor=floor,
        jumps=np.concatenate([potential.jumps * factors[0], weight.jumps * factors[2]]),
        spread=float(factors @ [each.spread for each in parts]),
        cut=float(factors @ [each.cut for each in parts]),
        corners=potential.corners or diffusion.corners,
        erratic=any(each.erratic for each in parts),
        unit=a.least / rho.most,
        contrast=contrast,
        order=order,
        polynomial=potential.polynomial and not (diffusion.spread or weight.spread),
    )


def varying_axes(values: Array) -> int:
    """The number of axes along which an array varies."""
    return sum(
        bool(values.strides[axis] and np.ptp(values, axis).any()) for axis in range(values.ndim)
    )


def magnitudes(steps: Array) -> Array:
    """Powers of two that lie just above the finite, positive steps."""
    return 2.0 ** np.unique(np.frexp(steps[(steps > 0) & (steps < 1e300)])[1])


def face_jumps(values: Array, reached: float) -> Array:
    """The `magnitudes` of the steps between neighbours, of which the lower is below `reached`."""
    found = []
    for axis in range(values.ndim):
        other = np.roll(values, 1, axis)
        low = np.minimum(values, other) < reached
        found.append(magnitudes(np.abs(values[low] - other[low])))
    return np.unique(np.concatenate(found))


def has_corners(walls: Array) -> bool:
    """Whether some edge of the cells touches one wall and three open cells."""
    for axis in range(walls.ndim):
        pairs = walls.astype(np.int8) + np.roll(walls, 1, axis)
        if any((pairs + np.roll(pairs, 1, other) == 1).any() for other in range(axis)):
            return True
    return False
