"""What every reader returns, the size limits, and what to do where a file leaves a choice."""

import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from fdloc.runtime.arrays import Array

MAX_VALUES = 2**27
MAX_TEXT_BYTES = 2**28
MAX_BINARY_BYTES = 8 * MAX_VALUES + 2**20  # the most doubles allowed, and their headers

_AXIS = re.compile(r"(.*/)?[xyz](s|_\w+)?", re.I)

_UNIT = re.compile(r"\s*[\[({].*|\s+(/|in\s).*")

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Contents:
    """A file's cell values, and what else the file says of them.

    Attributes
    ----------
    how
        In words, how the values were read.
    middles
        The rising coordinates of the cells along each axis, or None for an axis without any. The
        tuple is empty if the file has no coordinates at all.
    layout
        The layout of the table in which the coordinates were found.
    faces
        The cells' ends along each axis, if the file gives ends and not middles.
    name
        The array's name, in a file of named arrays.
    on_cells
        Whether the file says that its values belong to cells, and not to points.
    periodic
        The axes along which the format holds one period, without its last end.
    beside
        The file's vectors named x, y and z, if nothing attaches them to the array.
    """

    values: Array
    how: str
    middles: tuple[Array | None, ...] = ()
    layout: str | None = "coordinates"
    faces: tuple[Array, ...] = ()
    name: str | None = None
    on_cells: bool = False
    periodic: tuple[int, ...] = ()
    beside: Mapping[str, Array] = field(default_factory=dict)


class UnevenColumnError(ValueError):
    """A table's first column holds either values or the coordinates of a graded grid."""


@dataclass(frozen=True)
class Variable:
    """A named array that is not loaded yet. Links to one array share an `identity`."""

    shape: Shape
    load: Callable[[], Array]
    identity: Hashable = None


# A text in place of a variable says why an entry, which may well be the potential, is unreadable.
Variables = Mapping[str, Variable | str]


def check_size(shape: Shape) -> None:
    """Refuse an array before it is loaded, if it is too large."""
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(
            f"an array of shape {shape} exceeds the size limit of {MAX_VALUES:,} values"
        )


def vector_as_1d(values: Array) -> Array:
    """A single row or column as a 1D array, since MATLAB, tables and pictures have none."""
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def choose(variables: Variables, key: str | None, kind: str, matlab: bool = False) -> Contents:
    """The array that `key` names, or else the only one that can be meant."""
    name = _chosen(variables, key, matlab)
    variable = variables[name]
    assert isinstance(variable, Variable)
    values = variable.load()
    if matlab:
        values = vector_as_1d(values)
    beside = _axes_beside(variables, name, values.shape)
    return Contents(values, f"the {kind} {name!r}", name=name, beside=beside)


def _axes_beside(variables: Variables, name: str, shape: Shape) -> dict[str, Array]:
    """The real vectors x, y and z in the group of an array, if as long as one of its axes."""
    folder = name.rpartition("/")[0]
    found: dict[str, Array] = {}
    for other, variable in variables.items():
        group, _, short = other.rpartition("/")
        short = _UNIT.sub("", short)
        if other == name or group != folder or not _AXIS.fullmatch(short):
            continue
        if isinstance(variable, str) or len(variable.shape) == 0:
            continue
        size = math.prod(variable.shape)
        if size > 1 and size == max(variable.shape) and size in shape:
            with suppress(ValueError, OSError):  # an unreadable neighbour spoils no array
                vector = variable.load().ravel()
                if vector.dtype.kind in "iuf":
                    found[short.lower()] = vector
    return found


def choose_name(shapes: Mapping[str, Shape], key: str | None) -> str:
    """The name that `key` means, or else the only one, among arrays of the given shapes."""
    variables = {name: Variable(shape, lambda: np.empty(0)) for name, shape in shapes.items()}
    return _chosen(variables, key, matlab=False)


def choose_numbered(names: list[str], count: int, shape: Shape, key: str | None) -> tuple[int, str]:
    """The index of one of `count` data sets, and the words that name it if there are several."""
    names = distinct_names(names or [""] * count)
    name = choose_name(dict.fromkeys(names, shape), key)
    return names.index(name), f"data set {name} of " if count > 1 else ""


