"""The default route: windows where the states localize, and else the whole domain."""

import math
from dataclasses import replace

import numpy as np

from fdloc.fields.conversion import carried
from fdloc.localization.windows.driver import localize
from fdloc.operators.discretization import Discretization
from fdloc.runtime.arrays import Block
from fdloc.solvers.eigen import many
from fdloc.solvers.eigen.below import Census, all_below
from fdloc.solvers.eigen.certify import reserve_global_count
from fdloc.solvers.eigen.extended import solve_extended
from fdloc.solvers.eigen.solution import Solution, Task
from fdloc.solvers.eigen.windows import LowestStates

_CROWDED = {1: 60, 2: 300, 3: 3000}  # ε-cells for each state, below which wells run together
_TELLING_DEGREE = 4  # below which a small box is quicker without windows, localized or not


def lowest_states(discretization: Discretization, task: Task) -> Solution:
    """The lowest states, to the task's tolerance if that is within reach."""
    census = None
    if task.below is not None:
        census = Census(discretization, task.below)
        if _is_for_a_sweep(discretization, task, census.count):
            return many.all_under(discretization, task, task.below)
        forced = census.exact and task.routing.windows
        task = replace(task, count=census.count if forced else census.for_windows())
    elif discretization.domain.dim == 1 and _is_for_a_sweep(discretization, task, task.count):
        energy = many.energy_above(discretization, task)
        if energy is not None:
            return many.all_under(discretization, task, energy).part(0, task.count)
    whole = discretization.subdomain
    comm = discretization.comm
    if whole is not None and task.count and not _known_to_be_extended(task):
        found = localize(whole, LowestStates(whole, task, comm), comm)
        if found is not None:
            return found
    if census is not None and census.count >= many.MANY and not task.resumable:
        found = many.swept_under(discretization, task, census.energy)
        if found is not None:
            return found
    if task.certify:
        reserve_global_count(discretization)
    return _globally(discretization, task) if census is None else all_below(census, task, _globally)


def _is_for_a_sweep(discretization: Discretization, task: Task, count: int) -> bool:
    """Whether to take so many of the lowest states as a range, before the wells are tried.

    A sweep visits the whole domain, so it pays only for a crowd of states. On a line it is then the
    quicker way. Elsewhere it is the way that need not hold all states.
    """
    if count < many.MANY or task.resumable or task.routing.windows is not None:
        return False
    domain = discretization.domain
    is_crowd = math.prod(domain.tiling.cells) < _CROWDED[domain.dim] * count
    return is_crowd and (domain.dim == 1 or not task.keep_states)


def _known_to_be_extended(task: Task) -> bool:
    """Whether a solve at another resolution has shown that windows do not pay."""
    if task.earlier is None:
        return False
    old = task.earlier.solution
    return old.route != "windows" and old.fields.degree >= _TELLING_DEGREE


def _globally(discretization: Discretization, task: Task) -> Solution:
    """Iterate on the whole domain, from the states of an earlier solution if there is one."""
    old = task.earlier.solution if task.earlier else None

    def start() -> Block | None:
        known = () if old is None else (old.fields, old.guards)
        moved = (carried(discretization.domain, each) for each in known if each is not None)
        blocks = [discretization.system.vectors(each) for each in moved if each is not None]
        return np.vstack(blocks) if blocks else None

    return solve_extended(discretization.system, task, start)
