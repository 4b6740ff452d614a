"""Read a potential from a file, whose format its first bytes tell."""

import math
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from fdloc.model.potential import Potential
from fdloc.model.readers.tables import read_table
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import PathLike

MAX_VALUES = 2**27
MAX_TEXT_BYTES = 2**28

_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".png", ".tif", ".tiff")

Shape = tuple[int, ...]


def read_potential(
    path: PathLike,
    *,
    key: str | None = None,
    lengths: Any = None,
    origin: Any = None,
    decimal: str | None = None,
) -> Potential:
    """Cell values from .npy, .npz, MATLAB .mat, HDF5, a text table, or a greyscale PNG or TIFF.

    The first index is x: the rows of a table, a MATLAB array or a picture. A file may hold at
    most 2²⁷ values, and a text file 256 MiB. Nothing is ever unpickled.

    Parameters
    ----------
    key
        The array's name, if the file holds several.
    lengths, origin
        The box, as for `Potential`.
    decimal
        "." or ",", for a table that leaves its decimal mark ambiguous.
    """
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    file = Path(os.path.expanduser(path))
    if not file.is_file():
        if file.exists():
            raise ValueError(f"cannot read {path}: it is a folder or a device, not a file")
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    try:
        values = Potential(_read(file, key, decimal)).values
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise ValueError(f"cannot read {path}: {error or type(error).__name__}") from error
    potential = Potential(values, lengths, origin)
    potential.source = {"file": file.name, "key": key}
    return potential


def _read(path: Path, key: str | None, decimal: str | None) -> Array:
    with path.open("rb") as file:
        start = file.read(520)
    if start.startswith(b"PK\x03\x04"):
        return _npz(path, key)
    if b"\x89HDF\r\n\x1a\n" in (start[:8], start[512:]):
        return _hdf5(path, key, matlab=start.startswith(b"MATLAB"))
    suffix = path.suffix.lower()
    if start.startswith(b"MATLAB 5") or (suffix == ".mat" and 0 in start[:4]):
        return _mat(path, key)
    if key is not None:
        raise ValueError(f"it has no named arrays, so key={key!r} selects nothing")
    if start.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            _check_size(_npy_header(file, objects=False)[0])
        return np.load(path, allow_pickle=False)
    if start.startswith(b"\x89PNG"):
        return _png(path, start)
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return _tiff(path)
    if suffix in _BINARY_SUFFIXES:
        raise ValueError(f"it does not begin as a {suffix} file does")
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"it has {size:,} bytes, and the limit for text is {MAX_TEXT_BYTES:,}; save it as .npy"
        )
    return read_table(path.read_bytes(), decimal)


def _check_size(shape: Shape) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(
            f"an array of shape {shape} exceeds the size limit of {MAX_VALUES:,} values"
        )


def _choose(arrays: Mapping[str, Shape], key: str | None) -> str:
    """The name of the array to read. Single numbers beside it, such as parameters, do not count."""
    names = [name for name, shape in arrays.items() if math.prod(shape) > 1] or list(arrays)
    listing = ", ".join(f"{name!r} {arrays[name]}" for name in names)
    if not names:
        raise ValueError("it holds no numeric array")
    if key is None and len(names) > 1:
        raise ValueError(f"it holds several arrays; choose one as the key: {listing}")
    name = names[0] if key is None else key.lstrip("/")
    if name not in arrays:
        raise ValueError(f"it has no numeric array {key!r}, only {listing}")
    _check_size(arrays[name])
    return name


def _npy_header(file: IO[bytes], objects: bool) -> tuple[Shape, np.dtype]:
    formats = np.lib.format
    read = (
        formats.read_array_header_1_0
        if formats.read_magic(file) == (1, 0)
        else formats.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if dtype.hasobject and not objects:
        raise ValueError(
            "it holds pickled Python objects, which are never loaded; save a numeric array"
        )
    return shape, dtype


def _npz(path: Path, key: str | None) -> Array:
    with zipfile.ZipFile(path) as archive:
        arrays = {}
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise ValueError("it is a zip archive without arrays; save a spreadsheet as CSV")
        for name in members:
            with archive.open(name) as file:
                shape, dtype = _npy_header(file, objects=len(members) > 1)
            if dtype.kind in "biufc":
                arrays[name.removesuffix(".npy")] = shape
        with archive.open(_choose(arrays, key) + ".npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _vector_as_1d(values: Array) -> Array:
    """MATLAB and pictures have no 1D arrays."""
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def _mat(path: Path, key: str | None) -> Array:
    from scipy import io, sparse

    arrays = {name: shape for name, shape, kind in io.whosmat(path) if kind in _MATLAB_NUMBERS}
    name = _choose(arrays, key)
    values = io.loadmat(path, variable_names=[name])[name]
    return _vector_as_1d(values.toarray() if sparse.issparse(values) else values)


def _hdf5(path: Path, key: str | None, matlab: bool) -> Array:
    import h5py

    arrays, reversed_axes = {}, set()

    def note(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
        if numeric and kind in _MATLAB_NUMBERS and "MATLAB_empty" not in item.attrs:
            # MATLAB writes column by column, so HDF5 sees its axes reversed.
            if matlab or "MATLAB_class" in item.attrs:
                reversed_axes.add(name)
            arrays[name] = item.shape[:: -1 if name in reversed_axes else 1]

    with h5py.File(path, "r") as file:
        file.visititems(note)
        values = file[name := _choose(arrays, key)][...]
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return _vector_as_1d(values.T) if name in reversed_axes else values


def _grey(pixels: Array) -> Array:
    """The grey level of pixels whose channels come last, if they have no colour."""
    if pixels.shape[-1] > 2 and (colour := (pixels[..., 1:3] != pixels[..., :1]).any(-1)).any():
        place = [int(i) for i in np.argwhere(colour)[0]]
        raise ValueError(f"pixel {place} has a colour; convert the picture to greyscale")
    return pixels[..., 0]


def _pillow_pages(path: Path) -> list[Array]:
    from PIL import Image, ImageSequence

    pages = []
    with Image.open(path) as image:
        _check_size((getattr(image, "n_frames", 1), *image.size[::-1]))
        for page in ImageSequence.Iterator(image):
            pixels = np.asarray(page.convert("RGBA") if page.mode in ("P", "PA") else page)
            pages.append(_grey(pixels) if pixels.ndim == 3 else pixels)
    return pages


def _png(path: Path, start: bytes) -> Array:
    _check_size((int.from_bytes(start[20:24]), int.from_bytes(start[16:20])))
    if start[24:25] == b"\x10" and start[25:26] != b"\0":  # Pillow would keep only 8 of the bits
        raise ValueError("it is a 16-bit PNG with several channels; save it as plain greyscale")
    return _vector_as_1d(_pillow_pages(path)[0])


def _tiff(path: Path) -> Array:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.series[0].keyframe
        alike = [each for each in file.series if each.shape == series.shape]
        _check_size((len(alike), *series.shape))
        if (
            page.compression not in tifffile.TIFF.DECOMPRESSORS
            or page.photometric == tifffile.PHOTOMETRIC.PALETTE
        ):
            pages = _pillow_pages(path)
        else:
            pages = [each.asarray() for each in alike]
            if "S" in series.axes:
                pages = [_grey(np.moveaxis(each, series.axes.index("S"), -1)) for each in pages]
            if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and series.dtype.kind in "bu":
                pages = [(2**page.bitspersample - 1) - each.astype(float) for each in pages]
    return _vector_as_1d(pages[0]) if len(pages) == 1 else np.array(pages)
