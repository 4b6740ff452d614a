"""The default route: windows where the condensate localizes, and else the whole domain."""

from fdloc.fields.protocol import Fields
from fdloc.localization.windows.driver import localize
from fdloc.operators.discretization import Discretization
from fdloc.solvers.condensate.routes import minimize_globally
from fdloc.solvers.condensate.state import Goal, Minimum
from fdloc.solvers.condensate.windows import FilledWells


def minimize(
    discretization: Discretization, goal: Goal, start: Fields | None, earlier: Minimum | None = None
) -> Minimum:
    """The ground state. If `start` is an `earlier` one at a lower resolution, its route is kept."""
    found = minimize_on_windows(discretization, goal, start, earlier)
    return found or minimize_globally(discretization.system, goal, start, close=earlier is not None)


def minimize_on_windows(
    discretization: Discretization, goal: Goal, start: Fields | None, earlier: Minimum | None
) -> Minimum | None:
    """The ground state as in `minimize`, or None if windows do not serve."""
    whole = discretization.subdomain
    comm = discretization.comm
    if whole is None or (earlier is not None and earlier.route != "windows"):
        return None
    return localize(whole, FilledWells(whole, goal, start, earlier, comm), comm)
