"""What a table's numbers mean: values alone, or values with coordinates, labels or sizes.

A reading is taken when chance could hardly have made the numbers fit it. Where it could, the table
is refused, with the layouts that settle the matter. The argument `plain` names the layout that
takes whatever is left for values.
"""

import math
from dataclasses import replace

import numpy as np

from fdloc.model.readers import axes, columns, margins
from fdloc.model.readers.contents import Contents, either, matrix, noted
from fdloc.model.readers.slices import stacked
from fdloc.model.readers.tables import Head, Table
from fdloc.runtime.arrays import Array

LAYOUTS = (
    "values",
    "slices",
    "coordinates",
    "axes",
    "row-labels",
    "column-labels",
    "size",
    "size-fortran",
)


def interpret(table: Table, layout: str | None, key: str | None) -> Contents:
    """The cell values of a table in the given layout, or in the one that it shows."""
    if layout in (None, "coordinates"):
        return _recognized(table, key, forced=layout is not None)
    if key is not None:
        raise ValueError(f"key={key!r} selects nothing in the layout {layout!r}")
    if layout in ("values", "slices", "row-labels"):
        if table.head:
            raise ValueError(table.head.fault)
        if layout == "slices":
            return stacked(table, "values", forced=True)
        if layout == "values" or table.form.labelled:
            return matrix(table.values)
        return noted(matrix(table.values[:, 1:]), "without its first column")
    if (head := table.head) is None:
        head, table = _first_row(table), table.without_first_row()
    if layout == "column-labels":
        return noted(matrix(table.values), "without its first row")
    if layout == "axes":
        top = head.numbers[1 - table.values.shape[1] :]
        if len(top) + 1 != table.values.shape[1] or not np.isfinite(top).all():
            raise ValueError(head.fault)
        return margins.on_axes(table.values[:, 1:], table.values[:, 0], top, head.corner or "")
    sizes = margins.sizes_in(head.numbers, True, table.values)
    if sizes is None:
        raise ValueError(f"its first line does not count the {table.values.size} values below it")
    return margins.sized(table, sizes, "C" if layout == "size" else "F")


def _first_row(table: Table) -> Head:
    return Head(None, table.values[0], table.whole, "the table has no room for axes and values")


def _recognized(table: Table, key: str | None, forced: bool) -> Contents:
    """Take off a first line that holds no values, and read the rest."""
    head = table.head
    if head is None:
        role = margins.role_of_first_row(table, forced)
        if role is None:
            return _body(table, key, forced, "values")
        head, table = _first_row(table), table.without_first_row()
        if role == "column-labels":
            return noted(_body(table, key, forced, role), "without the columns' numbers")
    if head.corner is None:
        sizes = margins.sizes_in(head.numbers, head.whole, table.values)
        n, width = table.values.shape
        if sizes is not None:
            narrow = forced or key is not None or (math.prod(sizes) == n and 1 < width <= 4)
            if narrow and (points := _points(table, table.values, key, forced, "size")):
                return noted(points, "below their number")
            return margins.sized(table, sizes, None)
    return _under_axis(table, head, key, forced)


def _under_axis(table: Table, head: Head, key: str | None, forced: bool) -> Contents:
    """A table whose first line has a number for each column but the first."""
    top, values, corner = head.numbers, table.values, head.corner or ""
    if table.form.labelled and len(top) == values.shape[1]:
        return noted(matrix(values), "without its labels")
    side, values = values[:, 0], values[:, 1:]
    if len(top) != values.shape[1] or not len(top) or not np.isfinite(top).all():
        raise ValueError(head.fault)
    numbered = head.whole and axes.is_count(top)
    named = bool(columns.axis_name(corner.partition("\\")[0]))
    lone = head.corner is None and len(top) == 1  # more likely a row that was cut short
    if numbered and not named and axes.is_count(np.sort(side)) and not lone:
        points = _points(table, values, key, forced, "axes", [])
        return noted(points or matrix(values), "without its row and column numbers")
    if key is not None:
        raise ValueError(f"it has no named columns, so key={key!r} selects nothing")
    if not (axes.is_monotone(top) and axes.is_monotone(side)) and not named:
        raise ValueError(head.fault)
    # The corner may also be a value that was lost.
    smooth = margins.continues(table.values) and margins.continues(np.vstack([top, values]).T)
    if named or (head.corner == "" and values.size > 1):
        sure = named or not smooth
    else:
        even = axes.is_even(top) and axes.is_even(side)
        sure = even and not smooth and len(top) + len(side) > 5
    if not sure:
        raise ValueError(
            f"{head.fault}; if the first row and column are axes, set layout (--layout) to 'axes'"
        )
    return margins.on_axes(values, side, top if len(top) > 1 else None, corner)


