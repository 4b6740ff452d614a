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
    """

    couplings: Array | None
    walls: Array | None
    start: tuple[int, ...]
    walled: bool
    samples: Array | None = None

    @cached_property
    def coarser(self) -> "GridDetail":
        """The same on cells twice as wide: the Galerkin product, and all cells that hold a wall."""
        couplings, walls = self.couplings, self.walls
        for axis in range(len(self.start)):
            if couplings is not None:
                couplings = _coarsened(couplings.swapaxes(0, axis)).swapaxes(0, axis)
            if walls is not None:
                walls = touching(walls, axis).swapaxes(0, axis)[::2].swapaxes(0, axis)
        return GridDetail(couplings, walls, tuple(k >> 1 for k in self.start), self.walled)

    def couplings_on(self, layout: Layout) -> Array | None:
        """The couplings from the first node of a layout's padding to the last."""
        if self.couplings is None:
            return None
        return self.couplings[tuple(slice(2 * k, None) for k in self._skipped(layout))]

    def open_on(self, layout: Layout, degree: int) -> Array | None:
        """A flat mask that is False on the owned nodes of walls, if any rank has such nodes."""
        if not self.walled:
            return None
        mask = np.ones(layout.shape, bool)
        if self.walls is not None:
            closed = self.walls
            for axis, k in enumerate(self._skipped(layout, degree)):
                closed = touching(
                    closed.repeat(degree, axis)[(slice(None),) * axis + (slice(k, None),)], axis
                )
            mask[layout.interior[1:]] = ~closed
        return mask.ravel()

    def cell_means(self, wall: float) -> Array:
        """About the formula's mean on each cell, and the value `wall` on a wall."""
        dim = len(self.start)
        if self.couplings is None:
            return np.zeros((1,) * dim) if self.walls is None else wall * self.walls
        means = self.couplings[(slice(1, None, 2),) * dim] * 6**dim
        return means if self.walls is None else np.where(self.walls, wall, means)

    def _skipped(self, layout: Layout, degree: int = 1) -> list[int]:
        return [own.start - 1 - k * degree for own, k in zip(layout.owned, self.start, strict=True)]


def _coarsened(c: Array) -> Array:
    """PᵀCP along the first axis, over the doubled length of a cell."""
    result = np.empty_like(c[::2])
    middles = 0.125 * c[2::4]
    result[1::2] = middles + 0.25 * (c[1::4] + c[3::4])
    result[::2] = 0.5 * c[::4]
    result[:-1:2] += middles + 0.5 * c[1::4]
    result[2::2] += middles + 0.5 * c[3::4]
    return result
