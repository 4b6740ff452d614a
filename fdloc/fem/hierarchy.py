"""Firedrake's meshes, spaces and transfers, from the ε-mesh up."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fdloc.geometry.box import Box
from fdloc.linalg.matrices import petsc_rows, scipy_rows, submatrix
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd


def box_hierarchy(box: Box, refinements: int, wraps: Sequence[bool], comm: MPI.Comm) -> Any:
    """The meshes of a box. Extruding its last axis builds them some 50 times faster."""
    if any(each and n < 3 for each, n in zip(wraps, box.cells, strict=True)):
        raise ValueError(
            f"Firedrake's periodic meshes need 3 cells along each axis, got {box.cells}"
        )
    base_dim = max(box.dim - 1, 1)
    cells = box.cells[:base_dim]
    lengths = box.lengths[:base_dim]
    if base_dim == 1:
        interval = fd.PeriodicIntervalMesh if wraps[0] else fd.IntervalMesh
        base = interval(*cells, *lengths, comm=comm)
    elif any(wraps[:2]):
        direction = "both" if all(wraps[:2]) else "xy"[wraps.index(True)]
        base = fd.PeriodicRectangleMesh(
            *cells, *lengths, direction=direction, quadrilateral=True, comm=comm
        )
    else:
        base = fd.RectangleMesh(*cells, *lengths, quadrilateral=True, comm=comm)
    hierarchy = fd.MeshHierarchy(base, refinements)
    if box.dim > 1:
        hierarchy = fd.ExtrudedMeshHierarchy(
            hierarchy, box.lengths[-1], box.cells[-1], periodic=wraps[-1]
        )
    for mesh in hierarchy:
        mesh.coordinates.dat.data[:] += box.origin
    return hierarchy


def mesh_hierarchy(mesh: Any, refinements: int) -> Any:
    """The uniform refinements of a user's mesh, which are checked to have that mesh's shape."""
    hierarchy = backend.refined(mesh, refinements)
    if refinements and not backend.follows_geometry(mesh):
        if not np.allclose(_moments(hierarchy[0]), _moments(hierarchy[-1]), rtol=1e-7, atol=0):
            raise _not_refinable(refinements)
        # The inner vertices of a mesh with other coordinates than Firedrake's would be misplaced.
        foreign = mesh.ufl_coordinate_element() != hierarchy[-1].ufl_coordinate_element()
        if foreign and not _is_nested(hierarchy):
            raise _not_refinable(refinements)
    return hierarchy


def _not_refinable(refinements: int) -> ValueError:
    return ValueError(
        "Firedrake cannot refine this mesh without changing its shape or its cells, got "
        f"refinements={refinements}; pass the fine mesh with refinements=0"
    )


def _moments(mesh: Any) -> Array:
    """The volume of a mesh, and the integral of each coordinate's square."""
    integrands = [1, *(x**2 for x in fd.SpatialCoordinate(mesh))]
    return np.array([fd.assemble(each * fd.dx(mesh)) for each in integrands])


def _is_nested(hierarchy: Any) -> bool:
    """Whether each coarsest cell has the volume of its finest descendants together. Collective."""

    def volumes(mesh: Any) -> Any:
        return fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx)

    own = volumes(hierarchy[0])
    summed = fd.Cofunction(own.function_space())
    with backend.claiming(hierarchy[0], hierarchy):
        fd.restrict(volumes(hierarchy[-1]), summed)
    equal = np.allclose(own.dat.data_ro, summed.dat.data_ro, rtol=1e-7, atol=0)
    return all(hierarchy[0].comm.allgather(equal))


def boundary_tags(mesh: Any) -> list[int | str]:
    """The names of a mesh's boundary parts. Collective."""
    ends = [part for part in backend.whole_boundary(mesh) if part != "on_boundary"]
    markers = mesh.comm.allgather([*map(int, mesh.exterior_facets.unique_markers)])
    return [*sorted(set().union(*markers)), *ends]


def node_coordinates(space: Any) -> Array:
    """The position of each owned node of a scalar space, of shape (nodes, dim)."""
    mesh = space.mesh()
    vectors = fd.VectorFunctionSpace(mesh, space.ufl_element())
    positions = fd.Function(vectors).interpolate(fd.SpatialCoordinate(mesh))
    return positions.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def tiling(mesh: Any) -> Box:
    """The bounding box of a mesh, in tiles that are no narrower than any of its cells."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    corners = points[backend.cell_nodes(mesh.coordinates.function_space()).T]
    cell_lows = corners.min(axis=0)
    cell_highs = corners.max(axis=0)
    own_low = cell_lows.min(axis=0, initial=np.inf)  # a rank may have no cells
    own_high = cell_highs.max(axis=0, initial=-np.inf)
    own_widest = (cell_highs - cell_lows).max(axis=0, initial=0)
    lows, highs, widths = zip(*mesh.comm.allgather((own_low, own_high, own_widest)), strict=True)
    low = np.min(lows, axis=0)
    lengths = np.max(highs, axis=0) - low
    counts = lengths / np.max(widths, axis=0)
    return Box((counts + 1e-6).astype(int), lengths, low)  # rounding must not lose a tile


def one_cell_matrices(
    forms: Sequence[Callable[..., Any]], dim: int, degree: int, sides: Any = None
) -> list[Array]:
    """The matrices of some terms' forms on one cell, for the coefficient 1 and nodes in C order."""
    cell = Box((1,) * dim, sides)
    mesh = box_hierarchy(cell, 0, (False,) * dim, MPI.COMM_SELF)[0]
    space = fd.FunctionSpace(mesh, "CG", degree)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    order = np.lexsort((node_coordinates(space) / cell.lengths).round(6).T[::-1])
    return [
        fd.assemble(form(u, v, 1, fd.dx)).petscmat[:, :][np.ix_(order, order)] for form in forms
    ]


