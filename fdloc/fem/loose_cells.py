"""A small Firedrake mesh of cells that do not touch, which stand in for any cells in turn.

Firedrake takes ten times longer to build a mesh than to assemble a form on it. So the fine cells
under a window never become a mesh. A batch of them lends its corners to the loose cells, and
Firedrake evaluates the forms there, with the kernels that it would use on the whole fine mesh.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from firedrake.assemble import get_assembler
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from fdloc.fem.hierarchy import node_coordinates
from fdloc.fem.reference_cell import ReferenceCell
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd

_MOST_CELLS = 2048  # with which a call of Firedrake costs less than its kernel does
_MOST_ENTRIES = 1 << 19  # of a batch's matrices
_PLEX_ORDER = {(1, 1): [0, 1, 3, 2], (1, 1, 1): [0, 2, 6, 4, 1, 5, 7, 3]}  # of a cell's corners


def mesh_of_cells(
    cell: ReferenceCell, points: Array, cells: Array, comm: MPI.Comm, name: str
) -> Any:
    """The Firedrake mesh with some cells, which must not be prisms. Collective."""
    vertices = cells[:, _PLEX_ORDER.get(cell.factors, slice(None))]
    plex = plex_from_cell_list(cell.dim, vertices, points, comm, f"{name}_topology")
    return fd.Mesh(plex, reorder=False, comm=comm, name=name)


class LooseCells:
    """A `mesh` of `count` separate cells on this rank alone. Arrays have a row for each cell."""

    def __init__(self, cell: ReferenceCell, count: int) -> None:
        self.count = count
        base = cell.base
        points = np.tile(base.corners, (count, 1))
        vertices = np.arange(len(points)).reshape(count, -1)
        self.mesh = mesh_of_cells(base, points, vertices, MPI.COMM_SELF, "loose_cells")
        if cell.extruded:
            self.mesh = fd.ExtrudedMesh(self.mesh, 1)
        self.move(np.broadcast_to(cell.corners, (count, *cell.corners.shape)))

    def batches(self, total: int) -> Iterator[slice]:
        """The slices in which so many cells fit on the mesh."""
        for first in range(0, total, self.count):
            yield slice(first, min(first + self.count, total))

    def move(self, corners: Array) -> None:
        """Put the first cells at these corners. The others stay valid cells."""
        fill(self.mesh.coordinates, corners)


@cache
def _loose_cells(cell: ReferenceCell, count: int) -> LooseCells:
    return LooseCells(cell, count)


def loose_cells(cell: ReferenceCell, degree: int) -> LooseCells:
    """The loose cells for elements of a degree. All problems share them."""
    nodes = lagrange_space(cell, degree).finat_element.space_dimension()
    count = _MOST_CELLS if cell.dim < 3 else _MOST_CELLS // 2
    while count > 1 and count * nodes**2 > _MOST_ENTRIES:
        count //= 2
    return _loose_cells(cell, count)


@cache
def lagrange_space(cell: ReferenceCell, degree: int) -> Any:
    """The Lagrange space on a mesh that is the reference cell."""
    return fd.FunctionSpace(_reference_mesh(cell), "CG", degree)


@cache
def rule(cell: ReferenceCell, degree: int) -> tuple[Array, Array]:
    """The points and weights of ``dx(degree=degree)``, in the order of `quadrature_space`."""
    space = backend.quadrature_space(_reference_mesh(cell), degree)
    nodes = backend.cell_nodes(space)[0]
    weights = fd.assemble(fd.TestFunction(space) * fd.dx(degree=degree)).dat.data_ro
    return node_coordinates(space)[nodes], weights[nodes]


@cache
def _reference_mesh(cell: ReferenceCell) -> Any:
    return LooseCells(cell, 1).mesh


def fill(function: Any, values: Array) -> None:
    """Give a function on loose cells its values at the nodes of the first cells."""
    nodes = backend.cell_nodes(function.function_space())[: len(values)]
    data = function.dat.data
    data[nodes] = values.reshape(*nodes.shape, *data.shape[1:])


def assembly(form: Any) -> Callable[[], Array]:
    """The function that assembles a form on loose cells, and returns each cell's tensor."""
    nodes = backend.cell_nodes(form.arguments()[0].function_space())
    if len(form.arguments()) == 1:
        assembler = get_assembler(form)
        vector = assembler.allocate()
        return lambda: assembler.assemble(tensor=vector).dat.data_ro[nodes]
    assembler = get_assembler(form, mat_type="aij")
    matrix = assembler.allocate()
    # Each row holds the nodes of one cell, in ascending order.
    ranks = nodes.argsort(axis=1).argsort(axis=1)
    places = nodes[:, :, None].astype(np.int64) * nodes.shape[1] + ranks[:, None, :]
    return lambda: assembler.assemble(tensor=matrix).petscmat.getValuesCSR()[2][places]


def evaluation(expression: Any, mesh: Any, degree: int) -> Callable[[], Array]:
    """The function that gives an expression at the points of `rule` in each loose cell."""
    space = backend.quadrature_space(mesh, degree)
    nodes = backend.cell_nodes(space)
    values = fd.Function(space)
    interpolate = backend.interpolation(expression, values)

    def evaluated() -> Array:
        interpolate()
        return values.dat.data_ro[nodes]

    return evaluated
