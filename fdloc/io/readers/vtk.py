"""VTK's grids, through VTK's own readers: legacy .vtk files, and .vti, .vtr and .vts."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.io.readers import grids
from fdloc.io.readers.contents import (
    Contents,
    Shape,
    check_size,
    choose_name,
    distinct_names,
)
from fdloc.io.readers.extras import library
from fdloc.io.readers.text import read_text
from fdloc.runtime.arrays import Array

# The points of a structured grid may leave their grid lines by this share of the mean spacing.
_STRAIGHT = 1e-3

_LEGACY = re.compile(r"\s*# *vtk DataFile", re.I)
_XML = re.compile(r"""\s*(?:<[?!].*?>\s*)*<VTKFile\b[^>]*?\btype\s*=\s*["'](\w+)""", re.S)
_LEGACY_TEXT = re.compile(r"\s*#.*\n.*\n\s*ASCII", re.I)
_XML_TEXT = re.compile(rb"""<DataArray([^>]*format\s*=\s*["']ascii[^>]*)>([^<]*)""")
_READERS = {
    "STRUCTURED_POINTS": ("vtkIOLegacy", "vtkStructuredPointsReader"),
    "RECTILINEAR_GRID": ("vtkIOLegacy", "vtkRectilinearGridReader"),
    "STRUCTURED_GRID": ("vtkIOLegacy", "vtkStructuredGridReader"),
    "ImageData": ("vtkIOXML", "vtkXMLImageDataReader"),
    "RectilinearGrid": ("vtkIOXML", "vtkXMLRectilinearGridReader"),
    "StructuredGrid": ("vtkIOXML", "vtkXMLStructuredGridReader"),
}
# ParaView's marks for the places that have no data
_VALID = "vtkValidPointMask"
_GHOSTS = "vtkGhostType"
_HIDDEN_POINT = 2
_HIDDEN_CELL = 32


@dataclass(frozen=True)
class _Field:
    """One component of an array, on the points or on the cells."""

    name: str
    values: Array
    on_cells: bool


def is_vtk(start: str) -> bool:
    """Whether a text begins as one of VTK's files does."""
    return bool(_LEGACY.match(start) or _XML.match(start))


def read_vtk(path: Path, start: str, key: str | None) -> Contents:
    """One array on the points or on the cells. The components of "E" are "E/1", "E/2", …"""
    grid = _load(path, start)
    extent = np.reshape(grid.GetExtent(), (3, 2))
    points = tuple(int(last - first + 1) for first, last in extent)
    if min(points) < 1:
        raise ValueError("it is cut short, as its VTK grid has no points")
    cells = tuple(max(n - 1, 1) for n in points)
    found = [*_fields(grid.GetPointData(), False), *_fields(grid.GetCellData(), True)]
    data = [field for field in found if field.name not in (_VALID, _GHOSTS)]
    fields = dict(zip(distinct_names([field.name for field in data]), data, strict=True))
    shapes = {name: cells if field.on_cells else points for name, field in fields.items()}
    name = choose_name(shapes, key)
    field = fields[name]
    grids.check_count(field.values.size, shapes[name])
    values = field.values.reshape(shapes[name], order="F")
    _refuse_hidden([each for each in found if each.on_cells == field.on_cells], values.shape)

    how = f"the VTK array {name!r} on {'cells' if field.on_cells else 'points'}"
    if grid.IsA("vtkImageData"):
        directions = np.reshape(grid.GetDirectionMatrix().GetData(), (3, 3)).T
        steps = directions * np.array(grid.GetSpacing())[:, None]
        index = extent[:, 0] + (0.5 if field.on_cells else 0)
        contents = grids.in_space(values, grid.GetOrigin() + index @ steps, steps, how)
        return replace(contents, on_cells=field.on_cells)
    lines = _grid_lines(grid, points)
    if not field.on_cells:
        return grids.at_points(values, lines, how)
    middles = [(x[1:] + x[:-1]) / 2 for x in lines]
    faces = tuple(x if x[0] < x[-1] else x[::-1] for x in lines if len(x) > 2)
    return replace(grids.at_points(values, middles, how), faces=faces, on_cells=True)


def _module(name: str) -> Any:
    return library(f"vtkmodules.{name}", "VTK files")


def _numpy(array: Any) -> Array:
    return _module("util.numpy_support").vtk_to_numpy(array)


