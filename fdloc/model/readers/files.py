"""Read a potential from a file, whose format its first bytes tell."""

import bz2
import gzip
import logging
import lzma
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.model.box import Box
from fdloc.model.potential import Potential
from fdloc.model.readers import axes, hdf5, matlab, npy, octave, pictures
from fdloc.model.readers.contents import MAX_BINARY_BYTES, MAX_TEXT_BYTES, Contents
from fdloc.model.readers.layouts import LAYOUTS, interpret
from fdloc.model.readers.tables import read_table
from fdloc.model.readers.text import decode
from fdloc.runtime import checks
from fdloc.runtime.atomic import PathLike

logger = logging.getLogger(__name__)

_START = 4096  # bytes that tell the format
_PACKED: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY|\x17)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ONE_ARRAY = {
    rb"\x93NUMPY": npy.read_npy,
    rb"\x89PNG": pictures.read_png,
    rb"II[*+]\0|MM\0[*+]": pictures.read_tiff,
    rb"(?s)BM.{14}\0\0": pictures.read_bmp,
    pictures.NETPBM.pattern: pictures.read_netpbm,
}
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".png", ".tif", ".tiff", ".bmp", ".pgm")


def read_potential(
    path: PathLike,
    *,
    key: str | None = None,
    lengths: Any = None,
    origin: Any = None,
    decimal: str | None = None,
    layout: str | None = None,
) -> Potential:
    """Cell values from .npy, .npz, MATLAB or Octave, HDF5, a text table or a greyscale picture.

    The first index is x: the rows of a table, a MATLAB array or a picture. A file may be compressed
    with gzip, bzip2 or xz. Unpacked, it may hold at most 2²⁷ values, and a text file 256 MiB.
    Nothing is ever unpickled. How the file was read is logged at the level INFO.

    Parameters
    ----------
    key
        The array's name if the file holds several, or the column of values beside coordinates.
    lengths, origin
        The box, as for `Potential`. By default a table's coordinates are the cells' middles.
    decimal
        "." or ",", for a table that leaves its decimal mark ambiguous.
    layout
        For a table that leaves it ambiguous: "values", "slices", "coordinates", "axes",
        "row-labels", "column-labels", "size" or "size-fortran". Together with `lengths`, it also
        lets unevenly spaced coordinates pass as even ones.
    """
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if layout is not None:
        checks.choice("layout", layout, LAYOUTS)
    if not isinstance(key, str | None):
        raise TypeError(f"key must be a string, such as 'V' or '3', got {key!r}")
    file = Path(os.path.expanduser(path))
    if not file.is_file():
        if file.exists():
            raise ValueError(f"cannot read {path}: it is a folder or a device, not a file")
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    try:
        contents = _read(file, key, decimal, layout)
        potential = Potential(contents.values)
        if layout is None or lengths is None:
            _check_spacing(contents)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise ValueError(f"cannot read {path}: {str(error) or type(error).__name__}") from error
    potential.box = box = _box(contents, lengths, origin)
    potential.source = {"file": file.name, "key": key}
    sides = [f"[{a:g}, {a + b:g}]" for a, b in zip(box.origin, box.lengths, strict=True)]
    cells = " × ".join(map(str, box.cells))
    logger.info("read %s as %s: %s cells on %s", path, contents.how, cells, " × ".join(sides))
    return potential


def _read(path: Path, key: str | None, decimal: str | None, layout: str | None) -> Contents:
    for signature, unpack in _PACKED.items():
        if re.match(signature, _start(path)):
            with tempfile.TemporaryDirectory() as folder:
                _unpack(unpack(path), plain := Path(folder, path.stem))
                return _read_unpacked(plain, key, decimal, layout)
    return _read_unpacked(path, key, decimal, layout)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START)


def _unpack(packed: Any, target: Path) -> None:
    """Stop at the size limit, since a small file may unpack to any size."""
    with packed, target.open("wb") as file:
        piece = packed.read(2**20)
        binary = 0 in piece[:_START] or pictures.NETPBM.match(piece)
        limit = MAX_BINARY_BYTES if binary else MAX_TEXT_BYTES
        while piece:
            if file.tell() + len(piece) > limit:
                raise ValueError(f"unpacked, it exceeds the size limit of {limit:,} bytes")
            file.write(piece)
            piece = packed.read(2**20)


def _read_unpacked(
    path: Path, key: str | None, decimal: str | None, layout: str | None
) -> Contents:
    contents = _read_binary(path, key)
    if contents is None:
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise ValueError(
                f"it has {size:,} bytes, and the size limit for text is {MAX_TEXT_BYTES:,}; save "
                "it as .npy"
            )
        text = decode(path.read_bytes())
        if layout is not None or not octave.is_octave(text):
            return interpret(read_table(text, decimal), layout, key)
        return octave.read_octave(text, key)
    if layout is not None:
        raise ValueError(f"it is no text table, so layout={layout!r} does not apply")
    return contents


def _read_binary(path: Path, key: str | None) -> Contents | None:
    start, suffix = _start(path), path.suffix.lower()
    if start.startswith(b"PK\x03\x04"):
        return npy.read_npz(path, key)
    if hdf5.is_hdf5(path):
        return hdf5.read_hdf5(path, key)
    if start[124:128] in (b"\0\1IM", b"\1\0MI") or (suffix == ".mat" and b"\0\0" in start[:4]):
        return matlab.read_matlab(path, key)
    for signature, read in _ONE_ARRAY.items():
        if re.match(signature, start):
            if key is not None:
                raise ValueError(f"it has no named arrays, so key={key!r} selects nothing")
            return read(path)
    if suffix in _BINARY_SUFFIXES:
        raise ValueError(f"it does not begin as a {suffix} file does")
    return None


def _check_spacing(contents: Contents) -> None:
    for name, x in zip("xyz", contents.middles, strict=False):
        if x is not None and len(x) > 1 and not axes.is_even(x):
            steps = np.diff(x)
            raise ValueError(
                f"the spacing of its coordinates along {name} is uneven, with steps from "
                f"{steps.min():g} to {steps.max():g}; interpolate onto an even grid, or to take "
                f"the points as evenly spaced, give the lengths and set layout (--layout) to "
                f"{contents.layout!r}"
            )


def _box(contents: Contents, lengths: Any, origin: Any) -> Box:
    if contents.middles:
        known = [x if x is not None and axes.is_even(x) else None for x in contents.middles]
        extents = [(1.0, 0.0) if x is None else axes.extent(x) for x in known]
        lengths = [length for length, _ in extents] if lengths is None else lengths
        origin = [start for _, start in extents] if origin is None else origin
    return Box(contents.values.shape, lengths, origin)
