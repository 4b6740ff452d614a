"""The cells and the points at which a formula is evaluated in one go."""

from functools import cache

import numpy as np

from fdloc.fem.element import Element, gauss
from fdloc.runtime.arrays import Array

TILE = {1: (1024,), 2: (32, 32), 3: (8, 8, 16)}
"""The cells that one evaluation takes."""


@cache
def gauss_rule(element: Element) -> tuple[Array, Array]:
    """The Gauss points in the unit cell, as rows in C order, and their weights."""
    points, weights = gauss(element.points)
    numbers = np.array([*np.ndindex((element.points,) * element.dim)])
    return points[numbers], weights[numbers].prod(axis=1)
