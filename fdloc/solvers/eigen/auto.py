"""The default route: windows where the states localize, and else the whole domain."""

from fdloc.localization.driver import localize
from fdloc.solvers.eigen.extended import solve_extended
from fdloc.solvers.eigen.solution import Solution, Task
from fdloc.solvers.eigen.windows import LowestStates
from fdloc.systems.snapshot import Snapshot


def lowest_states(snapshot: Snapshot, task: Task) -> Solution:
    """The lowest states, to the task's tolerance if that is within reach."""
    lattice, comm = snapshot.lattice, snapshot.comm
    found = lattice and localize(lattice, LowestStates(lattice, task, comm), comm)
    return found or solve_extended(snapshot.system, task)
