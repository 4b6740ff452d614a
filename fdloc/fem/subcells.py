"""The cells of a Lagrange space of any degree, cut into straight ones between equispaced nodes."""

import itertools
from typing import Any

import numpy as np

from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd


def equispaced(space: Any) -> Any:
    """A space with the functions of a Lagrange space, but with equispaced nodes."""
    degree = int(np.max(space.ufl_element().degree()))
    if degree < 3:
        return space
    return fd.FunctionSpace(space.mesh(), "CG", degree, variant="equispaced")


def simplices(dim: int, degree: int) -> Array:
    """Freudenthal's pieces of a simplex, as the whole-numbered places of their corners.

    In the variables yᵢ = xᵢ + … + x_d, the simplex is the region y₁ ≥ … ≥ y_d. Each unit cube is
    cut into the d! simplices along its monotone paths (Kuhn's), and those in the region are kept.
    """
    steps = [np.eye(dim, dtype=int)[list(order)] for order in itertools.permutations(range(dim))]
    paths = np.cumsum(np.pad(steps, ((0, 0), (1, 0), (0, 0))), axis=1)
    cubes = np.array([*np.ndindex((degree,) * dim)])
    sums = (cubes[:, None, None] + paths).reshape(-1, dim + 1, dim)
    places = -np.diff(sums, append=0)
    return places[(places >= 0).all(axis=(1, 2))]


def _factors(dim: int, corners: int) -> list[int]:
    """The dimensions of the simplices whose product is a cell with so many corners."""
    if corners == dim + 1:
        return [dim]
    if corners == 6:  # a prism
        return [2, 1]
    return [1] * dim


def split(space: Any, cells: Array) -> Array:
    """The corners of all pieces, in Firedrake's order, from the equispaced nodes of each cell."""
    degree = int(np.max(space.ufl_element().degree()))
    return split_cells(np.rint(degree * backend.reference_nodes(space)).astype(int), degree, cells)


def split_cells(places: Array, degree: int, cells: Array) -> Array:
    """The corners of all pieces, for cells whose nodes lie at these whole-numbered places."""
    dim = places.shape[1]
    if degree == 1:
        return cells
    corners = int((places % degree == 0).all(axis=1).sum())
    numbers = np.zeros((degree + 1,) * dim, int)
    numbers[*places.T] = np.arange(len(places))
    # The pieces of a product are the products of pieces. A corner is a flat index into `numbers`.
    pieces: Array = np.zeros((1, 1), int)
    for factor in _factors(dim, corners):
        flat = np.ravel_multi_index(tuple(simplices(factor, degree).T), (degree + 1,) * factor).T
        pieces = pieces[:, None, :, None] * (degree + 1) ** factor + flat[:, None]
        pieces = pieces.reshape(-1, pieces.shape[2] * pieces.shape[3])
    return cells[:, numbers.flat[pieces]].reshape(-1, corners)
