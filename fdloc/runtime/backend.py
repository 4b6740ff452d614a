"""Firedrake, PETSc and SLEPc, and every workaround or private interface that fdloc needs of them.

Importing this module takes seconds, so other modules import it only when they must.
"""

import itertools
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fdloc.runtime.errors import explaining_missing
from fdloc.runtime.parallel import private

os.environ.setdefault("OMP_NUM_THREADS", "1")  # Firedrake warns about any other setting
with explaining_missing():
    import firedrake as fd
    from FIAT import ufc_cell
    from firedrake.dmhooks import get_function_space, set_function_space
    from firedrake.mesh import coordinates_from_topology
    from firedrake.mg.utils import get_level, set_level
    from firedrake.petsc import PETSc
    from slepc4py import SLEPc

__all__ = ["PETSc", "SLEPc", "fd", "get_level"]


def require_real_doubles(scalar: type) -> None:
    """Refuse a PETSc that was built for another type of number."""
    if np.dtype(scalar) != np.float64:
        raise ImportError(
            f"fdloc needs PETSc in real double precision, but this one is built for "
            f"{np.dtype(scalar).name}; use a Firedrake whose PETSc is configured with "
            "--with-scalar-type=real and --with-precision=double"
        )


require_real_doubles(PETSc.ScalarType)


def whole_boundary(mesh: Any) -> list[str]:
    """The names of all boundary parts: "on_boundary" leaves out an extruded mesh's ends."""
    parts = []
    if mesh.comm.allreduce(mesh.exterior_facets.set.size) > 0:  # Firedrake warns of an empty part
        parts.append("on_boundary")
    if mesh.extruded and not mesh.extruded_periodic:
        parts += ["top", "bottom"]
    return parts


def broken(space: Any, components: int | None = None) -> Any:
    """A Lagrange space without its continuity. Each cell's values are stored side by side.

    A `BrokenElement` would share a cached node map with DG spaces, whose node order differs.
    """
    if components is not None:
        return fd.VectorFunctionSpace(space.mesh(), broken(space).ufl_element(), dim=components)
    mesh = space.mesh()
    element = space.ufl_element()
    # Up to degree 2, the Gauss–Lobatto nodes are equispaced too.
    equispaced = element.variant() == "equispaced" or element.embedded_subdegree < 3
    variant = "equispaced" if equispaced else "gll"
    if isinstance(element.degree(), tuple):
        across, along = element.degree()
        family = "DG" if mesh.ufl_cell().sub_cells[0].is_simplex else "DQ"
        return fd.FunctionSpace(mesh, family, across, vfamily="DG", vdegree=along, variant=variant)
    return fd.FunctionSpace(
        mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", element.degree(), variant=variant
    )


def factor_elements(space: Any) -> list[Any]:
    """FIAT's elements on simplices, whose product is a space's element or one of its components.

    FInAT has no FIAT element for a product of three.
    """

    def factors(element: Any) -> list[Any]:
        for wrapped in ("base_element", "product"):
            if hasattr(element, wrapped):
                return factors(getattr(element, wrapped))
        if hasattr(element, "factors"):
            return [each for factor in element.factors for each in factors(factor)]
        return [element.fiat_equivalent]

    return factors(space.finat_element)


def reference_nodes(space: Any) -> Any:
    """The nodes of a Lagrange space in the reference cell, as rows in the order of a cell's."""
    factors = [
        [next(iter(node.get_point_dict())) for node in element.dual_basis()]
        for element in factor_elements(space)
    ]
    return np.array([np.concatenate(each) for each in itertools.product(*factors)])


