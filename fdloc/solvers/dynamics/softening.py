"""The choice of a generator, so that walls far above a packet's energies do not set the cost.

A packet with next to nothing at the walls' energies loses that part to a filter. Its steps can then
run on a generator with a knee, whose spectrum ends there whatever the walls' height.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdloc.linalg import chebyshev
from fdloc.linalg.pencil import dots
from fdloc.operators.discretization import Discretization
from fdloc.operators.generator import Generator
from fdloc.operators.system import System
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import on_first_rank

# In multiples of the cut-off: where the filter falls that removes the walls' part, where the filter
# of the steps falls, and where the generator has its knee.
_REMOVED = (1.0, 1.5)
_KEPT = (1.5, 3.0)
_KNEE = 2.0


class Softening(NamedTuple):
    """A generator, and how it treats the walls.

    Attributes
    ----------
    cutoff
        The height above the floor from which energies are filtered out, or None if all are kept.
    height
        A bound for how far the function's energies lie above the floor.
    rate
        About the number of Chebyshev terms that a unit of time takes.
    wall_share
        The part of the norm at the walls' energies, if that was too large to be dropped.
    """

    generator: Generator
    cutoff: float | None
    height: float
    rate: float
    wall_share: float = 0.0

    def kept(self, heights: Array) -> Array:
        """The factor by which a step multiplies the parts at these heights above the floor."""
        if self.cutoff is None:
            return np.ones(len(heights))
        return _falling(heights / self.cutoff, *_KEPT)


def worth_softening(system: System, top: float, cutoff: float) -> bool:
    """Whether walls raise the spectrum by more than a knee and its solves would cost."""
    return top - system.floor > (100 if system.dim > 1 else 20) * cutoff


def norm(discretization: Discretization, system: System, x: Block) -> float:
    """The L² norm of a complex vector, equal on all ranks."""
    return math.sqrt(discretization.comm.bcast(dots(system, x, system.apply(x)[1]).sum()))


def softened(
    discretization: Discretization,
    system: System,
    u: Block,
    negligible: float,
    margin: float,
    pulse: Callable[[], None],
    swing: float = 0.0,
) -> tuple[Softening, Block]:
    """The cheapest generator for u, and u less at most a `negligible` share in the walls.

    `margin` and `pulse` go to the `Generator`. `swing` bounds a drive's change of V/ρ. Collective.
    """
    comm = discretization.comm
    plain = Generator(system, math.inf, margin, pulse)
    kinetic, top = comm.bcast((discretization.kinetic_top(), plain.top))
    cutoff = 1.5 * (kinetic + 2 * swing)
    share = 0.0
    while worth_softening(system, top, cutoff):
        generator = Generator(system, _KNEE * cutoff, 0.0, pulse)
        high = generator.recurrence.summed(_high_pass(discretization, generator, cutoff), u)
        share = norm(discretization, system, high) / norm(discretization, system, u)
        if share <= negligible:
            return Softening(generator, cutoff, _REMOVED[1] * cutoff, 6 * cutoff), u - high
        if share <= 0.1 and cutoff >= 20 * kinetic:
            break  # the bulk lies below the cut-off, so the rest does lie in the walls
        cutoff *= 4
    rate = comm.bcast(plain.recurrence.radius)
    return Softening(plain, None, top - system.floor, rate, share), u


def _high_pass(discretization: Discretization, generator: Generator, cutoff: float) -> Array:
    """The series of the filter that keeps only the energies above a cut-off."""

    def high(points: Array) -> Array:
        return 1 - _falling(generator.heights(points) / cutoff, *_REMOVED)

    return on_first_rank(discretization.comm, lambda: chebyshev.series(high, 0, 1e-15))


def _falling(x: Array, start: float, end: float) -> Array:
    """A smooth step that is 1 up to `start` and 0 from `end` on, both to rounding."""
    from scipy.special import erfc

    return erfc(11.6 * ((x - start) / (end - start) - 0.5)) / 2
