"""How results hold their functions on a user's own mesh."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc.model.box import Box
from fdloc.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class MeshFields:
    """Firedrake functions, distributed as their mesh is. `grid` is a raster for pictures."""

    functions: tuple[Any, ...]
    grid: Box

    def __len__(self) -> int:
        return len(self.functions)

    def signed(self) -> "MeshFields":
        """The same functions, each positive where its modulus is largest."""
        for function in self.functions:
            with function.dat.vec as vector:
                vector.scale(-1.0 if -vector.min()[1] > vector.max()[1] else 1.0)
        return self

    @cached_property
    def gathered(self) -> tuple[Array, Array, Array]:
        """The nodes' positions, each cell's nodes and each function's values, on all ranks."""
        from fdloc.model.hierarchy import node_coordinates
        from fdloc.runtime.backend import cell_nodes

        space = self.functions[0].function_space()
        comm, cells = space.mesh().comm, space.dof_dset.lgmap.indices[cell_nodes(space)]
        values = np.array([function.dat.data_ro for function in self.functions]).T
        points, cells, values = (
            np.concatenate(comm.allgather(each))
            for each in (node_coordinates(space), cells, values)
        )
        return points, cells, values.T

    @cached_property
    def _nearest(self) -> Array:
        """The node next to each point of the raster, or one past the last if it lies outside."""
        from scipy import ndimage

        places = (self.gathered[0] - self.grid.origin) / self.grid.spacing
        order = np.argsort(-np.linalg.norm(places - np.rint(places), axis=1))
        nearest = np.full(np.add(self.grid.cells, 1), len(places))
        nearest[tuple(np.rint(places[order]).astype(int).T)] = order  # the closest is written last
        # The raster is no finer than the mesh, but an unstructured one leaves single points empty.
        empty = nearest == len(places)
        source = ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True)
        inside = ndimage.binary_closing(np.pad(~empty, 1))[(slice(1, -1),) * empty.ndim]
        return np.where(inside, nearest[tuple(source)], nearest)

    def array(self, k: int, most: int | None = None) -> Array:
        """Function k at the node nearest to each point of the raster, and NaN outside the mesh."""
        return np.append(self.gathered[2][k], np.nan)[self._nearest]

    def checkpoint(self, path: Path) -> None:
        """Write the mesh and the functions to a new HDF5 file, in Firedrake's format."""
        from fdloc.runtime.backend import fd

        mesh = self.functions[0].function_space().mesh()
        with fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file:
            file.save_mesh(mesh)
            for k, function in enumerate(self.functions):
                file.save_function(function, name=f"state_{k + 1}")
            file.set_attr("/", "mesh_name", mesh.name)

    @classmethod
    def restored(cls, path: Path, count: int, grid: Box, comm: MPI.Comm) -> "MeshFields":
        """The functions that `checkpoint` wrote."""
        from fdloc.runtime.backend import fd

        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            mesh = file.load_mesh(file.get_attr("/", "mesh_name"))
            return cls(
                tuple(file.load_function(mesh, f"state_{k + 1}") for k in range(count)), grid
            )
