"""Ritz pairs on a window of a mesh, extended by zero. This is the assembled `Extension`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdloc.geometry.windows import Window
from fdloc.operators.subdomain import MX, X
from fdloc.runtime.arrays import Array

# These only steer how far a window grows. The residual on its new rim is measured again.
_SLOWEST_DECAY = 0.02  # per raster cell
_UNSEEN_DECAY = 0.1  # per raster cell, for a function that peaks at a face or vanishes before it
_FAINT = 1e-7  # of the highest density, below which a layer counts as empty
_SPARE_LAYERS = 2  # empty ones that a window keeps


class CellFunctions(NamedTuple):
    """Functions that vanish outside some ε-cells, each as a row of values on their nodes."""

    cells: Array
    values: Array


@dataclass(frozen=True, eq=False)
class MeshExtension:
    """x, Mx and r on the ε-cells of a window and one layer around them.

    The `Extension` protocol describes what is not described here.

    Attributes
    ----------
    cells, keys
        The ascending global numbers of those cells, and of their nodes.
    parts
        x, Mx and r without weights, of shape (3, pairs, nodes).
    roots
        The square root of each node's mass over the usual one.
    profiles
        For each axis, the mass of each function in each layer of the window's raster cells.
    """

    cells: Array
    keys: Array
    parts: Array
    roots: Array
    profiles: tuple[Array, ...]
    bounds: Window
    products: Array
    faces: Array
    flux: Array

    @property
    def rates(self) -> Array:
        rates = [
            [(_decay_rate(masses[::-1]), _decay_rate(masses)) for masses in profile]
            for profile in self.profiles
        ]
        return np.swapaxes(rates, 0, 1)

    def products_with(self, other: "MeshExtension", own_parts: slice, other_parts: slice) -> Array:
        _, here, there = np.intersect1d(self.keys, other.keys, True, return_indices=True)
        # Both sides take the same weights, so that these cancel in the L² product. A node at the
        # outer edge of an extension has only a part of its mass there.
        roots = np.maximum(self.roots[here], other.roots[there])
        own = weighted(self.parts[..., here], roots)[own_parts]
        foreign = weighted(other.parts[..., there], roots)[other_parts]
        return np.tensordot(own, foreign, (2, 2))

    def functions(self, pairs: Array) -> CellFunctions:
        return CellFunctions(self.cells, self.parts[X, pairs])

    def empty_layers(self, pairs: Array) -> Array:
        layers = np.zeros((len(self.profiles), 2))
        for axis, profiles in enumerate(self.profiles):
            profile = profiles[pairs].sum(axis=0)
            first, last = np.flatnonzero(profile > _FAINT * profile.max())[[0, -1]]
            layers[axis] = first, len(profile) - 1 - last
        return (layers - _SPARE_LAYERS).clip(0)


def weighted(parts: Array, roots: Array) -> Array:
    """x, Mx and r with the weights of their inner products."""
    return np.concatenate([parts[:MX] * roots, parts[MX:] / roots])


def _decay_rate(masses: Array) -> float:
    """How fast a function falls from its peak to the end, given its mass in each layer."""
    peak = int(masses.argmax())
    # The rim forces a function to zero, so its decay is read one layer inside.
    filled = np.flatnonzero(masses[:-1])
    if not len(filled) or filled[-1] <= peak:
        return _UNSEEN_DECAY
    near_rim = filled[-1]
    fall = (math.log(masses[peak]) - math.log(masses[near_rim])) / 2
    return max(fall / (near_rim - peak), _SLOWEST_DECAY)
