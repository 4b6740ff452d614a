"""The functions along one axis, whose tensor products interpolate a table.

A *place* is a coordinate as a share of the table's length, from 0 to 1. At any place only a few
consecutive functions of a basis are nonzero, so a value costs the same in a table of any size.
"""

import math
from typing import Protocol

import numpy as np

from fdloc.fem.element import gauss
from fdloc.runtime.arrays import Array

KERNEL_WIDTH = 16
"""The nodes under the kernel of a Fourier series. On a grid that is twice as fine as the highest
wave needs, each further node gains about a digit."""

_KERNEL_DECAY = 2.3 * KERNEL_WIDTH


class Basis(Protocol):
    """Functions of a place.

    Attributes
    ----------
    size
        The number of functions.
    degree
        That of the polynomials which the functions are between two `breaks`, or are close to.
    breaks
        Rising places from 0 to 1.
    """

    size: int
    degree: int
    breaks: Array

    def at(self, places: Array) -> tuple[Array, Array]:
        """The number of the first nonzero function, and the values from it on along a last axis.

        The numbers count modulo `size`.
        """


class Steps:
    """The indicator functions of equal cells."""

    degree = 0

    def __init__(self, cells: int) -> None:
        self.size = cells
        self.breaks = np.linspace(0, 1, cells + 1)
        self.knots = self.breaks[1:-1]

    def at(self, places: Array) -> tuple[Array, Array]:
        # A place on a face belongs to the upper cell, whatever the rounding.
        cells = (places * self.size + 1e-9).astype(int).clip(0, self.size - 1)
        return cells, np.ones((*places.shape, 1))


class Splines:
    """The B-splines that interpolate at some nodes. Beyond an end they keep their value there.

    A cubic has the not-a-knot condition: it is one polynomial over the first two intervals, and
    over the last two. Fewer than four nodes lower the degree.

    Attributes
    ----------
    knots
        The places at which the highest derivative jumps.
    """

    def __init__(self, nodes: Array, degree: int) -> None:
        self.size = len(nodes)
        self.degree = min(degree, len(nodes) - 1)
        self.breaks = nodes
        self.knots = nodes[1:-1] if degree == 1 else nodes[2:-2]
        ends = np.ones(self.degree + 1)
        self._all_knots = np.r_[0 * ends, self.knots, ends]

    def at(self, places: Array) -> tuple[Array, Array]:
        # This is the recurrence of Cox and de Boor, which raises the degree by one in each turn.
        places = places.clip(0, 1)
        first = np.searchsorted(self.knots, places, "right")
        interval = first + self.degree
        values = [np.ones(places.shape)]
        for degree in range(1, self.degree + 1):
            raised = [np.zeros(places.shape)]
            for k, value in enumerate(values):
                start = self._all_knots[interval + k + 1 - degree]
                end = self._all_knots[interval + k + 1]
                share = value / (end - start)
                raised[-1] += share * (end - places)
                raised.append(share * (places - start))
            values = raised
        return first, np.stack(values, axis=-1)

    def fitted(self, values: Array, axis: int) -> Array:
        """The coefficients that interpolate some values along one of their axes."""
        if self.degree == 1:
            return values
        from scipy.linalg import solve_banded

        first, weights = self.at(self.breaks)
        columns = first[:, None] + np.arange(self.degree + 1)
        bands = np.zeros((2 * self.degree + 1, self.size))
        bands[self.degree + np.arange(self.size)[:, None] - columns, columns] = weights
        lines = np.moveaxis(values, axis, 0)
        solved = solve_banded((self.degree, self.degree), bands, lines.reshape(self.size, -1))
        return np.moveaxis(solved.reshape(lines.shape), 0, axis)

    def jumps(self, coefficients: Array, axis: int) -> Array:
        """The coefficients of the highest derivative's jump at each knot, along one axis."""
        lines = np.moveaxis(coefficients, axis, -1)
        knots = self._all_knots
        for degree in range(self.degree, 0, -1):
            knots = knots[1:-1]
            lines = degree * np.diff(lines) / (knots[degree:] - knots[:-degree])
        return np.moveaxis(np.diff(lines), -1, axis)


class Kernels:
    """Shifted copies of one narrow kernel, whose sums match the waves up to a highest mode.

    A nonuniform FFT evaluates a Fourier series in this way. The kernel is exp(β(√(1 − t²) − 1)).
    Its transform is so small beyond three times the highest mode that the aliases are rounding.
    `phase` is the largest angle through which the highest wave turns between two breaks. The
    breaks include the faces of so many equal `cells`.
    """

    degree = 4

    def __init__(self, highest: int, size: int, cells: int, phase: float) -> None:
        self.highest = highest
        self.size = size
        self.phase = phase
        per_cell = max(math.ceil(2 * np.pi * highest / (phase * cells)), 1)
        self.breaks = np.linspace(0, 1, per_cell * cells + 1)

    def at(self, places: Array) -> tuple[Array, Array]:
        nodes = places * self.size
        below = np.floor(nodes)
        offsets = np.arange(KERNEL_WIDTH) - (KERNEL_WIDTH // 2 - 1)
        distances = (nodes - below)[..., None] - offsets
        return below.astype(int) + offsets[0], _kernel(distances * (2 / KERNEL_WIDTH))

    def transform(self, modes: Array) -> Array:
        """The factor by which the kernels damp each of some modes."""
        points, weights = gauss(2 * KERNEL_WIDTH)
        angles = np.multiply.outer(modes * (np.pi * KERNEL_WIDTH / self.size), points)
        return np.cos(angles) @ (KERNEL_WIDTH * weights * _kernel(points))


def _kernel(t: Array) -> Array:
    """The kernel on [−1, 1], in a form that does not cancel near its peak."""
    squares = t * t
    return np.exp(-_KERNEL_DECAY * squares / (1 + np.sqrt(np.maximum(1 - squares, 0))))
