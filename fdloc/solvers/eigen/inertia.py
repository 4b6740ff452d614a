"""Count the eigenvalues below the Ritz values, by Sylvester's law of inertia."""

import numpy as np

from fdloc.linalg.factor import Factor
from fdloc.runtime.arrays import Array
from fdloc.solvers.eigen.solution import Task
from fdloc.systems.system import System


def missing_states(system: System, task: Task, values: Array) -> int:
    """How many more eigenvalues than Ritz values lie below a shift next to the last Ritz value."""
    scale = float(task.scale(values[-1]))
    slack = max(task.tol, 1e-12) * scale
    if sum(_counts(system, values[-1] + max(0.01 * slack, 1e-9 * scale))) == task.count:
        return 0
    # Either a state is missing or a cluster straddles the count. Count again just below the
    # cluster: whatever lies between there and the last Ritz value equals it within the tolerance.
    shifts = values[-1] - slack * np.linspace(0.5, 1, 16)
    shift = shifts[np.abs(shifts[:, None] - values).min(axis=1).argmax()]
    below, at = _counts(system, shift)
    known = int(np.count_nonzero(values < shift))
    return 0 if below <= known <= below + at else below - known


def _counts(system: System, shift: float) -> tuple[int, int]:
    """The numbers of eigenvalues below a shift, and of those that rounding cannot tell from it."""
    factor = Factor(system, shift)
    return factor.below, factor.at
