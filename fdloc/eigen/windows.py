"""The route for localized states, whose work follows the states and not the domain.

1. The ground states of disjoint windows at promising places bound λ_count from above.
2. Screening finds every well that may hold a state below that bound.
3. A survey of each well's window finds its states below the bound, roughly.
4. The windows of states that may be wanted grow, until their global residuals meet the tolerance.
   A state that several windows hold is kept once, from the window that has it best.
5. Rayleigh–Ritz over these states makes them orthonormal.
"""

import logging
import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Block
from ..lobpcg import Lobpcg, rayleigh_ritz, residual_target
from ..probe import Undecided, state_below
from ..sharing import shared_map
from ..stencil import Lattice, Window, volume
from ..system import gram, random_block
from .local import MX, LocalStates, R, WindowSystem, X
from .pool import Pool
from .screening import wells
from .seeds import seed_states
from .solution import Solution, Task

logger = logging.getLogger(__name__)

# Margins, as shares of the height of λ_count above min V.
_GAP = 2e-3  # states this close above λ_count are converged too, so the rest lie a gap away
_SURVEY = 0.03  # a small window may raise a state by this much, so the survey looks that far
_MAX_STEPS = 80
_MAX_ROUNDS = 12
_STEP_OVERHEAD = 15_000  # Python's share of a step costs as much as this many nodes


class _NotLocalized(Exception):
    """Windows will not pay off. The argument says why."""


def solve_on_windows(lattice: Lattice, task: Task, comm: MPI.Comm) -> Solution | None:
    """The lowest states, or None if they are not localized enough for windows."""
    try:
        return _Search(lattice, task, comm).run()
    except (_NotLocalized, Undecided) as reason:
        logger.info("turning to a global iteration: %s", reason)
        return None