def _load(path: Path, start: str) -> Any:
    """The data set, if it is a grid within the size limit, and VTK has no complaint."""
    match = _XML.match(start) or re.search(r"^\s*DATASET\s+(\w+)", start.upper(), re.M)
    kind = match[1] if match else "no DATASET"
    if kind not in _READERS:
        raise ValueError(
            f"it is a VTK file with {kind}, not one grid; apply ParaView's Resample To Image, and "
            "save that as .vti"
        )
    check_size(_declared_shape(start))
    module, name = _READERS[kind]
    reader = getattr(_module(module), name)()
    if _LEGACY_TEXT.match(start):
        text = read_text(path)
        grids.check_last_number(text)
        # If a text ends right after a number, VTK leaves the rest of the array unset, in silence.
        reader.SetInputString(text.lstrip() + "\n")
        reader.ReadFromInputStringOn()
    else:
        reader.SetFileName(str(path))
    if module == "vtkIOLegacy":  # which would otherwise read only the first array of each kind
        for attribute in ("Scalars", "ColorScalars", "Vectors", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{attribute}On")()
    with _raising_complaints():
        reader.Update()
    if module == "vtkIOXML" and "ascii" in start:
        _refuse_surplus(path, reader.GetOutput())
    return reader.GetOutput()


def _refuse_surplus(path: Path, grid: Any) -> None:
    """Refuse a text array with more numbers than the extent has room for, which VTK ignores."""
    room: dict[str, int] = {}
    for data in (grid.GetCellData(), grid.GetPointData()):
        for array in map(data.GetAbstractArray, range(data.GetNumberOfArrays())):
            if array.IsNumeric():
                room[array.GetName()] = array.GetNumberOfValues()
    for attributes, body in _XML_TEXT.findall(path.read_bytes()):
        named = re.search(r"""\bName\s*=\s*["'](.*?)["']""", attributes.decode(errors="replace"))
        if named and named[1] in room:
            count = sum(len(line.split()) for line in body.splitlines())
            if count > room[named[1]]:
                grids.check_count(count, (room[named[1]],))


def _declared_shape(start: str) -> Shape:
    extent = re.search(r"""WholeExtent\s*=\s*["']([-\d\s]+)""", start)
    if extent:
        ends = list(map(int, extent[1].split()))
        return tuple(last - first + 1 for first, last in zip(ends[::2], ends[1::2], strict=False))
    sizes = re.search(r"^\s*DIMENSIONS((?:\s+\d+){3})", start, re.I | re.M)
    return tuple(map(int, sizes[1].split())) if sizes else ()


@contextmanager
def _raising_complaints() -> Iterator[None]:
    """Turn VTK's messages into an error. It only prints them, and returns unfilled arrays."""
    core = _module("vtkCommonCore")
    window = core.vtkOutputWindow.GetInstance()
    verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
    displayed = core.vtkObject.GetGlobalWarningDisplay()
    messages = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(messages)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkObject.SetGlobalWarningDisplay(True)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(window)
        core.vtkLogger.SetStderrVerbosity(verbosity)
        core.vtkObject.SetGlobalWarningDisplay(displayed)
    for message in messages.GetOutput().strip().split("\n\n"):
        if message and "Reading file version" not in message:  # newer than this VTK, but read
            # The first line of a message names a place in VTK's source.
            complaint = re.sub(r"^vtk\w+ \(\w+\): ", "", message.strip().partition("\n")[2])
            raise ValueError(f"it is damaged or cut short, as VTK reports: {complaint[:200]}")


def _fields(data: Any, on_cells: bool) -> Iterator[_Field]:
    for index in range(data.GetNumberOfArrays()):
        array = data.GetArray(index)
        if array is None:  # strings
            continue
        name = array.GetName() or ""
        if array.IsA("vtkBitArray"):  # which has no view for NumPy
            values = np.array([array.GetValue(k) for k in range(array.GetNumberOfValues())])
        else:
            values = _numpy(array)
        if values.ndim == 1:
            yield _Field(name, values, on_cells)
        else:
            for number, component in enumerate(values.T, 1):
                yield _Field(f"{name}/{number}", component, on_cells)


def _refuse_hidden(fields: list[_Field], shape: Shape) -> None:
    for field in fields:
        if field.name == _VALID:
            missing = field.values == 0
        elif field.name == _GHOSTS:
            missing = field.values & (_HIDDEN_CELL if field.on_cells else _HIDDEN_POINT) != 0
        else:
            continue
        grids.refuse_missing(missing.reshape(shape, order="F"), f"{field.name} marks it so")


def _grid_lines(grid: Any, shape: Shape) -> list[Array]:
    """The coordinates of the points along x, y and z."""
    if grid.IsA("vtkRectilinearGrid"):
        arrays = [grid.GetXCoordinates(), grid.GetYCoordinates(), grid.GetZCoordinates()]
        lines = [grids.in_double(_numpy(array)) for array in arrays]
        if tuple(map(len, lines)) != shape:
            raise ValueError(f"it declares {shape} points, but has {[len(x) for x in lines]}")
        return lines
    points = _numpy(grid.GetPoints().GetData()).reshape(*shape, 3, order="F").astype(float)
    lines = [points[:, 0, 0, 0], points[0, :, 0, 1], points[0, 0, :, 2]]
    straight = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    spacing = min((np.ptp(x) / (len(x) - 1) for x in lines if len(x) > 1), default=0)
    if not np.abs(points - straight).max() <= _STRAIGHT * spacing:
        raise ValueError(
            "the lines of its VTK grid do not run along x, y and z; apply ParaView's Resample To "
            "Image, and save that as .vti"
        )
    return lines
