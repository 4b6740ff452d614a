"""Coordinates along one axis: whether they are evenly spaced, and the cells that they mark."""

import numpy as np

from fdloc.runtime.arrays import Array

# How far a coordinate may lie from its place on an even grid, as a share of the spacing:
_NOISE = 1e-3  # always
_ROUNDING = 0.1  # at most, and only as far as the few digits written explain it


def is_monotone(x: Array) -> bool:
    """Whether finite numbers rise strictly, or fall strictly."""
    return bool(np.isfinite(x).all() and ((x[1:] > x[:-1]).all() or (x[1:] < x[:-1]).all()))


def is_count(x: Array) -> bool:
    """Whether the numbers count from 0 or from 1."""
    return x[0] in (0, 1) and np.array_equal(x, x[0] + np.arange(len(x)))


def is_even(x: Array) -> bool:
    """Whether numbers rise or fall in equal steps, but for their rounding."""
    if len(x) < 2 or not is_monotone(x):
        return False
    error = np.abs(x - np.linspace(x[0], x[-1], len(x))).max()
    step = abs(x[-1] - x[0]) / (len(x) - 1)
    return bool(error <= _NOISE * step or (error <= _ROUNDING * step and error < _last_digit(x)))


def is_rounded_even(x: Array) -> bool:
    """Whether numbers are evenly spaced so closely that only their last digit can differ."""
    if not is_even(x):
        return False
    return bool(np.abs(x - np.linspace(x[0], x[-1], len(x))).max() <= _last_digit(x))


def _last_digit(x: Array) -> float:
    """The error that writing the largest of the numbers, or single precision, can have made."""
    size = np.abs(x[x != 0])
    decades = 10 ** np.floor(np.log10(size))
    for digits in range(7):
        scaled = size / decades * 10**digits
        if np.abs(scaled - scaled.round()).max() < 1e-6:
            return 0.999 * decades.max() / 10**digits
    return 2e-7 * size.max()


def distinct(column: Array) -> Array:
    """A column's different coordinates, rising. Those that differ only by noise count as one."""
    x = column if (column[1:] > column[:-1]).all() else np.unique(column)
    gaps = np.diff(x)
    if not gaps.size:
        return x
    apart = gaps > 1e-5 * gaps.max()
    # In a graded grid, the narrow gaps are not far narrower than all the others.
    if apart.all() or gaps[~apart].max() > _NOISE * gaps[apart].min():
        return x
    return x[np.append(True, apart)]


def extent(middles: Array) -> tuple[float, float]:
    """The length and start of the cells around rising, evenly spaced coordinates."""
    n = len(middles)
    step = (middles[-1] - middles[0]) / (n - 1)
    centre = (middles[0] + middles[-1]) / 2
    index = np.arange(n) - (n - 1) / 2
    if np.abs(middles - centre - step * index).max() > 1e-9 * step:  # a fit evens out the rounding
        centre = middles.mean()
        step = index @ (middles - centre) / (index @ index)
    length = float(n * step)
    digits = 13 - int(np.floor(np.log10(length)))  # so that 0.05, 0.15, … start at 0, not at 7e-18
    start = round(float(centre) - length / 2, digits) + 0.0  # which turns −0 into 0
    return round(length, digits), start
