"""Find, on the ε-level, the places where states below a given energy can live.

The cell norms ρ = ‖u‖_cell of any function u have, for the finite-difference operator H on the
cells, an energy no higher than u's own. So H underrates no well, however narrow, and a region
where H − τ is positive holds no state below τ.

H has the maximum principle. The sweeps v ← min(1, Jacobi step for (H − τ)v = 0) from v = 1 thus
stay above every state of H below τ that is scaled to a peak of 1. This envelope dies away in wells
that are too shallow, stays at 1 in the others, and bounds their states' decay.
"""

import math

import numpy as np
from mpi4py import MPI
from scipy import ndimage, sparse

from ..arrays import Array
from ..compiled import address
from ..parallel import share, shared_map
from ..stencil import Lattice, Window, volume
from ..stencil.kernel import library, three
from ..stencil.layout import Layout

_RIM = 0.08  # a well ends where the envelope falls below this
_WALL = 1.44  # ρ² of a cell at a Dirichlet wall costs at least j₀²/4 > 1.44 over h²
_SEED_RADIUS = 4.5  # of a promising window, over its state's wavenumber
_DURATION = 40  # of the envelope's decay, over the wells' depth: a well 5 % too shallow loses e²
_MAX_SWEEPS = 4000


class _Envelope:
    """The envelope on a lattice's cells, each split `splits` times, shared among ranks in slabs."""

    def __init__(self, lattice: Lattice, energy: float, splits: int, comm: MPI.Comm) -> None:
        self._comm = comm = lattice.sharing(comm)
        slab = share(comm, lattice.shape[0])
        parts = (slab, *map(range, lattice.shape[1:]))
        owned = tuple(range(part.start << splits, part.stop << splits) for part in parts)
        self._layout = layout = Layout(owned, lattice.periodic, comm)
        unit = min(lattice.box.spacing) / 2**splits
        coupling = [(unit * 2**splits / side) ** 2 for side in lattice.box.spacing]
        self._coupling = np.array(three(tuple(coupling), 0), np.float32)
        self._gain = np.ones(layout.shape, np.float32)
        self._v = np.zeros((2, *layout.shape), np.float32)
        self._v[layout.interior] = 1
        diagonal = (lattice.values[slab.start : slab.stop] - energy) * unit**2 + 2 * sum(coupling)
        diagonal = diagonal.clip(-1e6, 1e6).astype(np.float32)
        for axis, cells in enumerate(lattice.window):
            if splits:
                diagonal = diagonal.repeat(2**splits, axis)
            ends = (
                (0, parts[axis].start == 0, cells.start == 0),
                (-1, parts[axis].stop == len(cells), cells.stop == lattice.box.cells[axis]),
            )
            for end, mine, at_wall in ends:
                if mine and at_wall and not lattice.wraps:
                    diagonal.swapaxes(0, axis)[end] += (_WALL - 1) * coupling[axis]
                elif mine:
                    self._v.swapaxes(0, axis + 1)[end] = _RIM
        np.reciprocal(diagonal.clip(min=1e-12), out=self._gain[layout.interior[1:]])
        self._shape = np.array(three(layout.shape))
        self._kernel = library(lattice.box.dim, np.float32).envelope

    def sweep(self, count: int) -> Array:
        """Do an even number of sweeps, and return this rank's part of the envelope."""
        fixed = address(self._shape), address(self._coupling), address(self._gain)
        v, w = self._v
        if self._layout.closed:
            self._kernel(*fixed, count + count % 2, address(v), address(w))
        else:
            for source, target in [(v, w), (w, v)] * math.ceil(count / 2):
                self._layout.fill(source)
                self._kernel(*fixed, 1, address(source), address(target))
        return v[self._layout.interior[1:]]

    def gather(self, part: Array) -> Array:
        """Join the ranks' slabs."""
        return np.concatenate(self._comm.allgather(part)) if self._comm.size > 1 else part

    def highest(self, count: int) -> tuple[Array, Array]:
        """The cells where the envelope is highest, in descending order, and its values there."""
        v = self._v[0][self._layout.interior[1:]]
        flat = v.ravel()
        # A sample gives a threshold that few cells pass, which saves partitioning them all.
        sample = flat[:: 1 + 2 * (flat.size // (100 * count))]
        rank = max(sample.size - count, 0)
        best = np.flatnonzero(flat >= np.partition(sample, rank)[rank])
        best = best[np.argsort(-flat[best], kind="stable")[:count]]
        cells = np.transpose(np.unravel_index(best, v.shape))
        cells[:, 0] += self._layout.owned[0].start
        cells, heights = self.gather(cells), self.gather(flat[best])
        order = np.argsort(-heights, kind="stable")[:count]
        return cells[order], heights[order]


def _stiffness(lattice: Lattice) -> float:
    """The diagonal of H without the potential: a sweep is a time step of its inverse."""
    return sum(2 / side**2 for side in lattice.box.spacing)


def promising(lattice: Lattice, count: int, floor: float, comm: MPI.Comm) -> list[Window]:
    """Up to `count` disjoint windows around the wells that look deepest.

    At τ = min V the envelope decays everywhere, and slowest in the deepest wells. Its rate of
    decay estimates a well's energy, and so the width of its state.
    """
    envelope, box, done = _Envelope(lattice, floor, 0, comm), lattice.box, 0
    windows: list[Window] = []
    while done < _MAX_SWEEPS:
        envelope.sweep(more := max(done, 8 * box.dim))
        done += more
        cells, heights = envelope.highest(count * 12**box.dim)
        if heights[0] > 0.5 and heights[-1] > 1e-3:
            continue
        rates = -np.log(heights.clip(1e-30, 0.99).astype(float)) / done * _stiffness(lattice)
        windows = _disjoint(lattice, cells, np.sqrt(rates), count)
        if len(windows) < count or rates[0] * done > 2 * _stiffness(lattice):
            break
    return windows


def _disjoint(lattice: Lattice, cells: Array, wavenumbers: Array, count: int) -> list[Window]:
    """Windows around the first cells that lie far enough apart."""
    box, windows = lattice.box, list[Window]()
    radii = np.ceil(_SEED_RADIUS / np.outer(wavenumbers, box.spacing)).astype(int).clip(2)
    while len(cells) and len(windows) < count:
        around = zip(cells[0].tolist(), radii[0].tolist(), strict=True)
        windows.append(lattice.on(tuple(range(c - r, c + r + 1) for c, r in around)).window)
        distance = np.abs(cells - cells[0])
        if lattice.wraps:
            distance = np.minimum(distance, box.cells - distance)
        apart = (distance > radii + radii[0]).any(axis=1)
        cells, radii = cells[apart], radii[apart]
    return windows


def wells(lattice: Lattice, energy: float, comm: MPI.Comm) -> list[Window] | None:
    """Windows around all wells that may hold a state below `energy`. None if they fill the box."""
    sample = lattice.values.flat[:: 1 + 2 * (volume(lattice.window) // 100_000)]
    depths = energy - sample[sample < energy]
    depth = 2 * depths.mean() if depths.size else energy - lattice.values.min()
    sweeps = math.ceil(min(_DURATION * _stiffness(lattice) / depth, _MAX_SWEEPS))
    envelope = _Envelope(lattice, energy, 0, comm)
    marks = envelope.gather(_marks(envelope.sweep(sweeps)))
    if np.count_nonzero(marks) > 0.7 * marks.size:
        return None

    def look_closer(cells: Array) -> list[Window]:
        """H on halved cells is four times nearer the truth, and rules out most wells."""
        near = lattice.on(_enclosing(lattice, cells), 1)
        v = _Envelope(near, energy, 1, MPI.COMM_SELF).sweep(3 * sweeps)
        for axis in range(v.ndim):
            v = v.swapaxes(0, axis)
            v = np.maximum(v[::2], v[1::2]).swapaxes(0, axis)
        start = [part.start for part in near.window]
        own = tuple(((cells - start) % lattice.box.cells).T)
        closer = np.zeros(v.shape, np.uint8)
        closer[own] = _marks(v[own])
        found = _components(closer, near.periodic) if closer.max() == 2 else []
        return [_enclosing(lattice, (part + start) % lattice.box.cells) for part in found]

    rough = _components(marks, lattice.periodic)
    found = shared_map(comm, look_closer, rough, [len(cells) for cells in rough])
    return [lattice.on(window, 1).window for part in found for window in part]


def _marks(v: Array) -> Array:
    """2 where a state may peak, 1 in the rest of its well, and 0 outside."""
    return (v > 1.001 * _RIM).astype(np.uint8) + (v >= 1)


def _components(marks: Array, periodic: tuple[bool, ...]) -> list[Array]:
    """The cells of each connected set of marks that includes a 2."""
    labels, count = ndimage.label(marks)
    cells = np.flatnonzero(marks)
    names = labels.flat[cells]
    if any(periodic):
        seams = [labels.swapaxes(0, a)[[0, -1]].reshape(2, -1) for a in np.flatnonzero(periodic)]
        pairs = np.hstack(seams)
        pairs = pairs[:, pairs.all(axis=0)]
        graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count + 1, count + 1))
        names = sparse.csgraph.connected_components(graph, directed=False)[1][names]
    keep = np.isin(names, names[marks.flat[cells] == 2])
    order = np.argsort(names[keep], kind="stable")
    cuts = np.flatnonzero(np.diff(names[keep][order])) + 1
    coordinates = np.transpose(np.unravel_index(cells[keep][order], marks.shape))
    return np.split(coordinates, cuts) if order.size else []


def _enclosing(lattice: Lattice, cells: Array) -> Window:
    """The smallest window that holds connected cells."""
    window = []
    for numbers, n in zip(cells.T, lattice.box.cells, strict=True):
        low, high = int(numbers.min()), int(numbers.max())
        if lattice.wraps and high - low == n - 1 and len(gap := np.setdiff1d(range(n), numbers)):
            low, high = int(gap[-1]) + 1, int(gap[0]) - 1 + n
        window.append(range(low, high + 1))
    return tuple(window)
