"""HDF5 files, among them netCDF-4 and MATLAB's version 7.3."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fdloc.io.readers import grids, netcdf
from fdloc.io.readers.contents import Contents, Variable, choose, chosen_name, vector_as_1d
from fdloc.io.readers.matlab import NUMERIC_CLASSES, OBJECT, Entries
from fdloc.runtime.arrays import Array


def is_hdf5(path: Path) -> bool:
    """Whether the signature is at the start, or after a user block of 512, 1024, … bytes."""
    with path.open("rb") as file:
        for offset in (0, *(2**n for n in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def read_hdf5(path: Path, key: str | None) -> Contents:
    """One dataset, or one of MATLAB's arrays."""
    import h5py

    matlab = _is_matlab(path)
    with h5py.File(path, "r") as file:
        variables = _variables(file, key, matlab)
        if matlab:
            return choose(variables, key, "MATLAB array", matlab=True)
        contents = choose(variables, key, "HDF5 dataset")
        points = _coordinates(file[contents.name])
        if all(x is None for x in points):
            return contents
        return grids.rising(contents.values, points, f"{contents.how}, on its coordinates")


class PlainDataset(NamedTuple):
    """A dataset that has not been read.

    `reversed` tells whether it has the axes in reverse order, `is_written` whether the file has
    room for all its values, and `points` are the coordinates along its axes, if it has any.
    """

    name: str
    shape: tuple[int, ...]
    dtype: Any
    chunks: tuple[int, ...] | None
    reversed: bool
    is_written: bool
    points: list[Array | None]


def plain_dataset(path: Path, key: str | None) -> PlainDataset | None:
    """What `read_hdf5` would read, or None if that is no dataset with a name of its own."""
    import h5py

    matlab = _is_matlab(path)
    with h5py.File(path, "r") as file:
        name = chosen_name(_variables(file, key, matlab), key, matlab)
        item = file.get(name)
        if not isinstance(item, h5py.Dataset):
            return None
        reverse = matlab or bool(_text(item, "MATLAB_class"))
        if reverse and 1 in item.shape:  # a vector, which must lose an axis
            return None
        is_written = item.id.get_space_status() == h5py.h5d.SPACE_STATUS_ALLOCATED
        if item.chunks is not None:
            needed = np.ceil(np.divide(item.shape, item.chunks)).prod()
            is_written = item.id.get_num_chunks() == needed
        points = [] if reverse else _coordinates(item)
        return PlainDataset(name, item.shape, item.dtype, item.chunks, reverse, is_written, points)


def _is_matlab(path: Path) -> bool:
    with path.open("rb") as start:
        return start.read(6) == b"MATLAB"


def _variables(file: Any, key: str | None, matlab: bool) -> dict[str, Variable | str]:
    """The arrays of a file among which to choose."""
    variables = {name[1:]: each for name, each in _walk("", file, matlab, ())}
    if key is not None or matlab:
        return variables
    # netCDF keeps its axes beside the data.
    data = {name: each for name, each in variables.items() if not _is_axis(file, name, each)}
    return data or variables


def _coordinates(dataset: Any) -> list[Array | None]:
    """The numbers of the scale that is attached to each axis, as netCDF's coordinates are."""
    if "DIMENSION_LIST" not in dataset.attrs:
        return []
    points: list[Array | None] = []
    for n, scales in zip(dataset.shape, dataset.dims, strict=True):
        usable = [
            scale
            for scale in scales.values()
            if scale.shape == (n,)
            and scale.dtype.kind in "iuf"
            and "not a netCDF variable" not in _text(scale, "NAME")  # a dimension's placeholder
        ]
        points.append(_dataset(usable[0], reverse=False) if usable else None)
    return points


def _is_axis(file: Any, name: str, variable: Variable | str) -> bool:
    item = file.get(name) if isinstance(variable, Variable) else None
    return item is not None and _text(item, "CLASS") == "DIMENSION_SCALE"


def _text(item: Any, attribute: str) -> str:
    value = item.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _walk(name: str, item: Any, matlab: bool, parents: tuple[Any, ...]) -> Entries:
    """The arrays at and below an item. Unlike h5py's own visit, this follows links."""
    import h5py

    kind = _text(item, "MATLAB_class")
    if item.id in parents or kind in ("char", "function_handle") or "MATLAB_empty" in item.attrs:
        return
    parents = (*parents, item.id)
    if kind and kind not in {*NUMERIC_CLASSES, "struct", "cell"}:
        yield name, OBJECT
    elif "MATLAB_sparse" in item.attrs:
        shape = (int(netcdf.one_number(item.attrs, "MATLAB_sparse", 0)), len(item["jc"]) - 1)
        yield name, Variable(shape, partial(_sparse, item, shape), item.id)
    elif isinstance(item, h5py.Group):
        for member in item:
            if member in ("#refs#", "#subsystem#"):
                continue
            try:
                child = item[member]
            except (KeyError, OSError, RuntimeError):
                yield f"{name}/{member}", "a link that leads nowhere"
                continue
            if kind == "struct" and _has_references(child) and "MATLAB_class" not in child.attrs:
                for number, each in enumerate(_targets(child), 1):  # an array of structs
                    yield from _walk(f"{name}/{number}/{member}", each, matlab, parents)
            else:
                yield from _walk(f"{name}/{member}", child, matlab, parents)
    elif kind == "cell" and _has_references(item):
        for number, each in enumerate(_targets(item), 1):
            yield from _walk(f"{name}/{number}", each, matlab, parents)
    elif (
        isinstance(item, h5py.Dataset)
        and item.shape is not None
        and (item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag"))
    ):
        # MATLAB writes column by column, so HDF5 sees its axes reversed.
        reverse = matlab or bool(kind)
        load = partial(_dataset, item, reverse)
        yield name, Variable(item.shape[:: -1 if reverse else 1], load, item.id)


def _has_references(item: Any) -> bool:
    import h5py

    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _targets(references: Any) -> list[Any]:
    return [references.file[each] for each in references[...].ravel()]


def _numbers(dataset: Any) -> Array:
    values = dataset[...]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _dataset(dataset: Any, reverse: bool) -> Array:
    """The values, unpacked by the CF conventions that netCDF files follow."""
    values = netcdf.unpacked(_numbers(dataset), dataset.attrs)
    return vector_as_1d(values.T) if reverse else values


def _sparse(group: Any, shape: tuple[int, int]) -> Array:
    from scipy import sparse

    if "data" not in group:
        return np.zeros(shape)
    starts = group["jc"][...].ravel().astype(int)
    rows = group["ir"][...].ravel().astype(int)
    matrix = sparse.csc_array((_numbers(group["data"]).ravel(), rows, starts), shape)
    matrix.check_format()  # toarray trusts the indices
    return matrix.toarray()
