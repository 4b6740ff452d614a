"""The default route: windows where the condensate localizes, and else the whole domain."""

from fdloc.localization.driver import localize
from fdloc.model.fields import Fields, GridFields
from fdloc.solvers.condensate.descent import Goal
from fdloc.solvers.condensate.routes import Minimum, minimize_globally
from fdloc.solvers.condensate.windows import FilledWells
from fdloc.systems.snapshot import Snapshot


def minimize(
    snapshot: Snapshot, goal: Goal, start: Fields | None, earlier: Minimum | None = None
) -> Minimum:
    """The ground state. If `start` is an `earlier` one at a lower resolution, its route is kept."""
    extended = earlier is not None and earlier.route != "windows"
    if (lattice := snapshot.lattice) is not None and not extended:
        assert start is None or isinstance(start, GridFields)
        wells = FilledWells(lattice, goal, start, earlier, snapshot.comm)
        if found := localize(lattice, wells, snapshot.comm):
            return found
    return minimize_globally(snapshot.system, goal, start, close=earlier is not None)
