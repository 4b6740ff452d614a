"""The lowest eigenstates as the occupants of wells.

A survey of each well's window finds its states below the threshold, roughly. Windows grow only for
states that may be wanted. A state that several windows hold is kept once, and Rayleigh–Ritz makes
the last ones orthonormal.
"""

import itertools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from fdloc import margins
from fdloc.fields.grid import units
from fdloc.geometry.windows import Window, volume
from fdloc.localization.screening.seeds import Seed, upper_bounds
from fdloc.localization.windows.driver import MOST_COVERED, NotLocalized, Search, SeedCount
from fdloc.localization.windows.pool import Pool
from fdloc.localization.windows.states import Growth, LocalStates
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import on_first_rank
from fdloc.runtime.sharing import shared_map
from fdloc.solvers.eigen.one_window import Aim, converge, survey
from fdloc.solvers.eigen.solution import Solution, Task

logger = logging.getLogger(__name__)

T = TypeVar("T")

# These only steer the speed. A state that they leave rough comes up again in the next round.
_MANY = 20  # states, from which cutting the wells apart costs far less than a global iteration
_ROOM = {1: 30, 2: 300, 3: 3000}  # ε-cells for each state, below which cut wells cannot pay
_AMPLE = {1: 300, 2: 3000, 3: 80_000}  # ε-cells for each state, below which the filter cannot pay
_FILTER_FROM = 0.35  # of the domain, in the envelope's windows
_FITTED_ROUNDS = 3  # in which the windows of a crowd are fitted closely to their states
_SPREAD = 0.5  # of a window for several states: a state that needs this much of it shares it
_STEP_OVERHEAD = 15_000  # Python's share of a step costs as much as this many unknowns
_RIM_SHARE = 0.5  # of a residual's target, at which the next rim aims
_DEEP = 0.1  # of the height: a state this far below the threshold is wanted whatever its window
_UNSETTLED = 5  # times the rim's residual: an inner one that may have caused the rim's


@dataclass(frozen=True, eq=False)
class _Found:
    """The pairs of all windows. The arrays hold numbers of pairs in the pool.

    Attributes
    ----------
    distinct
        Pairs that hold each state once.
    wanted
        The distinct pairs that may end up below the ceiling.
    rough
        The wanted pairs that miss their targets, in groups that are to share a larger window.
    """

    pool: Pool
    distinct: Array
    wanted: Array
    rough: list[Array]


@dataclass(frozen=True, eq=False)
class _Progress:
    """The driver's `Progress` for eigenstates.

    Attributes
    ----------
    threshold
        The task's energy, or else an upper bound for the last wanted eigenvalue.
    expected
        The number of states to reckon with in estimates of cost.
    complete
        An energy below which another resolution has shown that no further state lies.
    rounds
        How often the windows have grown.
    retired
        The pairs of some windows that larger windows have taken over.
    growing
        One entry for each group in ``found.rough``.
    """

    threshold: float
    expected: int
    complete: float | None = None
    rounds: int = 0
    retired: Mapping[LocalStates, list[int]] = field(default_factory=dict)
    found: _Found | None = None
    growing: Sequence[Growth] = ()


