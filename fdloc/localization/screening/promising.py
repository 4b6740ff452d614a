"""Guess from the envelope which wells are deepest, before any energy is known.

At τ = min V the envelope decays everywhere, and slowest in the deepest wells. So its amplitude
after some sweeps ranks the wells. Its rate of decay estimates a well's energy above min V, and with
that the width of the well's state. A wrong guess only gives a higher bound to screen below.
"""

import math
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fdloc.coefficients import on_box
from fdloc.geometry.windows import Window, volume
from fdloc.localization.screening.cells import disjoint_windows, highest
from fdloc.localization.screening.envelope import MAX_SWEEPS, TiledSweeps, laplacian_diagonal, pace
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime.arrays import Array

_SEED_RADIUS = 4.5  # of a promising window, over its state's wavenumber
_WELL_SIDE = 12  # ε-cells, on which a usual well raises the envelope
_LARGE_BOX = 40  # such wells, for which a box must have room to keep windows beside a wide one
_SPARE_PEAKS = 10  # for each window, as many lie too close to a higher one
_FADED = 1e-3  # the amplitude of a peak whose rate of decay is known well enough
_PLATEAU = 0.99  # the amplitude from which the envelope has not begun to decay
_NARROWING = 8  # the factor by which each doubling of the sweeps thins out the tiles
_FEW_TILES = 200  # which, with one more for each spare peak, are not worth thinning out
_WIDEST = 2  # a promising window's radius, over that of the last one needed

# Why a tile reports a cell: it is among the highest, a local maximum, or the tile's very highest.
_HIGH, _PEAK, _TOP = range(3)


class _Candidates(NamedTuple):
    """Centres for windows as columns, the envelope there, and which are its local maxima.

    `leading` has one cell of each tile that is worth more sweeps, as columns, or is None for all.
    """

    cells: Array
    amplitudes: Array
    is_peak: Array
    leading: Array | None


def promising_windows(subdomain: BoxSubdomain, count: int, comm: MPI.Comm) -> list[Window]:
    """Up to `count` disjoint windows around the wells that look deepest.

    The sweeps are doubled until the envelope has decayed enough to tell its rate. A few wells may
    be far deeper than the rest. They are not waited for, as any window in them gives a bound. In
    a box of many tiles, only those with the highest envelope get the further sweeps.
    """
    medium = subdomain.medium
    if on_box.highest(medium.typical) == medium.bottom:  # no wells at all
        return []
    windows: list[Window] = []
    sweeps = 4 * subdomain.box.dim
    leading = None
    while sweeps < MAX_SWEEPS:
        sweeps *= 2
        cells, amplitudes, is_peak, leading = _candidates(subdomain, sweeps, count, comm, leading)
        rates = -np.log(amplitudes.clip(1e-30, _PLATEAU)) * (laplacian_diagonal(subdomain) / sweeps)
        ranked_peaks = np.flatnonzero(is_peak)[np.argsort(-amplitudes[is_peak], kind="stable")]
        enough_peaks = len(ranked_peaks) >= count
        if enough_peaks and amplitudes[ranked_peaks[count - 1]] < _FADED**2:
            # The last well needed has faded, so the higher peaks are far deeper wells. One window
            # of limited width in each is enough, and more would crowd the other wells out.
            rates = np.maximum(rates, rates[ranked_peaks[count - 1]] / _WIDEST**2)
            return _windows(
                subdomain, cells[:, is_peak], amplitudes[is_peak], rates[is_peak], count
            )
        if amplitudes.max() > 0.5 and amplitudes.min() > _FADED:  # too early to tell any rate
            continue
        windows = _windows(subdomain, cells, amplitudes, rates, count)
        all_rates_known = amplitudes.max() < math.exp(-2)
        too_few_wells = len(windows) < count and not enough_peaks
        if all_rates_known or too_few_wells:
            break
    return windows