def quadrature_space(mesh: Any, degree: int) -> Any:
    """The space of values at the points of ``dx(degree=degree)``."""
    if mesh.ufl_cell().cellname == "hexahedron":  # where Firedrake allows only Q and DQ
        return fd.FunctionSpace(mesh, "DQ", degree // 2)  # its nodes are the Gauss points
    return fd.FunctionSpace(
        mesh, fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
    )


def is_periodic(mesh: Any) -> bool:
    """Whether the coordinates jump between cells, where Firedrake's continuous transfers fail."""
    # The coordinates of an extruded mesh may jump along some axes only.
    return bool(mesh.ufl_coordinate_element().sobolev_space != fd.H1)


def cell_nodes(space: Any) -> Any:
    """The local node numbers of each owned cell. An extruded mesh lists only its bottom layer."""
    mesh = space.mesh()
    nodes = space.cell_node_map().values
    if not mesh.extruded:
        return nodes
    count = mesh.layers - 1  # Firedrake counts the layers of vertices
    layers = np.arange(count)[:, None]
    if mesh.extruded_periodic and space.offset_quotient is not None:
        # The upper nodes of the last layer are the lower nodes of the first.
        above = space.offset_quotient
        layers = (layers + above) % count - above % count
    return (nodes[:, None] + layers * space.offset).reshape(-1, nodes.shape[1])


def tagged_facets(mesh: Any, tag: int) -> Iterator[tuple[tuple[int, ...], Any]]:
    """For each facet of the reference cell, its corners and the owned cells where it has a tag.

    Facets inside the mesh count too, as they do for a `DirichletBC`. Of an extruded mesh, these are
    the facets and the cells of its base.
    """
    cell = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
    topology = ufc_cell(cell).get_topology()
    facets = topology[cell.topological_dimension - 1]
    closures = mesh.cell_closure[: mesh.cell_set.size]
    plex = mesh.topology_dm
    points = plex.getStratumIS("Face Sets", tag) if plex.getStratumSize("Face Sets", tag) else None
    marks = np.zeros(plex.getChart()[1], bool)
    if points is not None:
        marks[points.indices] = True
    for number, corners in facets.items():
        column = number - len(facets) - 1  # a closure ends with the facets and the cell
        yield corners, np.flatnonzero(marks[closures[:, column]])


def tetrahedron_vertices(plex: Any, cells: Any) -> Any:
    """The vertices of some tetrahedra of a DMPlex, in the order by which PETSc refines them."""
    return np.array([plex.getTransitiveClosure(cell)[0][-4:] for cell in cells]).reshape(-1, 4)


def has_plain_layers(mesh: Any) -> bool:
    """Whether an extruded mesh knows its base, and was extruded along an axis of its own."""
    base = mesh._base_mesh
    return base is not None and base.geometric_dimension < mesh.geometric_dimension


@contextmanager
def claiming(mesh: Any, hierarchy: Any = None) -> Iterator[None]:
    """Lend a mesh to a hierarchy as its coarsest level, and then give it back.

    A mesh remembers only the last hierarchy that was built on it, which would break the others.
    """
    owner, level = get_level(mesh)
    if hierarchy is not None:
        set_level(mesh, hierarchy, 0)
    try:
        yield
    finally:
        if owner is not None:
            set_level(mesh, owner, level)


@contextmanager
def _moved_vertices(mesh: Any) -> Iterator[None]:
    """Let PETSc see coordinates that a user has changed. PETSc would refine the original ones."""
    space = mesh.coordinates.function_space()
    plex = mesh.topology_dm
    if is_periodic(mesh) or space.ufl_element().embedded_subdegree != 1:
        yield
        return
    stored = plex.getCoordinatesLocal()
    original = stored.array.copy()
    section = space.dm.getLocalSection()
    nodes = [section.getOffset(vertex) for vertex in range(*plex.getDepthStratum(0))]
    stored.array[:] = mesh.coordinates.dat.data_ro_with_halos[nodes].ravel()
    try:
        yield
    finally:
        stored.array[:] = original


def refined(mesh: Any, refinements: int) -> Any:
    """A hierarchy that starts at a user's mesh, as its coordinates are now."""
    base = mesh._base_mesh if mesh.extruded else mesh
    with claiming(mesh), claiming(base):
        if refinements == 0:
            return fd.HierarchyBase([mesh], {}, {})
        if mesh.extruded and base is None:
            raise ValueError(
                "Firedrake cannot refine an extruded mesh that was made from a coordinate field, "
                f"got refinements={refinements}; assign to mesh.coordinates instead, or pass the "
                "fine mesh with refinements=0"
            )
        if mesh.extruded and base.geometric_dimension == mesh.geometric_dimension:
            raise ValueError(
                f"Firedrake cannot refine a radially extruded mesh, got refinements={refinements}; "
                "pass the fine mesh with refinements=0, and raise the degree for more accuracy"
            )
        with _moved_vertices(base):
            hierarchy = fd.MeshHierarchy(base, refinements)
        if is_periodic(base):
            element = hierarchy[-1].ufl_coordinate_element()
            _move_fine_meshes(hierarchy, coordinates_from_topology(base.topology, element))
        return _extruded_hierarchy(mesh, hierarchy) if mesh.extruded else hierarchy


def _extruded_hierarchy(mesh: Any, bases: Any) -> Any:
    """The hierarchy that starts at an extruded mesh, from the hierarchy of its base."""
    heights = mesh.coordinates.dat.data_ro[:, -1]
    low = min(mesh.comm.allgather(heights.min(initial=np.inf)))
    high = max(mesh.comm.allgather(heights.max(initial=-np.inf)))
    layers = mesh.layers - 1
    periodic = mesh.extruded_periodic

    def in_equal_layers(base: Any, count: int, **options: Any) -> Any:
        extruded = fd.ExtrudedMesh(base, count, **options)
        extruded.coordinates.dat.data[:, -1] += low
        return extruded

    def build(base: Any, count: int, **options: Any) -> Any:
        return mesh if base is bases[0] else in_equal_layers(base, count, **options)

    hierarchy = fd.ExtrudedMeshHierarchy(
        bases, high - low, layers, periodic=periodic, mesh_builder=build
    )
    even = in_equal_layers(bases[0], layers, layer_height=(high - low) / layers, periodic=periodic)
    _move_fine_meshes(hierarchy, even.coordinates)
    return hierarchy


def _move_fine_meshes(hierarchy: Any, assumed: Any) -> None:
    """Fit the finer meshes to the coarsest, which they have refined at `assumed` coordinates.

    Firedrake refines a periodic mesh as it was first made, and an extruded mesh in equal layers.
    The true coordinates are a function on that assumed mesh, and so they can be prolonged.
    """
    coarse, *finer = hierarchy
    if coarse.ufl_coordinate_element() != assumed.ufl_element():
        return  # as for curved cells, which `mesh_hierarchy` refuses
    actual = coarse.coordinates.copy(deepcopy=True)
    rounding = 1e-14 * np.abs(actual.dat.data_ro).max(axis=0, initial=0)
    in_place = (np.abs(actual.dat.data_ro - assumed.dat.data_ro) <= rounding).all()
    if all(coarse.comm.allgather(in_place)):
        return
    images = [fd.Function(fine.coordinates.function_space()) for fine in finer]
    coarse.coordinates.dat.data[:] = assumed.dat.data_ro
    try:
        for image in images:
            fd.prolong(actual, image)
    finally:
        coarse.coordinates.dat.data[:] = actual.dat.data_ro
    for fine, image in zip(finer, images, strict=True):
        fine.coordinates.dat.data[:] = image.dat.data_ro
        fine.geometric_shared_data_cache.clear()  # where `prolong` has noted the nodes' places


class SavedCoordinates:
    """Where the nodes of a mesh are now. Creating this is collective."""

    def __init__(self, mesh: Any) -> None:
        self._comm = private(mesh.comm)
        self._dat = mesh.coordinates.dat
        self._values = self._dat.data_ro_with_halos.copy()
        self._version = self._dat.dat_version

    def moved(self, thorough: bool = True) -> bool:
        """Whether any node is elsewhere by now. Collective.

        Unless it is `thorough`, it sends no message while Firedrake has counted no write to the
        coordinates. That count misses writes through an array which the user has kept.
        """
        if not thorough and self._version == self._dat.dat_version:
            return False
        owned = self._dat.data_ro
        moved = any(self._comm.allgather(not np.array_equal(owned, self._values[: len(owned)])))
        self._version = None if moved else self._dat.dat_version
        return moved

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put this rank's nodes back for the length of the body. It sends no message."""
        stored = self._dat._data.view()  # the public accessors exchange halos, and count as writes
        stored.setflags(write=True)  # which a `RelabeledMesh` forbids
        current = stored.copy()
        halo_valid = self._dat.halo_valid
        stored[:] = self._values
        try:
            yield
        finally:
            stored[:] = current
            self._dat.halo_valid = halo_valid


class FrozenConstant(fd.Constant):
    """A copy of a `Constant`, for the record of a solve.

    UFL orders the operands of sums and products by the `repr` of their constants, in which
    Firedrake prints the value. Each step of a sweep could then give another form to compile.
    """

    def __repr__(self) -> str:
        return f"FrozenConstant({self.name})"


def follows_geometry(mesh: Any) -> bool:
    """Whether refinement snaps this mesh to a curved boundary, and so changes its volume."""
    return hasattr(mesh, "netgen_mesh") or hasattr(mesh, "_radius")


def operation(expression: Any) -> str:
    """UFL's name for the outermost operation of an expression."""
    return str(expression._ufl_handler_name_)


def interpolation(expression: Any, target: Any) -> Callable[[], Any]:
    """``target.interpolate(expression)`` with the symbolic work, which takes longer, done once."""
    interpolator = fd.get_interpolator(fd.interpolate(expression, target.function_space()))
    return interpolator._get_callable(tensor=target)


def assembly(form: Any, target: Any) -> Callable[[], Any]:
    """``assemble(form, tensor=target)`` with the symbolic work, which takes longer, done once."""
    from firedrake.assemble import get_assembler

    assembler = get_assembler(form)
    return lambda: assembler.assemble(tensor=target)


def fixed_nodes(space: Any, nodes: Any) -> Any:
    """The condition u = 0 on some local nodes, those of the halo included."""
    condition = fd.DirichletBC(space, 0, "on_boundary")
    condition.nodes = nodes
    return condition


def dm_of(space: Any) -> Any:
    """A space's DM, from which `space_of` gets that space back.

    Spaces with one layout share a DM, which remembers only the last to claim it. After a
    `CheckpointFile` has saved a function, that is a space without geometry.
    """
    set_function_space(space.dm, space)
    return space.dm


def space_of(pc: Any) -> Any:
    """The function space that a PC works on, or None if nothing tells.

    `LinearEigensolver` gives its PC no DM, so that solver is looked for among the callers.
    """
    dm = pc.getDM()
    matrix = pc.getOperators()[1]
    if not dm:  # a null handle, whose use would crash
        callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(None))
        solvers = (each for each in callers if isinstance(each, fd.LinearEigensolver))
        dm = next((each._problem.dm for each in solvers), None)
    if not dm or dm.getAttr("__fs_info__") is None:
        return None
    space = get_function_space(dm)
    return space if space.dof_dset.layout_vec.size == matrix.size[0] else None


def unrestricted(space: Any) -> tuple[Any, Any]:
    """The space with its boundary nodes, and which of its owned values `space` keeps."""
    if not space.boundary_set:
        return space, np.arange(space.dof_dset.size * space.block_size)
    numbers = fd.Function(fd.FunctionSpace(space.mesh(), space.ufl_element()))
    numbers.dat.data.flat = np.arange(numbers.dat.data.size)
    with fd.Function(space).interpolate(numbers).dat.vec_ro as vector:
        return numbers.function_space(), np.rint(vector.array_r).astype(np.int64)


def nearest_points(points: Any, wanted: Any) -> tuple[Any, Any]:
    """The distance from each wanted point to the nearest of some others, and that one's number.

    Loading a Firedrake kernel can make the processor flush subnormal numbers. SciPy's tree then
    recurses without end on coordinates that are zero, so the points are moved away from there.
    """
    from scipy.spatial import KDTree

    origin = points.min(axis=0) - np.ptp(points)
    return KDTree(points - origin).query(wanted - origin)


def hold_world() -> None:
    """Keep PETSc's inner copy of the world alive, by an object that is never freed. Collective.

    A rank frees that copy with its last object. If only some have, they make a new one in the
    clean-up at exit, and wait for the others for ever.
    """
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
