"""Find, from the envelope on the ε-level, the places where states below an energy can live."""

import math

import numpy as np
from mpi4py import MPI

from fdloc import margins
from fdloc.localization.envelope import Tiling, components, envelope
from fdloc.model.coefficient import thinned
from fdloc.model.lattice import Lattice
from fdloc.model.windows import Window, volume
from fdloc.runtime.arrays import Array
from fdloc.runtime.sharing import shared_map

_SEED_RADIUS = 4.5  # of a promising window, over its state's wavenumber
_DURATION = 40  # of the envelope's decay, over the wells' depth: a well 5 % too shallow loses e²
_MAX_SWEEPS = 4000
_STRIDE = 3  # between the pieces of a well, over their overlap


def _stiffness(lattice: Lattice) -> float:
    """The diagonal of H for V = 0 and a = 1. A sweep is a time step of ρ/a over it."""
    return sum(2 / side**2 for side in lattice.box.spacing)


def promising(lattice: Lattice, count: int, comm: MPI.Comm) -> list[Window]:
    """Up to `count` disjoint windows around the wells that look deepest.

    At τ = min V the envelope decays everywhere, and slowest in the deepest wells. Its rate of
    decay estimates a well's energy, and so the width of its state.
    """
    dim, windows = lattice.box.dim, list[Window]()
    sweeps, floor = 4 * dim, lattice.medium.bottom
    while sweeps < _MAX_SWEEPS:
        sweeps *= 2
        cells, heights = _highest_cells(lattice, floor, sweeps, count * 12**dim, comm)
        if heights.max() > 0.5 and heights.min() > 1e-3:
            continue
        rates = -np.log(heights.clip(1e-30, 0.99)) * (_stiffness(lattice) / sweeps)
        windows = disjoint(
            lattice,
            cells,
            heights,
            _SEED_RADIUS / np.outer(lattice.box.spacing, np.sqrt(rates)),
            count,
        )
        if len(windows) < count or rates.min() * sweeps > 2 * _stiffness(lattice):
            break
    return windows


def _highest_cells(
    lattice: Lattice, energy: float, sweeps: int, count: int, comm: MPI.Comm
) -> tuple[Array, Array]:
    """The cells where the envelope is highest, as columns, and its values there."""
    tiling = Tiling(lattice, sweeps, comm)
    seen = list[Array]()  # the highest values on this rank so far

    def candidates(tile: Window) -> tuple[Array, Array]:
        v = tiling.envelope(tile, energy, 0.0, guess=True)
        if sum(map(len, seen)) < count:
            best = highest(v, count)
        else:
            seen[:] = [np.partition(np.concatenate(seen), -count)[-count:]]
            best = np.flatnonzero(v >= seen[0][0])
            best = best[highest(v[best], count)]
        seen.append(v[best])
        return best, seen[-1]

    cells, heights = tiling.joined(candidates)
    best = highest(heights, count)
    coordinates = np.array(np.unravel_index(cells[best], lattice.shape), np.int32)
    return coordinates, heights[best].astype(float)


