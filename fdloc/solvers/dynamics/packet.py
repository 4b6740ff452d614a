"""A complex function on the window that follows it, and functions of H applied to it."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdloc.geometry.windows import Window
from fdloc.linalg import chebyshev
from fdloc.localization.windows.following import MovingWindow
from fdloc.operators.discretization import Discretization
from fdloc.operators.generator import Generator
from fdloc.operators.selection import discretize
from fdloc.operators.system import System
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import on_first_rank
from fdloc.solvers.dynamics import softening
from fdloc.solvers.dynamics.initial import Parts, as_rows, complex_parts

logger = logging.getLogger(__name__)

_TERMS = 2000  # of one expansion, beyond which its overhead is negligible
_ACCURACY = 1e-15  # of an expansion, at best
_ROUNDING = 1e-13  # of the norm: what rounding and iterated solves may leave on the rim
# The fine cells that a step may always cross. The filter of softened walls makes short steps dear.
_LEAST_CELLS = 16
_LEAST_CELLS_SOFTENED = {1: 192, 2: 96, 3: 48}  # by dimension, as a wider window costs too
# What a whole run may take. A term takes over 10 µs, and some ns for each unknown of a rank. So the
# first limit is more than a day, and the second is months.
_MOST_TERMS = 1e10
_MOST_WORK = 1e15
_MOST_TERMS_FOR_WALLS = 1e8  # if only walls call for them, which +inf would spare
_HEADROOM = 1.3  # by which the bound for a drive is raised beyond what the drive has reached
_TERMS_PER_TURN = 100  # about those of the Adams steps in which δ|u|²/ρ turns the phase by 1


class Task(NamedTuple):
    """The δ and the `tol` of an evolution, and its last time."""

    delta: float
    tol: float
    duration: float


def norm_on_mesh(problem: Problem, given: Any, name: str) -> float:
    """The norm that a function has as the start of an evolution. Collective."""
    discretization = discretize(problem)
    return _placed(discretization, complex_parts(discretization, given, name), _ACCURACY, name).norm


class _Placed(NamedTuple):
    """A complex function's rows and norm on a system, and the system's window if there is one."""

    window: MovingWindow | None
    system: System
    rows: Block
    norm: float


def _placed(discretization: Discretization, parts: Parts, share: float, name: str) -> _Placed:
    """Put a function on a system that holds all but a `share` of it."""
    window = None
    if discretization.subdomain is not None and discretization.subdomain.is_box:
        given = [each for each in parts if each is not None]
        window = MovingWindow.around(discretization.subdomain, discretization.comm, given, share)
    system = discretization.system if window is None else window.system
    rows = as_rows(system, parts, name)
    norm = softening.norm(discretization, system, rows)
    if not norm > 0:
        raise ValueError(f"{name} is zero on all nodes that lie off the boundary and the walls")
    return _Placed(window, system, rows, norm)


class Packet:
    """A complex function at one time. All that is not a plain attribute is collective.

    `margin` and `pulse` go to each `Generator`. `is_driven` says that a drive will change the
    function's energies.

    Attributes
    ----------
    rows
        The function's two rows, and then those of other complex vectors that are to move with it.
    time
        That of the function. Whoever takes the steps moves it on.
    epoch
        Counts the changes of the system and its generator.
    caution
        The factor on the distance that the bound for the speed lets a wave go in a step.
    """

    def __init__(
        self,
        discretization: Discretization,
        parts: Parts,
        task: Task,
        margin: float,
        pulse: Callable[[], None],
        is_driven: bool = False,
    ) -> None:
        self.discretization = discretization
        self.comm = discretization.comm
        self.epoch = 0
        self.time = 0.0
        self.is_driven = is_driven
        self._task = task
        self._margin = margin
        self._pulse = pulse
        self.caution = 1.0
        share = 1e-3 * self._share(task.duration)
        self._window, self.system, self.rows, _ = _placed(discretization, parts, share, "initial")
        self._unsoftening: Array | None = None  # the series of M⁻¹B, once it is needed
        self._swing = 0.0  # a bound for |V(t) − V₀ − iW(t)|/ρ
        if is_driven:  # a bound that starts at zero would have to be raised in each early step
            self._swing = 0.01 * self.comm.bcast(discretization.kinetic_top())
        self._prepare()
        self._require_reachable_end()

    @property
    def u(self) -> Block:
        """The function."""
        return self.rows[:2]

    @property
    def generator(self) -> Generator:
        """The generator on the present system."""
        return self._softening.generator

    @property
    def rate(self) -> float:
        """About the number of Chebyshev terms that a unit of time takes."""
        return self._softening.rate

    def norm(self, x: Block) -> float:
        """The L² norm of a complex vector."""
        return softening.norm(self.discretization, self.system, x)

    def mass_solve(self, x: Block) -> Block:
        """M⁻¹x for a complex vector, without the energies that the steps filter out."""
        generator = self.generator
        solved = generator.solve(x)
        if self._softening.cutoff is None:
            return solved
        if self._unsoftening is None:
            self._unsoftening = self.series(lambda at: generator.unsoftened(at)[:, None], 0.0)
        return generator.recurrence.summed(self._unsoftening, solved)

    def peak(self, x: Block, power: float) -> float:
        """The largest |x|² at a node, times a power of the volume that the node stands for."""
        volumes = self.system.lumped_mass / self.discretization.weight.usual
        own = (np.einsum("ij,ij->j", x, x) * volumes**power).max(initial=0)
        return float(max(self.comm.allgather(own)))

    def interaction_energy(self, x: Block) -> float:
        """A bound for |δ||x|²/ρ at the nodes."""
        if not self._task.delta:
            return 0.0
        return abs(self._task.delta) * self.peak(x, 0) / self.discretization.weight.least

    def allow_for(self, size: float) -> bool:
        """Be ready for a drive with |V − V₀ − iW|/ρ up to `size`. True if that changed a bound."""
        if size <= self._swing:
            return False
        self._swing = _HEADROOM * size
        if self._softening.cutoff is not None:  # whose filter must spare the energies now in reach
            images = self._images()
            self._prepare()
            if len(images):
                self.rows[2:] = self.generator.solve(images)
        return True

    def longest_step(self) -> float:
        """The time that one expansion should span at most."""
        step = _TERMS / self.rate
        window = self._cut_window()
        if window is None:
            return step
        cells = _LEAST_CELLS
        if self._softening.cutoff is not None:
            cells = _LEAST_CELLS_SOFTENED[self.system.dim]
        return min(step, window.longest_step(self._speeds(), cells))

    def make_room(self, wanted: float, rounded: Callable[[float], float]) -> float:
        """Take the window for a step of up to `wanted`, and return the step that it has room for.

        `rounded` turns a bound for the step into the step that is to be taken.
        """
        while True:
            wanted = min(wanted, self.longest_step())
            step = rounded(wanted)
            successor = self._next_window(step)
            if successor is None:
                return step
            # The new window may take in higher values of V, and so have faster waves.
            self._move(successor)

    def touches_rim(self, u: Block, step: float) -> bool:
        """Whether a step that led to u has brought more to the window's rim than it may."""
        window = self._cut_window()
        if window is None:
            return False
        # One share may have lain within reach of the face, and another runs ahead of the front.
        allowed = max(2 * self._share(step), _ROUNDING)
        return bool(self.comm.bcast(window.rim_share(u) > allowed))

    def widen(self) -> None:
        """Leave twice the room between the function and the cut faces from now on."""
        logger.debug("the packet has touched the rim of its window, which is widened")
        self.caution *= 2

    def series(self, function: Callable[[Array], Array], step: float) -> Array:
        """The coefficients of some functions of λ − floor, which turn at the rate `step`."""

        def filtered(points: Array) -> Array:
            heights = self.generator.heights(points)
            kept = self._softening.kept(heights)
            return kept[:, None] * function(np.where(kept > 0, heights, 0))

        least_degree = step * self.generator.recurrence.radius
        accuracy = max(1e-3 * self._share(step), _ACCURACY)
        return on_first_rank(self.comm, lambda: chebyshev.series(filtered, least_degree, accuracy))

    def _share(self, step: float) -> float:
        """The part of the norm that may feel each face in a step, so that all errors are tol/2."""
        _, tol, duration = self._task
        faces = 2 * self.discretization.problem.dim
        part_of_run = min(step / duration, 1) if duration else 1
        return max(tol * part_of_run / (4 * faces), _ACCURACY**2)

    def _cut_window(self) -> MovingWindow | None:
        """The packet's window, if it has one beyond which the domain goes on."""
        if self._window is not None and self._window.has_cut_face:
            return self._window
        return None

    def _next_window(self, step: float) -> Window | None:
        """The window to move to before a step, or None if the packet can stay where it is."""
        window = self._cut_window()
        if window is None:
            return None
        share = self._share(step)
        reach = window.reach(self._speeds() * step, share)
        return window.successor(self.u, self.caution * reach, share)

    def _speeds(self) -> Array:
        """The fine cells that a wave can cross in a unit of time, along each axis."""
        # A drive may raise V in one place and lower it in another.
        further_range = self.interaction_energy(self.u) + 2 * self._swing
        return self._speed_limit.with_interaction(further_range)

    def _images(self) -> Block:
        """B times the further rows. Those are B⁻¹ times something, and B may be about to change."""
        further = self.rows[2:]
        return self.generator.weighted(further) if len(further) else further

    def _move(self, window: Window) -> None:
        """Carry all rows over to another window."""
        assert self._window is not None
        count = len(self.rows)
        old_cutoff = self._softening.cutoff
        images = self._images()
        fields: Any = self.system.fields(np.vstack([self.rows, images]))
        del self._softening  # so that its memory is free for the next
        self._window = self._window.moved(window, count)
        self.system = self._window.system
        self.rows, images = np.split(self.system.vectors(fields), [count])
        self._prepare()
        self._require_slow_walls()
        if self._softening.cutoff != old_cutoff and len(images):
            self.rows[2:] = self.generator.solve(images)

    def _prepare(self) -> None:
        """Choose the generator for a new system, and bound the speed of its waves."""
        self.epoch += 1
        self._softening, self.rows[:2] = softening.softened(
            self.discretization,
            self.system,
            self.u,
            self._task.tol / 4,
            self._margin,
            self._pulse,
            self._swing,
        )
        self._unsoftening = None
        window = self._cut_window()
        if window is not None:
            self._speed_limit = window.speed_limit(self._softening.height)

    def _require_reachable_end(self) -> None:
        """Refuse a run that would never end."""
        delta, _, duration = self._task
        linear_rate = self.rate
        if self._softening.wall_share:  # the walls' part of the cost has an error of its own
            linear_rate = self.comm.bcast(self.discretization.kinetic_top()) / 2
        cubic_rate = _TERMS_PER_TURN * self.interaction_energy(self.u)
        most_terms = min(_MOST_TERMS, _MOST_WORK * self.comm.size / self.system.unknowns)
        reachable = most_terms / (linear_rate + cubic_rate)
        if duration > reachable:
            remedy = "take a coarser mesh"
            if cubic_rate > linear_rate:
                remedy = f"lower delta={delta:g} or the norm of initial"
            raise ValueError(
                f"times ends at {duration:g}, which would take over {most_terms:.0e} products with "
                f"the operator; check the unit of time and stop before {reachable:.2g}, or {remedy}"
            )
        self._require_slow_walls()

    def _require_slow_walls(self) -> None:
        """Give up if the function lies in walls whose energies would make the run too long."""
        share = self._softening.wall_share
        if share and self.rate * self._task.duration > _MOST_TERMS_FOR_WALLS:
            raise ConvergenceError(
                f"the state has {share:.1e} of its norm in walls with energies up to "
                f"{self.generator.top:.1e}, which turn too fast to follow; write +inf for them, or "
                f"take tol={8 * share:.0e}"
            )
