"""A condensate as the occupant of wells, whose windows are coupled through its norm alone."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from mpi4py import MPI

from fdloc import margins
from fdloc.fields.grid import Mix
from fdloc.fields.protocol import Fields
from fdloc.geometry.windows import Window, volume
from fdloc.localization.screening.seeds import Seed
from fdloc.localization.windows.driver import MOST_COVERED, NotLocalized, Search, SeedCount
from fdloc.localization.windows.pool import Pool
from fdloc.localization.windows.states import Growth
from fdloc.localization.windows.union import Holdings, WindowUnion, merged
from fdloc.operators.subdomain import Subdomain
from fdloc.solvers.condensate.descent import Descent, Iterate, energy_target
from fdloc.solvers.condensate.routes import with_background
from fdloc.solvers.condensate.state import Goal, Minimum, dot

logger = logging.getLogger(__name__)

_SEED_COUNTS = tuple(SeedCount(2, most) for most in (4, 16, 64, 256))
_LARGE = 500_000  # unknowns, from which the filter saves more windows than it costs
_FILTER_FROM = 0.05  # of such a domain, in the envelope's windows
_ROUGH_RESIDUAL = 1e-3  # of the height, on first windows, whose rims limit the accuracy anyway
_RIM_SHARE = 0.5  # of the residual's target, at which the next rims aim together


@dataclass(frozen=True, eq=False)
class _Progress:
    """The driver's `Progress` for a condensate.

    Attributes
    ----------
    threshold
        The chemical potential, as far as it is known.
    fields
        The function from which the next descent starts.
    screened
        The energy below which all wells are in the `holdings`.
    minimum
        Where the last descent ended.
    growing
        Nothing, or one entry for each window of the `holdings`.
    """

    threshold: float
    fields: Fields | None
    holdings: Holdings = field(default_factory=dict)
    screened: float = -math.inf
    minimum: Minimum | None = None
    growing: Sequence[Growth] = ()


class FilledWells:
    """The `Occupants` of the Gross–Pitaevskii problem. That protocol describes the public methods.

    `start` is a function to start from. If it is a minimum at another resolution, `earlier` is that
    minimum.
    """

    def __init__(
        self,
        whole: Subdomain,
        goal: Goal,
        start: Fields | None,
        earlier: Minimum | None,
        comm: MPI.Comm,
    ) -> None:
        self._whole = whole
        self._goal = goal
        self._start = start
        self._earlier = earlier
        self._comm = comm
        self.search = Search(
            margin=margins.CONDENSATE_SCREENING,
            seed_counts=_SEED_COUNTS,
            crowded=False,
            filter_from=_FILTER_FROM if whole.unknowns > _LARGE else math.inf,
            routing=goal.routing,
        )

    def begin(self) -> _Progress:
        return _Progress(math.inf, self._start)

    def resume(self) -> tuple[_Progress, float] | None:
        if self._earlier is None or self._start is None:
            return None
        holdings = {window: [window] for window in self._whole.windows_under(self._start)}
        return _Progress(self._earlier.state.chemical_potential, self._start, holdings), -math.inf

    def seeded(self, progress: _Progress, seeds: list[Seed], asked: int) -> _Progress | None:
        """Fill the seeds to a common chemical potential λ.

        A well of energy E holds the mass (λ − E)/(δ∫φ⁴) if its state φ keeps its shape.
        """
        energies = np.array([seed.energy for seed in seeds])
        room = 1 / np.array([seed.quartic for seed in seeds])
        # At entry k, the first k + 1 wells hold the mass 1. The least entry is the true λ.
        candidates = (self._goal.delta + np.cumsum(room * energies)) / np.cumsum(room)
        threshold = float(candidates.min())
        # The seeds are ranked roughly, so half of them must stay empty, unless there are no more.
        half_stay_empty = threshold < energies[len(seeds) // 2]
        all_there_are = len(seeds) < asked and threshold <= energies[-1]
        if not (half_stay_empty or all_there_are):
            return None
        masses = (threshold - energies).clip(0) * room
        masses[0] = masses[0] or 1.0  # a tiny δ may be lost in the rounding of λ
        filled = self._whole.fields((seed.patch for seed in seeds), [Mix.of(np.sqrt(masses))])
        start = self._whole.replicated(progress.fields) if progress.fields else filled
        return _Progress(threshold, start)

    def occupy(self, progress: _Progress, windows: list[Window], screened: float) -> _Progress:
        given = [*progress.holdings.items(), *((window, [window]) for window in windows)]
        return self._solve(replace(progress, screened=screened), given, rough=self._earlier is None)

    def enlarge(self, progress: _Progress, windows: list[Window]) -> _Progress:
        given = list(zip(windows, progress.holdings.values(), strict=True))
        return self._solve(progress, given, rough=False)

    def result(self, progress: _Progress) -> Minimum:
        assert progress.minimum is not None
        return progress.minimum

    def _solve(
        self, progress: _Progress, given: list[tuple[Window, list[Window]]], rough: bool
    ) -> _Progress:
        """Minimize on some windows, each given with its wells, and see whether they must grow."""
        holdings = merged(self._whole, given)
        system = self._union(list(holdings))
        end = self._descend(system, progress, rough)
        state = end.state
        threshold = state.chemical_potential
        pieces = system.measure(state.u, threshold)
        pool = Pool(self._whole, pieces, self._comm)
        # Where windows overlap, the sum of the pieces is not quite normalized.
        weights = np.full(len(pieces), pool.mass().values.sum() ** -0.5)
        fields = pool.fields([Mix.of(weights)])
        rim = math.hypot(*pool.rim)
        residual = math.hypot(state.residual, rim)
        # The wells without a window lie above the screened energy, and no more is known of them.
        gap = min(end.gap, progress.screened - threshold)
        minimum = Minimum(state, residual, fields, "windows", end.converged, end.trapped, gap)
        holdings = {piece.window: holdings[piece.window] for piece in pieces}
        progress = _Progress(threshold, fields, holdings, progress.screened, minimum)
        if not end.converged:
            return replace(progress, threshold=-math.inf)  # no further well can help
        if threshold >= progress.screened:  # the driver first screens again
            return progress
        target = energy_target(self._goal.tol, state, gap)
        if not rough and rim <= target:
            return progress
        targets = np.array([_RIM_SHARE * target / math.sqrt(len(pieces))])
        growing = [Growth(piece, np.zeros(1, int), targets) for piece in pieces]
        return replace(progress, growing=growing)

    def _union(self, windows: list[Window]) -> WindowUnion:
        """The system on some windows, unless the whole domain would be as cheap."""
        volumes = [self._whole.load(window) for window in windows]
        too_costly = sum(volumes) > MOST_COVERED * volume(self._whole.window)
        if too_costly and not self._goal.routing.windows:
            raise NotLocalized("the windows would fill the box")
        logger.debug("%d windows of up to %d cells", len(windows), max(volumes))
        return WindowUnion(self._whole, windows, self._comm)

    def _descend(self, system: WindowUnion, progress: _Progress, rough: bool) -> Iterate:
        """Descend from the last function, to the ground state or only `rough`ly."""
        assert progress.fields is not None
        u = system.vectors(progress.fields)[0]
        descent = Descent(system, self._goal, "windows")
        if not rough:
            return descent.minimize(u)
        # A user's start may vanish on all windows.
        u = with_background(system, u if dot(system, u, u) > 0 else None)
        target = _ROUGH_RESIDUAL * self._whole.height(progress.threshold)
        return descent.descend(descent.begin(u), target)
