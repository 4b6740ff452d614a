"""A complex function on the window that follows it, and functions of H applied to it."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fdloc.linalg import chebyshev
from fdloc.linalg.pencil import dots
from fdloc.localization import following
from fdloc.model.problem import require_unknowns
from fdloc.model.windows import Window
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import on_first_rank
from fdloc.solvers.dynamics.initial import Parts, as_rows
from fdloc.systems.generator import Generator
from fdloc.systems.snapshot import Snapshot
from fdloc.systems.stencil.system import StencilSystem
from fdloc.systems.system import System

logger = logging.getLogger(__name__)

_TERMS = 2000  # of one expansion, beyond which its overhead is negligible
_MOST_TERMS = 1e8  # of a whole run, if only walls call for them
_ACCURACY = 1e-15
# Over the cut-off: where the filter that measures the walls' share falls, where the one for the
# steps does, and the generator's knee.
_MEASURED, _KEPT, _KNEE = (1.0, 1.5), (1.5, 3.0), 2.0


def kinetic_top(snapshot: Snapshot, system: System) -> float:
    """About the largest eigenvalue for V = 0."""
    if isinstance(system, StencilSystem):
        return float(following.top_energies(system.lattice).sum())
    volume = (
        min(system.comm.allgather(system.lumped_mass.min(initial=np.inf))) / snapshot.weight.usual
    )
    kinetic, degree = (
        snapshot.diffusion.over(snapshot.weight).most,
        snapshot.model.domain.element.degree,
    )
    return 12 * system.dim * degree * kinetic * volume ** (-2 / system.dim)


def worth_softening(system: System, top: float, cutoff: float) -> bool:
    """Whether walls raise the spectrum by more than a knee and its solves would cost."""
    return top - system.floor > (100 if system.dim > 1 else 20) * cutoff


class Packet:
    """The function at one time. All that is not a plain attribute is collective.

    Attributes
    ----------
    rows
        Its two rows, and then those of other complex vectors that are to move with it.
    epoch
        Counts the changes of the generator.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        parts: Parts,
        tol: float,
        duration: float,
        margin: float,
        pulse: Callable[[], None],
    ) -> None:
        self.snapshot, self._tol, self._duration = snapshot, tol, duration
        self._margin, self._pulse, self.comm, self.epoch = margin, pulse, snapshot.comm, 0
        self.system: System
        if (lattice := snapshot.lattice) is None:
            self.system = snapshot.system
        else:
            given: Any = [each for each in parts if each is not None]
            self._move(following.first_window(lattice, given, 1e-3 * self._share(duration)), 1)
        self.rows = as_rows(self.system, parts, "initial")
        if not self.norm(self.rows) > 0:
            raise ValueError("initial is zero on all nodes that lie off the boundary and the walls")
        self._prepare()

    @property
    def u(self) -> Block:
        """The function."""
        return self.rows[:2]

    def norm(self, x: Block) -> float:
        """That of a complex vector, in L²."""
        return math.sqrt(self.comm.bcast(dots(self.system, x, self.system.apply(x)[1]).sum()))

    def peak(self, x: Block, power: float) -> float:
        """The largest |x|² at a node, times a power of the volume that it stands for."""
        volumes = self.system.lumped_mass / self.snapshot.weight.usual
        return max(
            self.comm.allgather((np.einsum("ij,ij->j", x, x) * volumes**power).max(initial=0))
        )

    def longest_step(self) -> float:
        """The time that one expansion should span at most."""
        step = _TERMS / (
            self.generator.recurrence.radius if self._cutoff is None else 6 * self._cutoff
        )
        if isinstance(self.system, StencilSystem):
            return min(step, following.longest_step(self.system.lattice))
        return step

    def follow(self, step: float) -> None:
        """Take the window that the next step needs."""
        if not isinstance(system := self.system, StencilSystem):
            return
        window = self.comm.bcast(following.next_window(system, self.u, step, self._share(step)))
        if window != system.lattice.window:
            # The further rows are B⁻¹ times something, and the new window may have another B.
            cutoff, count = self._cutoff, len(self.rows)
            images = self.generator.weighted(self.rows[2:]) if count > 2 else self.rows[2:]
            fields = system.fields(np.vstack([self.rows, images]))
            del self.generator, system
            self._move(window, count)
            self.rows, images = np.split(self.system.vectors(fields), [count])
            self._prepare()
            if self._cutoff != cutoff and len(images):
                self.rows[2:] = self.generator.solve(images)

    def series(self, function: Callable[[Array], Array], step: float) -> Array:
        """The coefficients of some functions of the energy, which turn at the rate `step`."""

        def filtered(points: Array) -> Array:
            energies = self.generator.energies(points)
            kept = self._filter(energies, *_KEPT)[:, None]
            return kept * function(np.where(kept[:, 0] > 0, energies, self.system.floor))

        least, accuracy = step * self.generator.recurrence.radius, 1e-3 * self._share(step)
        return on_first_rank(
            self.comm, lambda: chebyshev.series(filtered, least, max(accuracy, _ACCURACY))
        )

    def _share(self, step: float) -> float:
        """What of the norm may feel each face in a step, so that all errors add up to tol/2."""
        faces = 2 * self.snapshot.model.dim
        return self._tol * min(step / self._duration if self._duration else 1, 1) / (4 * faces)

    def _move(self, window: Window, vectors: int) -> None:
        assert self.snapshot.lattice is not None
        lattice = self.snapshot.lattice.on(self.comm.bcast(window))
        size = 16 * (2 * vectors + 10) * lattice.unknowns / self.comm.size
        memory.require(
            size, f"a packet on {lattice.unknowns:,} unknowns", "raise tol, or stop earlier"
        )
        self.system = StencilSystem(lattice, self.comm)
        require_unknowns(self.system.unknowns)
        logger.debug("a window of %s cells", " × ".join(map(str, lattice.shape)))

    def _prepare(self) -> None:
        """Choose the generator. Walls are softened if next to nothing lies at their energies."""
        system, self.epoch = self.system, self.epoch + 1
        self._cutoff: float | None = None
        self.generator = plain = Generator(system, math.inf, self._margin, self._pulse)
        cutoff, top = self.comm.bcast((1.5 * kinetic_top(self.snapshot, system), plain.top))
        share, norm = 0.0, self.norm(self.u)
        while worth_softening(system, top, cutoff):
            self._cutoff = cutoff
            self.generator = Generator(system, _KNEE * cutoff, 0.0, self._pulse)
            series = on_first_rank(self.comm, lambda: chebyshev.series(self._high, 0, _ACCURACY))
            high = self.generator.recurrence.summed(series, self.u)
            if (share := self.norm(high) / norm) <= self._tol / 4:
                self.u[...] -= high
                return
            cutoff *= (
                4 if share > 0.1 or cutoff < 20 * kinetic_top(self.snapshot, system) else math.inf
            )
        self._cutoff, self.generator = None, plain
        if share and (top - system.floor) * self._duration / 2 > _MOST_TERMS:
            raise ConvergenceError(
                f"the state has {share:.1e} of its norm in walls with energies up to {top:.1e}, "
                f"which turn too fast to follow; write +inf for them, or take tol={8 * share:.0e}"
            )

    def _high(self, points: Array) -> Array:
        return 1 - self._filter(self.generator.energies(points), *_MEASURED)

    def _filter(self, energies: Array, start: float, end: float) -> Array:
        """A step that falls smoothly from 1 to 0 between two multiples of the cut-off."""
        from scipy.special import erfc

        if self._cutoff is None:
            return np.ones(len(energies))
        return (
            erfc(
                11.6
                * (((energies - self.system.floor) / self._cutoff - start) / (end - start) - 0.5)
            )
            / 2
        )
