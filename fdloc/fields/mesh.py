"""How results hold their functions on a user's own mesh."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from fdloc.fields.grid import GridFields, Patch, units
from fdloc.geometry.box import Box
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import private


class FieldsOnMesh(ABC):
    """What the `Fields` on a user's mesh share: their pictures on a raster."""

    grid: Box

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def degree(self) -> int:
        """The degree of the elements."""

    @property
    @abstractmethod
    def periods(self) -> Array:
        """The periods of the mesh, as rows."""

    @property
    @abstractmethod
    def gathered(self) -> tuple[Array, Array, Array]:
        """The points, each cell's points and each function's values there, on all ranks."""

    @abstractmethod
    def chosen(self, numbers: Iterable[int]) -> Self:
        """The functions with these numbers."""

    @abstractmethod
    def array(self, k: int) -> Array:
        """Function k at the node nearest to each point of the raster, and NaN outside the mesh."""

    @abstractmethod
    def in_space(self, space: Any) -> "MeshFields":
        """The functions in Firedrake's space of their domain. Collective."""

    @cached_property
    def raster(self) -> Box:
        """The bounding box, with about as many intervals as lie between the nodes."""
        return Box([n * self.degree for n in self.grid.cells], self.grid.lengths, self.grid.origin)

    @property
    def wraps(self) -> tuple[bool, ...]:
        """The axes along which the raster is periodic."""
        shares = np.abs(self.periods) / self.grid.lengths
        return tuple(
            any(np.allclose(share, unit, atol=1e-7) for share in shares)
            for unit in np.eye(self.grid.dim)
        )

    def first(self, count: int) -> Self:
        """The first `count` functions."""
        return self.chosen(range(len(self))[:count])

    def on_grid(self) -> GridFields:
        """The pictures that `array` gives, as Q1 functions on the raster."""
        wraps = self.wraps
        distinct = tuple(slice(-1 if periodic else None) for periodic in wraps)
        values = np.array([self.array(k)[distinct] for k in range(len(self))])
        patch = Patch((0,) * self.grid.dim, values)
        return GridFields(self.raster, wraps, (patch,), units(range(len(self))))


