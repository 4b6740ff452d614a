"""Tables with a row for each point: its coordinates, and the value there."""

import math
import re
from string import ascii_lowercase

import numpy as np

from fdloc.io.readers import axes
from fdloc.io.readers.cells import split
from fdloc.io.readers.contents import Contents, UnevenColumnError, either, names_meant
from fdloc.runtime.arrays import Array

_UNIT = r"(\s*[\[({/,:].*|[_ .-]\D*)?"
_COORDINATE = re.compile(
    rf"(?:(?:pos|position|coord|points)[_ .]?)?([xyz])(?:pos|coord)?{_UNIT}"
    rf"|(?:r|pos|position|distance){_UNIT}",
    re.I,
)
_INDEX = re.compile(r"i[xyz]?|j|k|index|row|col|column|Unnamed: 0", re.I)
# Words that show a title to be a phrase, which has as many words as there are columns by chance
_PROSE = {"in", "of", "the", "for", "at", "on", "with", "from", "by", "and", "="}


def header(titles: list[str], separator: str, width: int) -> list[str] | None:
    """The columns' names: the last title with one for each, and at best with coordinates."""
    found = []
    for title in titles:
        title = re.sub(r"^\s*[#%!/]+ *(columns:)?", "", title, flags=re.I)
        # A unit in brackets belongs to the name before it.
        words = re.findall(r'"[^"]*"|[^\s,;]+(?:\s+[\[(][^\])]*[\])]|\s+(?:/|in)\s+\w+)?', title)
        aligned = re.split(r"\s{2,}|\t", title.strip()) if width > 1 else []
        for names in (split(title, separator), [word.strip('"') for word in words], aligned):
            if len(names) == width:
                found.append(names)
                break
    best = [names for names in found if coordinate_columns(names) or not names[0]] or found
    return best[-1] if best else None


def axis_name(name: str) -> str | None:
    """The axis, "x", "y" or "z", that a name stands for."""
    match = _COORDINATE.fullmatch(name)
    return (match[1] or "x").lower() if match else None


def is_index(name: str) -> bool:
    """Whether a name is that of a column which only numbers the cells."""
    return bool(_INDEX.fullmatch(name))


def _is_alphabet(names: list[str]) -> bool:
    """Whether names run A, B, C, …, as the columns of a spreadsheet do."""
    return [name.lower() for name in names[:26]] == [*ascii_lowercase[: len(names)]]


def coordinate_columns(names: list[str]) -> list[int]:
    """The columns that a header calls coordinates, in the order x, y, z, or else indices."""
    if _is_alphabet(names):  # in which I and X are no coordinates
        return []
    named: dict[str, int] = {}
    for column, name in enumerate(names):
        axis = axis_name(name)
        if axis:
            named.setdefault(axis, column)
    if len(named) == len(names):  # as in "x y z", where z is the height
        del named[max(named)]
    indices = [column for column, name in enumerate(names[:-1]) if is_index(name)]
    return [named[axis] for axis in sorted(named)] or indices[:3]


def grid_columns(values: Array) -> tuple[list[int], bool]:
    """The leading columns that look like a grid in 2D or 3D, and whether that is beyond doubt."""
    n, width = values.shape
    found: list[Array] = []
    nearly: list[int] = []
    for column in values.T[: min(3, width - 1)]:
        if not np.isfinite(column).all():
            break
        found.append(axes.distinct(column))
        sizes = [len(x) for x in found]
        if max(sizes) > n / 1.5 or math.prod(sizes) > 3 * n:
            break
        if sum(size > 1 for size in sizes) < 2:
            continue
        counts = np.bincount(_places(values.T, found), minlength=math.prod(sizes))
        columns = list(range(len(found)))
        if n <= 8 and len(np.unique(values)) == 2:  # a small binary potential
            break
        if (counts == 1).all():
            if len(found) == 2 and width == 4 and np.ptp(values[:, 2]) == 0:
                columns.append(2)  # a plane of a 3D grid
            return columns, n > 4
        # A few points may be lost or repeated. Small integers do that by chance, but in no order.
        points = np.count_nonzero(counts)
        ordered = any((np.diff(values[:, c]) >= 0).all() for c in columns)
        flawed = ordered and points >= 0.8 * n and n > 4 and width <= 6 and len(counts) <= 2 * n
        repeated = len(counts) >= 12 and np.ptp(counts) == 0
        if flawed or repeated or (n >= 24 and points >= 0.95 * n):
            nearly = columns
    return nearly, False


def _places(columns: Array | list[Array], middles: list[Array]) -> Array:
    """Each point's place in the flattened grid."""
    if len(middles) == 1 and np.array_equal(columns[0], middles[0]):
        return np.arange(len(middles[0]))
    places = np.zeros(len(columns[0]), int)
    for column, x in zip(columns, middles, strict=False):
        if axes.is_even(x):
            index = np.rint((column - x[0]) * ((len(x) - 1) / (x[-1] - x[0]))).astype(int)
        else:
            index = np.searchsorted(x, column, "right") - 1
        places = places * len(x) + index
    return places


