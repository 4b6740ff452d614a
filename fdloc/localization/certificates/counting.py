"""The number of states below an energy, proved by small factorizations near the wells.

The set W takes in every ε-cell on which the envelope fails to show that the energy form is
positive. By step 4 of the proof, the other cells can then be dropped, and the form falls apart into
one small form for each *well*, a connected part of W. Their negative pivots bound the count from
above, and those of step 5 bound it from below. A well grows until its two bounds meet.
"""

import logging
import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fdloc.geometry.windows import Window, in_box, volume, widened
from fdloc.linalg.factor import definite, inertia
from fdloc.localization.certificates.cell_bounds import failing_cells
from fdloc.localization.certificates.phi import Irreproducible, Phi
from fdloc.localization.certificates.well_forms import clamped_form, relaxed_form
from fdloc.localization.certificates.well_mesh import WellMesh
from fdloc.localization.routing import BY_COST, Routing
from fdloc.localization.screening.cells import components, enclosing, flat_numbers
from fdloc.localization.screening.envelope import TiledSweeps, sweeps_on_the_box
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import together
from fdloc.runtime.sharing import shared_map

logger = logging.getLogger(__name__)

# These numbers steer the work alone. The count is exact whatever they are.
_FIRST_CUTOFF = 0.2  # of the envelope, where a well ends before it has grown
_GROWTH = 0.3  # of a well's extent, on each side
_MOST_COVERED = 0.7  # the share of the box, beyond which one global factorization is cheaper
_MOST_CELLS = 2**25  # in W, which every rank holds
_OVERHEAD = 600  # unknowns, whose factorization takes as long as the calls for one well
_MODEST = {1: math.inf, 2: 300_000, 3: 40_000}  # unknowns, which are factorized within seconds
_THIN = 100  # nodes across a box, up to which a factorization costs as little as on a line


class LocalCount(NamedTuple):
    """A proved upper bound for a count, and windows that hold more states than were known there.

    If no states were given as known, the bound is the exact count.
    """

    most: int
    surplus: list[Window]


class _FirstSet(NamedTuple):
    """The flat numbers of the cells of W before it has grown, and of those where H_τφ > 0 fails."""

    cells: Array
    failing: Array


@dataclass(frozen=True, eq=False)
class _Well:
    """The coordinates of a well's cells, the known states that peak there, and its two bounds."""

    cells: Array
    known: int
    least: int
    most: int


def local_count(
    subdomain: BoxSubdomain,
    energy: float,
    comm: MPI.Comm,
    peaks: Array | None = None,
    modest: bool = False,
    routing: Routing = BY_COST,
    first_cutoff: float = _FIRST_CUTOFF,
) -> LocalCount | None:
    """Count the eigenvalues below `energy`, or give None if the wells would fill the box.

    Parameters
    ----------
    peaks
        For each state that is known to lie below the energy, the coordinates of the ε-cell where it
        peaks. The count ends as soon as its upper bound shows that there are no more than these.
    modest
        Whether also to give None instead of factorizing a large well.
    first_cutoff
        W starts as the failing cells and their surroundings, as far as the envelope exceeds this.
    """
    if energy <= subdomain.medium.floor:
        return LocalCount(0, [])
    tiles = TiledSweeps(subdomain, sweeps_on_the_box(subdomain, energy), comm)
    phi = Phi(subdomain, tiles, energy)
    try:
        first = _first_set(subdomain, energy, tiles, phi, first_cutoff)
        return first and _count_in_wells(
            subdomain, energy, comm, peaks, modest, routing, phi, first
        )
    except Irreproducible:
        logger.info("no local count, as the ranks' processors round differently")
        return None


def _count_in_wells(
    subdomain: BoxSubdomain,
    energy: float,
    comm: MPI.Comm,
    peaks: Array | None,
    modest: bool,
    routing: Routing,
    phi: Phi,
    first: _FirstSet,
) -> LocalCount | None:
    """Steps 3 to 5, with a set W that grows until the two bounds meet."""
    shape = subdomain.shape
    known = np.zeros(0, int) if peaks is None else np.sort(flat_numbers(peaks, shape))
    in_wells = first.cells

    # Work is measured in ε-cells that are factorized.
    budget = _MOST_COVERED * volume(subdomain.window)
    overhead = 0 if routing.local_counts else _OVERHEAD / subdomain.per_cell ** len(shape)
    wells: list[_Well] = []
    pending = first.failing  # at least one cell of each well that is still to be counted
    while len(pending):
        if len(in_wells) > _MOST_COVERED * volume(subdomain.window):
            return None
        parts = components(shape, subdomain.periodic, in_wells, pending)
        costs = [len(cells) + overhead for cells in parts]
        budget -= sum(costs)
        if budget < 0:
            return None
        if modest and not all(_is_modest_well(subdomain, cells, routing) for cells in parts):
            return None
        logger.debug("counting in %d wells of up to %d cells", len(parts), max(map(len, parts)))
        count = partial(_counted_well, subdomain, energy, phi, known)
        wells = _apart_from(wells, parts, shape) + shared_map(comm, count, parts, costs)
        if sum(well.most for well in wells) <= len(known):
            break
        undecided = [well for well in wells if well.least != well.most]
        if undecided:
            grown = [_cells_near(subdomain, well.cells) for well in undecided]
            in_wells = np.unique(np.concatenate([in_wells, *grown]))
        pending = _first_cells(undecided, shape)

    surplus = [well for well in wells if well.least > well.known]
    windows = [subdomain.on(enclosing(well.cells)).window for well in surplus]
    return LocalCount(sum(well.most for well in wells), windows)


