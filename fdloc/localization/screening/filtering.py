"""The screen for wells that the envelope cannot separate: a polynomial filter on the nodes.

The envelope bounds the differential equation, from cell norms. In 3D that bound lies below the
discrete energies by more than the tail of the spectrum is deep. A Chebyshev polynomial in A − τM
has no such bias: it amplifies the states below τ and damps all others.

The filter is applied to the constant function. A well's lowest state φ has one sign, so the
constant holds it with the weight ∫φ/∫φ², which makes a peak of at least 1. This is no bound, as
other states could cancel that peak. Where the mesh is too coarse for φ to keep its sign, the cells
count as wells whatever the filter gives.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fdloc import margins
from fdloc.geometry.windows import Window, cut, even_tiles
from fdloc.localization.screening.cells import components, disjoint_windows, enclosing, highest
from fdloc.localization.screening.wells import tail_padding
from fdloc.operators.stencil.cycle import smoothed_constant
from fdloc.operators.stencil.grid import Grid
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime.arrays import Array

_RESOLUTION = 0.02  # of the height: states this far above the energy get the full damping
_TOP = 5.4  # over h²: the energy that the smoother takes for the top of the spectrum, for Q1
_MOST_SWEEPS = 250  # a tenth of what a global iteration costs
_TILE = 2**24  # nodes of each rank, without the padding
_MOST_MARKED = 0.25  # of the cells, beyond which the wells' windows would fill the box
_SPARE_PEAKS = 30  # for each window, as many lie too close to a higher one
_SEED_RADIUS = 1.25  # of a window around a peak, over the padding of a well


@dataclass(frozen=True)
class FilterScreen:
    """The `Screen` that rests on the filter. Each rank filters about `tile_nodes` at a time."""

    subdomain: Subdomain
    comm: MPI.Comm
    tile_nodes: int = _TILE

    def affordable(self, energy: float) -> bool:
        """Whether a polynomial of moderate degree parts the states at this energy."""
        if energy <= self.subdomain.floor:
            return False
        return _degree(self.subdomain.as_box, energy) <= _MOST_SWEEPS

    def deepest(self, count: int, below: float) -> list[Window]:
        """Windows around the highest peaks that a filter of half the degree leaves."""
        box = self.subdomain.as_box
        most_peaks = _SPARE_PEAKS * count
        peak_cells = []
        peak_heights = []
        for cells, values in self._tiles(below, _degree(box, below) // 2):
            is_peak = np.ones(values.shape, bool)
            for axis, step in itertools.product(range(values.ndim), (-1, 1)):
                is_peak &= values >= np.roll(values, step, axis)
            best = highest(values[is_peak], most_peaks)
            peak_cells.append(cells[is_peak][best])
            peak_heights.append(values[is_peak][best])
        heights = np.concatenate(peak_heights)
        best = highest(heights, most_peaks)
        centres = np.array(np.unravel_index(np.concatenate(peak_cells)[best], box.shape))
        padding = _padding(box, below, box.medium.kinetic.usual)
        radii = np.outer(_SEED_RADIUS * padding, np.ones(len(best)))
        return self.comm.bcast(disjoint_windows(box, centres, heights[best], radii, count))

    def wells(self, energy: float) -> list[Window] | None:
        """Windows around the connected sets of cells on which the filtered constant is high."""
        box = self.subdomain.as_box
        high_cells = []
        for cells, values in self._tiles(energy, _degree(box, energy)):
            high = cells[values > margins.FILTER_PEAK]
            # The ranks may round differently, so the first one decides for all.
            if self.comm.bcast(len(high) > _MOST_MARKED * cells.size):
                return None
            high_cells.append(high)
        marked = self.comm.bcast(np.concatenate(high_cells))
        found = components(box.shape, box.periodic, marked, marked)
        return self.comm.bcast([_padded(box, enclosing(well), energy) for well in found])

    def _tiles(self, energy: float, sweeps: int) -> Iterator[tuple[Array, Array]]:
        """For one tile after another, its cells' flat numbers and `_filtered` on those cells."""
        box = self.subdomain.as_box
        reach = sweeps * min(box.element.degree, 2)  # of the sweeps, in fine cells
        padding = 1 + (reach >> box.refinements)
        side = (self.tile_nodes * self.comm.size) ** (1 / box.box.dim) / box.per_cell
        counts = np.ceil(np.divide(box.shape, max(side, 2 * padding) + 1))
        for tile in even_tiles(box.shape, counts):
            padded = box.on(tile, padding)
            values = _filtered(padded, energy, sweeps, self.comm)
            axes = zip(tile, padded.window, box.shape, strict=True)
            core = np.ix_(*((np.array(own) - outer.start) % n for own, outer, n in axes))
            yield np.ravel_multi_index(np.ix_(*tile), box.shape), values[core]


