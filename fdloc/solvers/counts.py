"""The number of eigenvalues below given energies."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from fdloc.linalg.counts import Counter
from fdloc.localization.certificates.counting import local_count
from fdloc.localization.certificates.rounding import local_rounding
from fdloc.localization.routing import BY_COST, Routing
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import discretize
from fdloc.problem.problem import Problem, up_to_date
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.eigen.auto import lowest_states
from fdloc.solvers.eigen.certify import prefers_recurrence, whole_counts
from fdloc.solvers.eigen.solution import Task
from fdloc.solvers.review import too_high

logger = logging.getLogger(__name__)

SHARPNESS = 1e-9
"""An eigenvalue within this share of its scale from an energy may be counted on either side. That
is a tenth of the default tolerance, and so finer than the values that a count is compared with."""


def count_states(problem: Problem, energies: Any, *, _routing: Routing = BY_COST) -> Array:
    """The exact number of discrete eigenvalues below each energy, in an array of the same shape.

    On a line, a count is one pass of a recurrence. Where the states lie apart, it costs a few small
    factorizations near the wells, and elsewhere one of the global matrix. An eigenvalue within a
    relative 1e-9 of an energy may or may not be counted.

    Raises
    ------
    ConvergenceError
        If the mesh is so fine that rounding hides on which side of an energy an eigenvalue lies.

    Examples
    --------
    >>> from fdloc import Problem, potentials
    >>> count_states(Problem(potentials.uniform(dim=2, level=7, seed=45)), [25000, 26000, 26500])
    array([0, 1, 3])
    """
    problem = up_to_date(problem)
    wanted = checks.reals("energies", energies)
    ascending, places = np.unique(wanted, return_inverse=True)
    found = np.zeros(len(ascending), int)
    if not problem.unknowns or not len(ascending):
        return found[places].reshape(wanted.shape)
    with one_thread():
        discretization = discretize(problem)
        reason = too_high(discretization, ascending[-1], 1e-8)
        if reason is not None:
            raise ValueError(reason)
        for k, count in enumerate(_counts(discretization, ascending.tolist(), _routing)):
            found[k] = count
            logger.debug("energy %d of %d: %d states below it", k + 1, len(ascending), count)
    return found[places].reshape(wanted.shape)


def _counts(
    discretization: Discretization, energies: list[float], routing: Routing
) -> Iterator[int]:
    """The count below each of some ascending energies."""
    whole = whole_counts(discretization) if prefers_recurrence(discretization, routing) else None
    for energy in energies:
        if energy <= discretization.scale.floor:
            yield 0
            continue
        # Wells that fill the box do so at all higher energies too.
        bounds = _local_bounds(discretization, energy, routing) if whole is None else None
        if bounds is None:
            whole = whole or whole_counts(discretization)
            bounds = _global_bounds(discretization, whole, energy)
        least, most = discretization.common(bounds)
        yield most if least == most else _settled(discretization, energy, abs(most - least))


def _local_bounds(
    discretization: Discretization, energy: float, routing: Routing
) -> tuple[int, int] | None:
    """The least and the most that rounding lets the count be. None unless the wells lie apart."""
    if discretization.subdomain is None or not discretization.subdomain.is_box:
        return None
    box = discretization.subdomain.as_box

    def count_below(shift: float) -> int | None:
        found = local_count(box, shift, discretization.comm, routing=routing)
        return None if found is None else found.most

    rounding = local_rounding(box, energy)
    if rounding <= SHARPNESS * discretization.scale(energy):
        count = count_below(energy)
        return None if count is None else (count, count)
    most = count_below(energy + rounding)
    if most is None:
        return None
    least = count_below(energy - rounding)
    return None if least is None else (least, most)


def _global_bounds(
    discretization: Discretization, counts: Counter, energy: float
) -> tuple[int, int]:
    """The least and the most that rounding lets the count be, on the whole domain."""
    least = counts.at_least(energy)
    if counts.worst_rounding(energy) <= SHARPNESS * discretization.scale(energy):
        return least, least
    return least, counts.at_most(energy)


def _settled(discretization: Discretization, energy: float, doubtful: int) -> int:
    """The count, from computing the `doubtful` eigenvalues within rounding of the energy."""
    from fdloc.solvers.eigen.near import nearest_states

    task = Task(doubtful, SHARPNESS, discretization.scale)
    found = discretization.common(nearest_states(discretization, task, energy, lowest_states))
    if not found.converged:
        raise ConvergenceError(
            f"{doubtful} eigenvalues lie so close to {energy:.12g} that rounding hides their side; "
            "move the energy, or take fewer cells of a higher degree"
        )
    assert found.rank is not None  # as a search on the whole domain is counted
    return found.rank + int(np.count_nonzero(found.values < energy))
