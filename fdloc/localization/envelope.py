"""An upper bound, on the ε-level, for all states below a given energy.

The cell norms ρ = ‖u‖_cell of any function u have, for the finite-difference operator H on the
cells, an energy no higher than u's own. So H underrates no well, however narrow, and a region
where H − τ is positive holds no state below τ.

H has the maximum principle. The sweeps v ← min(v, Jacobi step for (H − τ)v = 0) from v = 1 thus
stay above every state of H below τ that is scaled to a peak of 1. This envelope dies away in wells
that are too shallow, stays at 1 in the others, and bounds their states' decay.

The bound holds in whatever order the cells are updated. So the red and the black cells of a
checkerboard take turns, which halves the work, and a tile of the box is swept alone, in the cache
and without messages, with its rim held at 1.
"""

import ctypes
import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc import margins
from fdloc.model.lattice import Face, Lattice
from fdloc.model.windows import Window, cut, overlaps, volume
from fdloc.runtime.arrays import Array
from fdloc.runtime.compiled import address, load
from fdloc.runtime.sharing import balance, shared_map
from fdloc.systems.stencil.kernel import three

_TILE = 2**16  # cells
_ALONE = 2**21  # updates of a cell that take no longer than sharing them would


class _Setup(ctypes.Structure):
    _fields_ = (
        ("cells", ctypes.c_long * 3),
        ("splits", ctypes.c_long),
        ("ends", ctypes.c_long * 2 * 3),
        ("coupling", ctypes.c_double * 3),
        *((name, ctypes.c_double) for name in ("energy", "scale", "wall", "rim")),
    )


@cache
def _kernels(dim: int) -> Any:
    signatures = {"room": "pp", "envelope": "ppllpp", "flood": "ppplppp"}
    return load(Path(__file__).with_name("envelope.c"), signatures, np.float32, dim)


def envelope(
    lattice: Lattice,
    values: Array,
    energy: float,
    sweeps: int,
    rim: float,
    splits: int = 0,
    brief: bool = False,
) -> Array:
    """The envelope on a window's cells, if it is at most `rim` around the window.

    Parameters
    ----------
    values
        The potential on all cells of the box.
    splits
        How often the cells are halved for the sweeps. The result is the maximum on each cell.
    brief
        End once no cell is at 1.
    """
    box, side = lattice.box, min(lattice.box.spacing)
    coupling = tuple((side / other) ** 2 for other in box.spacing)
    setup = _Setup(
        three(lattice.shape),
        splits,
        three(lattice.faces, (Face.CUT, Face.CUT)),
        three(coupling, 0),
        *(energy, (side / 2**splits) ** 2, margins.WALL_COST - 1, rim),
    )
    kernels, size = _kernels(box.dim), ctypes.c_long()
    kernels.room(ctypes.byref(setup), ctypes.byref(size))
    scratch, result = np.empty(size.value, np.float32), np.empty(lattice.shape, np.float32)
    values = np.array(cut(values, lattice.window), order="C")
    kernels.envelope(
        ctypes.byref(setup), address(values), sweeps, brief, address(scratch), address(result)
    )
    return result


class Tiling:
    """The box in tiles for a number of sweeps, and in at least one for each rank if that pays."""

    def __init__(self, lattice: Lattice, sweeps: int, comm: MPI.Comm) -> None:
        self._lattice, self._sweeps = lattice, sweeps
        self._comm = comm if volume(lattice.window) * sweeps > _ALONE else MPI.COMM_SELF
        # The sweeps spread like heat, and a rim twice their reach away hardly tells.
        self._overlap = math.ceil(2 * math.sqrt(sweeps / lattice.box.dim))
        shape = np.array(lattice.shape)
        counts = np.ceil(shape / max(_TILE ** (1 / len(shape)), 10 * self._overlap)).astype(int)
        while counts.prod() < self._comm.size and (shape / counts).max() > 2 * self._overlap:
            counts[(shape / counts).argmax()] += 1
        axes = [
            [range(n * k // count, n * (k + 1) // count) for k in range(count)]
            for n, count in zip(lattice.shape, counts.tolist(), strict=True)
        ]
        self._tiles: list[Window] = list(itertools.product(*axes))

    def joined(self, function: Callable[[Window], tuple[Array, Array]]) -> tuple[Array, Array]:
        """The cells and values that a function picks on all tiles, on every rank.

        The function numbers the cells within its tile. The result numbers them within the box.
        """

        def picked(tile: Window) -> tuple[Array, Array]:
            cells, values = function(tile)
            within = np.unravel_index(cells, [len(own) for own in tile])
            places = [index + own.start for index, own in zip(within, tile, strict=True)]
            return np.ravel_multi_index(places, self._lattice.shape), values

        found = shared_map(self._comm, picked, self._tiles, [*map(volume, self._tiles)])
        cells, values = map(np.concatenate, zip(*found, strict=True))
        return cells, values

    def envelope(self, tile: Window, values: Array, energy: float, rim: float) -> Array:
        """The envelope on a tile, flattened. `rim` is its value beyond the overlap."""
        around = self._lattice.on(tile, self._overlap)
        v = envelope(around, values, energy, self._sweeps, rim)
        axes = zip(tile, around.window, self._lattice.shape, strict=True)
        starts = [(own.start - outer.start) % n for own, outer, n in axes]
        return v[*(slice(a, a + len(own)) for a, own in zip(starts, tile, strict=True))].ravel()

    def whole(self, values: Array, energy: float) -> Array:
        """The envelope on all cells: the least of the tiles', which no Jacobi step raises."""
        lattice, result = self._lattice, np.ones(self._lattice.shape, np.float32)
        period = [n * wraps for n, wraps in zip(lattice.shape, lattice.wraps, strict=True)]
        for index in balance(self._comm, [*map(volume, self._tiles)]):
            around = lattice.on(self._tiles[index], self._overlap)
            v = envelope(around, values, energy, self._sweeps, 1.0)
            for here, there in overlaps(lattice.window, around.window, period):
                np.minimum(result[here], v[there], out=result[here])
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, result, MPI.MIN)
        return result


def components(
    shape: Sequence[int], periodic: Sequence[bool], marked: Array, peaks: Array
) -> list[Array]:
    """The coordinates of each connected set of marked cells that includes a peak.

    Both are given by their flat numbers. The coordinates run on across a periodic seam.
    """
    if not len(peaks):
        return []
    marks = np.zeros(math.prod(shape), bool)
    marks[marked] = True
    sizes, wraps, starts = (np.array(each, np.int64) for each in (shape, periodic, peaks))
    cells, ends = np.empty((len(marked), len(shape)), np.int64), np.empty_like(starts)
    arrays = map(address, (sizes, wraps, marks)), map(address, (starts, cells, ends))
    _kernels(len(shape)).flood(*arrays[0], len(starts), *arrays[1])
    return [cells[a:b] for a, b in itertools.pairwise([0, *np.unique(ends).tolist()])]
