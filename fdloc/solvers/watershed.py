"""Peaks, basins and cubes in pictures of a problem's domain."""

import numpy as np
from scipy import ndimage

from fdloc.model.model import Model
from fdloc.results.wells import Wells
from fdloc.runtime.arrays import Array


def _inner(model: Model, picture: Array) -> Array:
    """The picture with each node once, and −∞ on the boundary and outside the domain."""
    picture = picture[tuple(slice(-1 if wraps else None) for wraps in model.wraps)]
    return np.where(np.isnan(picture) | (picture == 0), -np.inf, picture)


def _peak_nodes(model: Model, heights: Array) -> Array:
    """One node of each local maximum, highest first."""
    mode = ["wrap" if wraps else "nearest" for wraps in model.wraps]
    top = (heights == ndimage.maximum_filter(heights, 3, mode=mode)) & np.isfinite(heights)
    labels = ndimage.label(top, np.ones((3,) * top.ndim))[0]
    nodes = np.flatnonzero(top)
    nodes = nodes[np.unique(labels.flat[nodes], return_index=True)[1]]
    nodes = nodes[np.argsort(-heights.flat[nodes], kind="stable")]
    return np.transpose(np.unravel_index(nodes, heights.shape))


def peaks(model: Model, picture: Array) -> tuple[Array, Array]:
    """The positions and nodes of a picture's local maxima, highest first."""
    nodes, box = _peak_nodes(model, _inner(model, picture)), model.tiling
    return box.origin + nodes / (np.array(picture.shape) - 1) * box.lengths, nodes


def wells_of(model: Model, landscape: Array) -> Wells:
    """Flood 1/ψ from its minima."""
    from skimage.segmentation import find_boundaries, watershed

    positions, nodes = peaks(model, landscape)
    heights = _inner(model, landscape)
    depths = 1 / heights[tuple(nodes.T)]
    markers = np.zeros(heights.shape, np.int32)
    markers[tuple(nodes.T)] = np.arange(1, len(nodes) + 1)
    # On a periodic box, flood half a period beyond each end, so that basins cross the seams.
    axes = zip(heights.shape, model.wraps, strict=True)
    margins = [((n // 2 + 1) * wraps,) * 2 for n, wraps in axes]
    heights, markers = np.pad(heights, margins, "wrap"), np.pad(markers, margins, "wrap")
    inside = np.isfinite(heights)
    basins = watershed(np.where(inside, -heights, 0), markers, mask=inside) - 1
    network = find_boundaries(basins, mode="thick")
    own = tuple(slice(a, a + n) for (a, _), n in zip(margins, landscape.shape, strict=True))
    keep = depths > 0
    estimates = (1 + model.dim / 4) * depths[keep]
    return Wells(positions[keep], depths[keep], estimates, landscape, basins[own], network[own])


def cubes(model: Model, threshold: float | None, number: int | None) -> tuple[Array, Array]:
    """Disjoint cubes of cells with V ≤ `threshold`, largest first: their first cells and sides."""
    values = model.cell_means()
    highest = values.max(initial=-np.inf, where=np.isfinite(values))
    middle = np.nanmin(values) / 2 + highest / 2
    low = values <= (middle if threshold is None else threshold)
    sides, fits = np.zeros(low.shape, int), low
    for _ in range(min(low.shape)):  # `fits` marks the first cells of ever larger cubes
        if not fits.any():
            break
        sides += fits
        for axis in range(low.ndim):
            fits = fits & np.roll(fits, -1, axis)
            if not model.wraps[axis]:
                fits.swapaxes(0, axis)[-1] = False
    taken, found = np.zeros(low.shape, bool), []
    # Among equal cubes, those in roomier surroundings come first: their states lie lower.
    room = ndimage.uniform_filter(
        sides**2.0, 3, mode=["wrap" if each else "constant" for each in model.wraps]
    )
    for flat in np.lexsort((-room.ravel().round(6), -sides.ravel()))[: np.count_nonzero(sides)]:
        corner, side = np.unravel_index(flat, low.shape), sides.flat[flat]
        cube = np.ix_(*(np.arange(c, c + side) % n for c, n in zip(corner, low.shape, strict=True)))
        if not taken[cube].any():
            taken[cube] = True
            found.append((*corner, side))
            if len(found) == number:
                break
    table = np.array(found, int).reshape(-1, low.ndim + 1)
    return table[:, :-1], table[:, -1]
