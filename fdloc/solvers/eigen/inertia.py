"""Count the eigenvalues below the Ritz values, by Sylvester's law of inertia."""

import numpy as np

from fdloc.linalg.factor import Factor
from fdloc.runtime.arrays import Array
from fdloc.solvers.eigen.solution import Task
from fdloc.systems.system import System


def missing_states(system: System, task: Task, values: Array) -> int:
    """How many more eigenvalues than Ritz values lie below a shift next to the last Ritz value."""
    slack = max(task.tol, 1e-12) * float(task.scale(values[-1]))
    if (
        Factor(system, values[-1] + max(0.01 * slack, 1e-9 * float(task.scale(values[-1])))).below
        == task.count
    ):
        return 0
    # Either a state is missing or a cluster straddles the count. Count again just below the
    # cluster: whatever lies between there and the last Ritz value equals it within the tolerance.
    shifts = values[-1] - slack * np.linspace(0.5, 1, 16)
    shift = shifts[np.abs(shifts[:, None] - values).min(axis=1).argmax()]
    return Factor(system, shift).below - int(np.count_nonzero(values < shift))
