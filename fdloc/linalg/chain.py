"""Inertia counts and solutions along a chain of finite elements, by a recurrence.

Each cell's inner nodes are eliminated first, which leaves a tridiagonal matrix. A solution of its
equations is then carried from node to node, as a value and a flux. The quotients of successive
values are the pivots of Sturm's sequence, whose signs are exact for a matrix with entries off by a
few roundings. So the allowance of `counts` holds here too.

Two eliminations lack that guarantee, and are watched: that of the inner nodes, and the one that
joins the parts of a ring or of several ranks. Where rounding could sway either, there is no count.
"""

import ctypes
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fdloc.runtime.arrays import Array
from fdloc.runtime.compiled import address, load

_EPSILON = float(np.finfo(float).eps)
_GROWN = 1  # as in chain.c
_FAILED = 2


class Stretch(NamedTuple):
    """Consecutive cells, on which A = a·K + V·M + more_stiffness and the mass is ρ·M + more_mass.

    The couplings between nodes should be of order one.

    Attributes
    ----------
    potential, diffusion, weight
        V, a and ρ, with one value for each run of 2**refinements cells.
    stiffness, mass
        The matrices K and M of one cell.
    more_stiffness, more_mass
        A further matrix for each cell, or None.
    walls
        A mask of the cells whose nodes are no unknowns, or None.
    """

    potential: Array
    diffusion: Array
    weight: Array
    refinements: int
    stiffness: Array
    mass: Array
    more_stiffness: Array | None
    more_mass: Array | None
    walls: Array | None

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.potential) << self.refinements


class Part(NamedTuple):
    """A part of a chain after the elimination of all nodes but its two ends.

    Attributes
    ----------
    negative
        The number of negative pivots so far.
    matrix, errors
        The Schur complement on the two ends, and the row sums of a bound for its rounding. An end
        that is no unknown has an infinite diagonal entry.
    grown, failed
        Whether the elimination within a cell has grown, and whether beyond repair.
    """

    negative: int
    matrix: Array
    errors: Array
    grown: bool
    failed: bool


class _StretchData(ctypes.Structure):
    _fields_ = (
        ("cells", ctypes.c_long),
        ("refinements", ctypes.c_long),
        ("coefficients", ctypes.c_void_p * 3),
        ("strides", ctypes.c_long * 3),
        ("matrices", ctypes.c_void_p * 4),
        ("walls", ctypes.c_void_p),
    )


class _Front(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_double) for name in ("value", "flux", "pending", "reach")),
        *((name, ctypes.c_double) for name in ("corner", "error", "held", "held_coupling")),
        *((name, ctypes.c_long) for name in ("steps", "negative", "status")),
    )


@cache
def _library(degree: int) -> Any:
    signatures = {"count": "pdddp", "finish": "p", "shoot": "plllpp"}
    return load(Path(__file__).with_name("chain.c"), signatures, np.float64, DEGREE=degree)


def _call(name: str, stretch: Stretch, *arguments: Any) -> None:
    """Call a function of chain.c on a stretch."""
    coefficients = [np.require(each, float, "A") for each in stretch[:3]]
    matrices = [
        None if each is None else np.ascontiguousarray(each, float)
        for each in (stretch.stiffness, stretch.mass, stretch.more_stiffness, stretch.more_mass)
    ]
    walls = None if stretch.walls is None else np.ascontiguousarray(stretch.walls, bool)
    data = _StretchData(
        cells=stretch.cells,
        refinements=stretch.refinements,
        coefficients=tuple(each.ctypes.data for each in coefficients),
        strides=tuple(each.strides[0] // each.itemsize for each in coefficients),
        matrices=tuple(None if each is None else each.ctypes.data for each in matrices),
        walls=None if walls is None else walls.ctypes.data,
    )
    getattr(_library(len(stretch.mass) - 1), name)(ctypes.addressof(data), *arguments)


def eliminated(
    stretches: Iterable[Stretch], start: str, shift: float, allowance: float, side: int
) -> Part:
    """Eliminate along successive stretches, in A − shift·M + allowance·D.

    The diagonal matrix D has the row sums of |A| + |shift||M|. The first node is "fixed" at zero,
    "free", or "shared" with another part. Where the elimination in a cell grows, a bound for its
    rounding is added to the diagonal with the sign of `side`.
    """
    front = _Front(value=1.0) if start == "free" else _Front(flux=1.0)
    if start == "shared":
        front.reach = 1.0
    else:
        front.corner = np.inf
    for stretch in stretches:
        _call("count", stretch, shift, allowance, 2 * side * _EPSILON, ctypes.addressof(front))
        degree = len(stretch.mass) - 1
    _library(degree).finish(ctypes.addressof(front))
    last = np.inf
    between = 0.0
    if front.value:
        last = front.flux / front.value + front.pending
        between = -front.reach / front.value
    errors = _EPSILON * (np.array([front.error, 0]) + (front.steps + 8) * abs(between))
    matrix = np.array([[front.corner, between], [between, last]])
    failed = bool(front.status & _FAILED) or bool(np.isnan(matrix).any())
    return Part(front.negative, matrix, errors, bool(front.status & _GROWN), failed)


def joined(parts: Sequence[Part], end: str) -> int | None:
    """The negative pivots of a whole chain, or None if rounding could change their number.

    The last node is "fixed", "free", or "shared" with the first part, which closes a ring.
    """
    if any(part.failed for part in parts):
        return None
    size = len(parts) if end == "shared" else len(parts) + 1
    matrix = np.zeros((size, size))
    sums = np.zeros(size)
    errors = np.zeros(size)
    for number, part in enumerate(parts):
        nodes = np.array([number, number + 1]) % size
        np.add.at(matrix, np.ix_(nodes, nodes), part.matrix)
        np.add.at(sums, nodes, np.abs(part.matrix).sum(axis=1))
        np.add.at(errors, nodes, part.errors)
    free = np.isfinite(sums)
    if end == "fixed":
        free[-1] = False
    if not sums[free].all():
        return None
    scaling = sums[free] ** -0.5
    scaled = scaling[:, None] * matrix[np.ix_(free, free)] * scaling
    doubt = np.diag(errors[free] / sums[free] + (size + 4) * _EPSILON)
    least, most = (np.sum(np.linalg.eigvalsh(scaled + sign * doubt) < 0) for sign in (1, -1))
    return int(least) + sum(part.negative for part in parts) if least == most else None


def shoot(stretch: Stretch, cells: range, shifts: Array, solutions: Array) -> None:
    """Carry a solution of (A − shift·M)u = 0 for each shift over some cells that are no walls.

    Each row of `solutions` has a value, a flux, and the power of two that multiplies both.
    """
    arrays = (address(shifts), address(solutions))
    _call("shoot", stretch, cells.start, cells.stop, len(shifts), *arrays)
