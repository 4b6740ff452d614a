"""The sweep over the slices of a range of energies, and over the cores of the domain."""

import logging
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from mpi4py import MPI

from fdloc.geometry.windows import Window, volume
from fdloc.localization.sweep.merging import Merger, State, as_boxes, meeting
from fdloc.localization.sweep.plan import Slice
from fdloc.localization.sweep.search import Search, states_of_core
from fdloc.localization.windows.states import LocalStates
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import from_first_rank
from fdloc.runtime.sharing import shared_map

logger = logging.getLogger(__name__)

_CORES_PER_RANK = 2  # in one round, after which the ranks exchange what they have found
_REACH = 8  # paddings, by which a window may grow beyond its core
_LEAST_REACH = 48  # ε-cells
_TWINS = 1000  # residuals: states of different slices that lie further apart are orthogonal enough


def sweep(
    whole: Subdomain,
    slices: list[Slice],
    target: Callable[[Array], Array],
    negligible: float,
    comm: MPI.Comm,
) -> Iterator[list[State]]:
    """Yield all states in the slices, and a few next to them, once each. Collective.

    `target` gives the residuals that states with some eigenvalues may have. Overlaps up to
    `negligible` are left in the states. Raises `NotLocalized` if some states are too wide.
    """
    merger = Merger(whole, negligible)
    agree = partial(from_first_rank, comm)
    windows = sum(len(each.cores) for each in slices)
    windows_done = 0
    states_found = 0
    for part in slices:
        allowed = float(target(np.array([part.low, part.high])).max())
        reach = max(_REACH * part.padding, _LEAST_REACH)
        search = partial(_search, whole, part, target, reach)
        boxes = as_boxes(part.cores)
        step = _CORES_PER_RANK * comm.size
        for first in range(0, len(part.cores), step):
            cores = part.cores[first : first + step]
            by_core = shared_map(comm, search, cores, [*map(volume, cores)])
            new = [state for own in by_core for found in own for state in merger.add(found, agree)]
            pending = boxes[first + step :]
            merger.keep_only(partial(_is_needed, whole, part, _TWINS * allowed, reach, pending))
            windows_done += len(cores)
            states_found += len(new)
            logger.debug("window %d of %d: %d states so far", windows_done, windows, states_found)
            yield new


def _search(
    whole: Subdomain, part: Slice, target: Callable[[Array], Array], reach: int, core: Window
) -> list[LocalStates]:
    return states_of_core(Search(whole, core, part.low, part.high, target, reach), part.padding)


def _is_needed(
    whole: Subdomain, part: Slice, blur: float, reach: int, pending: Array, found: LocalStates
) -> bool:
    """Whether the next slice, or a pending core of this one, may find one of some states again."""
    if found.values.max() >= part.high - blur:
        return True
    if not len(pending):
        return False
    return bool(meeting(pending, whole.on(found.window, reach + 1).window, whole.cell_period).any())