def is_modest(subdomain: BoxSubdomain, routing: Routing = BY_COST) -> bool:
    """Whether the matrix on a window is small or thin enough to factorize it unasked."""
    if routing.modest_unknowns is not None:
        return subdomain.unknowns <= routing.modest_unknowns
    cross_section = subdomain.unknowns / max(*map(len, subdomain.nodes), 1)
    return subdomain.unknowns <= _MODEST[subdomain.box.dim] or cross_section <= _THIN


def _is_modest_well(subdomain: BoxSubdomain, cells: Array, routing: Routing) -> bool:
    """Whether to factorize a well unasked. It may be larger than a box, as its arms are thin."""
    unknowns = len(cells) * subdomain.per_cell**subdomain.box.dim
    if routing.modest_unknowns is not None:
        return bool(unknowns <= routing.modest_unknowns)
    return unknowns <= 3 * _MODEST[subdomain.box.dim] or is_modest(subdomain.on(enclosing(cells)))


def _first_set(
    subdomain: BoxSubdomain, energy: float, tiles: TiledSweeps, phi: Phi, cutoff: float
) -> _FirstSet | None:
    """Steps 1 and 2, tile by tile. None if the wells would take too many cells."""
    inner = (slice(1, -1),) * subdomain.box.dim
    cells = [np.zeros(0, int)]
    failing = [np.zeros(0, int)]
    size = 0
    with together(tiles.comm) as reports:
        for tile in tiles.own_tiles():
            values = phi.on(widened(tile, 1))
            own_failing = failing_cells(subdomain, values, energy, tile)
            in_wells = values[inner] > cutoff
            in_wells.flat[own_failing] = True
            cells.append(in_box(np.flatnonzero(in_wells), tile, subdomain.shape))
            failing.append(in_box(own_failing, tile, subdomain.shape))
            size += len(cells[-1])
            if size > _MOST_CELLS:
                break
        reports.append((size, phi.checksums))
    if sum(size for size, _ in reports) > _MOST_CELLS:
        return None
    for _, checksums in reports:
        for tile, checksum in list(checksums.items()):
            phi.confirm(tile, checksum)
    gathered = (tiles.comm.allgather(np.concatenate(each)) for each in (cells, failing))
    return _FirstSet(*map(np.concatenate, gathered))


def _counted_well(
    subdomain: BoxSubdomain, energy: float, phi: Phi, known: Array, cells: Array
) -> _Well:
    """Both bounds for one well. `known` has the sorted flat numbers of the known states' peaks."""
    own = flat_numbers(cells, subdomain.shape)
    known_here = int(np.sum(known.searchsorted(own, "right") - known.searchsorted(own)))
    mesh = WellMesh(subdomain, cells, energy)
    most = _upper_bound(mesh, phi, may_be_empty=not known_here)
    # A well with no room for a further state needs no lower bound, and need not grow.
    least = most if most <= known_here else _lower_bound(mesh)
    return _Well(cells, known_here, least, most)


def _upper_bound(mesh: WellMesh, phi: Phi, may_be_empty: bool) -> int:
    """Step 4: the pivots of a well's relaxed form that are not positive."""
    matrix = relaxed_form(mesh, phi.on)
    if may_be_empty and definite(matrix):  # most wells are, and this test is quicker
        return 0
    negative, zero = inertia(matrix, mesh.subdomain.box.dim)
    return negative + zero


def _lower_bound(mesh: WellMesh) -> int:
    """Step 5: the negative pivots of a well's clamped form."""
    matrix = clamped_form(mesh)
    if definite(matrix):
        return 0
    negative, _ = inertia(matrix, mesh.subdomain.box.dim)
    return negative


def _first_cells(wells: list[_Well], shape: tuple[int, ...]) -> Array:
    """The flat number of one cell of each well."""
    cells = np.array([well.cells[0] for well in wells], int).reshape(-1, len(shape))
    return flat_numbers(cells, shape)


def _apart_from(wells: list[_Well], parts: list[Array], shape: tuple[int, ...]) -> list[_Well]:
    """The earlier wells that none of the grown `parts` of W has taken in."""
    if not wells:
        return []
    taken = np.isin(_first_cells(wells, shape), flat_numbers(np.concatenate(parts), shape))
    return [well for well, is_taken in zip(wells, taken, strict=True) if not is_taken]


def _cells_near(subdomain: BoxSubdomain, cells: Array) -> Array:
    """The flat numbers of the cells that a well has once it has grown."""
    from scipy import ndimage

    spacing = np.array(subdomain.kinetic_spacing)
    extent = (len(cells) * math.prod(spacing)) ** (1 / len(spacing))
    reach = np.maximum(_GROWTH * extent / spacing, 2)  # in cells along each axis
    padding = np.minimum(reach.astype(int), subdomain.shape)
    corner = cells.min(axis=0) - padding
    outside = np.ones(cells.max(axis=0) + padding + 1 - corner, bool)
    outside[*(cells - corner).T] = False
    near = np.argwhere(ndimage.distance_transform_edt(outside, 1 / reach) <= 1) + corner
    inside = ((near >= 0) & (near < subdomain.shape)) | subdomain.wraps
    return flat_numbers(near[inside.all(axis=1)], subdomain.shape)