def _degree(subdomain: BoxSubdomain, energy: float) -> int:
    """The degree of the Chebyshev polynomial that reaches the full damping close above an energy.

    On a spectrum that is `ratio` times as wide as the gap, degree n damps by cosh(2n/√ratio).
    """
    medium = subdomain.medium
    curvature = np.mean(np.power(subdomain.fine_kinetic_spacing, -2.0))
    top = _TOP * min(subdomain.element.degree, 2) * medium.kinetic.usual * curvature
    ratio = top / (_RESOLUTION * medium.height(energy))
    return math.ceil(math.acosh(margins.FILTER_DAMPING) * math.sqrt(max(ratio, 20)) / 2)


def _filtered(subdomain: BoxSubdomain, energy: float, sweeps: int, comm: MPI.Comm) -> Array:
    """The largest modulus of the filtered constant on each cell of a window, on every rank.

    The result is at least 1 on the cells that the filter cannot judge.
    """
    grid = Grid.of(subdomain, subdomain.sharing(comm))
    usual = subdomain.medium.stretched_diffusion.usual
    with np.errstate(all="ignore"):  # a deep well may overflow, and then counts as high
        x = smoothed_constant(grid, energy, usual, sweeps, margins.FILTER_DAMPING)
    result = np.zeros(subdomain.shape, np.float32)
    slab = grid.own_cells[0]
    own = slice(slab.start >> subdomain.refinements, slab.stop >> subdomain.refinements)
    result[own] = _cell_maxima(grid, np.abs(x, out=x), subdomain.per_cell)
    if grid.comm.size > 1:
        grid.comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return np.maximum(result, _unresolved(subdomain, energy), out=result)


def _cell_maxima(grid: Grid, x: Array, per_cell: int) -> Array:
    """The maximum of x on each of this rank's ε-cells. A shared node counts for the later cell."""
    values = grid.layout.view(x)[0]
    for axis, (cells, own) in enumerate(zip(grid.own_cells, grid.layout.owned, strict=True)):
        first = cells.start * grid.degree - own.start + 1
        last = first + len(cells) * grid.degree
        nodes = values.swapaxes(0, axis)
        line = nodes[first:last]
        if own.stop > cells.stop * grid.degree:  # a Neumann wall, which has no later cell
            line[-1] = np.maximum(line[-1], nodes[last])
        values = line[::per_cell]
        for k in range(1, per_cell):
            values = np.maximum(values, line[k::per_cell])
        values = values.swapaxes(0, axis)
    return np.nan_to_num(values, nan=float(np.finfo(np.float32).max))


def _unresolved(subdomain: BoxSubdomain, energy: float) -> Array:
    """A mask of the cells on which a state below the energy may change its sign from node to node.

    Such a cell is so deep that a state fits on a single node. Or, at a higher degree, it lies
    beside so high a barrier that a state rings there.
    """
    medium = subdomain.medium
    curvatures = (subdomain.per_cell / np.array(subdomain.kinetic_spacing)) ** 2
    diffusion = cut(medium.diffusion.lower, subdomain.window)
    excess = medium.excess(subdomain.window, energy)
    found = excess < -margins.FILTER_DEPTH * curvatures.sum() * diffusion
    if subdomain.element.degree > 1:
        barrier = medium.excess(subdomain.window, energy, guess=True)
        steep = barrier > margins.FILTER_BARRIER * curvatures.min() * diffusion
        beside = steep & (barrier < np.inf)  # a hard wall has no unknowns that could ring
        for axis in range(beside.ndim):
            beside |= np.roll(beside, 1, axis) | np.roll(beside, -1, axis)
        found |= beside & (excess < 0)
    return np.asarray(found)


def _padding(subdomain: BoxSubdomain, energy: float, kinetic: float) -> Array:
    """The ε-cells along each axis that a window needs around a well, where a/ρ is `kinetic`.

    A quarter of a cosine wave of that width cuts a state off. That raises the state's energy by no
    more than `margins.WINDOW_LIFT`, which the first search in a window allows for.
    """
    squared_wavenumber = margins.WINDOW_LIFT * subdomain.medium.height(energy) / kinetic
    width = np.pi / 2 / math.sqrt(squared_wavenumber)
    return np.ceil(width / np.array(subdomain.kinetic_spacing)).astype(int)


def _padded(subdomain: BoxSubdomain, well: Window, energy: float) -> Window:
    """The window around a well, which is wider where a/ρ is larger than is usual."""

    def widened(kinetic: float) -> Window:
        padding = _padding(subdomain, energy, kinetic).clip(tail_padding(subdomain, energy))
        axes = zip(well, padding.tolist(), strict=True)
        window = tuple(range(own.start - more, own.stop + more) for own, more in axes)
        return subdomain.on(window).window

    medium = subdomain.medium
    window = widened(medium.kinetic.usual)
    if medium.kinetic.most == medium.kinetic.usual:
        return window
    local = cut(medium.diffusion.typical, window).mean() / cut(medium.weight.typical, window).mean()
    return widened(max(local, medium.kinetic.usual))