def _prolongation(coarse: Any, fine: Any, direct: bool) -> sparse.csr_array:
    """This rank's rows of Firedrake's prolongation between two scalar Lagrange spaces.

    `assemble_prolongation_aij` fails on extruded and periodic meshes, so `prolong` is probed: with
    the functions that are 1 at the k-th node of every cell, which give the entries, and with those
    functions times the node's number, which give the columns. With `direct`, they are prolonged
    straight into the fine space. Otherwise they stay discontinuous until the end.
    """
    numbers = fd.Function(coarse)
    numbers.dat.data[:] = np.arange(*coarse.dof_dset.layout_vec.getOwnershipRange())
    per_cell = coarse.finat_element.space_dimension()
    labels = fd.Function(backend.broken(coarse)).interpolate(numbers).dat.data_ro
    labels = labels.reshape(-1, per_cell).round()
    at_once = min(per_cell, 8)  # nodes of a cell, each with two components of the probe
    probe = fd.Function(backend.broken(coarse, 2 * at_once))
    result = fd.Function(fd.VectorFunctionSpace(fine.mesh(), fine.ufl_element(), dim=2 * at_once))
    between = result if direct else fd.Function(backend.broken(fine, 2 * at_once))
    entries = []
    for first in range(0, per_cell, at_once):
        data = probe.zero().dat.data.reshape(-1, per_cell, 2, at_once)
        for k, node in enumerate(range(per_cell)[first : first + at_once]):
            data[:, node, 0, k] = 1.0
            data[:, node, 1, k] = labels[:, node]
        fd.prolong(probe, between)
        if not direct:
            result.interpolate(between)
        weights, weighted = np.hsplit(result.dat.data_ro, 2)
        used = np.abs(weights) > 1e-7  # stored zeros would widen supports
        entries.append((weights[used], np.nonzero(used)[0], weighted[used] / weights[used]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    where = (rows, np.rint(columns).astype(np.int64))
    return sparse.csr_array((values.round(10), where), (fine.dof_dset.size, coarse.dim()))


def prolongations(space: Any, free: Array) -> list[Any]:
    """The prolongations below a Lagrange space, finest first, between unconstrained values only.

    `free` marks or lists the unconstrained values of the space.
    """
    return restricted(whole_prolongations(space), free)


def whole_prolongations(space: Any) -> list[Any]:
    """The prolongations below a Lagrange space, finest first, between all values."""
    hierarchy, level = backend.get_level(space.mesh())
    if hierarchy is None:
        return []
    element = space.ufl_element()
    result = []
    components = math.prod(space.value_shape)
    scalar = element.sub_elements[0] if space.value_shape else element
    spaces = [fd.FunctionSpace(hierarchy[k], scalar) for k in range(int(level), -1, -1)]
    direct = hierarchy.refinements_per_level == 1 and not backend.is_periodic(space.mesh())
    with backend.claiming(hierarchy[0], hierarchy):
        for fine, coarse in zip(spaces, spaces[1:], strict=False):
            rows = _prolongation(coarse, fine, direct)
            if components > 1:
                rows = sparse.kron(rows, sparse.eye(components), "csr")
            result.append(petsc_rows(rows, components * coarse.dof_dset.size, space.mesh().comm))
    return result


def restricted(whole: Sequence[Any], free: Array) -> list[Any]:
    """`whole_prolongations` between unconstrained values only, given the finest level's `free`.

    A coarse value is constrained if its basis function is not zero at a constrained fine one.
    """
    result = []
    for matrix in whole:
        moduli = petsc_rows(abs(scipy_rows(matrix)), matrix.local_size[1], matrix.comm)
        reach, constrained = moduli.createVecs()
        constrained.set(1)
        constrained.array[free] = 0
        moduli.multTranspose(constrained, reach)
        if reach.min()[1] > 0:
            break  # this level has no unconstrained value
        coarse_free = reach.array == 0
        result.append(submatrix(matrix, free, coarse_free))
        free = coarse_free
    return result
