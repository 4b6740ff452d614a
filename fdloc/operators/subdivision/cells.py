"""A formula on some cells of any shape, and the pieces on which a Gauss rule can follow it.

Each cell is the image of the unit cube, of which a simplex collapses some faces. A polynomial on a
cell is held by its values at the cube's Gauss–Lobatto nodes, along the last axes of an array.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fdloc.coefficients.formulas.programs import Terms
from fdloc.fem.element import lobatto
from fdloc.operators.subdivision.features import Bounds, formula_bounds, formula_values
from fdloc.runtime.arrays import Array

_THINNEST = 2.0**-40  # of a cell: coordinates tell thinner pieces apart no more


class Pieces(NamedTuple):
    """Boxes in the unit cube: the number of each one's cell, its lowest corner, and its sides."""

    cells: Array
    corners: Array
    sides: Array

    @classmethod
    def whole(cls, count: int, dim: int) -> "Pieces":
        """One piece for each of so many cells."""
        return cls(np.arange(count), np.zeros((count, dim)), np.ones((count, dim)))

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        """The pieces of all parts."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def volumes(self) -> Array:
        """Each piece's share of the cube."""
        return self.sides.prod(axis=1)

    def chosen(self, which: Array | slice) -> "Pieces":
        """Some of the pieces."""
        return Pieces(self.cells[which], self.corners[which], self.sides[which])

    def halves(self, axes: Array) -> "Pieces":
        """All lower halves and then all upper ones, with each piece cut across its own axis."""
        shifts = np.where(np.arange(self.sides.shape[1]) == axes[:, None], self.sides / 2, 0.0)
        lower = Pieces(self.cells, self.corners, self.sides - shifts)
        return Pieces.joined([lower, lower._replace(corners=self.corners + shifts)])

    def places(self, points: Array) -> Array:
        """Points of [0, 1] in the cube's coordinates, as an array [axis, piece, point]."""
        return self.corners.T[..., None] + self.sides.T[..., None] * points


def along_axes(values: Array, matrices: Sequence[Array]) -> Array:
    """Apply a matrix [piece, new, old] along each of the last axes of values [piece, ...]."""
    first = values.ndim - len(matrices)
    for matrix in matrices:  # each turn takes the first of those axes and appends its image
        lines = np.moveaxis(values, first, -1)
        rows = lines.reshape(len(lines), math.prod(lines.shape[1:-1]), lines.shape[-1])
        mapped = rows @ matrix.swapaxes(1, 2)
        values = mapped.reshape(*lines.shape[:-1], matrix.shape[1])
    return values


def nodal_functions(degree: int, places: Array) -> Array:
    """The nodal functions of [0, 1] at an array of places, along a further axis."""
    legendre = np.polynomial.legendre.legvander
    return legendre(2 * places - 1, degree) @ np.linalg.inv(
        legendre(2 * lobatto(degree) - 1, degree)
    )


