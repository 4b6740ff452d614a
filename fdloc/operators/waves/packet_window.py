"""The part of a box on which waves carry a packet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from fdloc.geometry.box import Box
from fdloc.geometry.windows import Window
from fdloc.operators.waves.basis import PERIODIC, Basis, Ends
from fdloc.operators.waves.conversion import evaluated
from fdloc.runtime.arrays import Array

_FEWEST_POINTS = 8
_NEARLY_ALL = 0.85  # of a periodic axis, from which a window takes all of it


@dataclass(frozen=True)
class PacketWindow:
    """Some ε-cells of a box that has the conditions `walls` at the ends of each axis.

    A face is *cut* if the box goes on beyond it. The packet must stay clear of such faces, so any
    condition will do there. Along a periodic axis the cells may reach across the seam.
    """

    box: Box
    walls: tuple[Ends, ...]
    cells: Window

    def spanning(self, lows: Array, highs: Array) -> "PacketWindow":
        """The window of the same box that holds the coordinates from `lows` to `highs`."""
        box = self.box
        cells = []
        for axis, count in enumerate(box.cells):
            ends = (np.array([lows[axis], highs[axis]]) - box.origin[axis]) / box.spacing[axis]
            ends = ends.clip(-4 * count, 4 * count)
            start = math.floor(ends[0] + 1e-9)
            stop = max(math.ceil(ends[1] - 1e-9), start + 1)
            if self.walls[axis] != PERIODIC:
                cells.append(range(max(start, 0), min(stop, count)))
            elif stop - start > _NEARLY_ALL * count:
                cells.append(range(count))
            else:
                cells.append(range(start % count, start % count + stop - start))
        return replace(self, cells=tuple(cells))

    @cached_property
    def region(self) -> Box:
        """The window as a box of its own."""
        counts = [len(each) for each in self.cells]
        starts = np.array([each.start for each in self.cells])
        spacing = np.array(self.box.spacing)
        return Box(counts, counts * spacing, self.box.origin + starts * spacing)

    @cached_property
    def cuts(self) -> tuple[tuple[bool, bool], ...]:
        """For each axis, whether the lower and the upper face are cut."""
        result = []
        for cells, count, walls in zip(self.cells, self.box.cells, self.walls, strict=True):
            if walls == PERIODIC:
                result.append((len(cells) < count,) * 2)
            else:
                result.append((cells.start > 0, cells.stop < count))
        return tuple(result)

    @property
    def is_whole(self) -> bool:
        """Whether the window is all of the box."""
        return not np.any(self.cuts)

    def meets_boundary(self, axis: int) -> bool:
        """Whether the window has a wall or the periodic seam along an axis."""
        return not all(self.cuts[axis]) or self.cells[axis].stop > self.box.cells[axis]

    def holds(self, axis: int, x: Array) -> Array:
        """A mask of the coordinates along an axis that lie in the window."""
        offsets = x - self.region.origin[axis] + 1e-6 * self.box.spacing[axis]
        if self.walls[axis] == PERIODIC:
            offsets %= self.box.lengths[axis]
        return (offsets >= 0) & (offsets <= self.region.lengths[axis])

    def basis(self, spacings: Sequence[float] | Array) -> Basis:
        """The waves on the window whose points lie at most so far apart along each axis."""
        all_ends = []
        shape = []
        for axis, cuts in enumerate(self.cuts):
            ends = [
                "dirichlet" if cut else wall
                for cut, wall in zip(cuts, self.walls[axis], strict=True)
            ]
            if all(cuts):  # plane waves have the fastest transform
                ends = [*PERIODIC]
            least = max(math.ceil(self.region.lengths[axis] / spacings[axis]), _FEWEST_POINTS)
            shape.append(int(fft.next_fast_len(least, real=tuple(ends) != PERIODIC)))
            all_ends.append(ends)
        return Basis.on(self.region, all_ends, shape)

    def in_box(self, points: Sequence[Array]) -> list[Array]:
        """Some coordinates along each axis, with those beyond a seam moved back into the box."""
        result = []
        for axis, x in enumerate(points):
            origin = self.box.origin[axis]
            length = self.box.lengths[axis]
            if self.cells[axis].stop > self.box.cells[axis]:
                result.append(np.where(x >= origin + length, x - length, x))
            else:
                result.append(x.clip(origin, origin + length))
        return result

    def carried(self, values: Array, old: Basis, new: Basis) -> Array:
        """A function on another basis of this box. It is zero outside the old one's window."""
        if old.box.origin == new.box.origin and old.box.lengths == new.box.lengths:
            return old.resampled(values, new.shape)
        places = []
        inside = []
        for axis, x in enumerate(new.points):
            start = old.box.origin[axis]
            # Without the slack, rounding could move the first point out of the window.
            slack = 1e-6 * new.box.spacing[axis]
            offsets = x - start + slack
            if self.walls[axis] == PERIODIC:
                offsets %= self.box.lengths[axis]
            inside.append(np.flatnonzero((offsets >= 0) & (offsets < old.box.lengths[axis])))
            places.append(start - slack + offsets[inside[-1]])
        result = np.zeros(new.shape, complex)
        result.real[np.ix_(*inside)] = evaluated(old, values.real.astype(float), places)
        result.imag[np.ix_(*inside)] = evaluated(old, values.imag.astype(float), places)
        return result
