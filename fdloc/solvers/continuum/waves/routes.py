"""The choice for `continuum=True` on a smooth potential: windows of elements, or plane waves.

Waves are far cheaper than elements on the whole box. Windows are cheaper still where the states
take up little of it. So windows are tried first if the forecast favours them and the try costs
little beside the waves. Whatever both decline is left to the elements on the whole box.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from fdloc.fields.protocol import Fields
from fdloc.localization.routing import Routing
from fdloc.localization.windows.driver import NotLocalized
from fdloc.operators.discretization import Discretization
from fdloc.operators.waves.medium import SmoothMedium, smooth_medium
from fdloc.problem.problem import Problem

if TYPE_CHECKING:  # which imports SciPy
    from fdloc.solvers.continuum.waves.forecast import Forecast

logger = logging.getLogger(__name__)

T = TypeVar("T")

_TIGHTEST = 1e-12  # the tolerance below which the elements' loop tells what rounding allows
_BYTES_PER_WORK = 6000  # of the solves on windows that are left once the wells are known
_LAST_DEGREE = 6  # about, on the ε-cells


@dataclass(frozen=True)
class Wanted:
    """A number of states, all `below` an energy, or a condensate with the interaction `delta`."""

    count: int = 1
    below: float | None = None
    delta: float = 0.0


def by_cheapest_route(
    problem: Problem,
    wanted: Wanted,
    tol: float,
    routing: Routing,
    on_windows: Callable[[float], T],
    in_waves: Callable[[SmoothMedium, "Forecast"], T | None],
) -> T | None:
    """The answer on windows or in waves, or None if the problem is left to elements. Collective.

    `on_windows` gets the work that waves would take, and raises `NotLocalized` if it cannot win.
    """
    if routing.waves is False or (routing.windows and not routing.waves) or tol < _TIGHTEST:
        return None
    medium = smooth_medium(problem)
    if medium is None:
        return None
    from fdloc.solvers.continuum.waves.forecast import forecast
    from fdloc.solvers.continuum.waves.refinement import unless_declined

    plan = unless_declined(
        medium, lambda: forecast(medium, tol, wanted.count, wanted.below, wanted.delta)
    )
    if plan is None:
        return None
    if plan.windows_first and not routing.waves and routing.windows is None:
        try:
            return on_windows(plan.work * problem.domain.comm.size)
        except NotLocalized as error:
            logger.info("turning from windows to plane waves: %s", error)
    return in_waves(medium, plan)


def require_cheaper(discretization: Discretization, fields: Fields, work: float) -> None:
    """Raise `NotLocalized` if refining the windows of some states would exceed this work."""
    domain = discretization.domain
    growth = max(_LAST_DEGREE / domain.element.degree, 1) ** domain.dim
    if discretization.bytes_to_solve(fields) * growth > _BYTES_PER_WORK * work:
        raise NotLocalized("the windows would cost more than waves")
