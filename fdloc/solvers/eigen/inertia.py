"""Count the eigenvalues below the Ritz values, by Sylvester's law of inertia."""

from collections.abc import Callable

import numpy as np

from fdloc.linalg.factor import Factor
from fdloc.runtime.arrays import Array
from fdloc.solvers.eigen.solution import Task
from fdloc.systems.system import System

Counter = Callable[[float], tuple[int, int]]
"""Gives at least the number of eigenvalues below a shift, and of those equal to it in rounding."""


def global_counter(system: System) -> Counter:
    """Counts by a factorization of the whole matrix."""

    def counts(shift: float) -> tuple[int, int]:
        factor = Factor(system, shift)
        return factor.below, factor.at

    return counts


def missing_states(counts: Counter, task: Task, values: Array) -> int:
    """How many more eigenvalues than Ritz values lie below a shift next to the task's end."""
    top = values[-1] if task.below is None else task.below
    scale = float(task.scale(top))
    slack = max(task.tol, 1e-12) * scale
    above = top if task.below is not None else top + max(0.01 * slack, 1e-9 * scale)
    if sum(counts(above)) == len(values):
        return 0
    # Either a state is missing or a cluster straddles the end. Count again just below the cluster:
    # whatever lies between there and the end equals it within the tolerance.
    shift = farthest(top - slack * np.linspace(0.5, 1, 16), values)
    below, at = counts(shift)
    known = int(np.count_nonzero(values < shift))
    return 0 if below <= known <= below + at else below - known


def farthest(candidates: Array, values: Array) -> float:
    """The candidate that keeps the most distance from all values."""
    distances = np.abs(candidates[:, None] - values).min(axis=1, initial=np.inf)
    return float(candidates[distances.argmax()])