class LowestStates:
    """The `Occupants` of an eigenvalue problem. That protocol describes the public methods.

    `hints` are windows to survey beside those of the screening.
    """

    def __init__(
        self, whole: Subdomain, task: Task, comm: MPI.Comm, hints: Sequence[Window] = ()
    ) -> None:
        self._whole = whole
        self._task = task
        self._comm = comm
        self._hints = hints
        self.search = _search(whole, task)

    def begin(self) -> _Progress:
        task = self._task
        return _Progress(math.inf if task.below is None else task.below, task.count)

    def resume(self) -> tuple[_Progress, float] | None:
        earlier = self._task.earlier
        if earlier is None or earlier.complete is None or earlier.solution.route != "windows":
            return None
        count = self._task.count
        progress = _Progress(earlier.solution.values[count - 1], count, earlier.complete)
        residents = self._whole.residents(earlier.solution.fields.first(count))
        aim = self._aim(progress)

        def refine(k: int) -> LocalStates:
            window, own, others = residents[k]
            return converge(self._whole.on(window), aim, own, others)

        windows = [resident.window for resident in residents]
        members = self._solve(progress, refine, windows, [1.0] * len(windows))
        return self._review(progress, members), math.inf

    def seeded(self, progress: _Progress, seeds: list[Seed], asked: int) -> _Progress:
        task = self._task
        if task.routing.excited_seeds:
            bounds = upper_bounds(self._whole, seeds, task.count, self._comm)
        else:
            bounds = np.array([seed.energy for seed in seeds])
        task.record("seed", bounds, len(seeds))
        threshold = min(progress.threshold, bounds[task.count - 1])
        return replace(progress, threshold=threshold, growing=())

    def occupy(self, progress: _Progress, windows: list[Window], screened: float) -> _Progress:
        windows = [*windows, *self._hints]
        if not windows:
            return progress
        if self._task.below is not None:
            progress = replace(progress, expected=max(self._task.count, len(windows) // 2))
        aim = self._aim(progress)
        widest = _widest_survey(self._whole, windows, progress.expected)

        def surveyed(k: int) -> LocalStates | None:
            return survey(self._whole.on(windows[k]), aim, widest)

        surveys = self._solve(progress, surveyed, windows, [2.0] * len(windows))
        members = [states for states in surveys if states and (states.lowest <= screened).any()]
        return self._review(progress, members)

    def enlarge(self, progress: _Progress, windows: list[Window]) -> _Progress:
        found = progress.found
        assert found is not None
        pool = found.pool
        aim = self._aim(progress)
        margin = margins.WINDOW_LIFT * aim.height
        low = set(found.distinct[pool.values[found.distinct] < aim.threshold + margin].tolist())
        # Higher states cannot creep into a block. Only in a crowd do they speed the iteration up.
        reach = margin if aim.crowded else 0.1 * margin

        def refine(k: int) -> LocalStates:
            own = found.rough[k]
            limit = pool.values[own].max() + reach
            near = (pair for pair in pool.touching(windows[k]) if pair in low and pair not in own)
            neighbours = pool.fields(units(pair for pair in near if pool.values[pair] < limit))
            return converge(self._whole.on(windows[k]), aim, pool.fields(units(own)), neighbours)

        # A block holds its own states, and about half of the others that its window covers.
        density = len(low) / volume(self._whole.window)
        widths = [
            len(own) + 0.5 * density * self._whole.load(window)
            for own, window in zip(found.rough, windows, strict=True)
        ]
        grown = self._solve(progress, refine, windows, widths)
        kept = pool.holding(found.distinct)[0].members
        retired = {member: list(progress.retired.get(member, ())) for member in kept}
        for growth in progress.growing:
            retired[growth.states] += growth.pairs.tolist()
        progress = replace(progress, rounds=progress.rounds + 1, retired=retired)
        return self._review(progress, [*kept, *grown])

    def result(self, progress: _Progress) -> Solution:
        task = self._task
        found = progress.found
        if found is None or not len(found.wanted):
            return Solution(np.empty(0), np.empty(0), self._whole.fields((), ()), "windows", True)
        count = task.count if task.below is None else len(found.wanted)
        values, residuals, fields = found.pool.combined(found.wanted, count)
        # An estimated count may have been too low, and hp-refinement inherits its first windows.
        cut = self.search.crowded or count >= _MANY
        solution = Solution(values, residuals, fields, "windows", True, cut=cut).under(task.below)
        # Combining adds residuals up. That may use up the targets' safety margin, but no more.
        allowed = self._aim(progress).targets(solution.values) / margins.RESIDUAL_SAFETY
        if len(values) < count or (solution.residuals > allowed).any():
            raise NotLocalized("the states mix across windows")
        task.record("ritz", solution.values, len(found.wanted))
        return solution

    def _aim(self, progress: _Progress) -> Aim:
        threshold = progress.threshold
        height = self._whole.height(threshold)
        ceiling = progress.complete
        if ceiling is None:
            ceiling = threshold + self.search.margin * height
        return Aim(self._task, threshold, height, max(ceiling, threshold), self.search.crowded)

    def _review(self, progress: _Progress, members: list[LocalStates]) -> _Progress:
        """Take the threshold from these windows' states, and find those that need more room."""
        if not members:
            if self._task.below is None:
                raise NotLocalized("the wells hold too few states")
            return replace(progress, found=None, growing=())
        earlier = progress.found.pool if progress.found else None
        pool = Pool(self._whole, members, self._comm, earlier)
        distinct = pool.distinct(progress.retired)
        progress = self._with_energies(progress, np.sort(pool.values[distinct]))
        aim = self._aim(progress)
        wanted = distinct[pool.lowest[distinct] <= aim.ceiling]
        targets = aim.targets(pool.values)
        rough = wanted[np.hypot(pool.inner, pool.rim)[wanted] > targets[wanted]]

        # A state that is still rough after a few rounds decays more slowly than is usual.
        usual_rate = 0.0
        if aim.crowded and progress.rounds < _FITTED_ROUNDS:
            usual_rate = float(np.median(np.vstack([each.extension.rates for each in members])))
        growth = partial(_growth, pool, _rim_targets(pool, aim, targets), usual_rate)
        first_of_window = np.unique(pool.owner[rough], return_index=True)[1]
        groups = np.split(rough, first_of_window)[1:]
        if aim.crowded:
            groups = on_first_rank(self._comm, partial(_regrouped, self._whole, groups, growth))
        found = _Found(pool, distinct, wanted, groups)
        return replace(progress, found=found, growing=[growth(pairs) for pairs in groups])

    def _with_energies(self, progress: _Progress, energies: Array) -> _Progress:
        """The progress after distinct states with these ascending energies were found."""
        task = self._task
        if task.below is None and len(energies) < task.count:
            raise NotLocalized("the wells hold too few states")
        task.record("windows", energies, len(energies))
        if task.below is None:
            return replace(progress, threshold=energies[task.count - 1])
        return replace(progress, expected=max(int(energies.searchsorted(task.below)), 1))

    def _solve(
        self,
        progress: _Progress,
        solver: Callable[[int], T],
        windows: list[Window],
        widths: list[float],
    ) -> list[T]:
        """Share windows among the ranks, unless a global iteration would be cheaper.

        `solver` takes the number of a window, and `widths` are guesses at the sizes of the blocks.
        """
        whole = self._whole
        overhead = _STEP_OVERHEAD / whole.unknowns_per_cell
        volumes = [whole.load(window) for window in windows]
        costs = [cells * width + overhead for cells, width in zip(volumes, widths, strict=True)]
        largest = max(volumes)
        share = sum(costs) / (_global_cost(whole, progress.expected) + overhead)
        logger.debug(
            "%d windows of up to %d cells, at %.2g of the global cost", len(windows), largest, share
        )
        too_costly = share > MOST_COVERED or largest > MOST_COVERED * volume(whole.window)
        if too_costly and not self._task.routing.windows:
            raise NotLocalized("the windows would fill the box")
        started = itertools.count(1)

        def reported(k: int) -> T:
            on_all_ranks = min(next(started) * self._comm.size, len(windows))
            logger.debug("window %d of %d", on_all_ranks, len(windows))
            return solver(k)

        return shared_map(self._comm, reported, range(len(windows)), costs)


def _search(whole: Subdomain, task: Task) -> Search:
    """How to find the wells for a task, by the room that each of its states has."""
    seed_counts = []
    if task.below is None:
        spare_seeds = max(task.count // 2, 3)
        seed_counts.append(SeedCount(task.count, task.count + spare_seeds))
    cells = volume(whole.window)
    has_room = cells >= _ROOM[whole.dim] * task.count or bool(task.routing.windows)
    crowded = (task.count >= _MANY or whole.has_boundary_wells) and has_room
    filter_from = math.inf
    if not crowded and cells >= _AMPLE[whole.dim] * task.count:
        filter_from = _FILTER_FROM
    return Search(margins.CLUSTER_GAP, seed_counts, crowded, filter_from, task.routing)


def _global_cost(whole: Subdomain, count: int) -> float:
    """The cost of a global iteration for some states, in ε-cells times functions in the block."""
    width = 1.2 * count + 3
    # From about 40 functions on, the dense products take over, which grow with the width's square.
    return volume(whole.window) * width * max(width / 40, 1)


def _widest_survey(whole: Subdomain, windows: list[Window], expected: int) -> float:
    """The size of a block from which a survey gives up, as the window holds part of a band."""
    covered = sum(map(volume, windows))
    if covered > volume(whole.window):
        # Ten times a window's share of the states. A band shows in the very first window.
        return 10 + 10 * expected * max(map(volume, windows)) / covered
    # If all blocks grew this wide, they would cost several global iterations.
    return 10 + 2 * expected + 3 * _global_cost(whole, expected) / covered


def _rim_targets(pool: Pool, aim: Aim, targets: Array) -> Array:
    """The residual that each pair is to have on its next rim, given the `targets` for the whole."""
    # A state above the ceiling only has to show that it stays there. The bound for its fall goes
    # with the square of the rim's residual, so this share of that residual would just show it.
    above = (pool.values - aim.ceiling).clip(0)
    fall = pool.values - pool.lowest
    shares = np.sqrt(np.divide(above, fall, out=np.zeros_like(fall), where=fall > 0))
    targets = np.maximum(targets, 0.5 * shares * pool.rim)
    if not aim.crowded:
        # A survey leaves a deep state rough, and its rim may show only that error. So the state
        # first converges on the window that it has. It stays wanted, and its rim is measured again.
        deep = pool.values < aim.threshold - _DEEP * aim.height
        targets[deep & (pool.inner > _UNSETTLED * pool.rim)] = np.inf
    return _RIM_SHARE * targets


def _growth(pool: Pool, rim_targets: Array, usual_rate: float, pairs: Array) -> Growth:
    """The growth that some pairs of one window need."""
    member, own = pool.in_member(pairs)
    return Growth(member, own, rim_targets[pairs], usual_rate)


def _regrouped(
    whole: Subdomain, by_window: list[Array], growth: Callable[[Array], Growth]
) -> list[Array]:
    """The pairs of each window of a crowd, in the groups that are to share a larger one.

    The states of a cut well go their own ways, as a window for all would be far larger. But those
    of a wide valley would each get the whole valley, with all the others in its block.
    """
    groups = []
    for pairs in by_window:
        if len(pairs) == 1:
            groups.append(pairs)
            continue
        singles = pairs[:, None]
        volumes = np.array([volume(growth(single).window(whole)) for single in singles])
        spread = volumes >= _SPREAD * volume(growth(pairs).window(whole))
        if spread.any():
            groups.append(pairs[spread])
        groups.extend(singles[~spread])
    return groups
