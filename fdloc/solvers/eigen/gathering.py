"""Solutions that come in parts, and those whose states are dropped once they are measured."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fdloc.fields.protocol import joined
from fdloc.operators.discretization import Discretization
from fdloc.results.measurements import observable_columns
from fdloc.solvers.eigen.solution import Solution, Task
from fdloc.solvers.review import flaw


def gathered(
    discretization: Discretization, task: Task, parts: Iterable[Solution], rank: int = 0
) -> Solution:
    """The states of some solutions in ascending order. `rank` serves if there are none."""
    kept = [part if task.keep_states else _measured(discretization, task, part) for part in parts]
    if not kept:
        return replace(no_states(discretization), rank=rank)
    values = np.concatenate([part.values for part in kept])
    order = np.argsort(values, kind="stable")
    columns = None
    fields = discretization.no_fields()
    if task.keep_states:
        fields = joined([part.fields for part in kept]).chosen(order.tolist())
    else:
        tables = [part.observables or {} for part in kept]
        columns = {
            name: np.concatenate([each[name] for each in tables])[order] for name in tables[0]
        }
    return Solution(
        values[order],
        np.concatenate([part.residuals for part in kept])[order],
        fields,
        kept[0].route,
        all(part.converged for part in kept),
        rank=kept[0].rank,
        obstacle=next((part.obstacle for part in kept if not part.converged), None),
        observables=columns,
    )


def _measured(discretization: Discretization, task: Task, found: Solution) -> Solution:
    """A part of a solution without its states, which are reviewed before they go."""
    reason = flaw(discretization, found, task.scale, task.tol)
    if reason is not None:
        found = replace(found, converged=False, obstacle=reason)
    return without_states(discretization, found)


def without_states(discretization: Discretization, found: Solution) -> Solution:
    """A solution with the observables of its states in their place. Collective."""
    if found.observables is not None:
        return found
    columns = observable_columns(discretization.problem, found.fields)
    return replace(found, fields=discretization.no_fields(), guards=None, observables=columns)


def no_states(discretization: Discretization) -> Solution:
    """The solution for a range of energies that holds no eigenvalue."""
    none = np.empty(0)
    return Solution(none, none, discretization.no_fields(), "global", True)