class _Search:
    def __init__(self, lattice: Lattice, task: Task, comm: MPI.Comm) -> None:
        self._lattice, self._task, self._comm = lattice, task, comm
        self._set_top(math.inf)

    def _set_top(self, top: float) -> None:
        """Take a new upper bound for λ_count."""
        self._top, self._height = top, top - self._task.floor
        self._ceiling = top + _GAP * self._height

    def run(self) -> Solution:
        lattice, task = self._lattice, self._task
        seeds = seed_states(
            lattice, task.count, task.count + max(task.count // 2, 3), task.floor, self._comm
        )
        if not seeds:
            raise _NotLocalized("the box is small against the states")
        energies = np.array([seed.energy for seed in seeds])
        task.record("seed", energies, len(seeds))
        self._set_top(energies[task.count - 1])
        screened = self._ceiling
        windows = wells(lattice, screened, self._comm)
        if not windows:
            raise _NotLocalized("the wells are not separate")
        # If all blocks grew this wide, they would cost several global iterations.
        widest = 10 + 2 * task.count + 3 * self._global_cost() / sum(map(volume, windows))
        widths = [2.0] * len(windows)
        members = self._solve(lambda k: self._survey(windows[k], widest), windows, widths)
        members = [each for each in members if (each.lowest <= screened).any()]
        for _ in range(_MAX_ROUNDS if members else 0):
            pool = Pool(lattice, members, self._comm)
            distinct = _distinct(pool)
            if len(distinct) < task.count:
                raise _NotLocalized("the wells hold too few states")
            energies = np.sort(pool.values[distinct])
            self._set_top(energies[task.count - 1])
            task.record("windows", energies, len(distinct))
            lower = np.concatenate([each.lowest for each in members])
            wanted = distinct[lower[distinct] <= self._ceiling]
            rough = wanted[
                np.hypot(pool.inner, pool.rim)[wanted] > self._targets(pool.values[wanted])
            ]
            if not rough.size:
                if self._top > screened:
                    raise _NotLocalized("the states lie above the screened energy")
                return self._combine(pool, wanted)
            members = self._grow(pool, distinct, rough)
        raise _NotLocalized("the windows do not settle")

    def _targets(self, values: Array) -> Array:
        """Residual norms that meet the tolerance, if all other states exceed the ceiling."""
        scale, gap = self._task.scale(values), self._ceiling - np.minimum(values, self._top)
        return residual_target(self._task.tol, scale, np.minimum(gap, scale))

    def _global_cost(self) -> float:
        """The ε-cells of the box, times the width of a global iteration's block."""
        return volume(self._lattice.window) * (1.2 * self._task.count + 3)

    def _solve(
        self, solver: Callable[[int], LocalStates], windows: list[Window], widths: list[float]
    ) -> list[LocalStates]:
        """Share windows among the ranks, unless a global iteration would be cheaper."""
        lattice = self._lattice
        overhead = _STEP_OVERHEAD / 2 ** (lattice.refinements * lattice.box.dim)
        costs = [
            volume(window) * width + overhead for window, width in zip(windows, widths, strict=True)
        ]
        whole, largest = volume(lattice.window), max(map(volume, windows))
        share = sum(costs) / (self._global_cost() + overhead)
        logger.debug(
            "%d windows of up to %d cells, at %.2g of the global cost", len(windows), largest, share
        )
        if share > 0.6 or largest > 0.6 * whole:
            raise _NotLocalized("the windows would fill the box")
        return shared_map(self._comm, solver, range(len(windows)), costs)

    def _survey(self, window: Window, widest: float) -> LocalStates:
        """The states of a window that may be wanted, or else its lowest one."""
        system, count = WindowSystem(self._lattice.on(window)), self._task.count
        precondition = system.preconditioner(self._top - 0.15 * self._height)
        block = Lobpcg(system, precondition(system.free[None].astype(float)))
        for step in range(5 * _MAX_STEPS):
            if not block.fresh:
                block.measure()
            values, width = block.values, len(block.values)
            top = min(self._top, values[count - 1]) if width >= count else self._top
            margin = _SURVEY * (top - self._task.floor)
            rough = block.residuals > 0.3 * np.maximum(np.abs(values - top), margin)
            if rough.any():
                block.step(precondition, rough)
                continue
            low = int(np.count_nonzero(values < top + 1.5 * margin))
            lifted = block.mass_images(low)
            lifted *= np.sqrt(top + 10 * margin - values[:low, None])
            missed = state_below(system, precondition, top + margin, system.floor, lifted, step)
            if missed is None:
                kept = slice(max(low, 1))
                return system.measure(block.x[kept], values[kept], block.residuals[kept])
            if width > widest:
                raise _NotLocalized("a window holds too many states")
            # A valley with two states tends to have more.
            noise = random_block(system, min(width // 2, system.unknowns - width), step + 1000)
            block = Lobpcg(system, np.vstack([block.x, missed, precondition(noise)]))
        raise _NotLocalized("a window converges slowly")

    def _grow(self, pool: Pool, distinct: Array, rough: Array) -> list[LocalStates]:
        """Solve again, on larger windows, wherever a wanted state is still rough."""
        growing = np.unique(pool.owner[rough])
        own = [rough[pool.owner[rough] == owner] for owner in growing]
        windows = [self._larger(pool, states) for states in own]
        low = distinct[pool.values[distinct] < self._top + _SURVEY * self._height]
        units = np.eye(len(pool.values))

        def refine(k: int) -> LocalStates:
            system = WindowSystem(self._lattice.on(windows[k]))
            start = system.vectors(pool.fields(units[own[k]]))
            # Other wells that the window has reached must be in the block, or they would creep in.
            others = system.vectors(pool.fields(units[np.setdiff1d(low, own[k])]), least=0.1)
            return self._converge(system, start, others)

        density = len(low) / volume(self._lattice.window)
        widths = [
            len(states) + 0.5 * density * volume(w) for states, w in zip(own, windows, strict=True)
        ]
        grown = self._solve(refine, windows, widths)
        # The old pairs stay in the pool, so that no state can get lost on the way.
        return [*pool.holding(distinct)[0].members, *grown]

    def _larger(self, pool: Pool, states: Array) -> Window:
        """A window on whose rim these states, which share one, should be small enough."""
        owner = pool.owner[states[0]]
        own, targets = states - pool.rows[owner].start, self._targets(pool.values[states])
        return pool.members[owner].larger(self._lattice, own, 0.5 * targets)

    def _converge(self, system: WindowSystem, start: Block, others: Block) -> LocalStates:
        """Iterate until the residuals of the start's states are small, or far below the rim's."""
        block, marks = Lobpcg(system, np.vstack([start, others])), system.apply(start)[1]
        rim, precondition = np.zeros(len(block.values)), None
        for step in range(1, 3 * _MAX_STEPS):
            if not block.fresh:
                block.measure()
            values, shares = block.values, (gram(system, block.x, marks) ** 2).sum(axis=1)
            own = shares >= min(0.1, shares.max())
            precondition = precondition or system.preconditioner(
                values[own][0] - 0.05 * self._height
            )
            # The other states only have to be told apart from these.
            apart = 0.3 * np.abs(values[:, None] - values[own]).min(axis=1)
            targets = np.maximum(0.6 * self._targets(values), apart)
            if (block.residuals <= np.maximum(targets, 0.2 * rim)).all() or step % 6 == 0:
                states = system.measure(block.x[own], values[own], block.residuals[own])
                rim[own] = states.rim
                if (block.residuals <= np.maximum(targets, 0.2 * rim)).all():
                    return states
            block.step(precondition, block.residuals > 0.5 * np.maximum(targets, 0.2 * rim))
            if step % 25 == 0:  # a state just outside the block is holding it back
                noise = precondition(random_block(system, 2, step))
                block = Lobpcg(system, np.vstack([block.x, noise]))
                rim = np.zeros(len(block.values))
        raise _NotLocalized("a window converges slowly")

    def _combine(self, pool: Pool, wanted: Array) -> Solution:
        """Rayleigh–Ritz over the wanted states, and the global residuals of its pairs."""
        pool, wanted = pool.holding(wanted)
        products = pool.products()
        mass = products[X, :, MX]
        stiffness = products[X, :, R] + mass * pool.values
        stiffness = (stiffness + stiffness.T) / 2
        # States that are far apart stay unmixed, even if their eigenvalues are equal.
        labels = _linked_groups(np.abs(mass[wanted[:, None], wanted]) > 1e-17)
        values, rows = [], []
        for group in (wanted[labels == label] for label in np.unique(labels)):
            within = group[:, None], group
            found, columns = rayleigh_ritz(stiffness[within], mass[within])
            values.append(found)
            rows.append(np.zeros((len(found), len(pool.values))))
            rows[-1][:, group] = columns.T
        lowest = np.argsort(np.concatenate(values), kind="stable")[: self._task.count]
        energies, c = np.concatenate(values)[lowest], np.vstack(rows)[lowest]
        c[np.abs(c) < 1e-15] = 0
        # The residual of Σcᵢxᵢ is Σcᵢrᵢ + ΣdᵢMxᵢ.
        d = c * (pool.values - energies[:, None])
        squares = (
            (c @ products[R, :, R] * c)
            + 2 * (c @ products[R, :, MX] * d)
            + (d @ products[MX, :, MX] * d)
        ).sum(axis=1)
        fields = pool.fields(c)
        residuals = np.sqrt(squares.clip(0) / math.prod(fields.grid.spacing))
        if len(energies) < self._task.count or (residuals > 2 * self._targets(energies)).any():
            raise _NotLocalized("the states mix across windows")
        self._task.record("ritz", energies, len(wanted))
        return Solution(energies, residuals, fields, "windows", True)


def _linked_groups(linked: Array) -> Array:
    """For each node of a graph, the first one connected to it. SciPy would double the start-up."""
    labels, (rows, columns) = np.arange(len(linked)), np.nonzero(linked | linked.T)
    while (labels[rows] != labels[columns]).any():
        np.minimum.at(labels, rows, labels[columns])
        labels = labels[labels]
    return labels


def _distinct(pool: Pool) -> Array:
    """Pairs that hold each state once, from a Cholesky factorization that takes the best first."""
    mass = pool.mass()
    rest, chosen = (mass + mass.T) / 2, []

    def take(k: int) -> None:
        column = rest[:, k] / math.sqrt(rest[k, k])
        touched = np.flatnonzero(np.abs(column) > 1e-6)
        rest[touched[:, None], touched] -= column[touched, None] * column[touched]
        chosen.append(k)

    for k in np.argsort(np.hypot(pool.inner, pool.rim), kind="stable"):
        if rest[k, k] > 0.4:
            take(k)
    # In a cluster, a state that is still missing may be spread thinly over a window's pairs.
    for rows in pool.rows:
        own = rest[rows, rows]
        while own.trace() > 0.6 and np.linalg.eigvalsh(own)[-1] > 0.6:
            take(rows.start + own.diagonal().argmax())
    return np.sort(chosen)
