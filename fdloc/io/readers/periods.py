"""Evenly spaced samples of a periodic function: whether a file repeats the end of the period."""

import logging
from collections.abc import Collection, Sequence

import numpy as np

from fdloc.io.readers import axes
from fdloc.runtime.arrays import Array

logger = logging.getLogger(__name__)

# Two planes of values are equal up to this share of the difference between neighbouring planes.
_SAME_VALUES = 1e-2
# A length that the user gives names a period up to this share of a step.
_SAME_LENGTH = 0.1
# Of two readings, one is right if the other has this many times as much in its short waves.
_SMOOTHER = 10
_ROUNDING = 1e-14  # of a value, relative to the largest


def repeating_axes(
    values: Array,
    points: Sequence[Array | None],
    lengths: Sequence[float] | None,
    periodic: Collection[int],
) -> list[int]:
    """The axes whose last values stand at the end of the period, and so repeat the first.

    `points` are the file's coordinates, and `lengths` those that the user gave. Along the axes in
    `periodic`, the file's format is known to hold one period.
    """
    verdicts: list[bool | None] = []
    for axis, x in enumerate(points):
        planes = np.moveaxis(values, axis, 0)
        if axis in periodic or len(planes) < 3 or not _are_equal(planes, 0):
            verdicts.append(False)
            continue
        verdict = None
        if x is not None and lengths is not None:
            verdict = _spans(x, lengths[axis])
        verdicts.append(_repeats(planes) if verdict is None else verdict)

    # A file treats all its axes alike, so those that show their kind speak for the others.
    shown = set(verdicts) - {None}
    for axis, x in enumerate(points):
        if verdicts[axis] is not None:
            continue
        if len(shown) == 1:
            verdicts[axis] = True in shown
        elif x is not None:
            raise _undecided("xyz"[axis], x)
        elif np.ptp(values, axis).any():
            logger.warning(
                "the first and the last values along %s are equal, and both are taken as points "
                "of one period; if the last is the period's end, leave it out, or take 'cubic'",
                "xyz"[axis],
            )
    return [axis for axis, verdict in enumerate(verdicts) if verdict]


def _are_equal(planes: Array, depth: int) -> bool:
    """Whether the planes at some depth from the two ends are equal, but for rounding."""
    first = planes[depth]
    last = planes[-1 - depth]
    steps = [np.abs(first - planes[depth + 1]).max(), np.abs(last - planes[-2 - depth]).max()]
    rounding = _ROUNDING * np.abs(planes).max()
    return bool(np.abs(first - last).max() <= _SAME_VALUES * min(steps) + rounding)


def _spans(x: Array, length: float) -> bool | None:
    """Whether a period of this length ends at the last point, or a step later. None if neither."""
    step = (x[-1] - x[0]) / (len(x) - 1)
    if abs(length - (x[-1] - x[0])) <= _SAME_LENGTH * step:
        return True
    if abs(length - len(x) * step) <= _SAME_LENGTH * step:
        return False
    return None


def _repeats(planes: Array) -> bool | None:
    """Whether equal first and last planes are the two ends of a period. None if that is unclear.

    They are equal too if the function is flat there, or symmetric about a place between them.
    """
    # The wrong reading has a kink at the seam, which shows in the short waves.
    rounding = _ROUNDING * np.abs(planes).max()
    with_last = _short_waves(planes) + rounding
    without_last = _short_waves(planes[:-1]) + rounding
    if with_last > _SMOOTHER * without_last:
        return True
    if without_last > _SMOOTHER * with_last:
        return False
    # Rough values hide the kink. But chance hardly makes them agree in all digits.
    is_exact = np.abs(planes[-1] - planes[0]).max() <= rounding
    is_flat = min(np.abs(planes[k] - planes[0]).max() for k in (1, -2)) <= rounding
    if is_exact and len(planes) > 3 and not is_flat and not _are_equal(planes, 1):
        return True
    return None


def _short_waves(planes: Array) -> float:
    """The largest amplitude of a wave along the first axis that is shorter than three steps."""
    amplitudes = np.abs(np.fft.rfft(planes, axis=0, norm="forward"))
    return float(amplitudes[min(len(planes) // 3 + 1, len(amplitudes) - 1) :].max())


def _undecided(name: str, x: Array) -> ValueError:
    return ValueError(
        f"its first and last values along {name} are equal, so its period is ambiguous; give "
        f"lengths (--lengths) {x[-1] - x[0]:.12g} if the last point repeats the first, or "
        f"{axes.extent(x)[0]:.12g} if it does not, or take the interpolation 'cubic'"
    )


def from_middles(values: Array) -> Array:
    """Fourier samples from the box's origin on, for those at the middles of its cells."""
    for axis, n in enumerate(values.shape):
        spectrum = np.fft.rfft(np.moveaxis(values, axis, -1), norm="forward")
        spectrum *= np.exp(-1j * np.pi * np.arange(spectrum.shape[-1]) / n)
        if n % 2 == 0:
            # The shortest wave vanishes at the cells' ends, so it takes more points to hold it.
            spectrum[..., -1] /= 2
            n += 2
        values = np.moveaxis(np.fft.irfft(spectrum, n, norm="forward"), -1, axis)
    return values
