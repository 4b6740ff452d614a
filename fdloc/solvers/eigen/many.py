"""Many of the lowest states, or many near an energy, as all the states in a range."""

from dataclasses import replace

from fdloc.localization.sweep import plan
from fdloc.operators.discretization import Discretization
from fdloc.runtime.parallel import on_first_rank
from fdloc.solvers.eigen.between import on_windows, states_between
from fdloc.solvers.eigen.certify import whole_counts
from fdloc.solvers.eigen.ranks import nearest
from fdloc.solvers.eigen.solution import Solution, Task

MANY = 100
"""The number of the lowest states from which a sweep may be quicker than one block of them all."""

_BISECTIONS = 60
_WIDENINGS = 6


def all_under(discretization: Discretization, task: Task, energy: float) -> Solution:
    """All states below an energy, by a sweep or else by slices of the spectrum."""
    bottom = task.floor - task.scale.least
    return replace(states_between(discretization, task, bottom, energy), rank=0)


def swept_under(discretization: Discretization, task: Task, energy: float) -> Solution | None:
    """All states below an energy by a sweep, or None if they are too wide for one."""
    found = on_windows(discretization, task, task.floor - task.scale.least, energy)
    return found and replace(found, rank=0)


def energy_above(discretization: Discretization, task: Task) -> float | None:
    """An energy with a few more states below it than a task wants, by counts on the whole domain.

    It is None where a cluster leaves no such energy.
    """
    counts = whole_counts(discretization)
    low = task.floor
    high = None
    step = float(task.scale(low))
    for _ in range(_BISECTIONS):
        energy = low + step if high is None else low / 2 + high / 2
        below = discretization.common(counts.at_least(energy))
        if below <= task.count:
            low = energy
            step *= 16
        elif below > 1.1 * task.count:
            high = energy
        else:
            return energy
    return None


def swept_near(discretization: Discretization, task: Task, energy: float) -> Solution | None:
    """The states nearest to an energy by a sweep, or None if they are too wide or too rare."""
    whole = discretization.subdomain
    if whole is None or not whole.is_box:
        return None
    # The number of states in a range scatters by its root.
    sought = task.count + 3 * task.count**0.5 + 2
    reach = on_first_rank(discretization.comm, lambda: plan.reach_of(whole, energy, sought))
    for _ in range(_WIDENINGS if reach else 0):
        found = on_windows(discretization, task, energy - reach, energy + reach)
        if found is None:
            return None
        if len(found.values) > task.count:
            wanted = nearest(found.values, energy, task.count)
            return found.part(wanted.start, wanted.stop)
        reach *= min(sought / max(len(found.values), 1), 8)
    return None