@dataclass(frozen=True, eq=False)
class MeshFields(FieldsOnMesh):
    """Firedrake functions, distributed as their mesh is. `grid` is a raster for pictures.

    `home` is their space, which is needed only if there are none.
    """

    functions: tuple[Any, ...]
    grid: Box
    home: Any = None

    def __len__(self) -> int:
        return len(self.functions)

    def signed(self) -> "MeshFields":
        """These functions, each turned in place to be positive where its modulus is largest."""
        for function in self.functions:
            with function.dat.vec as vector:
                vector.scale(-1.0 if -vector.min()[1] > vector.max()[1] else 1.0)
        return self

    @property
    def space(self) -> Any:
        """The functions' space."""
        return self.functions[0].function_space() if self.functions else self.home

    @property
    def degree(self) -> int:
        """The degree of the elements."""
        return int(np.max(self.space.ufl_element().degree()))

    def chosen(self, numbers: Iterable[int]) -> "MeshFields":
        """The functions with these numbers."""
        return MeshFields(tuple(self.functions[k] for k in numbers), self.grid, self.space)

    def followed_by(self, others: Sequence[FieldsOnMesh]) -> "MeshFields":
        """These functions, and then those of other fields in the same space."""
        parts = [self, *(each.in_space(self.space) for each in others)]
        functions = tuple(each for part in parts for each in part.functions)
        return MeshFields(functions, self.grid, self.home)

    def in_space(self, space: Any) -> "MeshFields":
        """These functions, which lie in the space of their domain already."""
        return self

    def compact(self) -> "MeshFields":
        """These functions, which hold no unused data."""
        return self

    def interpolated(self, space: Any) -> "MeshFields":
        """The functions in another space on the same mesh."""
        from fdloc.runtime.backend import fd

        if space == self.space:
            return self
        functions = (fd.Function(space).interpolate(each) for each in self.functions)
        return MeshFields(tuple(functions), self.grid, space)

    @cached_property
    def periods(self) -> Array:
        """The periods of the mesh, as rows."""
        from fdloc.fem import seams

        return seams.periods(self.space, max(self.grid.lengths))

    @cached_property
    def gathered(self) -> tuple[Array, Array, Array]:
        """The points, each cell's points and each function's values there, on all ranks.

        A cell of a higher degree is cut into straight ones between equispaced points. A node on the
        seam of a periodic mesh has a point on each side.
        """
        from fdloc.fem import seams, subcells

        even = self.interpolated(subcells.equispaced(self.space))
        points, cells, nodes = seams.cut_open(even.space, max(self.grid.lengths))
        cells = subcells.split(even.space, cells)
        own = np.array([function.dat.data_ro for function in even.functions])
        own = own.reshape(len(self), even.space.node_set.size)
        values = np.concatenate(private(self.space.mesh().comm).allgather(own), axis=1)
        return points, cells, values[:, nodes]

    def on(self, space: Any) -> "MeshFields | None":
        """These functions on a space with the same nodes, or None if its nodes differ.

        A mesh that was loaded or built anew has its nodes in another order and on other ranks.
        """
        from fdloc.fem import subcells
        from fdloc.fem.hierarchy import node_coordinates
        from fdloc.runtime.backend import fd, nearest_points

        if space == self.space:
            return self
        points, _, values = self.gathered
        even = subcells.equispaced(space)
        wanted = node_coordinates(even)
        same = space.dim() == self.space.dim() and wanted.shape[1] == points.shape[1]
        if same:
            distances, nearest = nearest_points(points, wanted)
            same = bool((distances <= 1e-10 * np.abs(points).max()).all())
        if not all(private(space.mesh().comm).allgather(same)):
            return None
        functions = tuple(fd.Function(even) for _ in values)
        for function, row in zip(functions, values, strict=True):
            function.dat.data[:] = row[nearest]
        return MeshFields(functions, self.grid).interpolated(space)

    @cached_property
    def _nearest(self) -> Array:
        """The node next to each point of the raster, or one past the last if it lies outside."""
        places = raster_places(self.raster, self.gathered[0])
        occupied = np.zeros(np.add(self.raster.cells, 1), bool)
        occupied[*np.rint(places).astype(int).T] = True
        inside = occupied | inside_of(occupied)
        return np.where(inside, nearest_nodes(places, occupied), len(places))

    def array(self, k: int) -> Array:
        """Function k at the node nearest to each point of the raster, and NaN outside the mesh."""
        return np.append(self.gathered[2][k], np.nan)[self._nearest]

    def checkpoint(self, path: Path, coarse_mesh: Any = None) -> None:
        """Write the mesh, the functions and any ε-mesh to a new file, in Firedrake's format."""
        from fdloc.runtime.backend import fd

        mesh = self.space.mesh()
        with fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file:
            file.save_mesh(mesh)
            for k, function in enumerate(self.functions):
                file.save_function(function, name=f"state_{k + 1}")
            file.set_attr("/", "mesh_name", mesh.name)
            if coarse_mesh is not None:
                file.save_mesh(coarse_mesh)
                file.set_attr("/", "coarse_mesh_name", coarse_mesh.name)

    @classmethod
    def restored(
        cls, path: Path, count: int, grid: Box, degree: int, comm: MPI.Comm
    ) -> "MeshFields":
        """The functions that `checkpoint` wrote."""
        from fdloc.runtime.backend import fd

        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            mesh = file.load_mesh(file.get_attr("/", "mesh_name"))
            functions = tuple(file.load_function(mesh, f"state_{k + 1}") for k in range(count))
        return cls(functions, grid, None if count else fd.FunctionSpace(mesh, "CG", degree))


def restored_coarse_mesh(path: Path, comm: MPI.Comm) -> Any:
    """The ε-mesh that `MeshFields.checkpoint` wrote."""
    from fdloc.runtime.backend import fd

    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        return file.load_mesh(file.get_attr("/", "coarse_mesh_name"))


def raster_places(raster: Box, points: Array) -> Array:
    """Some points in units of a raster's intervals."""
    return (points - raster.origin) / raster.spacing


def inside_of(occupied: Array) -> Array:
    """The points of a raster that lie inside a mesh, from those that have a node.

    The raster is no finer than the mesh, but an unstructured one leaves single points empty.
    """
    from scipy import ndimage

    return ndimage.binary_closing(np.pad(occupied, 1))[(slice(1, -1),) * occupied.ndim]


def nearest_nodes(places: Array, occupied: Array) -> Array:
    """For each point of a raster, the number of the nearest of some nodes at `raster_places`.

    `occupied` marks the points that have any node. Where that is none of these, the number is one
    past the last.
    """
    from scipy import ndimage

    order = np.argsort(-np.linalg.norm(places - np.rint(places), axis=1))
    nearest = np.full(occupied.shape, len(places))
    nearest[*np.rint(places[order]).astype(int).T] = order  # the closest is written last
    source = ndimage.distance_transform_edt(~occupied, return_distances=False, return_indices=True)
    return nearest[*source]
