"""States for ParaView."""

import base64

import numpy as np

from fdloc.model.fields import Fields, GridFields
from fdloc.model.model import Model
from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import PathLike, replacing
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
    kind, dtype = ("Float64", "<f8") if values.dtype.kind == "f" else ("Int64", "<i8")
    data = values.astype(dtype).tobytes()
    encoded = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    attributes = f'type="{kind}" Name="{name}" NumberOfComponents="{components}" format="binary"'
    return f"<DataArray {attributes}>{encoded}</DataArray>\n"


def write_vtk(path: PathLike, model: Model, fields: Fields) -> None:
    """Write a box as image data (.vti), and a user's mesh as an unstructured grid (.vtu)."""
    if isinstance(fields, GridFields):
        kind, suffix, grid, cell_data = "ImageData", ".vti", fields.raster, ""
        for term in (each for each in model.terms if each is model.potential or not each.constant):
            means = model.cell_means(term)
            for axis in range(grid.dim):
                means = means.repeat(grid.cells[0] // model.tiling.cells[0], axis)
            cell_data += _array(term.name, means.T)
        missing = 3 - grid.dim
        extent = " ".join(f"0 {n}" for n in grid.cells + (0,) * missing)
        origin, spacing = (
            " ".join(map(str, v))
            for v in (grid.origin + (0,) * missing, grid.spacing + (1,) * missing)
        )
        opening = f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
        opening += f'<Piece Extent="{extent}">\n'
        opening += f"<CellData>\n{cell_data}</CellData>\n"
        states = (fields.array(k).T for k in range(len(fields)))  # VTK's x runs fastest
    else:
        kind, suffix = "UnstructuredGrid", ".vtu"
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
        states = (row for row in values)

    def write() -> None:
        with replacing(path, [suffix]) as scratch, scratch.open("w") as file:
            file.write(
                f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" '
                'byte_order="LittleEndian" header_type="UInt64">\n'
            )
            file.write(opening + '<PointData Scalars="state_1">\n')
            for number, state in enumerate(states, 1):
                file.write(_array(f"state_{number}", state))
            file.write(f"</PointData>\n</Piece>\n</{kind}>\n</VTKFile>\n")

    on_first_rank(model.comm, write)
