"""The check that all ranks were given one problem, apart from how their processors round."""

import copy
import zlib
from collections.abc import Hashable, Mapping
from typing import Any, TypeGuard

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.lazy.recipes import ingredients
from fdloc.coefficients.lazy_potential import LazyPotential, LazySpeckle, with_recipe
from fdloc.coefficients.potential import Potential, PotentialSum, Tabulated
from fdloc.runtime.parallel import agreed

_DIFFERENT = (
    "the ranks were given different problems; draw the potential from one seed, or pass "
    "comm=MPI.COMM_SELF to let each rank solve its own"
)


def agreed_coefficients(
    comm: MPI.Comm,
    sums: Mapping[str, PotentialSum],
    settings: Hashable,
    anisotropy: tuple[float, ...],
) -> Mapping[str, PotentialSum]:
    """The coefficients, with the first rank's values where the ranks' differ by rounding.

    Raises on all ranks if the values differ by more, or if the other `settings` differ. The
    `anisotropy` may differ by rounding too.
    """
    if comm.size == 1:
        return sums
    sums = _with_agreed_recipes(comm, sums)
    cell_values = {name: each.cells for name, each in sums.items()}
    tables = {name: cells for name, cells in cell_values.items() if _is_held(cells)}
    boxes = tuple((name, table.box) for name, table in tables.items())
    digests: tuple[Hashable, ...] = tuple(
        zlib.crc32(table.values.data) for table in tables.values()
    )
    sampled = [
        (name, each.table)
        for name, one in sums.items()
        for each in one.tabulated
        if _is_held(each.potential)
    ]
    layouts = tuple(
        (name, table.box, repr(table), not table.coordinates) for name, table in sampled
    )
    digests += tuple(digest for _, table in sampled for digest in table.digests)
    descriptions = comm.allgather(((settings, boxes, layouts), digests))
    if len({layout for layout, _ in descriptions}) > 1:
        raise ValueError(_DIFFERENT)
    if agreed(comm, np.array(anisotropy), 0) is None:
        raise ValueError(_DIFFERENT)
    if len(set(descriptions)) == 1:
        return sums

    result = {
        name: PotentialSum(each.cells, tuple(_agreed_summand(comm, one) for one in each.formulas))
        for name, each in sums.items()
    }
    for name, table in tables.items():
        small = 0.0
        if name == "potential":
            small = _small_potential(sums["potential"], sums["diffusion"], min(anisotropy))
        values = agreed(comm, table.values, small)
        if values is None:
            raise ValueError(_DIFFERENT)
        values.flags.writeable = False
        cells = copy.copy(table)
        cells.values = values
        result[name] = PotentialSum(cells, result[name].formulas)
    return result


def _is_held(potential: Potential | None) -> TypeGuard[Potential]:
    return potential is not None and not isinstance(potential, LazyPotential)


def _recipe(potential: Any) -> Any:
    """The lazy array or table of a lazy potential, and None for any other."""
    if not isinstance(potential, LazyPotential):
        return None
    return potential.table if isinstance(potential, LazySpeckle) else potential.held


def _with_agreed_recipes(
    comm: MPI.Comm, sums: Mapping[str, PotentialSum]
) -> Mapping[str, PotentialSum]:
    """The coefficients with the first rank's lazy potentials, if the recipes differ by rounding."""
    potentials = [
        potential
        for one in sums.values()
        for potential in (one.cells, *(each.potential for each in one.tabulated))
        if isinstance(potential, LazyPotential)
    ]
    entries = ingredients([(each.box, _recipe(each)) for each in potentials])
    exact = [None if isinstance(each, float) else each for each in entries]
    numbers = [each for each in entries if isinstance(each, float)]
    everywhere = comm.allgather((exact, numbers))
    if any(other != exact for other, _ in everywhere):
        raise ValueError(_DIFFERENT)
    if any(other != numbers for _, other in everywhere):
        if agreed(comm, np.array(numbers), 0) is None:
            raise ValueError(_DIFFERENT)
        sums = {name: _with_first_recipes(comm, each) for name, each in sums.items()}
    for each in sums.values():
        lazy = None if each.cells is None else _recipe(each.cells)
        if lazy is not None and not lazy.bounds.sharp_low:
            lazy.extremes(comm)  # which each rank would else find alone
    return sums


def _with_first_recipes(comm: MPI.Comm, given: PotentialSum) -> PotentialSum:
    """A sum whose lazy summands are those of the first rank."""
    cells = given.cells
    if isinstance(cells, LazyPotential):
        cells = with_recipe(cells, comm.bcast(cells.held))
    formulas = list(given.formulas)
    for k, each in enumerate(formulas):
        if isinstance(each, Tabulated) and isinstance(each.potential, LazySpeckle):
            table = comm.bcast(each.table)
            formulas[k] = Tabulated(with_recipe(each.potential, table), table, each.factor)
    return PotentialSum(cells, tuple(formulas))


def _agreed_summand(comm: MPI.Comm, summand: Any) -> Any:
    """A summand with the first rank's table, if it reads one."""
    if not isinstance(summand, Tabulated) or not _is_held(summand.potential):
        return summand
    table = summand.table
    for nodes in table.coordinates or ():
        if agreed(comm, nodes, float(np.ptp(nodes))) is None:
            raise ValueError(_DIFFERENT)
    # Samples often come from a transform, whose rounding is a share of their usual size.
    values = agreed(comm, table.values, float(np.median(np.abs(table.values))))
    if values is None:
        raise ValueError(_DIFFERENT)
    return summand.with_values(values)


def _small_potential(potential: PotentialSum, diffusion: PotentialSum, factor: float) -> float:
    """An energy below which cell values of V may stem from cancellation. `factor` scales a."""
    assert potential.cells is not None
    if diffusion.cells is None or diffusion.formulas:
        sizes = np.abs(potential.cells.values)
        return float(np.quantile(np.where(sizes < np.inf, sizes, 0), 0.25))
    return factor * float(diffusion.cells.held.min()) / min(potential.cells.box.spacing) ** 2