def _windows(
    subdomain: BoxSubdomain, cells: Array, amplitudes: Array, rates: Array, count: int
) -> list[Window]:
    """Disjoint windows around the highest cells, each as wide as its rate of decay suggests."""
    # At a given energy, a state is wider where a/ρ is large.
    paces = np.maximum(pace(subdomain.medium, itemgetter(tuple(cells))), 1)
    wavenumbers = np.sqrt(rates / paces)
    radii = _SEED_RADIUS / np.outer(subdomain.kinetic_spacing, wavenumbers)
    return disjoint_windows(subdomain, cells, amplitudes, radii, count)


def _candidates(
    subdomain: BoxSubdomain, sweeps: int, count: int, comm: MPI.Comm, leading: Array | None
) -> _Candidates:
    """The cells with the highest envelope at τ = min V, enough of them for `count` windows.

    One wide well may hold all of those. So a large box adds the highest local maxima. Only the
    tiles with a `leading` cell are searched, unless that is None.
    """
    tiles = TiledSweeps(subdomain, sweeps, comm)
    searched = tiles.holding(leading)
    well_size = _WELL_SIDE**subdomain.box.dim
    most_cells = count * well_size
    is_large = volume(subdomain.window) > _LARGE_BOX * well_size
    most_peaks = _SPARE_PEAKS * count if is_large else 0
    seen = np.zeros(0, np.float32)  # the highest values on this rank's tiles so far
    seen_peaks = np.zeros(0, np.float32)

    def candidates_on(tile: Window) -> tuple[Array, Array]:
        nonlocal seen, seen_peaks
        values = tiles.on_tile(tile, subdomain.medium.bottom, outside=0.0, guess=True)
        if len(seen) < most_cells:
            best = highest(values, most_cells)
        else:
            # Most cells of a later tile lie below all that are kept, and need no sorting.
            seen = np.partition(seen, -most_cells)[-most_cells:]
            best = np.flatnonzero(values >= seen[0])
            best = best[highest(values[best], most_cells)]
        seen = np.concatenate([seen, values[best]])
        least = seen_peaks[0] if 0 < most_peaks == len(seen_peaks) else -math.inf
        peaks = _highest_peaks(values.reshape([len(own) for own in tile]), most_peaks, least)
        seen_peaks = np.sort(np.concatenate([seen_peaks, values[peaks]]))[-most_peaks:]
        cells = np.concatenate([best, peaks, [values.argmax()]])
        roles = np.repeat([_HIGH, _PEAK, _TOP], [len(best), len(peaks), 1])
        return cells, np.column_stack([values[cells], roles])

    cells, columns = tiles.gather(candidates_on, searched)
    amplitudes = columns[:, 0].astype(float)
    roles = columns[:, 1]

    def best_of(role: int, most: int) -> Array:
        return np.flatnonzero(roles == role)[highest(amplitudes[roles == role], most)]

    def coordinates(chosen: Array) -> Array:
        return np.array(np.unravel_index(cells[chosen], subdomain.shape))

    kept = np.concatenate([best_of(_HIGH, most_cells), best_of(_PEAK, most_peaks)])
    most_tiles = max(len(searched) // _NARROWING, _FEW_TILES + _SPARE_PEAKS * count)
    if most_tiles < len(searched) and np.ptp(amplitudes[best_of(_TOP, most_tiles)]) > 0:
        leading = coordinates(best_of(_TOP, most_tiles))
    return _Candidates(coordinates(kept), amplitudes[kept], roles[kept] == _PEAK, leading)


def _highest_peaks(values: Array, count: int, least: float) -> Array:
    """The flat numbers of the `count` highest entries that no neighbour along an axis exceeds.

    Entries below `least` are left out.
    """
    is_peak = values >= least
    if not count or not is_peak.any():
        return np.zeros(0, int)
    for axis in range(values.ndim):
        line = values.swapaxes(0, axis)
        own = is_peak.swapaxes(0, axis)
        rising = line[1:] > line[:-1]
        own[1:] &= rising
        own[:-1] &= ~rising
    peaks = np.flatnonzero(is_peak)
    # The ragged edge of a plateau has many maxima of one amplitude, which count once.
    _, ascending = np.unique(values.ravel()[peaks].clip(max=_PLATEAU), return_index=True)
    return peaks[ascending[-count:]]
