"""Read a potential from a file, and place it on its box."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.coefficients.lazy.array import LazyArray
from fdloc.coefficients.lazy_potential import LazyPotential
from fdloc.coefficients.potential import INTERPOLATIONS, Potential
from fdloc.geometry.box import Box
from fdloc.io.readers import axes, formats
from fdloc.io.readers.contents import Contents, UnevenColumnError
from fdloc.io.readers.in_parts import FileValues, read_in_parts
from fdloc.io.readers.layouts import LAYOUTS
from fdloc.io.readers.placement import own_box, region
from fdloc.io.readers.samples import as_samples, moved, with_axes_beside
from fdloc.runtime import checks
from fdloc.runtime.atomic import PathLike

logger = logging.getLogger(__name__)


def read_potential(
    path: PathLike,
    *,
    key: str | None = None,
    lengths: Any = None,
    origin: Any = None,
    decimal: str | None = None,
    layout: str | None = None,
    interpolation: str | None = None,
    lazy: bool | None = None,
) -> Potential:
    """Cell values or samples from a file of arrays, a table, a grid or a greyscale picture.

    The formats are .npy, .npz, MATLAB and Octave, HDF5 and netCDF; text tables and .xlsx; Gaussian
    cube, LOCPOT, XSF, VTK, AVS (.fld) and ESRI grids; PNG, TIFF, BMP and PGM. Values and lengths
    are the file's own numbers, as no unit is converted.

    The first index is x: the rows of a table, a MATLAB array or a picture. A file may be compressed
    with gzip, bzip2 or xz. Unpacked, it may hold at most 2²⁷ values unless it is `lazy`, and a
    text file 256 MiB.
    Nothing is ever unpickled. How the file was read is logged at the level INFO.

    Parameters
    ----------
    key
        The name of the array, sheet or column, if the file holds several. A unit may be left out.
    lengths, origin
        The box, as for `Potential`. By default a file's coordinates give it.
    decimal
        "." or ",", for a table that leaves its decimal mark ambiguous.
    layout
        For a table that leaves it ambiguous: "values", "slices", "coordinates", "axes",
        "row-labels", "column-labels", "size" or "size-fortran". Together with `lengths`, it also
        lets unevenly spaced coordinates pass as even ones, unless they are interpolated.
    interpolation
        None for cell values, with the file's coordinates as the cells' middles. Otherwise the
        values are samples, as for `Potential.from_samples`. With "linear" or "cubic", the box runs
        from the first coordinate to the last, and the grid may be graded. With "fourier", the file
        holds one period, and a last point that repeats the first is left out.
    lazy
        Whether to read the cell values of a .npy or HDF5 file in parts, whenever they are needed.
        The file may then have any size, and must stay as it is. By default that is done if the
        values are too many to hold.
    """
    options: dict[str, Any] = {"key": key, "layout": layout, "interpolation": interpolation}
    contents = read_contents(path, decimal=decimal, lazy=lazy, **options)
    return as_potential(contents, path, lengths=lengths, origin=origin, **options)


def read_contents(
    path: PathLike,
    *,
    key: str | None = None,
    decimal: str | None = None,
    layout: str | None = None,
    interpolation: str | None = None,
    lazy: bool | None = None,
) -> Contents:
    """The values of a file with its own coordinates, which may be graded."""
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if layout is not None:
        checks.choice("layout", layout, LAYOUTS)
    if interpolation is not None:
        checks.choice("interpolation", interpolation, INTERPOLATIONS)
    if not isinstance(key, str | None):
        raise TypeError(f"key must be a string, such as 'V' or '3', got {key!r}")
    if not isinstance(lazy, bool | np.bool_ | None):
        raise TypeError(f"lazy must be True, False or None, got {lazy!r}")
    plain_cells = interpolation is None and layout is None
    if lazy and not plain_cells:
        raise ValueError(
            f"lazy=True (--lazy) reads the cell values of an array, got "
            f"interpolation={interpolation!r} and layout={layout!r}; leave those or lazy out"
        )
    file = Path(os.path.expanduser(path))
    if not file.is_file():
        if file.exists():
            raise ValueError(f"cannot read {path}: it is a folder or a device, not a file")
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    with _naming(path):
        if plain_cells and (lazy or lazy is None):
            in_parts = read_in_parts(file, key, forced=bool(lazy))
            if in_parts is not None:
                return in_parts
        if interpolation is not None and layout is None:
            return with_axes_beside(_read_samples(file, key, decimal))
        return formats.read(file, key, decimal, layout)


def _read_samples(file: Path, key: str | None, decimal: str | None) -> Contents:
    """The contents of a file of samples, in which a graded first column holds coordinates."""
    try:
        contents = formats.read(file, key, decimal, None)
    except UnevenColumnError:
        return formats.read(file, key, decimal, "coordinates")
    values = contents.values
    is_short_profile = values.shape in ((3, 2), (4, 2)) and axes.is_monotone(values[:, 0])
    if is_short_profile and not contents.middles:
        with suppress(ValueError):  # which says that the file is no table
            return formats.read(file, key, decimal, "coordinates")
    return contents


def as_potential(
    contents: Contents,
    path: PathLike,
    *,
    key: str | None = None,
    lengths: Any = None,
    origin: Any = None,
    layout: str | None = None,
    interpolation: str | None = None,
) -> Potential:
    """The potential for the contents of a file, with the arguments of `read_potential`."""
    if interpolation is None:
        potential = _as_cells(contents, path, lengths, origin, layout)
        how = contents.how
        kind = "cells"
    else:
        with _naming(path):
            reading = as_samples(contents, interpolation, lengths)
        potential = moved(reading.potential, lengths, origin)
        how = reading.how
        kind = f"samples with {interpolation} interpolation"
    potential.source = {"file": Path(path).name, "key": key}
    if isinstance(potential.held, FileValues):
        potential.source = {**potential.source, "checksum": potential.held.checksum}
    sizes = " × ".join(map(str, potential.held.shape))
    message = f"read {path} as {how}: {sizes} {kind} on {region(potential.box)}"
    if interpolation is None and contents.middles and not contents.on_cells:
        message += (
            "; each point is the middle of a cell, so for samples of a function, set "
            "interpolation (--interpolation)"
        )
    logger.info("%s", message)
    return potential


def spanned_box(
    contents: Contents, path: PathLike, interpolation: str | None, default: Box | None = None
) -> Box:
    """The box that a file's coordinates give. Axes without any are as in `default`, or [0, 1]."""
    if default is not None and default.dim != contents.values.ndim:
        default = None
    if interpolation is None:
        return own_box(contents, default)
    with _naming(path):
        lengths = None if default is None else default.lengths
        own = as_samples(contents, interpolation, lengths).potential.box
    default = default or own
    points = contents.middles or (None,) * own.dim
    boxes = [default if x is None else own for x in points]
    return Box(
        own.cells,
        [box.lengths[axis] for axis, box in enumerate(boxes)],
        [box.origin[axis] for axis, box in enumerate(boxes)],
    )


