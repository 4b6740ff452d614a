"""A function of a box at any points in space, where it is zero outside that box."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fdloc.fem.domain import Domain
from fdloc.fem.element import basis, positions
from fdloc.fields import misfits
from fdloc.fields.conversion import to_fields
from fdloc.fields.grid import GridFields, Patch, units
from fdloc.fields.misfits import Interpolant, interpolated
from fdloc.fields.protocol import Fields
from fdloc.runtime.arrays import Array

_ON_A_FACE = 1e-9
"""The distance from a box, in its fine cells, up to which a point counts as lying on its face."""

CUT = 1e-2
"""The part of its peak that a function may have on a face where it is cut off. So much of its mass
may also fall outside a mesh or into hard walls."""


def values_on_axes(fields: GridFields, k: int, axes: Sequence[Array]) -> Array:
    """Function k on the grid with some coordinates along each axis."""
    places, inside = zip(*(_places(fields, *each) for each in enumerate(axes)), strict=True)
    result = np.zeros([len(each) for each in axes])
    if all(mask.any() for mask in inside):
        points = [each[mask] for each, mask in zip(places, inside, strict=True)]
        values = interpolated(lambda nodes: fields.at(k, nodes), fields.degree, points)
        result[np.ix_(*inside)] = values
    return result


def values_at_points(fields: GridFields, k: int, points: Array) -> Array:
    """Function k at some points, whose coordinates are given as rows."""
    degree = fields.degree
    places, masks = zip(*(_places(fields, *each) for each in enumerate(points.T)), strict=True)
    inside = np.all(masks, axis=0)
    first_nodes = []
    shapes = []
    for each, count in zip(places, fields.grid.cells, strict=True):
        cells = np.minimum(each[inside].astype(int), count - 1)
        first_nodes.append(cells * degree)
        shapes.append(basis(degree, each[inside] - cells))

    nodal = fields.nodal(k)
    result = np.zeros(len(points))
    for offsets in np.ndindex((degree + 1,) * fields.grid.dim):
        nodes = tuple(first + offset for first, offset in zip(first_nodes, offsets, strict=True))
        factors = [shape[:, offset] for shape, offset in zip(shapes, offsets, strict=True)]
        result[inside] += nodal[nodes] * np.prod(factors, axis=0)
    return result


class BoxFunction(NamedTuple):
    """A complex function on a box.

    Attributes
    ----------
    on_axes
        Gives its values on the grid with some coordinates along each axis.
    corners
        The lowest and the highest corner of the cells under it.
    spacing
        The mean distance between its nodes along each axis.
    """

    on_axes: Callable[[Sequence[Array]], Array]
    corners: tuple[Array, Array]
    spacing: Array


def box_function(fields: Fields) -> BoxFunction | None:
    """The function with a real part, and perhaps an imaginary one. None if they lie on a mesh."""
    if not isinstance(fields, GridFields):
        return None
    spacing = np.array(fields.raster.spacing)
    return BoxFunction(partial(_complex_values, fields), _extent(fields), spacing)


def _complex_values(fields: GridFields, axes: Sequence[Array]) -> Array:
    """The function whose real part, and perhaps imaginary part, are some fields."""
    values = values_on_axes(fields, 0, axes).astype(complex)
    if len(fields) > 1:
        values.imag = values_on_axes(fields, 1, axes)
    return values


def _extent(fields: GridFields) -> tuple[Array, Array]:
    """The lowest and the highest corner of the cells under some functions."""
    grid = fields.grid
    patches = [patch for k in range(len(fields)) for patch, _ in fields.terms(k)]
    windows = [fields.cells_under(patch, fields.degree) for patch in patches]
    starts = np.min([[cells.start for cells in window] for window in windows], axis=0)
    stops = np.max([[cells.stop for cells in window] for window in windows], axis=0)
    across_seam = (starts < 0) | (stops > grid.cells)
    starts = np.where(across_seam, 0, starts)
    stops = np.where(across_seam, grid.cells, stops)
    return grid.origin + starts * grid.spacing, grid.origin + stops * grid.spacing


def require_fit(fields: Fields, domain: Domain, name: str, owner: str) -> None:
    """Refuse functions whose box a domain does not cover, or whose extension by zero would jump.

    Errors say that the argument `name` belongs to the `owner`.
    """
    target = domain.tiling
    if not isinstance(fields, GridFields) or fields.grid.dim != target.dim:
        raise ValueError(
            f"{name} belongs to {owner}, which lies on another box or mesh; only a box of "
            "the same dimension can be released into another domain"
        )
    source = fields.grid
    # For each axis, how many of the source's cells the domain goes on beyond its two faces
    below = np.subtract(source.origin, target.origin)
    above = np.subtract(target.lengths, source.lengths) - below
    rooms = np.transpose([below / source.spacing, above / source.spacing])
    if rooms.min() < -_ON_A_FACE:
        raise ValueError(
            f"{name} belongs to {owner}, which lies on another box or mesh and does not "
            f"fit into {target}; take a domain that covers the box of {name}"
        )

    peak = max(abs(fields.peak(k)[1]) for k in range(len(fields)))
    for axis, side in np.argwhere(rooms > _ON_A_FACE):
        nodes = [range(count + 1) for count in fields.raster.cells]
        nodes[axis] = nodes[axis][-1:] if side else nodes[axis][:1]
        height = max(abs(fields.on(k, nodes)).max() for k in range(len(fields)))
        if height > CUT * peak:
            raise ValueError(
                f"{name} would be cut off at the {'upper' if side else 'lower'} {'xyz'[axis]} face "
                f"of its box, where it has {height / peak:.0%} of its peak; compute it in a larger "
                'box, or with boundary="dirichlet"'
            )


def extended(function: Fields, domain: Domain) -> Interpolant:
    """The interpolant of one function of a box, on a domain that covers it. Collective."""
    if domain.box is None:
        return _on_mesh(function.on_grid(), domain)
    return _on_box(function.on_grid(), domain)


def _on_box(function: GridFields, domain: Domain) -> Interpolant:
    """The interpolant of one function, on the ε-cells of a larger box that it reaches."""
    box = domain.tiling
    degree = domain.element.degree
    split = 1 << domain.refinements

    def at_places(places: list[Array]) -> Array:
        axes = zip(box.origin, box.spacing, places, strict=True)
        return values_on_axes(function, 0, [start + side * each for start, side, each in axes])

    layers = []
    nodes = []
    for axis, count in enumerate(box.cells):
        low, high = (_support(function, axis) - box.origin[axis]) / box.spacing[axis]
        cells = range(max(math.floor(low), 0), min(math.ceil(high), count))
        layers.append(np.array(cells))
        numbers = np.arange(cells.start * split * degree, cells.stop * split * degree + 1)
        # A patch holds the node on the seam of a periodic axis only once.
        nodes.append(numbers[: count * split * degree] if domain.wraps[axis] else numbers)
    values = at_places([positions(degree, each) / split for each in nodes])
    patch = Patch(tuple(int(each[0]) for each in nodes), values[None])
    fields = GridFields(domain.grid, domain.wraps, (patch,), units([0]), degree)
    return Interpolant(fields, misfits.on_box(domain, at_places, layers))


def _support(function: GridFields, axis: int) -> Array:
    """Two coordinates along an axis, outside which a function vanishes."""
    grid = function.grid
    windows = [function.cells_under(patch, function.degree)[axis] for patch, _ in function.terms(0)]
    ends = np.array([min(each.start for each in windows), max(each.stop for each in windows)])
    if ends[0] < 0 or ends[1] > grid.cells[axis]:  # across the seam of a periodic box
        ends = np.array([0, grid.cells[axis]])
    return grid.origin[axis] + ends * grid.spacing[axis]


def _on_mesh(function: GridFields, domain: Domain) -> Interpolant:
    """The interpolant of one function on a user's mesh."""
    from fdloc.runtime.backend import fd, quadrature_space

    nodal = fd.Function(domain.space)
    nodal.dat.data[:] = values_at_points(function, 0, domain.fine_mesh.coordinates)
    mesh = domain.fine_mesh.mesh
    exact = fd.Function(quadrature_space(mesh, domain.element.quadrature_degree))
    points = [exact.interpolate(x).dat.data_ro.copy() for x in fd.SpatialCoordinate(mesh)]
    exact.dat.data[:] = values_at_points(function, 0, np.transpose(points))
    return Interpolant(to_fields(domain, [nodal]), misfits.on_mesh(domain, exact, nodal))


def _places(fields: GridFields, axis: int, coordinates: Array) -> tuple[Array, Array]:
    """Coordinates along an axis in fine cells, and a mask of those that lie within the box."""
    grid = fields.grid
    places = (np.asarray(coordinates) - grid.origin[axis]) / grid.spacing[axis]
    within = places.clip(0, grid.cells[axis])
    return within, abs(places - within) <= _ON_A_FACE
