"""The fine cells of a box in which a formula has features, and the states on those cells."""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.formulas.programs import Terms
from fdloc.fem.element import Element, lobatto, slopes
from fdloc.fields.grid import GridFields
from fdloc.geometry.box import Box
from fdloc.geometry.windows import cut, tiled
from fdloc.operators.subdivision.cells import Cells, along_axes, nodal_functions, shrunk
from fdloc.operators.subdivision.features import Bounds, formula_bounds
from fdloc.runtime.arrays import Array

_ON_A_FACE = 1e-10  # ε-cells: a step this close to a face lies on it
_STRIP = 2**15  # ε-cells that are bounded at once


class BoxFormula:
    """A formula plus cell values on a box, at any resolution.

    Each rank takes its share of the ε-cells, and the numbers of cells are rows of indices.
    """

    def __init__(self, formula: Sequence[Terms], offsets: Array, box: Box, comm: MPI.Comm) -> None:
        self._formula = formula
        self._offsets = offsets
        self._box = box
        self._comm = comm
        reach = (np.abs(box.origin) + box.lengths) / box.spacing
        self._inset = max(_ON_A_FACE, 2.0**-45 * float(reach.max()))

    def rough_cells(self, points: int, negligible: float) -> tuple[Array, Bounds]:
        """This rank's ε-cells with features that so many Gauss points miss, and their bounds."""
        box = self._box
        whole = tuple(map(range, box.cells))
        rows = max(_STRIP // math.prod(box.cells[1:]), 1)
        numbers = [np.zeros((0, box.dim), int)]
        rough_bounds = [np.zeros((3, 0))]
        strips = tiled(whole, (rows, *box.cells[1:]))
        for strip in strips[self._comm.rank :: self._comm.size]:
            bounds = self._bounds(np.ix_(*strip), 0, points, negligible)
            offsets = cut(self._offsets, strip)
            rough = (bounds.feature > negligible) & (offsets < np.inf)
            numbers.append(np.argwhere(rough) + [each.start for each in strip])
            rows_of_bounds = bounds.low + offsets, bounds.high + offsets, bounds.feature
            rough_bounds.append(np.array([each[rough] for each in rows_of_bounds]))
        return np.concatenate(numbers), Bounds(*np.concatenate(rough_bounds, axis=1))

    def fine_cells(self, coarse: Array, refinements: int, points: int, negligible: float) -> Array:
        """The fine cells with features, within some ε-cells."""
        children = np.array([*np.ndindex((2,) * self._box.dim)])
        numbers = coarse
        for halvings in range(refinements + 1):
            if halvings > 0:
                numbers = (2 * numbers[:, None] + children).reshape(-1, self._box.dim)
            if len(numbers):
                bounds = self._bounds(list(numbers.T), halvings, points, negligible)
                numbers = numbers[bounds.feature > negligible]
        return numbers

    def cells(self, numbers: Array, refinements: int, element: Element, negligible: float) -> Cells:
        """The fine cells with these numbers."""
        fine = self._box.refined(refinements)
        dim = fine.dim
        corners = np.expand_dims(numbers, tuple(range(2, 2 + dim))) + np.indices((2,) * dim)
        within = tuple(range(1, 1 + dim))
        x = np.expand_dims(fine.origin, within) + corners * np.expand_dims(fine.spacing, within)
        inset = min(2 * self._inset * 2**refinements, 1e-3)
        return Cells(
            self._formula,
            shrunk(x, inset),
            inset,
            self._offsets[tuple((numbers >> refinements).T)],
            np.full(len(numbers), math.prod(fine.spacing)),
            np.full(len(numbers), max(fine.spacing)),
            element.points,
            negligible,
        )

    def _bounds(self, indices: Sequence[Array], halvings: int, points: int, least: float) -> Bounds:
        """Bounds on cells after some halvings. Their indices along each axis are broadcast."""
        x = []
        for origin, side, index in zip(self._box.origin, self._box.spacing, indices, strict=True):
            low = index / 2**halvings + self._inset
            high = (index + 1) / 2**halvings - self._inset
            x.append(Bounds(origin + side * low, origin + side * high))
        return formula_bounds(self._formula, x, points, least)


def under_states(fields: GridFields, coarse: Array, refinements: int) -> Array:
    """A mask of those among some ε-cells on which any of the functions may live."""
    covered = np.zeros(len(coarse), bool)
    counts = np.right_shift(fields.grid.cells, refinements)
    for patch in fields.patches:
        window = fields.cells_under(patch, fields.degree << refinements)
        offsets = (coarse - [each.start for each in window]) % counts
        covered |= (offsets < [len(each) for each in window]).all(axis=1)
    return covered


def squares(fields: GridFields, numbers: Array, k: int, gradient: bool) -> Array:
    """u² or |∇u|² for function k on some fine cells, as polynomials of twice its degree."""
    u = _nodal_values(fields, k, numbers)
    nodes = lobatto(2 * fields.degree)
    values = nodal_functions(fields.degree, nodes)[None]
    if not gradient:
        return along_axes(u, [values] * fields.grid.dim) ** 2
    result = np.zeros((len(numbers), *[len(nodes)] * fields.grid.dim))
    for axis, side in enumerate(fields.grid.spacing):
        matrices = [values] * fields.grid.dim
        matrices[axis] = slopes(fields.degree, nodes)[None] / side
        result += along_axes(u, matrices) ** 2
    return result


def _nodal_values(fields: GridFields, k: int, numbers: Array) -> Array:
    """Function k at the nodes of some fine cells, as an array [cell, *nodes]."""
    degree = fields.degree
    dim = fields.grid.dim
    result = np.zeros((len(numbers), *[degree + 1] * dim))
    for patch, weights in fields.terms(k):
        indices = []
        inside = np.ones(result.shape, bool)
        for axis, (nodes, period) in enumerate(zip(patch.nodes, fields.period, strict=True)):
            index = numbers[:, axis, None] * degree + np.arange(degree + 1) - nodes.start
            if period:
                index %= period
            index = np.expand_dims(index, tuple(a + 1 for a in range(dim) if a != axis))
            inside &= (index >= 0) & (index < len(nodes))
            indices.append(index.clip(0, len(nodes) - 1))
        if inside.any():
            for i in np.flatnonzero(weights):
                result += np.where(inside, weights[i] * patch.values[i][tuple(indices)], 0.0)
    return result