def on_grid(
    values: Array, columns: list[int], names: list[str] | None, key: str | None, plain: str
) -> Contents:
    """One column's values on the grid that the given columns span, in any order of the rows."""
    numbers = [str(column + 1) for column in range(values.shape[1])]
    labels = names or numbers
    others = [c for c in range(len(labels)) if c not in columns and not is_index(labels[c])]
    listing = ", ".join(repr(labels[c]) for c in others[:12])
    if key is not None:
        others = _columns_meant(key, labels, others)
        if len(others) != 1:
            raise ValueError(f"it has no column of values {key!r}; the keys are {listing}")
    if len(others) != 1:
        raise ValueError(
            f"it is ambiguous, as several columns follow the coordinates; choose one as the key: "
            f"{listing}; or set layout (--layout) to 'row-labels' if all of them hold values, "
            f"and to {plain!r} if there are no coordinates"
        )
    points = [np.ascontiguousarray(values[:, c]) for c in columns]
    if not all(np.isfinite(x).all() for x in points):
        raise ValueError(
            f"a coordinate is infinite; if there are none, set layout (--layout) to {plain!r}"
        )
    middles = [axes.distinct(x) for x in points]
    shape = tuple(len(x) for x in middles)
    grid = np.full(len(values), np.nan)
    if math.prod(shape) == len(values):
        grid[_places(points, middles)] = values[:, others[0]]
    if np.isnan(grid).any():
        raise ValueError(
            f"its {len(values):,} points do not fill the {' × '.join(map(str, shape))} grid of "
            f"their coordinates once each{_flaw(points, middles)}; interpolate onto a full grid, "
            f"or if there are no coordinates, set layout (--layout) to {plain!r}"
        )
    spanned = [x for x in middles if len(x) > 1] or middles[:1]
    how = f"coordinates {', '.join(labels[c] for c in columns)} and values {labels[others[0]]}"
    if names is None:
        how = how.replace("coordinates", "coordinates in columns" if columns[1:] else "x in column")
        how = how.replace("values", "values in column")
    indices = all(is_index(labels[c]) for c in columns)
    return Contents(grid.reshape([len(x) for x in spanned]), how, () if indices else tuple(spanned))


def _columns_meant(key: str, labels: list[str], columns: list[int]) -> list[int]:
    """Those of some columns that have a key as their name, or else as their number."""
    names = names_meant(key, [labels[c] for c in columns])
    return [c for c in columns if labels[c] in names] or [c for c in columns if key == str(c + 1)]


def are_curves(names: list[str], rows: int) -> bool:
    """Whether names set the columns apart as quantities, and do not just number them."""
    if len(names) < 2 or not all(names) or not _PROSE.isdisjoint(names):
        return False
    stems = {re.sub(r"[-+.\d]+(e[-+]?\d+)?", "", name) for name in names}
    if _is_alphabet(names) or len(stems) == 1:  # V1, V2, … also name the columns of a matrix
        return len(names) <= 3 and rows > 4 * len(names) and stems != {""}
    return True


def curve(values: Array, names: list[str], key: str | None, plain: str) -> Contents:
    """The named column that a key chooses, in a table without coordinates."""
    listing = ", ".join(map(repr, names[:12]))
    if key is None:
        raise ValueError(
            f"it is ambiguous, as it has several named columns; choose one as the key: {listing}; "
            f"or set layout (--layout) to {plain!r} if together they hold one potential in 2D"
        )
    chosen = _columns_meant(key, names, list(range(len(names))))
    if len(chosen) != 1:
        raise ValueError(f"it has no column of values {key!r}; the keys are {listing}")
    return Contents(values[:, chosen[0]], f"the column {names[chosen[0]]!r}")


def _flaw(points: list[Array], middles: list[Array]) -> str:
    """The first point that is repeated or missing."""
    shape = [len(x) for x in middles]
    if math.prod(shape) > 10 * len(points[0]):
        return ""
    counts = np.bincount(_places(points, middles), minlength=math.prod(shape))
    place = int((counts != 1).argmax())
    point = ", ".join(
        f"{x[i]:g}" for x, i in zip(middles, np.unravel_index(place, shape), strict=True)
    )
    return f": ({point}) is {'repeated' if counts[place] else 'missing'}"


def unnamed_coordinates(
    values: Array, forced: bool, plain: str, line: str, key: str | None = None
) -> list[int]:
    """The leading columns whose numbers show that they are coordinates.

    `line` is "column", or "row" for a transposed table. Messages use that word.
    """
    n, width = values.shape
    if width < 2:
        return []
    found, sure = grid_columns(values) if width > 2 else ([], False)
    if forced and key is None and width <= 4:
        return list(range(width - 1))
    x = values[:, 0]
    if forced:
        return found or ([0] if axes.is_even(np.sort(x)) or axes.is_monotone(x) else [])
    if sure or (found and n > 4):  # `on_grid` says what is wrong with a grid that is not full
        return found
    if found and width == 3:
        raise either(f"{line} 1", "hold coordinates", "coordinates", plain)
    if width > 2 or n < 3 or not np.isfinite(x).all():
        return []
    ordered = axes.is_monotone(x)
    if axes.is_even(x if ordered else np.sort(x)):
        if n < 100 and axes.is_even(values.ravel()):  # 1 2, 3 4, 5 6
            return []
        if n > (3 if ordered else 5):
            return [0]
        if n == 3 and not ordered:
            return []
        raise either(f"{line} 1", "hold coordinates", "coordinates", plain)
    steps = np.diff(np.sort(x))
    monotone = (np.diff(x) >= 0).all() or (np.diff(x) <= 0).all()
    gappy = n > 11 and np.isclose(steps, np.median(steps), 1e-3, 0).mean() > 0.8
    if n > 4 and np.count_nonzero(steps) > 0.7 * n and (monotone or gappy):
        raise UnevenColumnError(
            f"{line} 1 is ambiguous, as it may hold coordinates, but their spacing is uneven; if "
            "so, set interpolation (--interpolation) to 'linear' or 'cubic'; or set layout "
            f"(--layout) to {plain!r} if it holds values, or to 'coordinates' and give the "
            "lengths, to take the points as evenly spaced"
        )
    return []
