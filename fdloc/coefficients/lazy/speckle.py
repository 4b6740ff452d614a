"""A laser speckle that is drawn patch by patch.

The field is white noise on a periodic grid, convolved with the kernel of the aperture. A sharp
aperture has a kernel without end. So its edge is blurred, which gives the kernel a Gaussian window,
and the field on a patch then needs only the noise within a *halo* around it. On a patch with its
halo the convolution is a product of transforms, and the intensity is a `Table` of Fourier samples.
The patches are fixed by the box, so the values do not depend on who asks for them.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from fdloc.coefficients.lazy.array import Bounds, LazyArray, groups
from fdloc.coefficients.lazy.draws import random_entries
from fdloc.coefficients.tables.contraction import is_open_grid
from fdloc.coefficients.tables.fourier import fast_length
from fdloc.coefficients.tables.table import SMOOTH_PHASE, Interval, Table
from fdloc.geometry.box import Box
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array

# By the number of axes. A halo costs most in 3D, which thus gets the widest blur.
_BLUR = {1: 0.01, 2: 0.08, 3: 0.18}  # the standard deviation of the aperture's edge, times σ
_CUT = {1: 7.0, 2: 5.5, 3: 4.3}  # standard deviations, at which the edge and the kernel end
_PATCH = {1: 2**14, 2: 256, 3: 32}  # the side of a patch over σ
_KEPT = {1: 64, 2: 24, 3: 8}  # patches

_LARGEST_NOISE = 53 * math.log(2)  # |noise|², from the least uniform number
_ON_A_FACE = 1e-6  # ε-cells by which a box may reach into the next patch and be bounded without it


class _Axis(NamedTuple):
    """How one axis is divided.

    Attributes
    ----------
    points, padded
        The points of the noise in the box, and in a patch with its halo.
    cells
        The ε-cells of a patch.
    """

    points: int
    padded: int
    cells: int


@dataclass(eq=False)
class Speckle:
    """The intensity of a speckle with the expected mean 1, which is periodic on a box."""

    box: Box
    seed: int
    sigmas: tuple[float, ...]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Speckle, (self.box, self.seed, self.sigmas)

    @cached_property
    def axes(self) -> list[_Axis]:
        """How each axis is divided into patches. A short one is not."""
        dim = self.box.dim
        axes = []
        for n, length, sigma in zip(self.box.cells, self.box.lengths, self.sigmas, strict=True):
            points = math.floor(length / sigma * self._widest / math.pi) + 2
            cells = max(round(_PATCH[dim] * sigma * n / length), 1)
            span = cells / n + 2 * _CUT[dim] / _BLUR[dim] * sigma / length
            padded = fast_length(math.ceil(span * points) + 2)
            axes.append(
                _Axis(points, padded, cells) if padded < points else _Axis(points, points, n)
            )
        return axes

    @property
    def band(self) -> tuple[float, ...]:
        """The largest angular wave number of the intensity along each axis."""
        return tuple(2 * self._widest / sigma for sigma in self.sigmas)

    @property
    def highest(self) -> float:
        """A bound for the intensity, by the Cauchy–Schwarz inequality. It is far too high."""
        return _LARGEST_NOISE * math.prod(axis.padded for axis in self.axes)

    def patch_numbers(self, axis: int, x: Array) -> Array:
        """The patch along an axis in which each coordinate lies, or the nearest one."""
        box = self.box
        cells = np.floor((x - box.origin[axis]) / box.spacing[axis]).clip(0, box.cells[axis] - 1)
        return cells.astype(np.int64) // self.axes[axis].cells

    def patch_ends(self, axis: int, number: int) -> tuple[float, float]:
        """The coordinates at which a patch begins and ends along an axis."""
        side = self.axes[axis].cells * self.box.spacing[axis]
        return self.box.origin[axis] + number * side, self.box.origin[axis] + (number + 1) * side

    @cached_property
    def patch(self) -> Callable[[tuple[int, ...]], Table]:
        """The intensity on the patch with some numbers along the axes. The latest are kept."""
        return lru_cache(_KEPT[self.box.dim])(self._drawn)

    @cached_property
    def _radius(self) -> float:
        """The middle of the blurred edge, at which the mean of k² is that of a sharp aperture."""
        dim = self.box.dim
        k = np.linspace(0, 3, 6001)[1:] - 1 / 4000
        radius = 1.0
        for _ in range(8):
            power = _edge(k, radius, dim) ** 2 * k ** (dim - 1)
            radius += 1 - math.sqrt((dim + 2) / dim * (power @ k**2) / power.sum())
        return round(radius, 6)  # so that all processors agree

    @property
    def _widest(self) -> float:
        """The largest |k|σ of the field."""
        return self._radius + _CUT[self.box.dim] * _BLUR[self.box.dim]

    @cached_property
    def _aperture(self) -> tuple[list[Array], Array]:
        """The modes along each axis of a padded patch, and the factors on their noise."""
        padded = [axis.padded for axis in self.axes]
        memory.require(400 * math.prod(padded), f"a patch of a speckle with σ = {self.sigmas}")
        modes = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in padded]
        squares = [
            (2 * np.pi * own * sigma / (length * axis.padded / axis.points)) ** 2
            for own, sigma, length, axis in zip(
                modes, self.sigmas, self.box.lengths, self.axes, strict=True
            )
        ]
        k = np.sqrt(reduce(np.add.outer, squares))
        factors = np.where(k <= self._widest, _edge(k, self._radius, self.box.dim), 0)
        return modes, factors / math.sqrt(factors.size * np.sum(factors**2))

    def _drawn(self, numbers: tuple[int, ...]) -> Table:
        box = self.box
        firsts = []
        indices = []
        for number, axis, n in zip(numbers, self.axes, box.cells, strict=True):
            middle = (2 * number + 1) * axis.cells * axis.points // (2 * n)
            firsts.append(0 if axis.padded == axis.points else middle - axis.padded // 2)
            indices.append((firsts[-1] + np.arange(axis.padded)) % axis.points)
        shape = [axis.points for axis in self.axes]
        moduli, angles = random_entries(self.seed, [2, *shape], [np.arange(2), *indices])
        noise = np.sqrt(-np.log1p(-moduli)) * np.exp(2j * np.pi * angles)

        # The intensity has twice the field's modes, and so needs twice the points.
        modes, factors = self._aperture
        spectrum = np.zeros([fast_length(2 * len(own)) for own in modes], complex)
        spectrum[np.ix_(*modes)] = np.fft.fftn(noise) * factors
        intensity = np.abs(np.fft.ifftn(spectrum, norm="forward")) ** 2
        spacing = np.divide(box.lengths, shape)
        region = Box(intensity.shape, spacing * noise.shape, box.origin + spacing * firsts)
        return _Patch(intensity, region, "fourier")


def _edge(k: Array, radius: float, dim: int) -> Array:
    """The aperture's transmission at some values of |k|σ."""
    distances = (k - radius) / (math.sqrt(2) * _BLUR[dim])
    return np.asarray(np.frompyfunc(math.erfc, 1, 1)(distances), float) / 2


