"""The loop by which the work follows localized states, be they eigenstates or a condensate.

The driver knows where to look, and the *occupants* of the wells know what to solve there. They
share one number, the *threshold*: a well whose states all lie above it holds nothing of the answer.
For eigenstates that is a bound for the last wanted eigenvalue, and for a condensate it is the
chemical potential.

1. Seeds, the rough ground states of the wells that look deepest, give a first threshold.
2. Screening finds every well that may hold a state up to a little above the threshold. Where the
   envelope cannot separate the wells of a large domain, the filter finds better seeds and wells.
3. The occupants are solved for on windows around those wells, which gives a better threshold.
4. The windows grow until the residuals on their rims are small enough.

If the threshold has risen above the screened energy by then, the loop goes back to the screening.
Any step may raise `NotLocalized`, and the solver then turns to the whole domain.

The occupants keep no state. Each of their steps takes a `Progress` and returns a new one.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from mpi4py import MPI

from fdloc.geometry.windows import Window, volume
from fdloc.linalg.probe import Undecided
from fdloc.localization.routing import Routing
from fdloc.localization.screening.filtering import FilterScreen
from fdloc.localization.screening.points import PointScreen
from fdloc.localization.screening.seeds import Seed, find_seeds
from fdloc.localization.screening.wells import EnvelopeScreen
from fdloc.localization.windows.states import Growth
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime.parallel import on_first_rank

logger = logging.getLogger(__name__)

MOST_COVERED = 0.6
"""The share of the domain, or of a global iteration's cost, beyond which windows do not pay."""

_MAX_ROUNDS = 15


class NotLocalized(Exception):
    """Windows will not pay off. The argument says why. All ranks raise it together."""


class SeedCount(NamedTuple):
    """How many seeds the occupants need at least, and how many to look for."""

    least: int
    most: int


@dataclass(frozen=True)
class Search:
    """How some occupants want their wells to be found.

    Attributes
    ----------
    margin
        The share of the threshold's height by which to screen above the threshold.
    seed_counts
        The numbers of seeds to try, in turn. It is empty if the threshold is given.
    crowded
        Whether wells that touch are to be cut into overlapping windows.
    filter_from
        The share of the domain in the envelope's windows from which to try the filter, or inf.
    """

    margin: float
    seed_counts: Sequence[SeedCount]
    crowded: bool
    filter_from: float
    routing: Routing


class Progress(Protocol):
    """What the occupants have found so far. The driver reads only these two fields."""

    @property
    def threshold(self) -> float:
        """Wells whose states all lie above this energy hold nothing of the answer."""

    @property
    def growing(self) -> Sequence[Growth]:
        """The states that need a larger window."""


P = TypeVar("P", bound=Progress)
Answer = TypeVar("Answer", covariant=True)


class Occupants(Protocol[P, Answer]):
    """What lives in the wells. Every method is collective."""

    search: Search

    def begin(self) -> P:
        """The progress before any seed or window."""

    def resume(self) -> tuple[P, float] | None:
        """Take over from another resolution, if there is one that had windows.

        Returns the progress, and the energy up to which no screening is needed.
        """

    def seeded(self, progress: P, seeds: list[Seed], asked: int) -> P | None:
        """Take the threshold from seeds, of which `asked` were sought. None if they are too few."""

    def occupy(self, progress: P, windows: list[Window], screened: float) -> P:
        """Solve on the windows of all wells below the energy `screened`."""

    def enlarge(self, progress: P, windows: list[Window]) -> P:
        """Solve again, with a larger window for each entry of ``progress.growing``."""

    def result(self, progress: P) -> Answer:
        """The answer, once nothing is left to grow."""


@dataclass(frozen=True)
class _Stuck(Generic[P]):
    """Why the loop gave up, and how far it had come."""

    reason: str
    progress: P


