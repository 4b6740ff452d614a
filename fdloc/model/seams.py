"""The seams of a user's periodic mesh, where a node has another position in each adjoining cell.

Firedrake keeps no record of a mesh's periods, and a user may have moved its coordinates. So the
periods are read from the jumps of the coordinates, and need not lie along the axes.
"""

from typing import Any

import numpy as np

from fdloc.model.hierarchy import node_coordinates
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd
from fdloc.runtime.parallel import private

_DIGITS = 8  # jumps are equal if they agree to so many digits of the mesh's size


def _jumps(space: Any) -> Array:
    """How far each corner of each owned cell lies from where `node_coordinates` puts its node."""
    mesh, x = space.mesh(), fd.SpatialCoordinate(space.mesh())
    nodes, corners = (
        fd.Function(fd.VectorFunctionSpace(mesh, each.ufl_element()))
        for each in (space, backend.broken(space))
    )
    jumps = corners.interpolate(x - nodes.interpolate(x)).dat.data_ro
    return jumps.reshape(-1, mesh.geometric_dimension)


def periods(space: Any, size: float) -> Array:
    """The translations that map a mesh of about this size onto itself, as rows. Collective."""
    mesh = space.mesh()
    basis = np.zeros((0, mesh.geometric_dimension))
    if not backend.is_periodic(mesh):
        return basis
    jumps = _jumps(space) / size
    jumps = np.concatenate(private(mesh.comm).allgather(jumps[jumps.round(_DIGITS).any(1)]))
    jumps = np.concatenate([jumps, -jumps])
    _, first, counts = np.unique(
        jumps.round(_DIGITS), return_index=True, return_counts=True, axis=0
    )
    # A period belongs to a whole face. Their sums occur only along edges, and so less often.
    for jump in jumps[first[np.argsort(-counts, kind="stable")]]:
        if np.linalg.matrix_rank(more := np.vstack([basis, jump]), 1e-7) > len(basis):
            basis = more
    turns = jumps @ np.linalg.pinv(basis)
    translated = np.allclose(turns, turns.round().clip(-1, 1), atol=1e-5)
    return size * basis if translated else basis[:0]  # a twisted seam has no period


def cut_open(space: Any, size: float) -> tuple[Array, Array, Array]:
    """The points of the whole mesh, the points of each cell, and the node at each point.

    The nodes come first, in order. A node on a seam follows again for each further side.
    """
    comm = private(space.mesh().comm)

    def gathered(own: Array) -> Array:
        return np.concatenate(comm.allgather(own))

    points = gathered(node_coordinates(space))
    nodes = np.arange(len(points))
    if not backend.is_periodic(space.mesh()):
        return points, gathered(space.dof_dset.lgmap.indices[backend.cell_nodes(space)]), nodes
    numbers = fd.Function(space)
    numbers.dat.data[:] = np.arange(*space.dof_dset.layout_vec.getOwnershipRange())
    corners = fd.Function(backend.broken(space)).interpolate(numbers).dat.data_ro
    corners, jumps = gathered(corners.round().astype(int)), gathered(_jumps(space))
    rounded = (jumps / size).round(_DIGITS)
    moved = np.flatnonzero(rounded.any(1))
    _, first, copies = np.unique(
        np.c_[corners[moved], rounded[moved]], return_index=True, return_inverse=True, axis=0
    )
    twins = corners[moved[first]]
    corners[moved] = len(points) + copies.ravel()
    return (
        np.concatenate([points, points[twins] + jumps[moved[first]]]),
        corners.reshape(-1, space.finat_element.space_dimension()),
        np.concatenate([nodes, twins]),
    )