def _as_cells(
    contents: Contents, path: PathLike, lengths: Any, origin: Any, layout: str | None
) -> Potential:
    """A file's values on the cells around its coordinates."""
    with _naming(path):
        values: Any = contents.values
        is_lazy = isinstance(values, LazyArray)
        potential = LazyPotential(values, Box(values.shape), {}) if is_lazy else Potential(values)
        if layout is None or lengths is None:
            _check_spacing(contents)
    # Uneven coordinates, which only given lengths let pass, place nothing.
    even = tuple(x if x is not None and axes.is_even(x) else None for x in contents.middles)
    own = own_box(replace(contents, middles=even))
    potential.box = Box(
        own.cells,
        own.lengths if lengths is None else lengths,
        own.origin if origin is None else origin,
    )
    return potential


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Raise any fault of a file as a ValueError that names it."""
    try:
        yield
    except (MemoryError, PermissionError, ImportError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise ValueError(f"cannot read {path}: {str(error) or type(error).__name__}") from error


def _check_spacing(contents: Contents) -> None:
    """Refuse coordinates that are not evenly spaced."""
    for name, x in zip("xyz", contents.faces or contents.middles, strict=False):
        if x is None or len(x) < 2 or axes.is_even(x):
            continue
        steps = np.diff(x)
        advice = "set interpolation (--interpolation) to 'linear' or 'cubic' to read a graded grid"
        if contents.layout is not None:
            advice += (
                f"; the lengths with layout (--layout) {contents.layout!r} would move the points "
                "onto an even one, which distorts a graded grid"
            )
        raise ValueError(
            f"the spacing of its coordinates along {name} is uneven, with steps from "
            f"{steps.min():g} to {steps.max():g}; {advice}"
        )
