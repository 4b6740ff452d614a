"""The counting function and the gaps of an ensemble's spectra."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdloc.runtime import checks
from fdloc.runtime.arrays import Array
from fdloc.statistics.averages import mean_and_error, pooled_mean_and_error
from fdloc.statistics.table import column_names, converged_draws

POISSON = 2 * math.log(2) - 1
"""The mean ratio of neighbouring gaps between independent eigenvalues."""
REPULSION = 0.5307
"""The mean ratio of neighbouring gaps in the Gaussian orthogonal ensemble."""

_DEFAULT_ENERGIES = 100


@dataclass(frozen=True, eq=False, repr=False)
class LevelStatistics:
    """Means over draws, with standard errors from their scatter, which are NaN for one draw.

    Attributes
    ----------
    energies, counts, count_errors
        The mean number of states below each energy. With ``between``, those below the range are
        not counted.
    ratios, ratio, ratio_error
        The smaller over the larger of each two neighbouring gaps, and the mean of these. It is
        0.386 for localized states and 0.531 for extended ones.
    """

    draws: int
    energies: Array
    counts: Array
    count_errors: Array
    ratios: Array
    ratio: float
    ratio_error: float

    def __repr__(self) -> str:
        return (
            f"LevelStatistics(draws={self.draws}, ratio={self.ratio:.3f} ± {self.ratio_error:.3f}, "
            f"count={self.counts[-1]:.6g} ± {self.count_errors[-1]:.2g} at {self.energies[-1]:.7g})"
        )


def level_statistics(table: Array, energies: Any = None) -> LevelStatistics:
    """Summarize the table of an ensemble with ``below``, ``between`` or ``near``.

    The `energies` must lie where all draws know their states, and by default span that range.
    """
    names = column_names(table)
    if not {"below", "near", "low"} & set(names):
        raise TypeError(
            "table must come from ensemble(..., below=E), or from one with between or near"
        )
    draws = converged_draws(table)
    spectra = [_spectrum(rows) for rows in draws]
    least, most = _known_range(draws)
    if energies is None:
        start = least
        if start == -math.inf:
            start = min(values.min(initial=most) for values in spectra)
        energies = np.linspace(start, most, _DEFAULT_ENERGIES if start < most else 1)
    energies = checks.reals("energies", energies).ravel()
    if not len(energies) or energies.min() < least or energies.max() > most:
        raise ValueError(
            f"energies must lie from {least:.10g} to {most:.10g}, as far as the draws reach"
        )

    def counts_of(rows: Array) -> Array:
        states_before_the_first = max(rows["index"][0], 0)
        return states_before_the_first + _spectrum(rows).searchsorted(energies)

    counts, count_errors = mean_and_error(draws, counts_of)
    ratios = [_gap_ratios(values) for values in spectra]
    ratio, ratio_error = pooled_mean_and_error(ratios)
    return LevelStatistics(
        draws=len(draws),
        energies=energies,
        counts=counts,
        count_errors=count_errors,
        ratios=np.concatenate(ratios),
        ratio=float(ratio),
        ratio_error=float(ratio_error),
    )


def counted_range(table: Array) -> str:
    """The words before an energy that say which states `level_statistics` counts for it."""
    return f"from {table['low'][0]:.7g} to" if "low" in column_names(table) else "below"


def _spectrum(rows: Array) -> Array:
    """The eigenvalues in a draw's rows. A draw without states still has one row."""
    return rows["eigenvalue"][: int(rows["count"][0])]


def _known_range(draws: list[Array]) -> tuple[float, float]:
    """The energies between which every draw holds all of its eigenvalues."""
    first = draws[0]
    if "below" in column_names(first):
        return -math.inf, float(first["below"][0])
    if "low" in column_names(first):
        return float(first["low"][0]), float(first["high"][0])
    centre = float(first["near"][0])
    radius = min(float(np.abs(_spectrum(rows) - centre).max()) for rows in draws)
    return centre - radius, centre + radius


def _gap_ratios(values: Array) -> Array:
    """The smaller over the larger of each two neighbouring gaps, unless both are zero."""
    gaps = np.diff(values)
    smaller = np.minimum(gaps[:-1], gaps[1:])
    larger = np.maximum(gaps[:-1], gaps[1:])
    return smaller[larger > 0] / larger[larger > 0]