class _Patch(Table):
    """A table that bounds a grid of boxes without bounding its halo."""

    def bounds(self, *x: Interval) -> Interval:
        starts, ends = self._ends(x)
        if is_open_grid(starts) and is_open_grid(ends):
            return self._hull([each.ravel() for each in starts], [each.ravel() for each in ends])
        return super().bounds(*x)


@dataclass(eq=False)
class SpeckleValues(LazyArray):
    """A speckle's intensity at one point of each cell, whose `place` along each side is 0 to 1."""

    speckle: Speckle
    place: float

    def __post_init__(self) -> None:
        self.shape = self.speckle.box.cells

    def on_grid(self, indices: Sequence[Array]) -> Array:
        box = self.speckle.box
        axes = zip(indices, box.origin, box.spacing, strict=True)
        x = [origin + (own + self.place) * side for own, origin, side in axes]
        numbers = [own // axis.cells for own, axis in zip(indices, self.speckle.axes, strict=True)]
        result = np.empty([len(own) for own in indices])
        for patch, places in _on_patches(numbers):
            own = np.ix_(*(line[members] for line, members in zip(x, places, strict=True)))
            result[np.ix_(*places)] = self.speckle.patch(patch).at(*own)
        return result.clip(0, out=result)

    @property
    def bounds(self) -> Bounds:
        return Bounds(0.0, self.speckle.highest, sharp_low=True)

    @property
    def is_homogeneous(self) -> bool:
        return True


@dataclass(eq=False, repr=False)
class SpeckleTable(Table):
    """A speckle's intensity times a number plus a number, as a function of x."""

    speckle: Speckle
    times: float
    plus: float

    def __post_init__(self) -> None:
        self.box = self.speckle.box
        self.interpolation = "fourier"
        self.coordinates = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return SpeckleTable, (self.speckle, self.times, self.plus)

    def __repr__(self) -> str:
        return f"[{'×'.join(map(str, self.box.cells))} cells of a lazy speckle]"

    @property
    def floor(self) -> float:
        """A sharp lower bound, or −∞ for an attractive speckle."""
        return self.plus if self.times >= 0 else -math.inf

    @property
    def band(self) -> tuple[float, ...]:
        return self.speckle.band

    def has_knots_inside(self, box: Box) -> bool:
        return False

    def features(self, x: Sequence[Interval], points: int) -> Any:
        rough: Any = False
        for (start, end), wavenumber in zip(x, self.band, strict=True):
            rough = rough | (wavenumber * np.subtract(end, start) / points > SMOOTH_PHASE)
        return np.where(rough, np.inf, 0.0)

    def at(self, *x: Any) -> Array:
        box = self.box
        x = tuple(
            origin + (np.asarray(own, float) - origin) % length
            for own, origin, length in zip(x, box.origin, box.lengths, strict=True)
        )
        numbers = [self.speckle.patch_numbers(axis, own) for axis, own in enumerate(x)]
        result = np.empty(np.broadcast_shapes(*(own.shape for own in x)))
        for patch, where, pick in _split(numbers):
            result[where] = self.speckle.patch(patch).at(*map(pick, itertools.count(), x))
        return np.asarray(self.times * result.clip(0) + self.plus)

    def bounds(self, *x: Interval) -> Interval:
        speckle = self.speckle
        starts = []
        ends = []
        numbers = []
        spills: Any = False
        for axis, pair in enumerate(x):
            start, end = np.broadcast_arrays(*(np.asarray(each, float) for each in pair))
            number = speckle.patch_numbers(axis, (start + end) / 2)
            first, last = speckle.patch_ends(axis, number)  # type: ignore[arg-type]
            slack = _ON_A_FACE * self.box.spacing[axis]
            spills = spills | (start < first - slack) | (end > last + slack)
            starts.append(np.clip(start, first - slack, last + slack))
            ends.append(np.clip(end, first - slack, last + slack))
            numbers.append(number)
        low = np.empty(np.broadcast_shapes(*(own.shape for own in numbers)))
        high = np.empty_like(low)
        for patch, where, pick in _split(numbers):
            own = [(pick(axis, starts[axis]), pick(axis, ends[axis])) for axis in range(len(x))]
            low[where], high[where] = speckle.patch(patch).bounds(*own)
        # Of a box that lies on several patches, only the bounds for all are known.
        low = self.times * np.where(spills, 0, low.clip(0)) + self.plus
        high = self.times * np.where(spills, speckle.highest, high) + self.plus
        return (low, high) if self.times >= 0 else (high, low)


def _on_patches(numbers: Sequence[Array]) -> Iterator[tuple[tuple[int, ...], tuple[Array, ...]]]:
    """For a grid with these patch numbers along its axes, each patch and the lines that it has."""
    for places in itertools.product(*map(groups, numbers)):
        yield tuple(int(own[each[0]]) for own, each in zip(numbers, places, strict=True)), places


def _split(
    numbers: Sequence[Array],
) -> Iterator[tuple[tuple[int, ...], Any, Callable[[int, Array], Array]]]:
    """Divide some points among the patches, given the patch numbers of their coordinates.

    Yields a patch, the index of its points in an array over all, and a function that picks them
    from the coordinates along an axis. The points of an open grid stay one.
    """
    if is_open_grid(numbers):
        for patch, places in _on_patches([own.ravel() for own in numbers]):
            grid = np.ix_(*places)
            yield patch, grid, lambda axis, x, grid=grid: x.ravel()[grid[axis]]  # type: ignore[misc]
        return
    spread = np.broadcast_arrays(*numbers)
    for patch in np.unique(np.stack(spread, -1).reshape(-1, len(numbers)), axis=0).tolist():
        mask = np.all([own == k for own, k in zip(spread, patch, strict=True)], axis=0)
        yield tuple(patch), mask, lambda _, x, m=mask: np.broadcast_to(x, m.shape)[m]  # type: ignore[misc]
