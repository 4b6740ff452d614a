"""Formulas and hard walls on the grids of a multigrid hierarchy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdloc.model.walls import touching
from fdloc.runtime.arrays import Array
from fdloc.systems.stencil.layout import Layout


@dataclass(frozen=True, eq=False)
class GridDetail:
    """A coefficient's `Detail` on the whole ε-cells around one rank's nodes.

    Attributes
    ----------
    start
        The number of its first cell along each axis.
    walled
        Whether any rank has walls.
    gradients
        Whether the couplings are those of the diffusion.
    """

    couplings: Array | None
    walls: Array | None
    start: tuple[int, ...]
    walled: bool
    samples: Array | None = None
    gradients: bool = False

    @cached_property
    def coarser(self) -> "GridDetail":
        """The same on cells twice as wide: the Galerkin product, and all cells that hold a wall."""
        couplings, walls = self.couplings, self.walls
        for axis in range(len(self.start)):
            if couplings is not None:
                couplings = _coarsened(couplings.swapaxes(0, axis)).swapaxes(0, axis)
            if walls is not None:
                walls = touching(walls, axis).swapaxes(0, axis)[::2].swapaxes(0, axis)
        if couplings is not None and self.gradients:
            couplings = 4 * couplings
        start = tuple(k >> 1 for k in self.start)
        return GridDetail(couplings, walls, start, self.walled, None, self.gradients)

    def couplings_on(self, layout: Layout) -> Array:
        """The couplings from the first node of a layout's padding to the last."""
        assert self.couplings is not None
        axes = zip(self._skipped(layout), layout.shape, strict=True)
        return _extended(self.couplings, [range(2 * k, 2 * (k + n) - 1) for k, n in axes])

    def open_on(self, layout: Layout, degree: int) -> Array:
        """A flat mask that is False on the owned nodes of walls."""
        mask = np.ones(layout.shape, bool)
        if (closed := self.walls) is not None:
            for axis in range(closed.ndim):
                closed = closed.repeat(degree, axis)
            axes = zip(self._skipped(layout, degree), layout.shape, strict=True)
            closed = _extended(closed, [range(k, k + n - 1) for k, n in axes])
            for axis in range(closed.ndim):
                closed = touching(closed, axis)
            mask[layout.interior[1:]] = ~closed
        return mask.ravel()

    def cell_means(self) -> Array:
        """About the formula's mean on each cell."""
        assert self.couplings is not None
        dim = len(self.start)
        factor = -(6 ** (dim - 1)) if self.gradients else 6**dim
        return self.couplings[(slice(1, None, 2),) * dim] * factor

    def _skipped(self, layout: Layout, degree: int = 1) -> list[int]:
        return [own.start - 1 - k * degree for own, k in zip(layout.owned, self.start, strict=True)]


def _extended(values: Array, numbers: list[range]) -> Array:
    """A part of an array that is zero beyond its ends, as all is beyond a Neumann wall."""
    part = values[tuple(slice(max(own.start, 0), own.stop) for own in numbers)]
    axes = zip(numbers, values.shape, strict=True)
    widths = [(max(-own.start, 0), max(own.stop - n, 0)) for own, n in axes]
    return np.pad(part, widths) if any(map(any, widths)) else part


def _coarsened(c: Array) -> Array:
    """PᵀCP along the first axis, over the doubled length of a cell."""
    result = np.empty_like(c[::2])
    middles = 0.125 * c[2::4]
    result[1::2] = middles + 0.25 * (c[1::4] + c[3::4])
    result[::2] = 0.5 * c[::4]
    result[:-1:2] += middles + 0.5 * c[1::4]
    result[2::2] += middles + 0.5 * c[3::4]
    return result
