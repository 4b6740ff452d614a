"""The screen that rests on the envelope: a window for each place where the envelope survives."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fdloc import margins
from fdloc.geometry.windows import Window, volume
from fdloc.localization.screening.cells import components, enclosing, flat_numbers
from fdloc.localization.screening.envelope import (
    TILE_CELLS,
    TiledSweeps,
    envelope,
    sweeps_below,
    sweeps_on_the_box,
)
from fdloc.localization.screening.pieces import pieces
from fdloc.localization.screening.promising import promising_windows
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime.arrays import Array
from fdloc.runtime.sharing import shared_map

_MOST_COVERED = 0.7  # the share of the box in wells, beyond which they count as filling it
_SLOWEST_FALL = 2 - math.sqrt(3)  # the root of q² − 4q + 1, from Q1's mass matrix
_LONGEST_TAIL = 12  # fine cells, after which the tail's energy is lost in rounding


@dataclass(frozen=True)
class EnvelopeScreen:
    """The `Screen` that rests on the envelope, and so underrates no well.

    A *well* is a connected set of cells on which the envelope exceeds `margins.WELL_RIM`, and
    somewhere stays at 1.

    Attributes
    ----------
    crowded
        Whether wells that have run together are cut into pieces. They then never fill the box.
    tile_cells
        About how many cells are swept at a time.
    halves_cells
        Whether the second pass halves the cells, which is right only if they hold lower bounds.
    """

    subdomain: Subdomain
    comm: MPI.Comm
    crowded: bool = False
    tile_cells: int = TILE_CELLS
    halves_cells: bool = True

    def affordable(self, energy: float) -> bool:
        """Always true, as the sweeps work on the ε-cells and their number is limited."""
        return True

    def deepest(self, count: int, below: float) -> list[Window]:
        """Windows around the wells in which the envelope decays slowest. It needs no energy."""
        return promising_windows(self.subdomain.as_box, count, self.comm)

    def wells(self, energy: float) -> list[Window] | None:
        """Windows around the wells that survive the sweeps on the ε-cells, and on halved cells."""
        box = self.subdomain.as_box
        first_sweeps = sweeps_on_the_box(box, energy)
        if not self.halves_cells:  # so that the second pass is cheap, and may get more wells
            first_sweeps = math.ceil(first_sweeps / 2)
        tiles = TiledSweeps(box, first_sweeps, self.comm, self.tile_cells)

        def in_wells_on(tile: Window) -> tuple[Array, Array]:
            values = tiles.on_tile(tile, energy, outside=1.0)
            cells = np.flatnonzero(_in_a_well(values))
            return cells, values[cells] >= 1

        marked, at_one = tiles.gather(in_wells_on)
        if not self.crowded and len(marked) > _MOST_COVERED * volume(box.window):
            return None
        rough_wells = components(box.shape, box.periodic, marked, marked[at_one])
        # Halved cells make a sweep a quarter of the time step. The envelope starts lower around
        # them, so three times the sweeps will do.
        sweeps = 3 * sweeps_below(box, energy)
        padding = tail_padding(box, energy)

        def windows_in(rough_well: Array) -> list[Window]:
            found = _remaining_wells(box, rough_well, energy, sweeps, int(self.halves_cells))
            if self.crowded:
                found = [piece for well in found for piece in pieces(box, well, energy)]
            return [box.on(enclosing(well), padding).window for well in found]

        sizes = [len(well) for well in rough_wells]
        windows = shared_map(self.comm, windows_in, rough_wells, sizes)
        return [window for own in windows for window in own]


def tail_padding(subdomain: BoxSubdomain, energy: float) -> int:
    """The ε-cells to add around a well, so that the elements' own tails fit into its window.

    In a barrier that the mesh does not resolve, the envelope drops at once. But a finite element
    function falls by no more than q = 2 − √3 in each fine cell, or a little faster at higher
    degrees. A rim m fine cells away raises the state's energy in the barrier by the share
    2q²ᵐ/(1 − q²ᵐ). That energy is at most the state's distance from min V/ρ.
    """
    medium = subdomain.medium
    allowed = 0.5 * margins.WINDOW_LIFT * medium.height(energy)  # the rest is the envelope's
    fine_cells = 1
    while fine_cells < _LONGEST_TAIL:
        fall = _SLOWEST_FALL ** (2 * fine_cells)
        if 2 * fall / (1 - fall) * (energy - medium.floor) <= allowed:
            break
        fine_cells += 1
    return math.ceil(fine_cells / 2**subdomain.refinements)


def _remaining_wells(
    subdomain: BoxSubdomain, cells: Array, energy: float, sweeps: int, splits: int
) -> list[Array]:
    """The wells that remain of one, given and returned as the coordinates of their ε-cells.

    The cells are halved `splits` times. H on halved cells is four times nearer the differential
    operator, and rules out most wells.
    """
    near = subdomain.on(enclosing(cells), 1)
    # Halving the cells once more was measured, and does not let the envelope separate the wells in
    # 3D. The filter does that.
    values = envelope(near, energy, sweeps, margins.WELL_RIM, splits, brief=True).ravel()
    if values.max() < 1:
        return []
    corner = [own.start for own in near.window]
    own = flat_numbers((cells - corner) % subdomain.shape, near.shape)
    marked = own[_in_a_well(values[own])]
    peaks = own[values[own] >= 1]
    return [well + corner for well in components(near.shape, near.periodic, marked, peaks)]


def _in_a_well(values: Array) -> Array:
    """Where the envelope exceeds `WELL_RIM` by more than the sweeps' rounding upwards adds."""
    return values > 1.001 * margins.WELL_RIM
