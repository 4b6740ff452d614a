"""A result's functions in its HDF5 file: patches from a box, and a checkpoint from a mesh.

Functions on parts of a mesh have both: their patches, and a checkpoint with the ε-mesh.
"""

import errno
import io
import itertools
import os
import resource
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from mpi4py import MPI

from fdloc.fem.domain import Domain
from fdloc.fields.grid import GridFields, Mix, Patch
from fdloc.fields.mesh import MeshFields
from fdloc.fields.parts import PartFields, PartPatch
from fdloc.fields.protocol import Fields
from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import require_room, scratch_beside
from fdloc.runtime.parallel import on_first_rank, together

# Twice what a checkpoint of Firedrake's takes beside the values, as measured on all kinds of cell.
_BYTES_PER_ENTITY = 200
_BYTES_PER_MESH = 200_000
_BYTES_PER_FUNCTION = 7_000


class Gathered(NamedTuple):
    """What the first rank needs to write some fields.

    Attributes
    ----------
    image
        An HDF5 file in memory, to which the rest is added. It may be empty.
    write
        The function that fills the file's group of states.
    """

    image: io.BytesIO
    write: Callable[[h5py.Group], None]


def gathered(fields: Fields, target: Path, comm: MPI.Comm) -> Gathered:
    """Fields of either kind, made ready to be written to a target. Collective."""
    if isinstance(fields, MeshFields):
        image = _checkpoint(fields, target, comm)
        return Gathered(image, partial(_write_points, *fields.gathered))
    if isinstance(fields, PartFields):
        image = _checkpoint(fields.on_own_mesh(), target, comm, fields.domain.mesh)
        return Gathered(image, partial(_write_parts, fields.compact()))
    return Gathered(io.BytesIO(), partial(_write_patches, fields.on_grid().compact()))


def read_patches(group: h5py.Group) -> tuple[tuple[Patch, ...], tuple[Mix, ...]]:
    """The patches in a file's group of states, and the combination that each state is."""
    stored = (group[f"patches/{number}"] for number in range(len(group["patches"])))
    patches = tuple(Patch(tuple(each.attrs["start"].tolist()), each[...]) for each in stored)
    if group.file.attrs["format_version"] == 1:
        return patches, tuple(map(Mix.of, group["coefficients"][...]))
    return patches, _read_mixes(group)


class StoredParts(NamedTuple):
    """What a file holds of `PartFields`: each patch's ε-cells and values, and the combinations."""

    patches: list[tuple[Array, Array]]
    mixes: tuple[Mix, ...]

    def fields(self, domain: Domain) -> PartFields:
        """The functions, on a domain with the mesh from that file. Collective."""
        numbering = domain.numbering
        patches = [PartPatch(numbering.part(cells), values) for cells, values in self.patches]
        return PartFields.mixed(domain, patches, self.mixes)


def read_parts(group: h5py.Group) -> StoredParts | None:
    """The parts in a file's group of states, or None if the states do not live on parts."""
    if "parts" not in group:
        return None
    stored = (group[f"parts/{number}"] for number in range(len(group["parts"])))
    patches = [(each["cells"][...], each["values"][...]) for each in stored]
    return StoredParts(patches, _read_mixes(group))


def _read_mixes(group: h5py.Group) -> tuple[Mix, ...]:
    numbers = group["functions"][...]
    weights = group["weights"][...]
    ends = itertools.pairwise(group["starts"][...])
    return tuple(Mix(numbers[start:stop], weights[start:stop]) for start, stop in ends)


def _write_mixes(mixes: Sequence[Mix], group: h5py.Group) -> None:
    group["starts"] = np.cumsum([0, *(len(mix.numbers) for mix in mixes)])
    group["functions"] = np.concatenate([np.zeros(0, int), *(mix.numbers for mix in mixes)])
    group["weights"] = np.concatenate([np.zeros(0), *(mix.weights for mix in mixes)])


def _write_parts(fields: PartFields, group: h5py.Group) -> None:
    _write_points(*fields.gathered, group)
    _write_mixes(fields.mixes, group)
    group.create_group("parts")
    for number, patch in enumerate(fields.patches):
        group.create_group(f"parts/{number}").update(cells=patch.part.cells, values=patch.values)


def _write_patches(fields: GridFields, group: h5py.Group) -> None:
    _write_mixes(fields.mixes, group)
    group.create_group("patches")
    for number, patch in enumerate(fields.patches):
        group.create_dataset(f"patches/{number}", data=patch.values).attrs["start"] = patch.start


def _write_points(points: Array, cells: Array, values: Array, group: h5py.Group) -> None:
    group.update(points=points, cells=cells, values=values)


def _checkpoint(
    fields: MeshFields, target: Path, comm: MPI.Comm, coarse_mesh: Any = None
) -> io.BytesIO:
    """Firedrake's file of a mesh and its functions, on the first rank. Collective.

    PETSc can write it only to a disk, and does not survive a failure. So the room is tried first.
    """
    scratch = comm.bcast(scratch_beside(target))
    size = _checkpoint_size(fields.space.mesh(), fields.functions, comm)
    if coarse_mesh is not None:
        size += _checkpoint_size(coarse_mesh, (), comm)
    with together(comm):
        if 0 <= resource.getrlimit(resource.RLIMIT_FSIZE)[0] < size:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
    on_first_rank(comm, lambda: require_room(scratch, size))
    try:
        fields.checkpoint(scratch, coarse_mesh)
        with together(comm):
            image = io.BytesIO(scratch.read_bytes() if comm.rank == 0 else b"")
        return image
    finally:
        if comm.rank == 0:
            scratch.unlink(missing_ok=True)


def _checkpoint_size(mesh: Any, functions: Sequence[Any], comm: MPI.Comm) -> int:
    """An upper bound for the bytes that Firedrake writes for a mesh and its functions."""
    entities = mesh.topology_dm.getChart()[1]  # vertices, edges, faces and cells
    values = sum(each.node_set.total_size for each in functions)
    values += mesh.coordinates.function_space().node_set.total_size * mesh.geometric_dimension
    if mesh.extruded:  # its functions are stored cell by cell
        values *= 2**mesh.geometric_dimension
    size = comm.allreduce(_BYTES_PER_ENTITY * entities + 10 * values)
    return int(size + _BYTES_PER_MESH + _BYTES_PER_FUNCTION * len(functions))
