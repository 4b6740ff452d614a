"""Hard walls: cells on which every function vanishes."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fdloc import margins
from fdloc.geometry.boundary import Boundary
from fdloc.runtime.arrays import Array


def wall_height(sides: Sequence[float], least: float, diffusion: float) -> float:
    """The value from which V is a hard wall, given the fine cells' sides, min V and max a."""
    kinetic = diffusion * sum(float(side) ** -2 for side in sides)
    height = margins.HARD_WALL * (kinetic + max(least, 0.0))
    return height if height < np.inf else np.inf


def place(point: Sequence[float]) -> str:
    """A point, for a message. A coordinate that is mere rounding beside the others shows as 0."""
    noise = 1e-12 * max(map(abs, point), default=0)
    shown = [float(each) if abs(each) > noise else 0.0 for each in point]
    return f"x = ({', '.join(f'{each:.6g}' for each in shown)})"


def bad_formula(name: str, point: Any, matrix: bool = False) -> ValueError:
    """The error for a coefficient whose formula fails in the cell around a point."""
    if name == "potential":
        fault = "finite or +inf, but its formula gives NaN or an infinite value"
    elif matrix:
        fault = "a finite, symmetric and positive definite matrix, but with its formula it is not"
    else:
        fault = "positive and finite, but with its formula it is not"
    return ValueError(f"the {name} must be {fault} near {place(point)}")


def touching(walls: Array, axis: int) -> Array:
    """For each pair of neighbouring cells along an axis, whether either is a wall."""
    cells = walls.swapaxes(0, axis)
    return (cells[:-1] | cells[1:]).swapaxes(0, axis)


def open_nodes(walls: Array, per_cell: int, boundary: Boundary) -> int:
    """Count a box's unknowns that touch no wall, where a cell spans `per_cell` intervals."""
    count = 0
    # Along each axis a node lies on a face or inside a cell. Each combination is counted apart.
    for on_faces in itertools.product((False, True), repeat=walls.ndim):
        closed = walls
        for axis in np.flatnonzero(on_faces).tolist():
            # A face at an end of the axis counts only if its nodes are unknowns.
            ends = tuple(map(int, boundary.free_ends[axis]))
            widths = [ends if other == axis else (0, 0) for other in range(walls.ndim)]
            mode: Any = "wrap" if boundary.wraps[axis] else "constant"
            closed = touching(np.pad(closed, widths, mode), axis)
        count += int(np.count_nonzero(~closed)) * (per_cell - 1) ** on_faces.count(False)
    return count
