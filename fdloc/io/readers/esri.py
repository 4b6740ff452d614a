"""ESRI's grids: as text, or as a .flt file beside its .hdr.

The header gives the sizes, the lower left corner and the cells' size. The rows follow from north
to south.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from fdloc.io.readers import grids
from fdloc.io.readers.contents import Contents, Shape, check_size
from fdloc.io.readers.text import decode
from fdloc.runtime.arrays import Array

_NO_DATA = -9999  # where the header names no other
_KEYS = r"n(?:cols|rows)|[xy]ll(?:corner|cent(?:er|re))|[xy]?cellsize|d[xy]|nodata(?:_value)?"
_HEADER = re.compile(rf"(?:\s*(?:{_KEYS}|byteorder)[ \t]+\S+[ \t]*\n)+", re.I)


def is_esri(start: str) -> bool:
    """Whether a text begins with the header of an ESRI grid."""
    header = _HEADER.match(start)
    return header is not None and {"ncols", "nrows"} < set(header[0].lower().split()[::2])


def read_esri(text: str) -> Contents:
    """A grid in text. Its numbers may have decimal commas."""
    header, body = _split(text)
    shape = _shape(header)
    if not body.strip():
        raise ValueError("it is an ESRI header alone; if a .flt file lies beside it, name that")
    grids.check_last_number(body)
    values = grids.numbers(body, "," if "," in body and "." not in body else ".")
    grids.check_count(values.size, shape)
    # Rows may be wrapped in any way, but these would be the columns.
    lines = body.strip().split("\n")
    if shape[0] != shape[1] > 1 and (len(lines), len(lines[0].split())) == shape[::-1]:
        raise ValueError(
            f"its header declares {shape[0]} rows of {shape[1]} values, but {shape[1]} rows of "
            f"{shape[0]} follow"
        )
    return _placed(values.reshape(shape), header)


def read_floats(path: Path, header_path: Path) -> Contents:
    """A binary grid of single-precision numbers."""
    if not header_path.is_file():
        raise ValueError(f"an ESRI .flt grid needs its header {header_path.name} beside it")
    header, rest = _split(decode(header_path.read_bytes()) + "\n")
    if rest.strip():
        raise ValueError(
            f"{header_path.name} has {rest.split()[0]!r}, unlike the header of an ESRI .flt grid; "
            "convert it with gdal_translate -of AAIGrid"
        )
    shape = _shape(header)
    grids.check_count(path.stat().st_size // 4, shape)
    big_endian = header.get("byteorder", "").startswith("m")  # MSBFIRST
    return _placed(np.fromfile(path, ">f4" if big_endian else "<f4").reshape(shape), header)


def _split(text: str) -> tuple[dict[str, str], str]:
    """The header's entries in lower case, and the text after them."""
    header = _HEADER.match(text)
    if header is None:
        return {}, text
    words = header[0].lower().replace(",", ".").split()
    return dict(zip(words[::2], words[1::2], strict=True)), text[header.end() :]


def _entry(header: dict[str, str], *names: str) -> float:
    """The number under the first of some names that the header has."""
    for name in names:
        if name in header:
            return float(grids.numbers(header[name])[0])
    raise ValueError(f"its ESRI header lacks {names[-1]}")


def _shape(header: dict[str, str]) -> Shape:
    shape = (int(_entry(header, "nrows")), int(_entry(header, "ncols")))
    check_size(shape)
    return shape


def _placed(rows: Array, header: dict[str, str]) -> Contents:
    """The grid with x to the east and y to the north."""
    grids.refuse_no_data(rows, float(header.get("nodata_value", header.get("nodata", _NO_DATA))))
    values = rows[::-1].T
    middles = []
    for axis, n in zip("xy", values.shape, strict=True):
        step = _entry(header, f"d{axis}", f"{axis}cellsize", "cellsize")
        if step <= 0:
            raise ValueError(f"its cellsize must be positive, got {step:g}")
        first = _entry(header, f"{axis}llcenter", f"{axis}llcentre", f"{axis}llcorner")
        if f"{axis}llcorner" in header:
            first += step / 2
        middles.append(first + step * np.arange(n))
    how = "an ESRI grid, with x to the east and y to the north"
    return replace(grids.at_points(values, middles, how), on_cells="xllcorner" in header)
