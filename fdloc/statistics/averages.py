"""Means over the draws of an ensemble, with their standard errors."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdloc.runtime.arrays import Array
from fdloc.statistics.table import column_names, converged_draws

# The first of these that a table has is averaged if no column is named.
_DEFAULT_COLUMNS = ("width", "density", "energy", "eigenvalue")
_BOOKKEEPING = ("seed", "converged", "index", "below", "near", "low", "high")
_NUMBERED = re.compile(r"(.+)_(\d+)")  # such as eigenvalue_2, a column of the second state


@dataclass(frozen=True, eq=False, repr=False)
class Average:
    """The mean of a column or a measurement over an ensemble's converged draws.

    Attributes
    ----------
    column
        The name of what was averaged.
    draws
        The number of draws.
    points
        The times, the energies or the states' numbers that the means belong to, or else None.
    means
        A number, or an array with the shape that one draw has.
    errors
        Standard errors from the scatter of the draws, which are NaN for a single draw. The error
        of a complex mean is real: the root of the summed squares of the errors of its two parts.
    """

    column: str
    draws: int
    points: Array | None
    means: Array
    errors: Array

    def __repr__(self) -> str:
        if self.points is not None:
            last = f"{self.means[-1]:.6g} ± {self.errors[-1]:.2g} at {self.points[-1]:.7g}"
            return f"Average({self.column}={last}, draws={self.draws})"
        if self.means.ndim:
            return f"Average({self.column} of shape {self.means.shape}, draws={self.draws})"
        return f"Average({self.column}={self.means:.6g} ± {self.errors:.2g}, draws={self.draws})"


def ensemble_average(table: Any, column: str | None = None) -> Average:
    """Average a column or a measurement over the converged draws of an ensemble.

    Parameters
    ----------
    table
        What `ensemble` or `read_ensemble` returned, or some of its rows. For a column, any
        structured array or data frame of the CSV file will do.
    column
        The name of a column, or one that ``measure`` returned. The default is the width, the
        density, a ground state's energy or the eigenvalue.

        - With ``times`` or ``energies``, a column has a mean at each of these.
        - With ``count``, "ipr_2" has one mean, and "ipr" has a mean for each state.
        - With ``below`` or ``near``, a column has one mean over all states of all draws, and
          "count" is the mean number of states in a draw.
    """
    if hasattr(table, "to_records"):
        table = table.to_records(index=False)
    names = column_names(table)
    if "seed" not in names or "converged" not in names:
        raise TypeError(
            "table must come from ensemble(...), or from read_ensemble(path) for a file, got "
            f"{type(table).__name__}"
        )
    measurements = getattr(table, "measurements", None)
    measured = [] if measurements is None else list(measurements.shapes)
    numbered = _numbered_columns(names)
    columns = [name for name in (*names, *numbered) if name not in _BOOKKEEPING]
    if column is None:
        column = next((name for name in _DEFAULT_COLUMNS if name in columns), None)
    if column is None or column not in measured + columns:
        raise ValueError(f"column must be one of {', '.join(measured + columns)}, got {column!r}")

    draws = converged_draws(table)
    points = None
    if measurements is not None and column in measured:
        seeds = [int(rows["seed"][0]) for rows in draws]
        means, errors = mean_and_error(seeds, lambda seed: measurements.read(seed, column))
    elif column not in names:
        points = np.array(list(numbered[column]))
        own = list(numbered[column].values())
        means, errors = mean_and_error(draws, lambda rows: [rows[name][0] for name in own])
    elif "index" not in names or column == "count":
        means, errors = mean_and_error(draws, lambda rows: rows[column][0])
    elif "eigenvalue" in names:
        # The one row of a draw without states has a negative index.
        means, errors = pooled_mean_and_error([rows[column][rows["index"] >= 0] for rows in draws])
    else:
        points = _common_points(draws, "time" if "time" in names else "energy")
        means, errors = mean_and_error(draws, lambda rows: rows[column])
    return Average(column, len(draws), points, means, errors)


def mean_and_error(draws: Sequence[Any], value_of: Callable[[Any], Any]) -> tuple[Any, Any]:
    """The mean of a number or an array over some draws, and the standard error of that mean.

    Only one draw's value is held at a time. The deviations are summed in a second pass, because a
    sum of squares would lose a small scatter around a large mean.
    """

    def in_double_precision(draw: Any) -> Array:
        value = np.asarray(value_of(draw))
        return value.astype(np.promote_types(value.dtype, float), copy=False)

    count = np.float64(len(draws))
    with np.errstate(invalid="ignore"):
        mean = sum(in_double_precision(draw) for draw in draws) / count
        squares = sum(np.abs(in_double_precision(draw) - mean) ** 2 for draw in draws)
        return mean, np.sqrt(squares / (count * (count - 1)))


def pooled_mean_and_error(samples: Sequence[Array]) -> tuple[Array, Array]:
    """The mean of all values in some draws' samples, and its standard error.

    The values within a draw are correlated. So the error is that of a quotient of two means over
    the draws, those of a sample's sum and of its size.
    """
    sums = np.array([sample.sum() for sample in samples])
    sizes = np.array([len(sample) for sample in samples])
    with np.errstate(invalid="ignore"):
        mean = sums.sum() / sizes.sum()
        _, error = mean_and_error(list(sums - mean * sizes), float)
        return mean, error / sizes.mean()


def _numbered_columns(names: Sequence[str]) -> dict[str, dict[int, str]]:
    """For each quantity that has a column for every state, those columns by the state's number."""
    quantities: dict[str, dict[int, str]] = {}
    for name in names:
        match = _NUMBERED.fullmatch(name)
        if match:
            quantities.setdefault(match[1], {})[int(match[2])] = name
    return quantities


def _common_points(draws: list[Array], column: str) -> Array:
    """The times or energies in a column, which must be the same for all draws."""
    points = draws[0][column]
    for rows in draws:
        if not np.array_equal(rows[column], points):
            raise ValueError(
                f"table must hold the same values of {column} for each draw, but those of the "
                f"seeds {draws[0]['seed'][0]} and {rows['seed'][0]} differ"
            )
    return points
