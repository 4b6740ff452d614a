"""The envelope: a function on the ε-cells that survives wherever a state below τ can live.

Let H be the finite-difference operator on the ε-cells, in which each face takes the lesser a of its
two cells. The cell norms of any function u have no higher an energy for H than u has itself. That
is step 1 of the local count in docs/spectrum.md. So H underrates no well, however narrow, and a
region where H − τρ is positive holds no state below τ.

H has the maximum principle. The sweeps v ← min(v, Jacobi step for (H − τρ)v = 0) from v = 1 thus
stay above every state of H below τ that is scaled to a peak of 1. Their result is the envelope. It
dies away in wells that are too shallow, stays at 1 in the others, and bounds their states' decay.

The bound holds in whatever order the cells are updated. So the red and the black cells of a
checkerboard take turns, which halves the work. And each tile of the box is swept alone, in the
cache and without messages, with the cells around it held at 1.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc import margins
from fdloc.coefficients.on_box import thinned
from fdloc.geometry.windows import Window, cut, even_tiles, in_box, volume
from fdloc.operators.stencil.kernel import three
from fdloc.operators.stencil.medium import Medium
from fdloc.operators.stencil.subdomain import BoxSubdomain, Face
from fdloc.runtime.arrays import Array
from fdloc.runtime.compiled import address, load
from fdloc.runtime.parallel import share
from fdloc.runtime.sharing import shared_map

MAX_SWEEPS = 4000
TILE_CELLS = 2**16  # which fit in the cache

# The sweeps mimic the heat equation, for this time over the wells' depth. The envelope of a well
# that is 5 % too shallow then falls by e².
_DURATION = 40
_FEW_SWEEPS = 256  # which are not worth saving
_LOW_CELLS = 0.05  # the share of the box on which the first sweeps may leave the envelope high
_ALIKE = 4  # the factor within which a/ρ counts as usual
_ALONE = 2**21  # updates of a cell that take no longer than sharing them would


class _Setup(ctypes.Structure):
    """`Setup` in envelope.c, which describes the fields."""

    _fields_ = (
        ("cells", ctypes.c_long * 3),
        ("splits", ctypes.c_long),
        ("ends", ctypes.c_long * 2 * 3),
        ("coupling", ctypes.c_double * 3),
        ("scale", ctypes.c_double),
        ("wall", ctypes.c_double),
        ("outside", ctypes.c_double),
        ("diffusion", ctypes.c_void_p),
    )


@cache
def kernels(dim: int, varied: bool = False) -> Any:
    """The functions of envelope.c, for a constant a or for a `varied` one."""
    source = Path(__file__).with_name("envelope.c")
    signatures = {"room": "pp", "envelope": "ppllpp", "flood": "pplppplppp"}
    return load(source, signatures, np.float32, dim, VARIED=int(varied))


def envelope(
    subdomain: BoxSubdomain,
    energy: float,
    sweeps: int,
    outside: float,
    splits: int = 0,
    brief: bool = False,
    guess: bool = False,
) -> Array:
    """The envelope on a window's cells, given that it is at most `outside` around the window.

    Parameters
    ----------
    splits
        How often the cells are halved for the sweeps. The result is the maximum on each ε-cell.
    brief
        Whether to stop once no cell is at 1.
    guess
        Whether to take typical values of the coefficients instead of their bounds, and to even out
        the `pace`. The result then ranks the wells, and is no bound.
    """
    box = subdomain.box
    medium = subdomain.medium
    # The kernel works in single precision, so it gets H in units of its largest coupling.
    side = min(subdomain.kinetic_spacing)
    largest = medium.diffusion.constant
    diffusion = None
    if largest is None:
        diffusion = diffusion_around(subdomain, guess)
        largest = float(diffusion.max())
        diffusion = np.array(diffusion / largest, np.float32, order="C")
    setup = _Setup(
        cells=three(subdomain.shape),
        splits=splits,
        ends=three(subdomain.faces, (Face.CUT, Face.CUT)),
        coupling=three(tuple((side / other) ** 2 for other in subdomain.kinetic_spacing), 0),
        scale=(side / 2**splits) ** 2 / largest,
        wall=margins.WALL_COST - 1,  # beyond the 1 that every face adds
        outside=outside,
        diffusion=None if diffusion is None else address(diffusion),
    )
    excess = medium.excess(subdomain.window, energy, guess)
    if guess:
        excess *= pace(medium, lambda values: cut(values, subdomain.window))

    compiled = kernels(box.dim, diffusion is not None)
    size = ctypes.c_long()
    compiled.room(ctypes.byref(setup), ctypes.byref(size))
    scratch = np.empty(size.value, np.float32)
    result = np.empty(subdomain.shape, np.float32)
    # Every sweep takes all cells. Leaving out those where the envelope is already low was measured
    # and gains nothing, as the envelope decays too slowly.
    compiled.envelope(
        ctypes.byref(setup), address(excess), sweeps, brief, address(scratch), address(result)
    )
    return result


def diffusion_around(subdomain: BoxSubdomain, guess: bool = False) -> Array:
    """A lower bound for a, or a `guess` at it, on a window's cells and one layer around them.

    Beyond a wall, that layer repeats the last one.
    """
    numbers = []
    for own, n, wraps in zip(subdomain.window, subdomain.box.cells, subdomain.wraps, strict=True):
        padded = np.arange(own.start - 1, own.stop + 1)
        numbers.append(padded % n if wraps else padded.clip(0, n - 1))
    diffusion = subdomain.medium.diffusion
    values = diffusion.typical if guess else diffusion.lower
    return values[np.ix_(*numbers)]


def pace(medium: Medium, pick: Callable[[Array], Array]) -> Array | float:
    """Factors on V − τρ, by which the envelope decays at about the same pace in every material.

    A sweep is a time step in proportion to ρ/a. So a patch of large a would pass for a deep well,
    and the deep wells of a patch of large ρ for usual ones. A factor is a/ρ over its usual value,
    or 1 if the two are alike. `pick` takes the cells in question from an array over all cells.
    """
    least, usual, most = medium.kinetic
    if usual / _ALIKE <= least and most <= usual * _ALIKE:
        return 1.0
    ratios = pick(medium.diffusion.typical) / pick(medium.weight.typical) / usual
    return np.where((ratios > _ALIKE) | (ratios < 1 / _ALIKE), ratios, 1.0)


def laplacian_diagonal(subdomain: BoxSubdomain) -> float:
    """The diagonal of H for V = 0 and a = 1. A sweep is a time step of ρ/a divided by this."""
    return sum(2 / side**2 for side in subdomain.kinetic_spacing)


def sweeps_below(subdomain: BoxSubdomain, energy: float) -> int:
    """The number of sweeps in which the envelope dies away in the wells that are too shallow."""
    medium = subdomain.medium
    depths = np.maximum(energy - thinned(medium.typical), 0)
    cells_below = np.count_nonzero(depths)
    depth = 2 * depths.sum() / cells_below if cells_below else medium.height(energy)
    sweeps = _DURATION * laplacian_diagonal(subdomain) * medium.kinetic.usual / depth
    return math.ceil(min(sweeps, MAX_SWEEPS))


def sweeps_on_the_box(subdomain: BoxSubdomain, energy: float) -> int:
    """The number of sweeps for a first pass over the whole box.

    That is `sweeps_below`, unless only a few deep wells reach the energy, far below the rest of V.
    Fewer sweeps then rid nearly all of the box of the envelope.
    """
    medium = subdomain.medium
    sweeps = sweeps_below(subdomain, energy)
    if sweeps <= _FEW_SWEEPS:
        return sweeps
    barrier = np.quantile(thinned(medium.typical), _LOW_CELLS, method="lower") - energy
    if barrier <= 0:
        return sweeps
    enough = _DURATION / 4 * laplacian_diagonal(subdomain) * medium.kinetic.usual / barrier
    return math.ceil(min(sweeps, max(enough, _FEW_SWEEPS)))


class TiledSweeps:
    """A number of sweeps over the whole box, done in overlapping tiles that the ranks share.

    Attributes
    ----------
    comm
        The ranks that share the tiles. Where the work is little, each rank does all of it.
    """

    def __init__(
        self, subdomain: BoxSubdomain, sweeps: int, comm: MPI.Comm, tile_cells: int = TILE_CELLS
    ) -> None:
        self._subdomain = subdomain
        self._sweeps = sweeps
        self.comm = comm if volume(subdomain.window) * sweeps > _ALONE else MPI.COMM_SELF
        # The sweeps spread like heat, and values twice their reach away hardly tell.
        self._padding = math.ceil(2 * math.sqrt(sweeps / subdomain.box.dim))
        shape = np.array(subdomain.shape)
        side = max(tile_cells ** (1 / len(shape)), 10 * self._padding)
        counts = np.ceil(shape / side).astype(int)
        # Give each rank a tile, as long as the tiles stay wider than their padding.
        while counts.prod() < self.comm.size and (shape / counts).max() > 2 * self._padding:
            counts[(shape / counts).argmax()] += 1
        self._counts = counts.tolist()
        self._tiles = even_tiles(subdomain.shape, counts)

    def holding(self, cells: Array | None) -> list[Window]:
        """The tiles that hold some cells, whose coordinates are the columns. None gives all."""
        if cells is None:
            return self._tiles
        axes = zip(cells, self._counts, self._subdomain.shape, strict=True)
        places = [((own + 1) * count - 1) // n for own, count, n in axes]
        return [self._tiles[k] for k in np.unique(np.ravel_multi_index(places, self._counts))]

    def gather(
        self, pick: Callable[[Window], tuple[Array, Array]], tiles: list[Window] | None = None
    ) -> tuple[Array, Array]:
        """The cells and values that a function picks on some tiles or all, joined on every rank.

        `pick` gives flat numbers within its tile. The result has flat numbers within the box.
        """

        def renumbered(tile: Window) -> tuple[Array, Array]:
            cells, values = pick(tile)
            return in_box(cells, tile, self._subdomain.shape), values

        tiles = tiles or self._tiles
        found = shared_map(self.comm, renumbered, tiles, [*map(volume, tiles)])
        cells, values = zip(*found, strict=True)
        return np.concatenate(cells), np.concatenate(values)

    def on_tile(self, tile: Window, energy: float, outside: float, guess: bool = False) -> Array:
        """The envelope on a tile, flattened. `outside` is its value beyond the tile's padding."""
        padded, values = self.on_padded(tile, energy, outside, guess)
        core = []
        for own, outer, n in zip(tile, padded, self._subdomain.shape, strict=True):
            start = (own.start - outer.start) % n
            core.append(slice(start, start + len(own)))
        return values[tuple(core)].ravel()

    def on_padded(
        self, tile: Window, energy: float, outside: float, guess: bool = False
    ) -> tuple[Window, Array]:
        """A tile with its padding, and the envelope there."""
        padded = self._subdomain.on(tile, self._padding)
        return padded.window, envelope(padded, energy, self._sweeps, outside, guess=guess)

    def own_tiles(self) -> list[Window]:
        """This rank's share of the tiles, which lie together. It has all if they are few."""
        own = share(self.comm, len(self._tiles))
        return self._tiles[own.start : own.stop]

    def reaching(self, window: Window) -> list[list[range]]:
        """Along each axis, the cells of those tiles whose padding meets a window."""
        axes = []
        for cells, n, count, period in zip(
            window, self._subdomain.shape, self._counts, self._subdomain.cell_period, strict=True
        ):
            first = ((cells.start - self._padding + 1) * count - 1) // n
            last = ((cells.stop + self._padding) * count - 1) // n
            numbers = (
                range(first, last + 1)[:count] if period else range(count)[max(first, 0) : last + 1]
            )
            axes.append(
                [range(n * (k % count) // count, n * (k % count + 1) // count) for k in numbers]
            )
        return axes
