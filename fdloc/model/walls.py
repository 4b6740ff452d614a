"""Hard walls: cells on which every function vanishes."""

import itertools
from collections.abc import Sequence

import numpy as np

from fdloc import margins
from fdloc.runtime.arrays import Array


def wall_height(sides: Sequence[float], least: float) -> float:
    """The value from which V is a hard wall, on fine cells with these sides. `least` is min V."""
    height = margins.HARD_WALL * (sum(float(side) ** -2 for side in sides) + max(least, 0.0))
    return height if height < np.inf else np.inf


def place(point: Sequence[float]) -> str:
    """A point, for a message."""
    return f"x = ({', '.join(f'{round(float(each), 12) + 0.0:.6g}' for each in point)})"


def not_a_potential(point: Sequence[float]) -> ValueError:
    """The error for a formula that fails in the cell around a point."""
    return ValueError(
        f"the potential must be finite or +inf, but its formula gives NaN or an infinite value "
        f"near {place(point)}"
    )


def touching(walls: Array, axis: int) -> Array:
    """For each pair of neighbouring cells along an axis, whether either is a wall."""
    cells = walls.swapaxes(0, axis)
    return (cells[:-1] | cells[1:]).swapaxes(0, axis)


def open_nodes(walls: Array, per_cell: int, periodic: bool) -> int:
    """The number of inner nodes of a box that touch no wall, with so many intervals to a cell."""
    count = 0
    for on_faces in itertools.product((False, True), repeat=walls.ndim):
        closed = walls
        for axis in np.flatnonzero(on_faces).tolist():
            closed = closed | np.roll(closed, 1, axis) if periodic else touching(closed, axis)
        count += int(np.count_nonzero(~closed)) * (per_cell - 1) ** on_faces.count(False)
    return count
