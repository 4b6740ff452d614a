"""Where a problem lives, and how finely it is resolved."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from fdloc.fem.element import Element
from fdloc.geometry.boundary import Boundary
from fdloc.geometry.box import Box
from fdloc.runtime import memory
from fdloc.runtime.parallel import private, together

if TYPE_CHECKING:
    from fdloc.fem.coarse_mesh import CoarseMesh
    from fdloc.fem.fine_mesh import FineMesh
    from fdloc.fem.parts import Numbering
    from fdloc.runtime.backend import SavedCoordinates

_MOVED_SINCE_THE_SOLVE = (
    "the mesh has been moved since this result was computed; move it back, or solve the original "
    "problem again, which follows the mesh. The result's arrays, observables, figures and files "
    "still show the mesh as it was"
)


@dataclass(frozen=True, eq=False)
class Domain:
    """A box or a user's mesh, with its refinements. A problem and its results share one.

    Attributes
    ----------
    tiling
        The box, or the bounding box of the mesh in tiles that are no narrower than its cells.
    mesh
        The user's ε-mesh, or None on a box.
    user_comm
        The user's communicator, on which Firedrake's meshes are built.
    given_coordinates
        Where the nodes of the user's mesh were when the problem was posed, or None on a box.
    """

    tiling: Box
    mesh: Any
    refinements: int
    element: Element
    boundary: Boundary
    user_comm: MPI.Comm
    given_coordinates: "SavedCoordinates | None" = None
    # For each number of refinements in use: the hierarchy, and the coordinates of its finest mesh.
    _built: dict[int, tuple[Any, "SavedCoordinates"]] = field(default_factory=dict)
    # The ε-mesh as arrays, once it has been read. All resolutions share it.
    _read: list["CoarseMesh"] = field(default_factory=list)

    @cached_property
    def comm(self) -> MPI.Comm:
        """A copy of the user's communicator, for fdloc's own messages."""
        return private(self.user_comm)

    @property
    def dim(self) -> int:
        """The dimension of space."""
        return self.tiling.dim

    @property
    def box(self) -> Box | None:
        """The box with its ε-cells, or None if the domain is a mesh."""
        return self.tiling if self.mesh is None else None

    @property
    def wraps(self) -> tuple[bool, ...]:
        """Which axes are periodic by the boundary conditions."""
        return self.boundary.wraps

    @property
    def may_wrap(self) -> tuple[bool, ...]:
        """Which axes may be periodic. A user's mesh can be so without a boundary condition."""
        return self.wraps if self.mesh is None else (True,) * self.dim

    @cached_property
    def grid(self) -> Box:
        """The tiling after the refinements. On a box, its cells are the fine cells."""
        return self.tiling.refined(self.refinements)

    def at(self, degree: int, refinements: int) -> "Domain":
        """This domain at another resolution. With equal refinements, the two share their meshes."""
        built = self._built if refinements == self.refinements else {}
        element = Element(self.tiling.dim, degree)
        return replace(self, element=element, refinements=refinements, _built=built)

    @property
    def has_hierarchy(self) -> bool:
        """Whether Firedrake's meshes have been built."""
        return self.refinements in self._built

    @property
    def hierarchy(self) -> Any:
        """Firedrake's meshes, from the ε-mesh up. The first use is collective."""
        from fdloc.runtime.backend import SavedCoordinates

        if not self.has_hierarchy:
            with self.unmoved():
                hierarchy = self._new_hierarchy()
                self._built[self.refinements] = hierarchy, SavedCoordinates(hierarchy[-1])
        return self._built[self.refinements][0]

    @cached_property
    def space(self) -> Any:
        """The Lagrange space on the finest mesh. The first use is collective."""
        from fdloc.runtime.backend import fd

        return fd.FunctionSpace(self.hierarchy[-1], "CG", self.element.degree)

    @cached_property
    def fine_mesh(self) -> "FineMesh":
        """The finest mesh with its cells and nodes. The first use is collective."""
        from fdloc.fem.fine_mesh import FineMesh

        hierarchy = self.hierarchy
        # A bound method of this domain would tie it into a cycle, and keep its meshes alive.
        unmoved = partial(_restored, self._saved_coordinates())
        return FineMesh(hierarchy, self.space, self.tiling, unmoved)

    @property
    def coarse_mesh(self) -> "CoarseMesh":
        """The ε-mesh as arrays, if there is no `obstacle`. The first use is collective."""
        from fdloc.fem import coarse_mesh

        if not self._read:
            with self.unmoved():
                if self.mesh is None:
                    self._read.append(coarse_mesh.of_box(self.tiling))
                else:
                    self._read.append(coarse_mesh.of_mesh(self.mesh))
        return self._read[0]

    @cached_property
    def numbering(self) -> "Numbering":
        """The nodes of `space`, numbered without the fine mesh. The first use is collective."""
        from fdloc.fem.parts import Numbering

        mesh = self.coarse_mesh
        dirichlet = mesh.dirichlet_facets(self.boundary)
        return Numbering(mesh, self.refinements, self.element.degree, dirichlet)

    @cached_property
    def obstacle(self) -> str | None:
        """Why the domain cannot be cut into parts, or None if it can. Collective."""
        from fdloc.fem.coarse_mesh import obstacle_in

        if self.mesh is None:
            return "the box is periodic" if any(self.wraps) else None
        reason = obstacle_in(self.mesh, self.refinements)
        if reason is None and not self.coarse_mesh.has_boundary_of(self.mesh):
            return "two facets of the mesh have the same vertices"
        return reason

    def require_fine_mesh_in_place(self, thorough: bool = True) -> None:
        """Refuse to go on with a fine mesh that was moved. A quick check may miss a move."""
        if not self.fine_mesh_moved(thorough):
            return
        if self.mesh is not None and self.refinements == 0:
            raise ValueError(_MOVED_SINCE_THE_SOLVE)
        raise ValueError(
            "problem.mesh has been moved, but must stay a refinement of the problem's domain; "
            "move it back, or pass it as the domain of a new Problem with refinements=0"
        )

    def require_meshes_in_place(self) -> None:
        """Refuse to solve on meshes that were moved. `up_to_date` follows those that it can."""
        if self.given_mesh_moved():
            raise ValueError(_MOVED_SINCE_THE_SOLVE)
        self.require_fine_mesh_in_place()

    def given_mesh_moved(self, thorough: bool = True) -> bool:
        """Whether the user's mesh has moved. See `SavedCoordinates.moved` for `thorough`."""
        return self.given_coordinates is not None and self.given_coordinates.moved(thorough)

    def fine_mesh_moved(self, thorough: bool = True) -> bool:
        """Whether the finest mesh has moved. Without refinements, that is the user's mesh."""
        if self.mesh is not None and self.refinements == 0:
            return self.given_mesh_moved(thorough)
        return self.has_hierarchy and self._built[self.refinements][1].moved(thorough)

    def unmoved(self) -> AbstractContextManager[None]:
        """A context in which the meshes are back where they were, on this rank."""
        return _restored(self._saved_coordinates())

    def _saved_coordinates(self) -> list["SavedCoordinates"]:
        saved = [] if self.given_coordinates is None else [self.given_coordinates]
        if self.has_hierarchy:
            saved.append(self._built[self.refinements][1])
        return saved

    def _new_hierarchy(self) -> Any:
        from fdloc.fem.hierarchy import box_hierarchy, mesh_hierarchy

        if self.mesh is not None:
            own_cells = self.mesh.cell_set.size * (
                self.mesh.layers - 1 if self.mesh.extruded else 1
            )
            growth = (self.element.degree << self.refinements) ** self.dim
            with together(self.comm):
                memory.require(
                    1500 * own_cells * growth,
                    f"the whole of this mesh with refinements={self.refinements} and "
                    f"degree={self.element.degree}",
                )
            return mesh_hierarchy(self.mesh, self.refinements)
        box = self.tiling
        cells = math.prod(box.refined(self.refinements).cells)
        bytes_per_cell = (2000 if box.dim == 1 else 140) + 60 * self.element.degree**box.dim
        memory.require(
            bytes_per_cell * cells / self.comm.size,
            f"a Firedrake mesh with {cells:,} cells",
            "result.array and the observables work without one",
        )
        return box_hierarchy(box, self.refinements, self.wraps, self.user_comm)


@contextmanager
def _restored(saved: list["SavedCoordinates"]) -> Iterator[None]:
    with ExitStack() as stack:
        for coordinates in saved:
            stack.enter_context(coordinates.restored())
        yield
