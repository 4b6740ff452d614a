"""Eigenstates and ground states, carried from one resolution to the next."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fdloc.model.fields import Fields
from fdloc.results.steps import DescentStep, Step
from fdloc.solvers.condensate.descent import Goal
from fdloc.solvers.condensate.minimize import minimize
from fdloc.solvers.condensate.routes import Minimum
from fdloc.solvers.continuum.ladder import Doubt, Reached
from fdloc.solvers.eigen.solution import Earlier, Solution, Task
from fdloc.solvers.review import with_true_scale
from fdloc.systems.snapshot import Snapshot


class LowestClimber:
    """The lowest states, with enough spare ones above them that none can overtake them unseen.

    No state was missed below the last spare one. So another can sink to the wanted ones only if
    their `Doubt` bridges that gap. If it does not, later solves only follow the known states.
    """

    def __init__(self, count: int, tol: float, solve: Callable[[Snapshot, Task], Solution]) -> None:
        self.count, self._tol, self._solve, self._history = count, tol, solve, list[Step]()
        self._solution: Solution | None = None
        self.cornered, self._spare, self._doubt, self._beyond = False, 1, math.inf, -math.inf

    def solve(self, snapshot: Snapshot, tol: float, doubt: Doubt) -> Reached:
        count, old, known = self.count, self._solution, False
        if old is not None:
            top = old.values[count - 1]
            known = self._beyond >= top - self._tol * float(self._task.scale(top)) / 2
            if known:
                lows = old.values[count:] - self._doubt
                self._spare = int(np.count_nonzero(lows < top))
                self._beyond = min([self._beyond, *lows[self._spare :]])
            elif old.values[-1] - top < doubt(top):
                self._spare = min(2 * self._spare + 2, count + 30)
        earlier = None if old is None else Earlier(old, self._beyond if known else None)
        width = min(count + self._spare, snapshot.model.unknowns)
        task = Task(width, tol, snapshot.scale, self._history, earlier, resumable=True)
        found, scale = with_true_scale(
            snapshot, lambda scale: self._solve(snapshot, replace(task, scale=scale))
        )
        self._solution = found = snapshot.common(found)
        self._task: Task = Task(count, tol, scale)
        values, top = found.values, found.values[min(count, len(found.values)) - 1]
        self._doubt = doubt(top)
        if not known:
            self._beyond = values[-1] - self._doubt
        self.cornered = not known and self._spare == count + 30
        fields, converged = found.fields, found.converged
        return Reached(values, scale(values), top, fields, converged, self._beyond, not known)

    def outcome(self) -> tuple[Task, Solution]:
        """The last task and its solution, without the spare states."""
        assert self._solution is not None
        return replace(self._task, history=self._history), self._solution.first(self.count)


class GroundClimber:
    """A ground state. The gap of its Hessian shows how far the empty wells lie above it."""

    count, cornered = 1, False

    def __init__(self, delta: float, start: Fields | None) -> None:
        self._delta, self._start, self._history = delta, start, list[DescentStep]()
        self._minimum: Minimum | None = None

    def solve(self, snapshot: Snapshot, tol: float, doubt: Doubt) -> Reached:
        old, model = self._minimum, snapshot.model
        start = self._start if old is None else old.fields
        start = start and model.carried(start)
        gap = 0.0 if old is None else doubt(old.values[0])
        self._goal = goal = Goal(self._delta, tol, snapshot.scale, self._history, gap)
        found, scale = with_true_scale(
            snapshot, lambda scale: minimize(snapshot, replace(goal, scale=scale), start, old)
        )
        self._minimum = found = snapshot.common(found)
        energy, level = found.state.energy, found.values[0]
        # A well that lies this deep below λ takes in mass until its repulsion makes up for that.
        depth = max(doubt(level) - found.gap, 0.0)
        gain = min(depth / 2, depth**2 * math.prod(model.tiling.lengths) / (4 * goal.delta))
        # A minimum that is not the ground state calls for a finer mesh.
        beyond = -math.inf if found.trapped else energy - gain
        values, converged = np.array([energy]), found.converged or found.trapped
        return Reached(values, scale(2 * values) / 2, level, found.fields, converged, beyond)

    def outcome(self) -> tuple[Goal, Minimum]:
        """The last goal and its minimum."""
        assert self._minimum is not None
        return self._goal, self._minimum
