"""What the formats for grids share: runs of numbers, no-data values, and axes in space."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fdloc.io.readers.cells import converter
from fdloc.io.readers.contents import Contents, Shape
from fdloc.runtime.arrays import Array

# Axes count as perpendicular up to this cosine. Headers give steps with about six decimals, which
# leaves a right angle uncertain by some 1e-5.
_RIGHT_ANGLE = 1e-4
_PIECE = 2**20  # characters that are split into words at once
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.)")  # Fortran's fixed widths leave no room before a sign


def numbers(text: str, decimal: str = ".") -> Array:
    """All numbers of a text that holds nothing else, however its lines are broken."""
    pieces = [np.empty(0)]
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE)
        if end < 0:
            end = len(text)
        pieces.append(_piece(text[start:end], decimal))
        start = end
    return np.concatenate(pieces)


def _piece(text: str, decimal: str) -> Array:
    try:
        values = np.array(text.replace(decimal, ".").split(), float)
        if not np.isinf(values).any():  # which may be an overflow, and no wall
            return values
    except ValueError:
        pass
    convert = converter(decimal)
    words = _TOUCHING.sub(" ", text).split()
    values = np.array([convert(word) for word in words])
    for word, value in zip(words, values, strict=True):
        # These formats never group digits, so a comma in a number is not to be dropped.
        if math.isnan(value) or (decimal == "." and "," in word):
            raise ValueError(f"{word[:40]!r} stands where a finite number or +inf should")
    return values


def check_count(count: int, shape: Shape) -> None:
    """Refuse a number of values other than the header declares."""
    if min(shape) < 1:
        raise ValueError(f"its header declares the sizes {shape}, but sizes must be positive")
    if count != math.prod(shape):
        cause = "; the file may be cut short" if count < math.prod(shape) else ""
        sizes = " × ".join(map(str, shape))
        raise ValueError(f"its header declares {sizes} values, but {count:,} follow{cause}")


def check_last_number(text: str) -> None:
    """Refuse a text that ends inside a number, as far as the numbers before it show that."""
    words = text[-200:].split()[1:]
    if len(words) < 4 or text[-1].isspace():
        return
    *patterns, last = [re.sub(r"\d", "0", re.sub("[+-]", "", word)) for word in words]
    if len(set(patterns)) == 1 and "." in patterns[0] and len(last) < len(patterns[0]):
        raise ValueError(f"it is cut short inside its last number, {words[-1]!r}")


def refuse_missing(missing: Array, reason: str) -> None:
    """Refuse an array in which a mask marks any value as missing."""
    if missing.any():
        place = [int(i) for i in np.unravel_index(missing.argmax(), missing.shape)]
        raise ValueError(
            f"the value at index {place} is missing: {reason} ({missing.sum():,} of "
            f"{missing.size:,} values); crop the data, or fill the gaps with numbers, or with inf "
            "for hard walls"
        )


def refuse_no_data(values: Array, marker: Any, name: str = "no-data value") -> None:
    """Refuse an array that holds the number which its file declares to mean "no data"."""
    markers = np.ravel(marker)
    missing = np.isin(values, markers)
    if values.dtype.kind == "f":
        # A marker such as -3.40282e38 is a single-precision number, written with any digits.
        for each in markers[np.isfinite(markers)].astype(float):
            tolerance = 0 if each.is_integer() and abs(each) < 2**24 else 2e-6
            missing |= np.abs(values - each) <= tolerance * abs(each)
    refuse_missing(missing, f"it is the {name} {', '.join(f'{each:g}' for each in markers)}")


def at_points(values: Array, points: Sequence[Array | None], how: str) -> Contents:
    """Values with the coordinates along each axis, made to rise. Axes of one point are dropped."""
    kept = _long_axes(values.shape)
    values = values.reshape([values.shape[axis] for axis in kept])
    return rising(values, [points[axis] for axis in kept], how)


def rising(values: Array, points: Sequence[Array | None], how: str) -> Contents:
    """Values with the coordinates along each axis, reversed where these fall."""
    middles: list[Array | None] = []
    for axis, x in enumerate(points):
        if x is None or len(x) == 1:
            middles.append(None)
            continue
        if not np.isfinite(x).all():
            raise ValueError(f"its coordinates along axis {axis + 1} are not all finite")
        if x[-1] < x[0]:
            values = np.flip(values, axis)
            x = x[::-1]
        middles.append(in_double(x))
    if all(x is None for x in middles):
        return Contents(values, how)
    return Contents(values, how, tuple(middles), layout=None)


def in_double(x: Array) -> Array:
    """Coordinates in double precision, where a single-precision 0.1 becomes 0.1 again."""
    is_single = x.dtype.kind == "f" and x.dtype.itemsize == 4
    return x.astype(np.float32).astype(str).astype(float) if is_single else x.astype(float)


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, n in enumerate(shape) if n > 1] or [0]


def in_space(
    values: Array, first: Array, steps: Array, how: str, periodic: Collection[int] = ()
) -> Contents:
    """Values at the points ``first + i * steps[0] + j * steps[1] + …``, in space.

    Steps along x, y and z, in any order, are sorted into that order. A box that is turned against
    these axes keeps its own, and a skewed one is refused. `periodic` lists the axes of `values`
    that hold one period.
    """
    kept = _long_axes(values.shape)
    values = values.reshape([values.shape[axis] for axis in kept])
    steps = steps[kept]
    spacings = np.linalg.norm(steps, axis=1)
    if not (np.isfinite(spacings).all() and spacings.all()):
        raise ValueError(f"the steps of its grid must be finite and not zero, got {steps.tolist()}")
    directions = steps / spacings[:, None]
    cosines = (directions @ directions.T)[np.triu_indices(len(steps), 1)]
    if (np.abs(cosines) > _RIGHT_ANGLE).any():
        angles = ", ".join(f"{angle:.6g}°" for angle in np.degrees(np.arccos(cosines.clip(-1, 1))))
        raise ValueError(
            f"its cell is skewed, with angles of {angles}, and a box has right angles; resample "
            "the values on a rectangular cell"
        )
    if np.count_nonzero(np.abs(directions) > _RIGHT_ANGLE) == len(steps):
        nearest = np.abs(directions).argmax(axis=1)
        directions = np.eye(3)[nearest]
        order = np.argsort(nearest)
    else:
        how += ", along the axes of its own cell"
        order = np.arange(len(steps))
    points = [
        first @ direction + (step @ direction) * np.arange(n)
        for n, step, direction in zip(values.shape, steps, directions, strict=True)
    ]
    contents = rising(values.transpose(order), [points[axis] for axis in order], how)
    new_axes = tuple(new for new, old in enumerate(order) if kept[old] in periodic)
    return replace(contents, periodic=new_axes)