def localize(whole: Subdomain, occupants: Occupants[P, Answer], comm: MPI.Comm) -> Answer | None:
    """The occupants' result, or None if they are not localized enough for windows. Collective."""
    if occupants.search.routing.windows is False:
        return None
    try:
        resumed = occupants.resume()
        if resumed is not None:
            outcome = _follow(whole, occupants, comm, *resumed)
        else:
            progress = _seed(whole, occupants, comm, occupants.begin())
            outcome = _follow(whole, occupants, comm, progress)
            # Perhaps only the screening's bounds were too loose.
            if isinstance(outcome, _Stuck) and whole.tighten(outcome.progress.threshold):
                progress = _seed(whole, occupants, comm, outcome.progress)
                outcome = _follow(whole, occupants, comm, progress)
        if not isinstance(outcome, _Stuck):
            return outcome
        reason = outcome.reason
    except (NotLocalized, Undecided) as error:
        reason = str(error)
    logger.info("turning to a global iteration: %s", reason)
    return None


def _follow(
    whole: Subdomain,
    occupants: Occupants[P, Answer],
    comm: MPI.Comm,
    progress: P,
    screened: float = -math.inf,
) -> Answer | _Stuck[P]:
    """Screen, solve and grow, until all wells below the threshold have windows that suffice."""
    try:
        for _ in range(_MAX_ROUNDS):
            if progress.growing:
                progress = occupants.enlarge(progress, _larger(whole, progress.growing, comm))
            elif progress.threshold >= screened:
                first = screened == -math.inf
                progress, windows = _screen(whole, occupants, comm, progress, first)
                # Seeds lie below the threshold, so a screening without any well has failed too.
                if windows is None or (occupants.search.seed_counts and not windows):
                    raise NotLocalized("the wells are not separate")
                screened = _screening_energy(whole, occupants.search, progress)
                progress = occupants.occupy(progress, windows, screened)
            else:
                return occupants.result(progress)
    except NotLocalized as error:
        return _Stuck(str(error), progress)
    return _Stuck("the windows do not settle", progress)


def _seed(whole: Subdomain, occupants: Occupants[P, Answer], comm: MPI.Comm, progress: P) -> P:
    """The progress with a threshold from as few seeds as will do, unless the threshold is given."""
    search = occupants.search
    if not search.seed_counts:
        return occupants.begin()  # which drops any windows of a failed attempt
    envelope = EnvelopeScreen(whole, comm)
    for least, most in search.seed_counts:
        seeds = find_seeds(whole, envelope, least, most, comm, routing=search.routing)
        seeded = occupants.seeded(progress, seeds, most) if seeds else None
        if seeded is not None:
            return seeded
        if len(seeds) < most:  # asking for more would give no more
            break
    raise NotLocalized("the box is small against the states")


def _screening_energy(whole: Subdomain, search: Search, progress: Progress) -> float:
    return progress.threshold + search.margin * whole.height(progress.threshold)


def _screen(
    whole: Subdomain, occupants: Occupants[P, Answer], comm: MPI.Comm, progress: P, first: bool
) -> tuple[P, list[Window] | None]:
    """Windows around the wells below the screening energy, or None if they fill the domain.

    The `first` screening may find better seeds, so the windows come with the progress they suit.
    """
    search = occupants.search
    energy = _screening_energy(whole, search, progress)
    windows = None
    if not whole.is_box:
        return progress, EnvelopeScreen(whole, comm, search.crowded).wells(energy)
    if not search.routing.filter:
        on_points = PointScreen(whole, comm, search.crowded)
        if on_points.affordable(energy):
            return progress, on_points.wells(energy)
        windows = EnvelopeScreen(whole, comm, search.crowded).wells(energy)
        covered = 1.0 if windows is None else sum(map(volume, windows)) / volume(whole.window)
        if covered < search.filter_from:
            return progress, windows
    sharper = FilterScreen(whole, comm)
    if not sharper.affordable(energy):
        return progress, windows
    # The envelope has ranked these wells as badly as it has separated them. Occupants that try
    # several numbers of seeds would need a run of the filter for each, and keep their threshold.
    if first and len(search.seed_counts) == 1:
        least, most = search.seed_counts[0]
        seeds = find_seeds(
            whole, sharper, least, most + 2, comm, progress.threshold, search.routing
        )
        if seeds:
            progress = occupants.seeded(progress, seeds, most) or progress
            energy = _screening_energy(whole, search, progress)
    return progress, sharper.wells(energy)


def _larger(whole: Subdomain, growing: Sequence[Growth], comm: MPI.Comm) -> list[Window]:
    """The next windows. One rank decides, as rounding might let the ranks disagree."""
    return on_first_rank(comm, lambda: [growth.window(whole) for growth in growing])
