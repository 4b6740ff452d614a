"""Cut a large well into overlapping pieces, each of which a window can survey.

Let the squares of some functions χ sum to 1. The energies of the parts χu then add up to that of u
plus ∫a Σ|∇χ|² u², so one part has nearly the Rayleigh quotient of u. Across an overlap the two χ
are the sine and the cosine of an angle that rises by π/2. The slope √(lift·ρ/a) of that angle
raises the quotient by `lift`, the share of `margins.WINDOW_LIFT` that falls to one axis.
So an overlap must be wider where a/ρ is large.
"""

import itertools
import math

import numpy as np

from fdloc import margins
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime.arrays import Array

_STRIDE = 3  # between the pieces of a well, over their overlap
_BLOCKS = 4  # along an overlap: a state hardly varies within one, and so feels the mean a and ρ


def pieces(subdomain: BoxSubdomain, cells: Array, energy: float) -> list[Array]:
    """Overlapping parts of a well, in one of which each state has a part of nearly its energy.

    The well and its parts are given by the coordinates of their ε-cells, as rows.
    """
    medium = subdomain.medium
    lift = margins.WINDOW_LIFT * medium.height(energy) / subdomain.box.dim
    usual_width = math.pi / 2 * math.sqrt(medium.kinetic.usual / lift)
    overlaps = np.ceil(usual_width / np.array(subdomain.kinetic_spacing))
    parts = [cells]
    for axis in range(subdomain.box.dim):
        parts = [piece for part in parts for piece in _cut(subdomain, part, energy, axis, overlaps)]
    return parts


def _cut(
    subdomain: BoxSubdomain, cells: Array, energy: float, axis: int, overlaps: Array
) -> list[Array]:
    """Cut a well along one axis. `overlaps` has the widths in cells at the usual a/ρ."""
    first = cells[:, axis].min()
    length = np.ptp(cells[:, axis]) + 1
    period = subdomain.cell_period[axis]
    if 0 < period <= length:
        # The well may go all the way around, so the first overlap's cells come again at the end.
        cells = cells.copy()
        cells[:, axis] = first + (cells[:, axis] - first) % period
        turns = _turns(subdomain, cells, axis, overlaps)
        again = cells[cells[:, axis] - first < turns.searchsorted(1.0)]
        again[:, axis] += period
        cells = np.vstack([cells, again])
    elif length < _STRIDE * overlaps[axis]:
        return [cells]
    cells = cells[np.argsort(cells[:, axis], kind="stable")]
    layers = cells[:, axis] - first
    turns = _turns(subdomain, cells, axis, overlaps)
    # Spread the overlaps evenly. Each takes one quarter turn, from `starts` to `stops` in `cells`.
    count = max(round((turns[-1] - 1) / _STRIDE), 1)
    cuts = np.linspace(0, turns[-1] - 1, count + 1)[1:-1]
    starts = layers.searchsorted(turns.searchsorted(cuts, "right") - 1)
    stops = layers.searchsorted(turns.searchsorted(cuts + 1))
    # Where V lies below the energy on average, the states run through, and a cut only shreds them.
    medium = subdomain.medium
    places = tuple((cells % subdomain.shape).T)
    excess = medium.potential.typical[places] - energy * medium.weight.typical[places]
    kept = [(a, b) for a, b in zip(starts, stops, strict=True) if excess[a:b].sum() >= 0]
    # A piece reaches from the start of one overlap to the end of the next.
    neighbours = itertools.pairwise([(0, 0), *kept, (len(cells), len(cells))])
    return [cells[start:stop] for (start, _), (_, stop) in neighbours if stop > start]


def _turns(subdomain: BoxSubdomain, cells: Array, axis: int, overlaps: Array) -> Array:
    """The angle, in quarter turns, that the partition may reach before each layer of cells."""
    medium = subdomain.medium
    layers = cells[:, axis] - cells[:, axis].min()
    kinetic = np.full(layers.max() + 1, medium.kinetic.usual)
    if medium.kinetic.most > medium.kinetic.usual:
        # A layer takes the largest a/ρ among its blocks of cells.
        places = tuple((cells % subdomain.shape).T)
        blocks = (cells - cells.min(axis=0)) // np.ceil(overlaps / _BLOCKS).astype(int)
        numbers = np.ravel_multi_index(tuple(blocks.T), blocks.max(axis=0) + 1)
        diffusion = np.bincount(numbers, medium.diffusion.typical[places])[numbers]
        weight = np.bincount(numbers, medium.weight.typical[places])[numbers]
        np.maximum.at(kinetic, layers, diffusion / weight)
    steps = np.sqrt(medium.kinetic.usual / kinetic) / overlaps[axis]
    return np.concatenate([[0.0], np.cumsum(steps)])
