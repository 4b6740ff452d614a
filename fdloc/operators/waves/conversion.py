"""From sums of waves to finite element functions, and back.

The box of a basis is the domain, or a window of it that consists of whole ε-cells. Along a periodic
axis a window may reach across the seam. Its functions are taken to vanish outside it.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from fdloc.fem import element
from fdloc.fields.grid import DeferredPatch, GridFields, Patch, units
from fdloc.geometry.box import Box
from fdloc.operators.waves.basis import PERIODIC, Basis, Ends, resampled_along
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array

# Between the points, a function comes from a polynomial through so many points of a grid that is so
# much finer. That errs by 1e-9 for the shortest wave, and by rounding for one of twice its length.
_STENCIL = 20
_OVERSAMPLING = 4
_DENSE = 400  # points along an axis, up to which one matrix product is the quicker way


def holding_resolution(
    basis: Basis, values: Array, box: Box, error: float, slope_error: float = math.inf
) -> tuple[int, int]:
    """The degree and the refinements of a box with the fewest nodes that hold some functions.

    `error` is the L² error allowed in each function, and `slope_error` that in its gradient.
    """
    real = not np.iscomplexobj(values)
    spectra = basis.spectra(basis.forward(values), real)
    wavenumbers = [np.abs(each) for each in basis.wavenumbers(real)]

    def holds(degree: int, refinements: int) -> bool:
        squares = np.zeros(values.shape[: -basis.dim])
        slope_squares = np.zeros_like(squares)
        for power, k, side in zip(spectra, wavenumbers, box.spacing, strict=True):
            half_side = side / 2 ** (refinements + 1)
            # The first Legendre term that the degree lacks, for a wave on one cell.
            lacking = (k * half_side) ** (degree + 1) / math.prod(range(1, 2 * degree + 2, 2))
            squares += power @ np.minimum(lacking / math.sqrt(degree), 2) ** 2
            slopes = lacking * math.sqrt(2 * degree + 1) / half_side
            slope_squares += power @ np.minimum(slopes, 2 * k) ** 2
        return bool(np.sqrt(squares.max()) <= error and np.sqrt(slope_squares.max()) <= slope_error)

    # Firedrake cannot assemble the highest degrees in 3D.
    degrees = range(2, (8 if basis.dim == 3 else element.MAX_DEGREE) + 1)
    choices = [(degree, refinements) for degree in degrees for refinements in range(25)]
    choices.sort(key=lambda choice: (choice[0] << choice[1], choice[1]))
    return next((choice for choice in choices if holds(*choice)), choices[-1])


def to_fields(
    basis: Basis, values: Array, grid: Box, wraps: tuple[bool, ...], degree: int
) -> GridFields:
    """The interpolants of some real functions, on the fine `grid` of a domain."""
    nodes = _nodes_under(basis, grid, wraps, degree)
    start = tuple(numbers.start for numbers in nodes)
    patch = Patch(start, _on_nodes(basis, values, grid, degree, nodes))
    return GridFields(grid, wraps, (patch,), units(range(len(values))), degree)


def deferred_states(
    basis: Basis, values: Array, grid: Box, wraps: tuple[bool, ...], degree: int
) -> GridFields:
    """`to_fields` for functions whose signs are free. The nodal values are found on first use."""
    nodes = _nodes_under(basis, grid, wraps, degree)
    start = tuple(numbers.start for numbers in nodes)
    compute = partial(_signed_on_nodes, basis, values, grid, degree, nodes)
    patch = DeferredPatch(start, compute, len(values), is_signed=True)
    return GridFields(grid, wraps, (patch,), units(range(len(values))), degree)


def deferred_fields(
    basis: Basis, values: Array, grid: Box, wraps: tuple[bool, ...], degree: int
) -> GridFields:
    """`to_fields`, with nodal values that are found on first use."""
    nodes = _nodes_under(basis, grid, wraps, degree)
    start = tuple(numbers.start for numbers in nodes)
    compute = partial(_on_nodes, basis, values, grid, degree, nodes)
    patch = DeferredPatch(start, compute, len(values), is_signed=False)
    return GridFields(grid, wraps, (patch,), units(range(len(values))), degree)


def from_fields(basis: Basis, fields: GridFields) -> Array:
    """Some finite element functions at the points of a basis. They vanish outside their box."""
    grid = fields.grid
    degree = fields.degree
    nodes = []
    matrices = []
    for axis, points in enumerate(basis.points):
        places = (points - grid.origin[axis]) / grid.spacing[axis]
        cells = np.floor(places).astype(int)
        numbers = cells[:, None] * degree + np.arange(degree + 1)
        used, columns = np.unique(numbers, return_inverse=True)
        weights = element.basis(degree, places - cells)
        if not fields.wraps[axis]:
            weights[(cells < 0) | (cells >= grid.cells[axis])] = 0
        nodes.append(used)
        matrices.append(_banded(weights, columns.reshape(numbers.shape), len(used)))
    memory.require(24 * math.prod(map(len, nodes)), "an array over this much of the fine grid")
    result = np.empty((len(fields), *basis.shape))
    for k, target in enumerate(result):
        values = fields.at(k, nodes)
        for axis, matrix in enumerate(matrices):
            values = _product_along(matrix, values, axis)
        target[...] = values
    return result


def evaluated(basis: Basis, values: Array, points: Sequence[Array]) -> Array:
    """Functions on the grid of any coordinates along each axis, which lie in the basis' box."""
    for axis in reversed(range(basis.dim)):
        count = basis.shape[axis]
        ends = basis.ends[axis]
        shares = (points[axis] - basis.box.origin[axis]) / basis.box.lengths[axis]
        if count <= min(_DENSE, values.size // count):
            matrix = _between_points(np.eye(count), 0, ends, shares)
            values = _product_along(matrix, values, axis - basis.dim)
        else:
            values = _between_points(values, axis - basis.dim, ends, shares)
    return np.ascontiguousarray(values)


def _nodes_under(basis: Basis, grid: Box, wraps: tuple[bool, ...], degree: int) -> list[range]:
    """The numbers of the nodes in the box of a basis, without those where functions must vanish."""
    result = []
    for axis, (lower, upper) in enumerate(basis.ends):
        side = grid.spacing[axis]
        first = degree * round((basis.box.origin[axis] - grid.origin[axis]) / side)
        intervals = degree * round(basis.box.lengths[axis] / side)
        total = degree * grid.cells[axis]
        if wraps[axis] and intervals >= total:
            result.append(range(first, first + total))
            continue
        start = first if lower == "neumann" else first + 1
        stop = first + intervals + 1 if upper == "neumann" else first + intervals
        result.append(range(start, stop))
    return result


def _on_nodes(basis: Basis, values: Array, grid: Box, degree: int, nodes: Sequence[range]) -> Array:
    """Functions at the nodes with these numbers along each axis."""
    shape = tuple(map(len, nodes))
    memory.require(8 * (len(values) + 3) * math.prod(shape), "holding the states as elements")
    points = [
        origin + side * element.positions(degree, np.arange(numbers.start, numbers.stop))
        for origin, side, numbers in zip(grid.origin, grid.spacing, nodes, strict=True)
    ]
    result = np.empty((len(values), *shape))
    for target, function in zip(result, values, strict=True):
        target[...] = evaluated(basis, np.asarray(function, float), points)
    return result


def _signed_on_nodes(
    basis: Basis, values: Array, grid: Box, degree: int, nodes: Sequence[range]
) -> Array:
    """`_on_nodes`, with each function positive where its modulus is largest."""
    result = _on_nodes(basis, values, grid, degree, nodes)
    for function in result:
        if function.max() < -function.min():
            function *= -1
    return result


def _between_points(values: Array, axis: int, ends: Ends, shares: Array) -> Array:
    """Functions at some shares of the length of one axis of an array."""
    count = _OVERSAMPLING * values.shape[axis]
    places = shares * count - (0.0 if ends == PERIODIC else 0.5)
    below = np.floor(places).astype(int)
    offsets = np.arange(_STENCIL) - (_STENCIL // 2 - 1)
    weights = _lagrange_weights(offsets, places - below)
    numbers = below[:, None] + offsets
    if ends != PERIODIC:
        # Beyond a wall a function is its own mirror image, with the other sign for Dirichlet.
        while numbers.min() < 0 or numbers.max() >= count:
            for end, beyond, mirror in zip(
                ends, (numbers < 0, numbers >= count), (-1, 2 * count - 1), strict=True
            ):
                numbers[beyond] = mirror - numbers[beyond]
                if end == "dirichlet":
                    weights[beyond] *= -1
    matrix = _banded(weights, numbers % count, count)
    return _product_along(matrix, resampled_along(values, axis, ends, count), axis)


def _lagrange_weights(nodes: Array, places: Array) -> Array:
    """The Lagrange polynomials of equispaced nodes at some places, by the barycentric formula."""
    last = len(nodes) - 1
    binomials = np.array([(-1) ** k * math.comb(last, k) for k in range(last + 1)])
    distances = places[:, None] - nodes
    distances[distances == 0] = 1e-100  # which gives that node all the weight
    weights = binomials / distances
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _banded(weights: Array, columns: Array, width: int) -> sparse.csr_array:
    """The matrix that has some weights in each row, in the given columns."""
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), width))


def _product_along(matrix: Array | sparse.csr_array, values: Array, axis: int) -> Array:
    """Apply a matrix along one axis of an array."""
    lines = np.moveaxis(values, axis, 0)
    product = matrix @ lines.reshape(len(lines), -1)
    return np.moveaxis(product.reshape(-1, *lines.shape[1:]), 0, axis)
