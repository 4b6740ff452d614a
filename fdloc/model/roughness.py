"""What in a problem limits the accuracy of any discretization."""

from typing import NamedTuple

import numpy as np

from fdloc.runtime.arrays import Array


class Roughness(NamedTuple):
    """The potential and the domain, as far as states below some energy feel them.

    Attributes
    ----------
    floor
        A lower bound for V, which also sees wells between the Gauss points if it can.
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
    """

    floor: float
    jumps: Array
    spread: float = 0.0
    cut: float = 0.0
    corners: bool = False
    erratic: bool = False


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
