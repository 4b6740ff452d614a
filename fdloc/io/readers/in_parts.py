"""The array of a .npy or HDF5 file, read in parts.

The parts are read and not mapped, as mapped pages would count as the process' memory.
"""

import hashlib
import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.coefficients.lazy.array import Bounds, Tiled, tile_shape
from fdloc.geometry.windows import Window, tiled
from fdloc.io.readers import grids, hdf5, netcdf, npy
from fdloc.io.readers.contents import MAX_VALUES, Contents
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array

_SLAB = 2**20  # values that the check reads at a time
_ROW = 2**11  # values along the axis that a file stores together, as each row costs a call
_BYTES_TO_HOLD = 24  # for each value: as it is read, its checked copy, and the problem's bounds


@dataclass(eq=False)
class FileValues(Tiled):
    """Cell values in a file. Any use raises an error if the file is gone or has other values.

    Attributes
    ----------
    key
        The name of the HDF5 dataset, or None for a .npy file.
    stored, chunks
        The shape of the array in the order of the file, and that of its chunks if it has any.
    transposed, flipped
        Whether the file has the axes in reverse order, and those along which it runs backwards.
    stamp
        The file's size and time of change, when its values had the `checksum`.
    """

    path: str
    key: str | None
    stored: tuple[int, ...]
    chunks: tuple[int, ...] | None
    transposed: bool
    flipped: tuple[int, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    checksum: str = ""
    stamp: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        self.shape = self.stored[::-1] if self.transposed else self.stored

    @property
    def bounds(self) -> Bounds:
        return Bounds.sharp(self.low, self.high)

    @cached_property
    def tile_shape(self) -> tuple[int, ...]:
        if self.chunks is None:
            row = min(
                self.stored[-1], _ROW if len(self.stored) == 2 else tile_shape(self.stored)[-1]
            )
            sides = (*(math.ceil(n / 2) for n in tile_shape(self.stored)[:-1]), row)
        else:
            sides = self._in_whole_chunks(tile_shape(self.stored))
        return sides[::-1] if self.transposed else sides

    def on_grid(self, indices: Sequence[Array]) -> Array:
        axes = enumerate(zip(indices, self.shape, strict=True))
        return super().on_grid([n - 1 - own if k in self.flipped else own for k, (own, n) in axes])

    def on_tile(self, tile: Window) -> Array:
        self._require_unchanged()
        return self._read(tile[::-1]).T if self.transposed else self._read(tile)

    def checked(self) -> "FileValues":
        """The values with their bounds and their checksum, from one pass over the file."""
        stamp = self._current_stamp()
        digest = hashlib.sha256()
        low = math.inf
        high = -math.inf
        for slab in self._slabs():
            values = self._read(slab)
            least = float(values.min())
            if not least > -math.inf:
                raise self._bad_value(values, slab)
            low = min(low, least)
            high = max(high, float(values.max()))
            digest.update(values.astype("<f8", copy=False).data)
        return replace(self, low=low, high=high, checksum=digest.hexdigest(), stamp=stamp)

    def _current_stamp(self) -> tuple[int, ...]:
        status = os.stat(self.path)
        return status.st_size, status.st_mtime_ns

    def _require_unchanged(self) -> None:
        needs = (
            "the states and their energies are at hand, but figures, VTK files and new solves need "
            "the potential; put that file back"
        )
        if not os.path.isfile(self.path):
            raise FileNotFoundError(
                f"the potential is read from {self.path}, which is gone: {needs}"
            )
        if self._current_stamp() == self.stamp:
            return
        changed = ValueError(f"the potential is read from {self.path}, which has changed: {needs}")
        try:
            now = self.checked()
        except (OSError, KeyError, ValueError) as error:
            raise changed from error
        if now.checksum != self.checksum:
            raise changed
        self.stamp = now.stamp

    def _in_whole_chunks(self, sides: Sequence[int]) -> tuple[int, ...]:
        """A shape that splits no chunk, and has about the volume of the given one if it can."""
        assert self.chunks is not None
        chosen = [max(n // chunk, 1) * chunk for n, chunk in zip(sides, self.chunks, strict=True)]
        return tuple(np.minimum(chosen, self.stored).tolist())

    def _slabs(self) -> list[Window]:
        """Windows that run through the file from its start to its end."""
        sides: list[int] = []
        for n, least in zip(self.stored[::-1], (self.chunks or (1, 1, 1))[::-1], strict=False):
            across = math.prod(sides) * math.prod((self.chunks or ())[: -len(sides) - 1])
            sides.append(min(n, max(_SLAB // (across * least), 1) * least))
        return tiled(tuple(map(range, self.stored)), sides[::-1])

    def _read(self, window: Window) -> Array:
        """The values on a window of the array as the file stores it."""
        shape = [len(own) for own in window]
        memory.require(_BYTES_TO_HOLD * math.prod(shape), f"a chunk of {self.path}", "rechunk it")
        values = self._from_npy(window) if self.key is None else self._from_hdf5(window)
        return np.ascontiguousarray(values, float)

    def _from_npy(self, window: Window) -> Array:
        with open(self.path, "rb", buffering=0) as file:
            shape, fortran, dtype = npy.layout(file)
            if (shape[::-1] if fortran else shape) != self.stored or fortran != self.transposed:
                raise ValueError(f"its array has the shape {shape}, or another order")
            start = file.tell()
            values = np.empty([len(own) for own in window], dtype)
            # Whole rows and planes lie together in the file.
            outer = len(window) - 1
            while outer > 0 and len(window[outer]) == self.stored[outer]:
                outer -= 1
            strides = [math.prod(self.stored[axis + 1 :]) for axis in range(len(window))]
            places = [[k * strides[axis] for k in window[axis]] for axis in range(outer)]
            first = window[outer].start * strides[outer]
            runs = values.reshape(math.prod(values.shape[:outer]), -1).view(np.uint8)
            for run, offsets in zip(runs, itertools.product(*places), strict=True):
                file.seek(start + (first + sum(offsets)) * dtype.itemsize)
                if file.readinto(run) != len(run):
                    raise ValueError("it ends before its array does, so it was cut short")
        return values

    def _from_hdf5(self, window: Window) -> Array:
        import h5py

        with h5py.File(self.path, "r") as file:
            dataset = file[self.key]
            if dataset.shape != self.stored:
                raise ValueError(f"its dataset has the shape {dataset.shape}")
            values = dataset[tuple(slice(own.start, own.stop) for own in window)]
            try:
                return netcdf.unpacked(values, dataset.attrs)
            except ValueError as error:
                corner = [own.start for own in window]
                raise ValueError(f"in the block that begins at index {corner}, {error}") from None

    def _bad_value(self, values: Array, slab: Window) -> ValueError:
        within = np.unravel_index((values > -np.inf).argmin(), values.shape)
        place = [own[k] for own, k in zip(slab, within, strict=True)]
        found = "NaN" if np.isnan(values[within]) else "an infinite value below zero"
        index = place[::-1] if self.transposed else place
        return ValueError(f"values must be finite or +inf, got {found} at index {index}")


def read_in_parts(path: Path, key: str | None, forced: bool) -> Contents | None:
    """The contents of a file with lazy values. Unless `forced`, None if it is best read whole."""
    with path.open("rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    found = None
    if is_npy:
        found = _of_npy(path, key, forced)
    elif hdf5.is_hdf5(path):
        found = _of_hdf5(path, key, forced)
    if found is None and forced:
        raise ValueError(
            "lazy=True (--lazy) needs real numbers with 1 to 3 axes in a .npy file, or in a plain "
            "dataset of an HDF5 file, which is not compressed as a whole; save it so, or leave "
            "lazy out"
        )
    return found


def _is_wanted(shape: Sequence[int], dtype: Any, forced: bool) -> bool:
    """Whether an array can be read in parts, and is to be."""
    size = math.prod(shape)
    too_large = size > MAX_VALUES or _BYTES_TO_HOLD * size > memory.capacity()
    return dtype.kind in "biuf" and 1 <= len(shape) <= 3 and size > 0 and (forced or too_large)


def _of_npy(path: Path, key: str | None, forced: bool) -> Contents | None:
    with path.open("rb") as file:
        shape, fortran, dtype = npy.layout(file)
        is_complete = path.stat().st_size >= file.tell() + math.prod(shape) * dtype.itemsize
    if not _is_wanted(shape, dtype, forced) or not (is_complete or forced):
        return None
    if key is not None:
        raise ValueError(f"it holds a single array, so key={key!r} does not apply")
    if not is_complete:
        raise ValueError("it ends before its array does, so it was cut short")
    values = FileValues(str(path.resolve()), None, shape[::-1] if fortran else shape, None, fortran)
    checked: Any = values.checked()
    return Contents(checked, "a NumPy array, in parts")


def _of_hdf5(path: Path, key: str | None, forced: bool) -> Contents | None:
    found = hdf5.plain_dataset(path, key)
    if found is None or not _is_wanted(found.shape, found.dtype, forced):
        return None
    if not (found.is_written or forced):  # a tiny file may declare an array of any size
        return None
    stored = FileValues(str(path.resolve()), found.name, found.shape, found.chunks, found.reversed)
    how = f"the HDF5 dataset {found.name!r}, in parts"
    placed = grids.rising(np.broadcast_to(0.0, stored.shape), found.points, how)
    falling = [k for k, x in enumerate(found.points) if x is not None and x[-1] < x[0]]
    checked: Any = replace(stored, flipped=tuple(falling)).checked()
    return replace(placed, values=checked, name=found.name)
