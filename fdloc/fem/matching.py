"""Which nodes of Firedrake's fine mesh are the nodes of a part."""

from typing import Any

import numpy as np

from fdloc.fem.parts import Part
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import private

_SAME_PLACE = 1e-3  # of a cell's least extent: far above rounding, and far below any distance
_ROUNDING = 1e-14  # of the largest coordinate


def matched_nodes(part: Part, space: Any) -> tuple[Array, Array]:
    """Pairs of a rank's local node in a Lagrange space, and the part's node at the same place.

    Cells are matched first, since the two banks of a slit have their nodes in the same places.
    Collective.
    """
    theirs, own = _matched_in_cells(part, space)
    if private(space.mesh().comm).allreduce(len(own)) != len(part.cells) * part.children:
        raise ValueError(
            "the states do not lie on the cells of this fine mesh; solve on the mesh object that "
            "the other problem has"
        )
    return theirs.ravel(), own.ravel()


def _matched_in_cells(part: Part, space: Any) -> tuple[Array, Array]:
    """The pairs of nodes, in a row for each fine cell of the part that this rank owns."""
    mesh = space.mesh()
    dim = mesh.geometric_dimension
    vertices = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dim)
    corners = vertices[backend.cell_nodes(mesh.coordinates.function_space())]
    if not len(part.cells) or not len(corners):
        return np.zeros(0, int), np.zeros(0, int)
    middles = corners.mean(axis=1)
    own_middles = part.middles
    own_corners = part.fine_corners
    low = own_corners.min(axis=(0, 1))
    high = own_corners.max(axis=(0, 1))
    near = np.flatnonzero(((middles > low) & (middles < high)).all(axis=1))
    # The box's corner gives the points an extent even if there is only one cell.
    distances, twins = backend.nearest_points(np.vstack([own_middles, low]), middles[near])
    rounding = _ROUNDING * np.abs([low, high]).max()
    allowed = np.maximum(_SAME_PLACE * _thicknesses(part, own_corners), rounding)
    found = distances < np.append(allowed, 0)[twins]
    cells = near[found]
    twins = twins[found]

    # Twins differ only in the order of their corners, which tells the order of their nodes.
    orders = _nearest(corners[cells], own_corners[twins])
    codes = orders @ 8 ** np.arange(orders.shape[1])
    _, examples, which = np.unique(codes, return_index=True, return_inverse=True)
    reference = part.template.cell
    nodes = backend.reference_nodes(space)
    turned = reference.weights(nodes) @ reference.corners[orders[examples]]
    permutations = _nearest(turned, np.broadcast_to(nodes, turned.shape))
    theirs = part.fine_cells[twins[:, None], permutations[which]]
    return backend.cell_nodes(space)[cells], theirs


def _thicknesses(part: Part, corners: Array) -> Array:
    """About the least extent of each fine cell, in any direction."""
    longest = np.ptp(corners, axis=1).max(axis=1)
    return part.volumes / longest ** (corners.shape[2] - 1)


def _nearest(points: Array, others: Array) -> Array:
    """In each cell, the number of the other point that is nearest to each point."""
    columns = [
        np.square(others - points[:, k, None]).sum(axis=2).argmin(axis=1)
        for k in range(points.shape[1])
    ]
    return np.stack(columns, axis=1)
