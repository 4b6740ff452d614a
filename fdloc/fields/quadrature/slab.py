"""What a quadrature provides: slabs of cells, with the values of functions at their points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from fdloc.fields.grid import NEGLIGIBLE
from fdloc.fields.protocol import Fields
from fdloc.runtime.arrays import Array

SLAB_POINTS = 1 << 17
"""The most points in a slab of several cells. Its arrays then stay in a processor's cache."""


@dataclass(frozen=True, eq=False)
class Slab:
    """The quadrature points of some cells.

    The first half of an array's axes runs over the points within a cell, and the second half over
    the cells. An array has length 1 along any axis on which it does not depend.

    Attributes
    ----------
    coordinates
        An array for each axis of space. Near a periodic seam they may lie outside the domain.
    weights
        The rule's weights, which are 0 on cells that another slab counts.
    factors
        The values of the quadrature's coefficients.
    count
        The number of functions.
    values, gradient
        For the number of a function, its values, and its derivative along each axis.
    """

    coordinates: Sequence[Array]
    weights: Array
    factors: Sequence[Array]
    count: int
    values: Callable[[int], Array]
    gradient: Callable[[int], Iterator[Array]]

    def squares(self) -> Array:
        """The sum of the functions' squares. For a real and an imaginary part that is |u|²."""
        result = np.square(self.values(0))
        for k in range(1, self.count):
            result += np.square(self.values(k))
        return result

    def gradient_squares(self, anisotropy: Sequence[float] | None = None) -> Array:
        """The sum of |∇u|² over the functions, or of Σcᵢ(∂ᵢu)² for an anisotropy c."""
        result = np.zeros(())
        for k in range(self.count):
            for axis, slope in enumerate(self.gradient(k)):
                square = np.square(slope)
                result = result + (square if anisotropy is None else anisotropy[axis] * square)
        return result

    def weighted(self, integrand: Array) -> Array:
        """Each point's share of the integral of an integrand times the factors."""
        weights = self.weights
        for factor in self.factors:
            weights = weights * factor
        return integrand * weights

    def masses(self) -> Array:
        """Each point's share of ∫ρ|u|², where ρ is the product of the factors."""
        return self.weighted(self.squares())

    def by_cell(self, masses: Array) -> tuple[list[Array], Array]:
        """The coordinates of the cells' middles, and the sum of the masses in each cell."""
        within = tuple(range(masses.ndim // 2))
        return [x.mean(axis=within) for x in self.coordinates], masses.sum(axis=within)

    def centres_of_mass(self, masses: Array) -> tuple[Array, Array]:
        """Each cell's centre of mass, as rows, and its mass. An empty cell's row is 0."""
        within = tuple(range(masses.ndim // 2))
        sums = masses.sum(axis=within).ravel()
        moments = np.stack([(x * masses).sum(axis=within).ravel() for x in self.coordinates], 1)
        return moments / np.where(sums == 0, 1, sums)[:, None], sums

    def projected(self, masses: Array, axes: Sequence[int]) -> tuple[Array, Array]:
        """The points' coordinates along a group of axes, as rows, and the mass at each row."""
        shape = self.coordinates[axes[0]].shape
        kept = [axis for axis, length in enumerate(shape) if length > 1]
        sums = np.einsum(masses, range(masses.ndim), kept)
        return np.stack([self.coordinates[axis].ravel() for axis in axes], 1), sums.ravel()


class Quadrature(Protocol):
    """A rule for integrals over a domain. All ranks must make each call.

    Attributes
    ----------
    comm
        The ranks among which the slabs are divided.
    axis_groups
        The axes of space, in groups whose coordinates vary independently of the other groups'.
    is_unstructured
        Whether the cells are those of a mesh, which may be of any size and shape.
    """

    comm: MPI.Comm
    axis_groups: list[list[int]]
    is_unstructured: bool

    def slabs(self, fields: Fields, exactness: int, faint: float = NEGLIGIBLE) -> Iterator[Slab]:
        """This rank's slabs, which count each cell under the functions once.

        The rule is exact for polynomials up to the degree `exactness`. If a factor is a formula, it
        is the problem's own rule instead. Cells may be left out where the functions have less than
        the share `faint` of their amplitude.
        """

    def total(self, own: Any) -> Array:
        """An integral, equal on all ranks, from the sum over this rank's slabs."""

    def shortest_side(self, fields: Fields) -> float:
        """The least extent along an axis of any cell in the space of some functions."""

    def reach(self, fields: Fields, centre: Array, of_slabs: float) -> float:
        """How far the domain reaches from a point, or infinity if it fills its bounding box.

        `of_slabs` is how far the slabs of the functions reach.
        """
