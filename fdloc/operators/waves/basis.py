"""The eigenfunctions of the Laplacian on a box, and the transforms between them and a grid.

A periodic axis has plane waves, and its points begin at the box's origin. An axis with walls has
sines or cosines, and its points lie in the middles of equal intervals. So every point stands for
the same volume, and every transform is unitary.

A function is an array of its values at the points. Any axes before those of the box count the
functions. The transforms keep single precision.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from fdloc.geometry.box import Box
from fdloc.operators.waves.transforms import FASTEST
from fdloc.runtime.arrays import Array

Ends = tuple[str, str]
"""The conditions at the lower and the upper end of an axis."""

PERIODIC = ("periodic", "periodic")


class _Standing(NamedTuple):
    """The standing waves between two walls. The lowest has `first` half periods on the axis."""

    transform: str
    type: int
    first: float


_STANDING = {
    ("neumann", "neumann"): _Standing("dct", 2, 0.0),
    ("dirichlet", "dirichlet"): _Standing("dst", 2, 1.0),
    ("neumann", "dirichlet"): _Standing("dct", 4, 0.5),
    ("dirichlet", "neumann"): _Standing("dst", 4, 0.5),
}


def fast_size(least: float) -> int:
    """The smallest even number of points from `least` up that has a fast transform."""
    return 2 * int(fft.next_fast_len(max(math.ceil(least / 2), 1), real=True))


@dataclass(frozen=True)
class Basis:
    """As many waves along each axis of a box as that has cells, with one point in each cell."""

    box: Box
    ends: tuple[Ends, ...]

    @classmethod
    def on(cls, box: Box, kinds: Sequence[Any], shape: Sequence[int]) -> "Basis":
        """A basis with `shape` points on a box. Each axis has a kind of boundary, or a pair."""
        ends = [(kind, kind) if isinstance(kind, str) else (kind[0], kind[1]) for kind in kinds]
        return cls(Box(shape, box.lengths, box.origin), tuple(ends))

    def with_shape(self, shape: Sequence[int]) -> "Basis":
        """This basis with other numbers of points."""
        return Basis.on(self.box, self.ends, shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return self.box.cells

    @property
    def dim(self) -> int:
        """The number of axes."""
        return self.box.dim

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def volume(self) -> float:
        """The volume that one point stands for."""
        return math.prod(self.box.spacing)

    @cached_property
    def points(self) -> tuple[Array, ...]:
        """The coordinates of the points along each axis."""
        axes = zip(self.box.origin, self.box.spacing, self.shape, self.ends, strict=True)
        return tuple(
            origin + spacing * (np.arange(count) + (0.0 if ends == PERIODIC else 0.5))
            for origin, spacing, count, ends in axes
        )

    def wavenumbers(self, real: bool = False) -> tuple[Array, ...]:
        """The wavenumbers along each axis of what `forward` gives for complex or `real` values."""
        result = []
        for axis, ends in enumerate(self.ends):
            count = self.shape[axis]
            if ends != PERIODIC:
                half_periods = np.arange(count) + _STANDING[ends].first
            elif real and axis - self.dim == self._wrapped[-1]:
                half_periods = 2.0 * np.arange(count // 2 + 1)
            else:
                half_periods = 2.0 * np.rint(count * fft.fftfreq(count))
            result.append(half_periods * (np.pi / self.box.lengths[axis]))
        return tuple(result)

    def symbol(self, factors: Sequence[float], real: bool = False) -> Array:
        """Σcᵢkᵢ² for each wave, by which −Σcᵢ∂ᵢ² multiplies its amplitude."""
        axes = zip(factors, np.ix_(*self.wavenumbers(real)), strict=True)
        return np.asarray(sum(factor * wavenumbers**2 for factor, wavenumbers in axes))

    def forward(self, values: Array, overwrite: bool = False) -> Array:
        """The amplitudes of the waves.

        Real values give only the wavenumbers k ≥ 0 along the last periodic axis.
        """
        for axis, waves in self._walled:
            values = FASTEST.standing(values, waves.transform, waves.type, axis, forward=True)
            overwrite = True
        if not self._wrapped:
            return values
        if values.dtype.kind == "c":
            return FASTEST.complex(values, self._wrapped, True, overwrite)
        return FASTEST.from_real(values, self._wrapped)

    def inverse(self, amplitudes: Array, real: bool = False, overwrite: bool = False) -> Array:
        """The values at the points, from the amplitudes of complex or `real` functions."""
        values = amplitudes
        if self._wrapped and real:
            count = self.shape[self._wrapped[-1]]
            values = FASTEST.to_real(values, self._wrapped, count, overwrite)
        elif self._wrapped:
            values = FASTEST.complex(values, self._wrapped, False, overwrite)
        for axis, waves in self._walled:
            values = FASTEST.standing(values, waves.transform, waves.type, axis, forward=False)
        return values

    def resampled(self, values: Array, shape: Sequence[int]) -> Array:
        """Functions on other numbers of points. Fewer points drop the waves that they lack."""
        for axis in sorted(range(self.dim), key=lambda axis: shape[axis] / self.shape[axis]):
            values = resampled_along(values, axis - self.dim, self.ends[axis], shape[axis])
        return values

    def spectra(self, amplitudes: Array, real: bool = False) -> list[Array]:
        """For each axis, the part of ∫|u|² at each of its `wavenumbers`, for each function."""
        power = np.square(amplitudes.real, dtype=float)
        if np.iscomplexobj(amplitudes):
            power += np.square(amplitudes.imag, dtype=float)
        power *= self.volume
        if real and self._wrapped:
            halved = self._wrapped[-1]
            # Each of these amplitudes also stands for its complex conjugate.
            np.moveaxis(power, halved, 0)[1 : (self.shape[halved] + 1) // 2] *= 2
        axes = range(-self.dim, 0)
        return [power.sum(tuple(other for other in axes if other != axis)) for axis in axes]

    def tails(self, amplitudes: Array, share: float, real: bool = False) -> Array:
        """For each axis, the part of ∫|u|² above a share of its largest wavenumber π/spacing.

        The last axis of the result counts the axes of the box.
        """
        spectra = self.spectra(amplitudes, real)
        axes = zip(spectra, self.wavenumbers(real), self.box.spacing, strict=True)
        return np.stack([power @ (abs(k) * h > share * np.pi) for power, k, h in axes], axis=-1)

    @cached_property
    def _wrapped(self) -> tuple[int, ...]:
        """The periodic axes, counted from the end of an array."""
        return tuple(axis - self.dim for axis, ends in enumerate(self.ends) if ends == PERIODIC)

    @cached_property
    def _walled(self) -> tuple[tuple[int, _Standing], ...]:
        """The other axes, counted from the end of an array, with their waves."""
        axes = enumerate(self.ends)
        return tuple((axis - self.dim, _STANDING[ends]) for axis, ends in axes if ends != PERIODIC)


def resampled_along(values: Array, axis: int, ends: Ends, count: int) -> Array:
    """Functions on another number of points along one axis of an array."""
    before = values.shape[axis]
    if count == before:
        return values
    if np.iscomplexobj(values):
        real = resampled_along(values.real, axis, ends, count)
        return real + 1j * resampled_along(values.imag, axis, ends, count)
    fewer = min(count, before)
    waves = _STANDING.get(ends)
    if waves is None:
        amplitudes = FASTEST.from_real(values, [axis])
        kept = fewer // 2 + 1
        size = count // 2 + 1
    else:
        amplitudes = FASTEST.standing(values, waves.transform, waves.type, axis, forward=True)
        kept = fewer
        size = count
    shape = list(amplitudes.shape)
    shape[axis] = size
    padded = np.zeros(shape, amplitudes.dtype)
    layers = np.moveaxis(padded, axis, 0)
    np.multiply(np.moveaxis(amplitudes, axis, 0)[:kept], math.sqrt(count / before), layers[:kept])
    # The wave that alternates from point to point is normalized unlike the others.
    alternating = 0.5 if count > before else 2.0
    if waves is None:
        if fewer % 2 == 0:
            layers[kept - 1] *= alternating
        return FASTEST.to_real(padded, [axis], count, overwrite=True)
    if ends == ("dirichlet", "dirichlet"):
        layers[kept - 1] *= math.sqrt(alternating)
    return FASTEST.standing(padded, waves.transform, waves.type, axis, forward=False)
