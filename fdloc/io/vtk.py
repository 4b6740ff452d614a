"""States for ParaView."""

import base64
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from fdloc.fields.mesh import FieldsOnMesh
from fdloc.fields.protocol import Fields
from fdloc.problem.pictures import cell_means
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import PathLike, naming, replacing, writable
from fdloc.runtime.parallel import on_first_rank

# By dimension and corner count: VTK's cell type, its order of the corners that Firedrake lists,
# that order mirrored, and the corners that span the cell's axes from VTK's first. VTK 9.7
# mirrored its wedge, and this is the newer one.
_CELLS = {
    (1, 2): (3, [0, 1], [1, 0], [1]),
    (2, 3): (5, [0, 1, 2], [0, 2, 1], [1, 2]),
    (2, 4): (9, [0, 2, 3, 1], [0, 1, 3, 2], [1, 3]),
    (3, 4): (10, [0, 1, 2, 3], [0, 2, 1, 3], [1, 2, 3]),
    (3, 6): (13, [0, 2, 4, 1, 3, 5], [0, 4, 2, 1, 5, 3], [1, 2, 3]),
    (3, 8): (12, [0, 4, 6, 2, 1, 5, 7, 3], [0, 2, 6, 4, 1, 3, 7, 5], [1, 3, 4]),
}


def _oriented(points: Array, cells: Array) -> tuple[int, Array]:
    """VTK's cell type, and the cells with positive volumes. Firedrake's have either sign."""
    cell_type, order, mirrored, axes = _CELLS[points.shape[1], cells.shape[1]]
    edges = points[cells[:, np.take(order, axes)]] - points[cells[:, order[:1]]]
    inverted = np.linalg.det(edges) < 0
    return cell_type, np.where(inverted[:, None], cells[:, mirrored], cells[:, order])


def _array(name: str, values: Array, components: int = 1) -> str:
    """An array in XML, as its length in bytes and its bytes in base 64."""
    kind, dtype = ("Float64", "<f8") if values.dtype.kind == "f" else ("Int64", "<i8")
    data = values.astype(dtype).tobytes()
    encoded = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    attributes = f'type="{kind}" Name="{name}" NumberOfComponents="{components}" format="binary"'
    return f"<DataArray {attributes}>{encoded}</DataArray>\n"


class _Dataset(NamedTuple):
    """Some functions as one of VTK's datasets.

    Attributes
    ----------
    kind, suffix
        VTK's name for the type of dataset, and that of its files.
    opening
        The XML up to the point data: the geometry and any cell data.
    values
        For the number of a function, its values in the order of the points.
    """

    kind: str
    suffix: str
    opening: str
    values: Callable[[int], Array]


def _dataset(problem: Problem, fields: Fields) -> _Dataset:
    """Gather what a file needs, from fields of either kind. Collective."""
    if isinstance(fields, FieldsOnMesh):
        return _unstructured_grid(fields)
    return _image(problem, fields)


def _image(problem: Problem, fields: Fields) -> _Dataset:
    """The raster of a box, with the coefficients as cell data. VTK's x runs fastest."""
    grid = fields.raster
    cell_data = ""
    for coefficient in problem.terms.coefficients:
        if coefficient.constant is not None and coefficient is not problem.terms.potential:
            continue
        means = cell_means(problem, coefficient)
        for axis in range(grid.dim):
            means = means.repeat(grid.cells[0] // problem.domain.tiling.cells[0], axis)
        cell_data += _array(coefficient.name, means.T)
    missing = 3 - grid.dim
    extent = " ".join(f"0 {n}" for n in grid.cells + (0,) * missing)
    origin = " ".join(map(str, grid.origin + (0,) * missing))
    spacing = " ".join(map(str, grid.spacing + (1,) * missing))
    opening = (
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
        f'<Piece Extent="{extent}">\n'
        f"<CellData>\n{cell_data}</CellData>\n"
    )
    return _Dataset("ImageData", ".vti", opening, lambda k: fields.array(k).T)


def _unstructured_grid(fields: FieldsOnMesh) -> _Dataset:
    points, cells, values = fields.gathered
    cell_type, cells = _oriented(points, cells)
    opening = (
        "<UnstructuredGrid>\n"
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n'
        f"<Points>\n{_array('points', points @ np.eye(points.shape[1], 3), 3)}</Points>\n"
        f"<Cells>\n{_array('connectivity', cells)}"
        f"{_array('offsets', np.arange(1, len(cells) + 1) * cells.shape[1])}"
        f"{_array('types', np.full(len(cells), cell_type))}</Cells>\n"
    )
    return _Dataset("UnstructuredGrid", ".vtu", opening, lambda k: values[k])


def _write(path: Path, dataset: _Dataset, shown: str, named: Iterable[tuple[str, Array]]) -> None:
    """Write a dataset with named point data, of which ParaView first shows the array `shown`."""
    with path.open("w") as file:
        file.write(
            f'<?xml version="1.0"?>\n<VTKFile type="{dataset.kind}" version="1.0" '
            'byte_order="LittleEndian" header_type="UInt64">\n'
        )
        file.write(f'{dataset.opening}<PointData Scalars="{shown}">\n')
        for name, values in named:
            file.write(_array(name, values))
        file.write(f"</PointData>\n</Piece>\n</{dataset.kind}>\n</VTKFile>\n")


def _write_complex(dataset: _Dataset, k: int, path: Path) -> None:
    """Write the complex state k, whose parts are the functions 2k and 2k + 1."""
    real = dataset.values(2 * k)
    imaginary = dataset.values(2 * k + 1)
    named = {"density": real**2 + imaginary**2, "real": real, "imaginary": imaginary}
    _write(path, dataset, "density", named.items())


def write_vtk(path: PathLike, problem: Problem, fields: Fields) -> None:
    """Write a box as image data (.vti), and a user's mesh as an unstructured grid (.vtu)."""
    with problem.domain.unmoved():
        dataset = _dataset(problem, fields)

    def write() -> None:
        states = ((f"state_{k + 1}", dataset.values(k)) for k in range(len(fields)))
        with replacing(path, [dataset.suffix]) as scratch:
            _write(scratch, dataset, "state_1", states)

    on_first_rank(problem.domain.comm, write)


def write_series(path: PathLike, problem: Problem, fields: Fields, times: Array) -> None:
    """Write a file for each complex state, and the .pvd file that lists them.

    No file is replaced until all are written, so a failure leaves an older series whole.
    """
    target = on_first_rank(problem.domain.comm, lambda: writable(path, [".pvd"]))
    with problem.domain.unmoved():
        dataset = _dataset(problem, fields)
    names = [f"{target.stem}_{k:04d}{dataset.suffix}" for k in range(len(times))]
    entries = "".join(
        f'<DataSet timestep="{time!r}" file={quoteattr(name)}/>\n'
        for time, name in zip(times.tolist(), names, strict=True)
    )
    listing = (
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n'
        f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
    )
    with naming(path), ExitStack() as pending:

        def stage(name: str, write_to: Callable[[Path], Any]) -> None:
            write_to(pending.enter_context(replacing(target.with_name(name))))

        def write_listing(scratch: Path) -> None:
            scratch.write_text(listing, encoding="utf-8")

        # The stack puts the files in place in reverse order, and so the listing last.
        on_first_rank(problem.domain.comm, partial(stage, target.name, write_listing))
        for k, name in enumerate(names):
            write_to = partial(_write_complex, dataset, k)
            on_first_rank(problem.domain.comm, partial(stage, name, write_to))
        on_first_rank(problem.domain.comm, pending.close)
