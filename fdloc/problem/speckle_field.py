"""The light field of a laser speckle, as a sum of plane waves, and its intensity on grids."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fdloc.geometry.box import Box
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array

_BYTES_PER_POINT = 56  # a complex spectrum, its transform with a work array, and the intensity


@dataclass(frozen=True)
class SpeckleField:
    """The complex field Σⱼ cⱼ exp(2πi mⱼ·(x − x₀)/L), where x₀ is the middle of the first cell.

    Attributes
    ----------
    modes
        The integer vectors mⱼ, one to a row.
    amplitudes
        The complex numbers cⱼ.
    """

    box: Box
    modes: Array
    amplitudes: Array

    def intensity_in_cells(self) -> Array:
        """The intensity at the middle of each cell, over the squared number of cells."""
        spectrum = _spectrum(self.box.cells, self.modes, self.amplitudes)
        return np.abs(np.fft.ifftn(spectrum)) ** 2

    def intensity_samples(self) -> Array:
        """The intensity on a grid from the box's origin on, in the unit of `intensity_in_cells`.

        The grid is so fine that the trigonometric interpolant of the samples is the intensity.
        """
        # A field with modes up to ±m has an intensity with modes up to ±2m.
        highest = np.abs(self.modes).max(axis=0)
        shape = tuple(_fast_length(4 * int(m) + 1) for m in highest)
        half_a_cell_back = np.exp(-1j * np.pi * (self.modes / self.box.cells).sum(axis=1))
        spectrum = _spectrum(shape, self.modes, self.amplitudes * half_a_cell_back)
        field = np.fft.ifftn(spectrum, norm="forward") / math.prod(self.box.cells)
        return np.abs(field) ** 2


def draw_field(
    box: Box, sigmas: tuple[float, ...], random: np.random.Generator, whole: bool
) -> SpeckleField:
    """A complex Gaussian field whose wave vectors fill the ellipsoid Σ(kᵢσᵢ)² ≤ 1.

    Without `whole`, waves shorter than two cells are left out. With it, those waves are drawn
    after all the others, which thus keep their amplitudes.
    """
    modes = _modes_in_aperture(box, sigmas, whole)
    amplitudes = random.normal(size=(len(modes), 2)) @ [1, 1j]
    return SpeckleField(box, modes, amplitudes)


def _modes_in_aperture(box: Box, sigmas: tuple[float, ...], whole: bool) -> Array:
    """The modes that the cells resolve, in the order of an FFT, and with `whole` then the rest."""
    reaches = [
        length / (2 * np.pi * sigma) for length, sigma in zip(box.lengths, sigmas, strict=True)
    ]
    if whole:
        points = math.prod(4 * reach + 1 for reach in reaches)
        memory.require(
            _BYTES_PER_POINT * points, f"a smooth speckle with correlation_length={sigmas}"
        )
    lines = []
    squares = []
    for n, side, sigma, reach in zip(box.cells, box.spacing, sigmas, reaches, strict=True):
        highest = int(reach if whole else min(reach, n)) + 1
        line = np.r_[0 : highest + 1, -highest:0]
        if not whole:
            line = line[_is_resolved(line, n)]
        wavenumbers = 2 * np.pi * (line * (1 / (n * side)))
        lines.append(line)
        squares.append((wavenumbers * sigma) ** 2)
    places = np.nonzero(reduce(np.add.outer, squares) <= 1)
    modes = np.column_stack([line[place] for line, place in zip(lines, places, strict=True)])
    resolved = _is_resolved(modes, np.array(box.cells)).all(axis=1)
    return np.concatenate([modes[resolved], modes[~resolved]])


def _is_resolved(modes: Array, cells: int | Array) -> Array:
    """Whether modes are among those of an FFT with one point to a cell."""
    return (-cells <= 2 * modes) & (2 * modes < cells)


def _spectrum(shape: tuple[int, ...], modes: Array, amplitudes: Array) -> Array:
    """The array whose inverse FFT is the field on a grid. Modes that agree there are added."""
    memory.require(_BYTES_PER_POINT * math.prod(shape), f"a speckle on a grid of shape {shape}")
    spectrum = np.zeros(shape, complex)
    np.add.at(spectrum, tuple((modes % shape).T), amplitudes)
    return spectrum


def _fast_length(least: int) -> int:
    """The first number from `least` on that is a power of two times 1, 3 or 5, and at least 4."""
    least = max(least, 4)
    return min(odd << (math.ceil(least / odd) - 1).bit_length() for odd in (1, 3, 5))