def highest(values: Array, count: int) -> Array:
    """The places of the `count` highest values, in their own order. Of equals, the first win."""
    if len(values) <= count:
        return np.arange(len(values))
    least = np.partition(values, -count)[-count]
    chosen = values > least
    chosen[np.flatnonzero(values == least)[: count - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)


def disjoint(
    lattice: Lattice, cells: Array, heights: Array, radii: Array, count: int
) -> list[Window]:
    """Windows around the highest cells that lie far enough apart. Cells are columns."""
    box, windows, free = lattice.box, list[Window](), np.ones(len(heights), bool)
    radii = np.ceil(radii).clip(2, max(box.cells))
    order = np.argsort(cells[0], kind="stable")
    line, n, widest = cells[0, order], box.cells[0], radii[0].max()
    turns = np.array([-n, 0, n] if lattice.wraps[0] else [0])
    for first in np.argsort(-heights, kind="stable").tolist():
        if len(windows) == count:
            break
        if not free[first]:
            continue
        around = zip(cells[:, first].tolist(), radii[:, first].astype(int).tolist(), strict=True)
        windows.append(lattice.on(tuple(range(c - r, c + r + 1) for c, r in around)).window)
        reach = radii[0, first] + widest
        ends = line.searchsorted(
            np.add.outer(cells[0, first] + turns, [-reach, reach + 1]).astype(line.dtype)
        )
        near = np.concatenate([order[a:b] for a, b in ends])
        distance = np.abs(cells[:, near] - cells[:, first, None])
        if any(lattice.wraps):
            distance = np.minimum(
                distance, np.abs(np.array(lattice.cell_period)[:, None] - distance)
            )
        free[near[(distance <= radii[:, near] + radii[:, first, None]).all(axis=0)]] = False
    return windows


def sweeps_below(lattice: Lattice, energy: float) -> int:
    """The number of sweeps in which the envelope dies away in the wells that are too shallow."""
    medium = lattice.medium
    depths = np.maximum(energy - thinned(medium.typical), 0)
    below = np.count_nonzero(depths)
    depth = 2 * depths.sum() / below if below else medium.height(energy)
    return math.ceil(
        min(_DURATION * _stiffness(lattice) * medium.kinetic.usual / depth, _MAX_SWEEPS)
    )


def wells(
    lattice: Lattice, energy: float, comm: MPI.Comm, crowded: bool = False
) -> list[Window] | None:
    """Windows around all wells that may hold a state below `energy`. None if they fill the box.

    With `crowded`, they never do: wells that have run together are cut into pieces.
    """
    tiling = Tiling(lattice, sweeps := sweeps_below(lattice, energy), comm)

    def mark(tile: Window) -> tuple[Array, Array]:
        v = tiling.envelope(tile, energy, 1.0)
        marked = np.flatnonzero(v > 1.001 * margins.WELL_RIM)
        return marked, v[marked] >= 1

    def look_closer(cells: Array) -> list[Window]:
        """H on halved cells is four times nearer the truth, and rules out most wells."""
        near = lattice.on(enclosing(cells), 1)
        v = envelope(near, energy, 3 * sweeps, margins.WELL_RIM, splits=1, brief=True).ravel()
        if v.max() < 1:
            return []
        start = [part.start for part in near.window]
        own = np.ravel_multi_index(tuple(((cells - start) % lattice.shape).T), near.shape)
        found = components(
            near.shape, near.periodic, own[v[own] > 1.001 * margins.WELL_RIM], own[v[own] >= 1]
        )
        if crowded:
            found = [piece for part in found for piece in _pieces(lattice, part, energy)]
        return [lattice.on(enclosing(part + start), 1).window for part in found]

    marked, peaks = tiling.joined(mark)
    if not crowded and len(marked) > 0.7 * volume(lattice.window):
        return None
    rough = components(lattice.shape, lattice.periodic, marked, marked[peaks])
    found = shared_map(comm, look_closer, rough, [len(cells) for cells in rough])
    return [window for part in found for window in part]


def _pieces(lattice: Lattice, cells: Array, energy: float) -> list[Array]:
    """Overlapping parts of a well, in one of which each state has a part of nearly its energy.

    A partition of unity whose ramps have the width m adds (π/2m)² along each axis.
    """
    lift = margins.WINDOW_LIFT * lattice.medium.height(energy) / lattice.box.dim
    ramps = np.ceil(
        np.pi / 2 / math.sqrt(lift / lattice.medium.kinetic.usual) / np.array(lattice.box.spacing)
    )
    parts = [cells]
    for axis, ramp in enumerate(ramps.tolist()):
        wholes, parts = parts, []
        for whole in wholes:
            whole = whole[np.argsort(whole[:, axis], kind="stable")]
            line = whole[:, axis]
            if lattice.wraps[axis] and line[-1] - line[0] >= (n := lattice.shape[axis]) - 1:
                # It may go all the way around, so the first ramp's cells come again at the end.
                whole = whole - np.outer(
                    (line - line[0]) // n * n, np.eye(len(ramps), dtype=int)[axis]
                )
                again = (
                    whole[whole[:, axis] < line[0] + ramp] + n * np.eye(len(ramps), dtype=int)[axis]
                )
                whole = np.vstack([whole, again])
                whole = whole[np.argsort(whole[:, axis], kind="stable")]
                line = whole[:, axis]
            count = max(round((line[-1] - line[0] - ramp) / (_STRIDE * ramp)), 1)
            edges = np.linspace(line[0], line[-1] + 1 - ramp, count + 1)
            ends = zip(
                line.searchsorted(edges[:-1] - 0.5),
                line.searchsorted(edges[1:] + ramp),
                strict=True,
            )
            parts += [whole[a:b] for a, b in ends if b > a]
    return parts


def enclosing(cells: Array) -> Window:
    """The smallest window that holds cells with these coordinates."""
    return tuple(range(numbers.min(), numbers.max() + 1) for numbers in cells.T)
