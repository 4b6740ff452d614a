"""The data grids of XCrySDen's XSF files.

Each has its sizes, its first point, the vectors from there to the last point of each axis, and the
values with the first index running fastest. See http://www.xcrysden.org/doc/XSF.html.
"""

import re

import numpy as np

from fdloc.io.readers import grids
from fdloc.io.readers.contents import Contents, Shape, choose_name, distinct_names
from fdloc.runtime.arrays import Array

# Lattice vectors and values are written with five digits or more.
_SAME = 1e-4

_KEYWORD = re.compile(
    r"^[ \t]*(BEGIN_BLOCK_DATAGRID|(PRIMVEC|PRIMCOORD|BEGIN_INFO)[ \t]*$)",
    re.I | re.M,
)
# Quantum ESPRESSO leaves out the BEGIN_.
_GRID = re.compile(
    r"\n[ \t]*(?:BEGIN_)?DATAGRID_?([23])D_?(.*)\n\s*(\d+(?:[ \t]+\d+){1,2})(?=\s)", re.I
)
_END = re.compile(r"\n[ \t]*END_", re.I)
_LATTICE = re.compile(r"^[ \t]*PRIMVEC.*\n((?:.*\n){3})", re.I | re.M)


def is_xsf(start: str) -> bool:
    """Whether the start of a text has a section of XSF."""
    return _KEYWORD.search(start) is not None


def read_xsf(text: str, key: str | None) -> Contents:
    """One data grid in 2D or 3D, by its name."""
    found = list(_GRID.finditer(text))
    if not found:
        raise ValueError("it is an XSF file without a DATAGRID_2D or DATAGRID_3D; export one")
    headers = dict(zip(distinct_names([each[2].strip() for each in found]), found, strict=True))
    name = choose_name({name: _shape(each) for name, each in headers.items()}, key)
    header = headers[name]
    shape = _shape(header)
    end = _END.search(text, header.end())
    if end is None:
        raise ValueError(f"it is cut short, as the grid {name!r} has no END_DATAGRID")

    numbers = grids.numbers(text[header.end() : end.start()])
    geometry, values = np.split(numbers, [3 + 3 * len(shape)])
    grids.check_count(values.size, shape)
    values = values.reshape(shape, order="F")
    spans = geometry[3:].reshape(-1, 3)
    steps = spans / np.maximum(np.array(shape) - 1, 1)[:, None]

    how = f"the XSF grid {name!r}, with lengths in ångström"
    period = _one_period(values, spans, text)
    periodic = [axis for axis, n in enumerate(shape) if period.shape[axis] < n]
    if periodic:
        how += ", without the points that repeat the period"
    return grids.in_space(period, geometry[:3], steps, how, periodic)


def _shape(header: re.Match[str]) -> Shape:
    return tuple(map(int, header[3].split()))[: int(header[1])]


def _one_period(values: Array, spans: Array, text: str) -> Array:
    """The values without each last plane that is the periodic image of the first."""
    lattice = _LATTICE.search(text)
    if lattice is None:
        return values
    vectors = grids.numbers(lattice[1]).reshape(3, 3)
    periods = spans @ np.linalg.pinv(vectors)
    tolerance = _SAME * np.ptp(values[np.isfinite(values)])
    for axis, period in enumerate(periods):
        whole = np.abs(period - period.round()).max() < _SAME
        repeated = np.allclose(values.take(0, axis), values.take(-1, axis), 0, tolerance)
        if whole and repeated and values.shape[axis] > 2:
            values = np.delete(values, -1, axis)
    return values
