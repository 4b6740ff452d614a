"""The trigonometric interpolant of one period of equispaced samples."""

import math
from collections.abc import Sequence

import numpy as np

from fdloc.runtime.arrays import Array

_ROUNDING = 2.0**-47
"""Modes are rounding if, in the mean square, they make up less than this share of the samples."""


class Series:
    """A real Fourier series on the unit cube.

    For an even number of samples, the highest mode is a cosine.

    Attributes
    ----------
    mean
        The constant term.
    highest
        Along each axis, the highest mode that is more than rounding.
    """

    def __init__(self, samples: Array) -> None:
        self.mean = float(samples.mean())
        size = float(np.abs(samples).max()) or 1.0
        spectrum = np.fft.rfftn(samples - self.mean, norm="forward")
        power = np.abs(spectrum / size) ** 2
        self.highest = tuple(_highest(power, axis, n) for axis, n in enumerate(samples.shape))
        # Along the last axis only the modes from 0 up are kept, as the others are their conjugates.
        self.modes = [np.arange(-top, top + 1) for top in self.highest[:-1]]
        self.modes.append(np.arange(self.highest[-1] + 1))
        pairs = list(zip(self.modes, samples.shape, strict=True))
        self._amplitudes = spectrum[np.ix_(*(modes % n for modes, n in pairs))]
        for share in np.ix_(*(np.where(2 * np.abs(modes) == n, 0.5, 1.0) for modes, n in pairs)):
            self._amplitudes *= share

    def on_grid(self, counts: Sequence[int], factors: Sequence[Array]) -> Array:
        """The series less its mean, on an equispaced grid that starts at 0.

        Each mode is first multiplied by a factor for each axis. Every count must exceed twice the
        highest mode.
        """
        values = self._amplitudes.copy()
        for factor in np.ix_(*factors):
            values *= factor
        for axis, count in enumerate(counts[:-1]):
            padded = np.zeros((*values.shape[:axis], count, *values.shape[axis + 1 :]), complex)
            np.moveaxis(padded, axis, 0)[self.modes[axis]] = np.moveaxis(values, axis, 0)
            values = np.fft.ifft(padded, axis=axis, norm="forward")
        return np.fft.irfft(values, counts[-1], norm="forward")

    def on_period(self, counts: Sequence[int], starts: Sequence[float]) -> Array:
        """The series at any number of equispaced places along each axis, from a first place on."""
        strides = [2 * top // count + 1 for top, count in zip(self.highest, counts, strict=True)]
        shifts = [np.exp(2j * np.pi * m * s) for m, s in zip(self.modes, starts, strict=True)]
        fine = self.on_grid(np.multiply(counts, strides).tolist(), shifts)
        return self.mean + fine[tuple(slice(None, None, stride) for stride in strides)]


def _highest(power: Array, axis: int, count: int) -> int:
    """The highest mode along an axis of a real transform that has more power than rounding."""
    along = power.sum(axis=tuple(other for other in range(power.ndim) if other != axis))
    indices = np.arange(len(along))
    by_mode = np.bincount(np.minimum(indices, count - indices), along)
    from_here_up = np.cumsum(by_mode[::-1])[::-1]
    return int(np.flatnonzero(from_here_up > _ROUNDING**2).max(initial=0))


def fast_length(least: int) -> int:
    """The first number from `least` on whose prime factors are 2, 3 and 5."""
    odd_parts = [3**i * 5**j for i in range(4) for j in range(3)]
    return min(odd << max(math.ceil(math.log2(least / odd)), 0) for odd in odd_parts)
