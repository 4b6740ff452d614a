"""The centre and the variances of a density ρ|u|², also across a periodic seam."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from fdloc.fields.protocol import Fields
from fdloc.fields.quadrature.slab import Quadrature, Slab
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import total

Projections = list[tuple[Array, Array]]
"""For each group of axes of a quadrature: points as rows, and the mass at each."""


def spread(quadrature: Quadrature, fields: Fields) -> tuple[Array, Array]:
    """The centre and the variances along each axis, for a function's real and imaginary part."""
    slabs = quadrature.slabs(fields, 2 * fields.degree + 2)
    parts = [projections(quadrature, slab, slab.masses()) for slab in slabs]
    return moments(quadrature, fields, parts)


def projections(quadrature: Quadrature, slab: Slab, masses: Array) -> Projections:
    """What `moments` needs to know of a slab's masses."""
    return [slab.projected(masses, axes) for axes in quadrature.axis_groups]


def moments(
    quadrature: Quadrature, fields: Fields, parts: Sequence[Projections]
) -> tuple[Array, Array]:
    """The centre and the variances of the masses in all slabs. Collective."""
    middle = fields.grid.origin + np.divide(fields.grid.lengths, 2)
    all_periods = fields.periods
    found = []
    for group, axes in enumerate(quadrature.axis_groups):
        points = np.concatenate([part[group][0] for part in parts]) - middle[axes]
        masses = np.concatenate([part[group][1] for part in parts])
        periods = all_periods[:, axes]
        found.append(_moments(points, masses, periods[periods.any(axis=1)], quadrature.comm))
    offset, variances = np.concatenate(found, axis=1)
    if quadrature.comm.size == 1:  # each rank may have computed its own copy
        offset, variances = quadrature.total([offset, variances])
    return middle + offset, variances


def reciprocal(periods: Array) -> Array:
    """The matrix that takes an offset, as a row, to the multiple of each period in it."""
    return np.linalg.solve(periods @ periods.T, periods).T


def _moments(points: Array, masses: Array, periods: Array, comm: MPI.Comm) -> tuple[Array, Array]:
    """The mean and the variances of some points. Of the mean's images, that nearest 0 is taken."""
    with np.errstate(invalid="ignore"):  # a packet that a loss has used up has no centre
        shares = masses / total(comm, masses.sum())
    if not len(periods):
        return _mean_and_variances(points, shares, comm)
    # The circular mean tells where to cut each period open, and so which points to move by one.
    to_turns = reciprocal(periods)
    angles = 2 * np.pi * points @ to_turns
    circular_mean = np.arctan2(*total(comm, [shares @ np.sin(angles), shares @ np.cos(angles)]))
    gathered = points - np.rint((angles - circular_mean) / (2 * np.pi)) @ periods
    mean, variances = _mean_and_variances(gathered, shares, comm)
    return mean - np.rint(mean @ to_turns) @ periods, variances


def _mean_and_variances(points: Array, shares: Array, comm: MPI.Comm) -> tuple[Array, Array]:
    mean = total(comm, shares @ points)
    return mean, total(comm, shares @ (points - mean) ** 2)
