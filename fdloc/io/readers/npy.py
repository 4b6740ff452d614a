"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from fdloc.io.readers.contents import Contents, Shape, Variable, check_size, choose
from fdloc.runtime.arrays import Array


def read_npy(path: Path) -> Contents:
    """The array of a .npy file."""
    with path.open("rb") as file:
        shape, dtype = _header(file, objects=False)
    check_size(shape)
    if dtype.kind not in "biufc":  # whose items may have any size
        raise ValueError(f"values must be real numbers, got type {dtype}")
    return Contents(np.load(path, allow_pickle=False), "a NumPy array")


def read_npz(path: Path, key: str | None) -> Contents:
    """One array of a .npz file."""
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        variables = {}
        for name in members:
            with archive.open(name) as file:
                shape, dtype = _header(file, objects=len(members) > 1)
            if dtype.kind in "biufc":
                load = partial(_member, archive, name)
                variables[name.removesuffix(".npy")] = Variable(shape, load)
        return choose(variables, key, "NumPy array")


def layout(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    """Read the header: the array's shape, whether it is in Fortran's order, and its type."""
    formats = np.lib.format
    read = (
        formats.read_array_header_1_0
        if formats.read_magic(file) == (1, 0)
        else formats.read_array_header_2_0
    )
    return read(file)


def _header(file: IO[bytes], objects: bool) -> tuple[Shape, np.dtype]:
    shape, _, dtype = layout(file)
    if dtype.hasobject and not objects:
        raise ValueError(
            "it holds pickled Python objects, which are never loaded; save a numeric array"
        )
    return shape, dtype


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