def distinct_names(names: list[str]) -> list[str]:
    """Keys for data sets: one without a name gets its number, and a repeated name "name/1", …"""
    counts = Counter(names)
    seen: Counter[str] = Counter()
    keys = []
    for number, name in enumerate(names, 1):
        seen[name] += 1
        if not name:
            keys.append(str(number))
        else:
            keys.append(name if counts[name] == 1 else f"{name}/{seen[name]}")
    return keys


def names_meant(key: str, names: Iterable[str]) -> list[str]:
    """The names that equal a key, or else those that add a unit to it, as in "Gamma[eV]"."""
    names = list(names)
    return (
        [name for name in names if name == key]
        or [name for name in names if _UNIT.sub("", name) == key]
        or [name for name in names if key in (name.split(" ")[0], name.partition("/")[0])]
    )


def _chosen(variables: Variables, key: str | None, matlab: bool) -> str:
    """The name of the array to load, which must not be too large."""
    name = chosen_name(variables, key, matlab)
    variable = variables[name]
    assert isinstance(variable, Variable)
    check_size(variable.shape)
    return name


def chosen_name(variables: Variables, key: str | None, matlab: bool) -> str:
    """The name of the array that a key means. The errors list what the file holds."""
    arrays = {name: each for name, each in variables.items() if isinstance(each, Variable)}
    obstacles = {name: each for name, each in variables.items() if isinstance(each, str)}
    # Single numbers beside an array are parameters.
    names = [name for name, each in arrays.items() if math.prod(each.shape) > 1] or list(arrays)
    listing = ", ".join(
        [f"{name!r} {arrays[name].shape}" for name in names]
        + [f"{name!r} ({reason})" for name, reason in obstacles.items()]
    )
    if key is not None:
        name = key.strip("/")
        if matlab and name not in variables:
            name = name.replace(".", "/")
        with_unit = [each for each in arrays if _UNIT.sub("", each) == name]
        if name not in variables and len(with_unit) == 1:
            name = with_unit[0]
        if name in obstacles:
            raise ValueError(f"{key!r} is {obstacles[name]}")
    if not names:
        others = f", only {listing}" if listing else ""
        raise ValueError(f"it holds no numeric array{others}")
    if key is None:
        meant = _without_axes({name: arrays[name].shape for name in names}) if matlab else names
        if obstacles or len({arrays[name].identity or name for name in meant}) > 1:
            raise ValueError(f"it holds several arrays; choose one as the key: {listing}")
        name = meant[0]
    elif name not in arrays:
        raise ValueError(f"it has no numeric array {key!r}; the keys are {listing}")
    return name


def _without_axes(shapes: Mapping[str, Shape]) -> list[str]:
    """The one array of a workspace whose other arrays are its axes x, y and z, or else all."""
    others = [name for name in shapes if not _AXIS.fullmatch(name)]
    axes = [shape for name, shape in shapes.items() if name not in others]
    if len(others) == 1 and all(math.prod(s) == max(s) in shapes[others[0]] for s in axes):
        return others
    return list(shapes)


def matrix(values: Array) -> Contents:
    """A table that holds values alone."""
    return Contents(vector_as_1d(values), "a table of values")


def noted(contents: Contents, note: str) -> Contents:
    """The contents, with a remark on how they were read."""
    return replace(contents, how=f"{contents.how}, {note}")


def ambiguous(what: str, meanings: dict[str, str]) -> ValueError:
    """The error for a table with several readings, and the layout for each."""
    choices = ", or to ".join(f"{name!r} {meaning}" for name, meaning in meanings.items())
    return ValueError(f"{what}; set layout (--layout) to {choices}")


def either(place: str, guess: str, layout: str, plain: str) -> ValueError:
    """The error for a row or column that may hold values, or something else."""
    return ambiguous(
        f"{place} is ambiguous, as it may {guess}", {layout: "if so", plain: "if it holds values"}
    )