class Rule(NamedTuple):
    """A quadrature rule in the unit cube's coordinates, whose points are rows."""

    points: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Cells:
    """One coefficient on some cells.

    Attributes
    ----------
    formula
        The coefficient without its cell values. Its first variables are the coordinates, and any
        others stand for functions on a mesh.
    variables
        The variables as polynomials, in an array [cell, variable, *nodes].
    inset
        The share by which the variables were drawn towards their mean, so that a step or kink on a
        face lies outside the cell.
    offsets
        The cell values.
    volumes, sides
        The volume of each cell, and its size as a length.
    points
        The number of Gauss points along each axis, in the discrete problem's quadrature.
    negligible
        A value of the coefficient that does not matter.
    density
        The volume element as a polynomial with the mean 1, or None for a box.
    rule
        The discrete problem's quadrature, unless that is the Gauss rule of the cube. Its weights
        are to be multiplied by the density.
    """

    formula: Sequence[Terms]
    variables: Array
    inset: float
    offsets: Array
    volumes: Array
    sides: Array
    points: int
    negligible: float
    density: Array | None = None
    rule: Rule | None = None

    def __len__(self) -> int:
        return len(self.variables)

    @property
    def dim(self) -> int:
        """The number of dimensions."""
        return self.variables.ndim - 2

    @property
    def middles(self) -> Array:
        """A point inside each cell, as rows."""
        return self.variables[:, : self.dim].mean(axis=tuple(range(2, 2 + self.dim)))

    def chosen(self, which: Array | slice) -> "Cells":
        """Some of the cells."""
        return replace(
            self,
            variables=self.variables[which],
            offsets=self.offsets[which],
            volumes=self.volumes[which],
            sides=self.sides[which],
            density=None if self.density is None else self.density[which],
        )

    def values(self, pieces: Pieces, points: Array) -> Array:
        """The formula on each piece, at the grid of some points of [0, 1]."""
        values = formula_values(self.formula, self._samples(pieces, points), self.negligible)
        return values.reshape(len(pieces.cells), *[len(points)] * self.dim)

    def bounds(self, pieces: Pieces, closed: bool = False) -> Bounds:
        """Bounds for the formula on each piece. With `closed`, they reach beyond a cell's faces."""
        degree = self.variables.shape[-1] - 1
        samples = self._samples(pieces, lobatto(2 * degree - 1))
        variables = [Bounds.of_samples(each) for each in samples]
        if closed:
            spans = np.ptp(self.variables.reshape(*self.variables.shape[:2], -1), axis=2)
            paddings = 2 * self.inset * spans[pieces.cells].T
            variables = [
                Bounds(each.low - padding, each.high + padding)
                for each, padding in zip(variables, paddings, strict=True)
            ]
        return formula_bounds(self.formula, variables, self.points, self.negligible)

    def _samples(self, pieces: Pieces, points: Array) -> Array:
        """The variables at a grid on each piece, as an array [variable, piece, point]."""
        nodal = self.variables[pieces.cells]
        # Differences keep the digits of a small cell far from the origin.
        least = nodal.min(axis=tuple(range(2, nodal.ndim)), keepdims=True)
        matrices = nodal_functions(nodal.shape[-1] - 1, pieces.places(points))
        samples = least + along_axes(nodal - least, list(matrices))
        return samples.reshape(*nodal.shape[:2], -1).swapaxes(0, 1)


def shrunk(variables: Array, inset: float) -> Array:
    """Polynomials [cell, variable, *nodes], drawn towards their means by a share."""
    means = variables.mean(axis=tuple(range(2, variables.ndim)), keepdims=True)
    return variables + inset * (means - variables)


def subdivided(cells: Cells, most: int) -> tuple[Pieces, Bounds]:
    """Halve the cells until no feature is left that matters, or there are `most` pieces.

    Returns the pieces, and the formula's bounds on them. Each cell is halved at least once.
    """
    # A feature's norm in this Lebesgue space bounds the depth of any state that it can bind.
    exponent = 2 / (cells.dim + 1)
    pieces, bounds = _halved(cells, Pieces.whole(len(cells), cells.dim))
    while True:
        norms = bounds[2] * pieces.volumes**exponent
        wanted = np.flatnonzero((norms > cells.negligible) & (pieces.sides.min(axis=1) > _THINNEST))
        room = most - len(pieces.cells)
        if not len(wanted) or room <= 0:
            return pieces, Bounds(*bounds)
        wanted = wanted[np.argsort(-norms[wanted], kind="stable")[:room]]
        kept = np.ones(len(norms), bool)
        kept[wanted] = False
        new_pieces, new_bounds = _halved(cells, pieces.chosen(wanted))
        pieces = Pieces.joined([pieces.chosen(kept), new_pieces])
        bounds = np.concatenate([bounds[:, kept], new_bounds], axis=1)


def _halved(cells: Cells, pieces: Pieces) -> tuple[Pieces, Array]:
    """The halves of some pieces, with rows of their lower bounds, upper bounds and features.

    The cut goes across the longest side, unless another clears far more. So a feature along a plane
    of the cube takes thin slabs, and not ever more small cubes.
    """
    count, dim = pieces.sides.shape
    trials = Pieces.joined([pieces.halves(np.full(count, axis)) for axis in range(dim)])
    bounds = np.array(cells.bounds(trials)[:3]).reshape(3, dim, 2, count)
    left = np.minimum(bounds[2], np.finfo(float).max / 4).sum(axis=1)
    longest = pieces.sides.argmax(axis=1)
    each = np.arange(count)
    axes = np.where(left.min(axis=0) < 0.6 * left[longest, each], left.argmin(axis=0), longest)
    chosen = bounds[:, axes, :, each]  # [piece, row, half]
    return pieces.halves(axes), chosen.transpose(1, 2, 0).reshape(3, 2 * count)
