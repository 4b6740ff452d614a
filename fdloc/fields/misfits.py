"""How far the interpolant of a function lies from that function, between the nodes.

The nodal values of a wave that is too short for the mesh are those of a longer wave, which runs at
another speed or backwards. Only the values between the nodes can tell the two apart.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fdloc.fem.domain import Domain
from fdloc.fem.element import basis, positions
from fdloc.fields.grid import GridFields
from fdloc.fields.protocol import Fields
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import total

_ENOUGH_POINTS = 2**14  # up to which a small function gets several points for each node
_GOLDEN = (math.sqrt(5) - 1) / 2

OnGrid = Callable[[list[Array]], Array]
"""Gives a function on the grid with some places along each axis, which are given in ε-cells."""


class Misfit(NamedTuple):
    """∫(f − If)² and ∫f² for a real function f and its interpolant If, in any unit of volume."""

    error: float
    size: float


NONE = Misfit(0.0, 0.0)


class Interpolant(NamedTuple):
    """A real function on the nodes of a domain, or None for zero, and what the nodes miss of it."""

    fields: Fields | None
    misfit: Misfit = NONE


def relative(misfits: Sequence[Misfit]) -> float:
    """‖f − If‖/‖f‖ for the function with these parts, but at most 2."""
    error = sum(each.error for each in misfits)
    size = sum(each.size for each in misfits)
    return math.sqrt(error / max(size, error / 4)) if error else 0.0


def on_box(domain: Domain, function: OnGrid, layers: Sequence[Array]) -> Misfit:
    """The misfit on the ε-cells that have these ascending numbers along each axis."""
    degree = domain.element.degree
    split = 1 << domain.refinements
    cells = [np.add.outer(each * split, np.arange(split)).ravel() for each in layers]
    node_count = math.prod(len(each) * degree for each in cells)
    if not node_count:
        return NONE
    memory.require(40 * node_count, f"checking a function on {node_count:,} nodes")
    per_node = int(np.clip((_ENOUGH_POINTS / node_count) ** (1 / domain.dim), 1, 8))
    per_cell = degree * per_node
    points = []
    for each in cells:
        # One point lies in each of `per_cell` equal parts of a cell. Its place in that part follows
        # no period, or some wave would agree with its interpolant at all points.
        parts = np.add.outer(each * per_cell, np.arange(per_cell)).ravel()
        points.append((parts + (0.5 + parts * _GOLDEN) % 1) / per_cell)

    def at_nodes(numbers: list[Array]) -> Array:
        return function([positions(degree, each) / split for each in numbers])

    with np.errstate(invalid="ignore"):
        exact = function([each / split for each in points])
        errors = exact - interpolated(at_nodes, degree, points)
    # A value that is not finite is refused later, unless it lies on a wall or between the nodes.
    finite = np.isfinite(errors)
    volume = per_cell**-domain.dim
    return Misfit(volume * np.sum(errors[finite] ** 2), volume * np.sum(exact[finite] ** 2))


def of_fields(domain: Domain, fields: GridFields) -> Misfit:
    """The misfit of the first function of another resolution of the domain's box."""
    counts = domain.tiling.cells
    split = fields.grid.cells[0] // counts[0]
    if fields.degree <= domain.element.degree and split <= 1 << domain.refinements:
        return NONE  # the domain's space holds that function
    windows = [fields.cells_under(patch, split * fields.degree) for patch, _ in fields.terms(0)]
    layers = [
        np.unique([cell % count for window in windows for cell in window[axis]])
        for axis, count in enumerate(counts)
    ]

    def function(places: list[Array]) -> Array:
        points = [each * split for each in places]
        return interpolated(lambda nodes: fields.at(0, nodes), fields.degree, points)

    return on_box(domain, function, layers)


def on_mesh(domain: Domain, expression: Any, interpolant: Any) -> Misfit:
    """The misfit of a UFL expression on the domain's Firedrake mesh. Collective."""
    from fdloc.runtime.backend import fd

    cells = fd.VectorFunctionSpace(domain.fine_mesh.mesh, "DG", 0, dim=2)
    squares = fd.as_vector([(expression - interpolant) ** 2, expression**2])
    dx = fd.dx(degree=domain.element.quadrature_degree)
    integrals = fd.assemble(fd.inner(squares, fd.TestFunction(cells)) * dx).dat.data_ro
    finite = np.isfinite(integrals).all(axis=1)
    return Misfit(*total(domain.comm, integrals[finite].sum(axis=0)))


def interpolated(at_nodes: OnGrid, degree: int, points: list[Array]) -> Array:
    """A finite element function on a grid of points, whose places are given in its own cells.

    `at_nodes` gives the function on the grid of the nodes with some numbers along each axis.
    """
    cells = [each.astype(int) for each in points]
    nodes = [np.unique(np.add.outer(each * degree, np.arange(degree + 1))) for each in cells]
    values = at_nodes(nodes)
    for own_points, own_cells, own_nodes in zip(points, cells, nodes, strict=True):
        first = own_nodes.searchsorted(own_cells * degree)
        shapes = basis(degree, own_points - own_cells)
        lines = np.moveaxis(values, 0, -1)  # after the last turn, the axes are in order again
        values = lines[..., first] * shapes[:, 0]
        for k in range(1, degree + 1):
            values += lines[..., first + k] * shapes[:, k]
    return values