def _body(table: Table, key: str | None, forced: bool, plain: str) -> Contents:
    """Rows that are all alike, and the names above them."""
    values, form = table.values, table.form
    width = values.shape[1]
    names = _names(table, width)
    longer = None if names else _names(table, width + 1)
    if longer and longer[:width] == [*"xyz"][:width]:
        raise ValueError(
            f"its header names a column {longer[-1]!r} that holds no values; if it is no header, "
            f"set layout (--layout) to {plain!r}"
        )
    # pandas leaves the name of its index empty, and R's write.table leaves it out.
    if names is None and width > 1 and axes.is_count(values[:, 0]):
        shorter = _names(table, width - 1)
        if shorter and (width > 2 or '"' in table.titles[-1]) and table.lines[0] <= 2:
            names = ["", *shorter]
    if names and width > 1 and not form.labelled:
        first, others, side, rest = names[0], names[1:], values[:, 0], values[:, 1:]
        if (top := margins.numbers_in(others)) is not None and key is None:
            return margins.on_axes(rest, side, top, first)
        if not first or (columns.is_index(first) and not columns.is_index(others[0])):
            if columns.coordinate_columns(others) or axes.is_count(np.sort(side)):
                points = _points(table, rest, key, forced, "row-labels", others)
                return noted(points or matrix(rest), "without its row numbers")
            if key is None:
                return margins.on_axes(rest, side, None)
    if not forced and key is None and not (names and columns.coordinate_columns(names)):
        if (framed := margins.framed(values)) is None:
            raise either("the first row and column", "hold axes", "axes", plain)
        if framed:
            return margins.on_axes(values[1:, 1:], values[1:, 0], values[0, 1:])
    if points := _points(table, values, key, forced, plain, names):
        return points
    margins.refuse_lone_axis(table, plain)
    return stacked(table, plain, forced=False)


def _names(table: Table, width: int) -> list[str] | None:
    lead = table.form.columns[0]
    names = columns.header(table.titles, table.form.separator, lead + width)
    return names[lead:] if names else columns.header(table.titles, table.form.separator, width)


def _points(
    table: Table,
    values: Array,
    key: str | None,
    forced: bool,
    plain: str,
    names: list[str] | None = None,
) -> Contents | None:
    """The values on their grid, if some columns hold coordinates."""
    names = _names(table, values.shape[1]) if names is None else names or None
    n, width = values.shape
    found = columns.coordinate_columns(names) if names and width > 1 else []
    if not found or (forced and key is None and width - len(found) > 1):
        across = names is None and key is None and 1 < n <= 4 < width  # np.savetxt(file, (x, V))
        if across and (found := columns.unnamed_coordinates(values.T, forced, plain, "row")):
            contents = columns.on_grid(values.T, found, None, None, plain)
            return replace(contents, how=contents.how.replace("column", "row"))
        found = columns.unnamed_coordinates(values, forced or key is not None, plain, "column", key)
    if not found and (forced or key is not None):
        raise ValueError(
            "it has no columns of coordinates" + f", so key={key!r} selects nothing" * bool(key)
        )
    return columns.on_grid(values, found, names, key, plain) if found else None
