"""A drive as a source term: the product of a packet with the matrix of V(t) − V₀ − iW(t)."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fdloc.linalg.pencil import dots
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import together
from fdloc.solvers.dynamics.packet import Packet

if TYPE_CHECKING:  # which imports Firedrake
    from fdloc.solvers.dynamics.drive import Drive


class _Values(NamedTuple):
    """V − V₀ and W at the quadrature points at one time, and a bound for |V − V₀ − iW|/ρ."""

    time: float
    potential: Array | None
    loss: Array | None
    size: float


class Forcing:
    """A drive on whichever system a packet has, from a `start` up to the next break.

    The packet's A holds the potential V₀ of the time at which the clock stands. All methods are
    collective.
    """

    def __init__(self, packet: Packet, drive: "Drive", start: float) -> None:
        self.timeline = drive.timeline
        self.end = drive.timeline.next_break(start)
        self._packet = packet
        self._drive = drive
        self._start = start
        self._epoch = -1
        self._latest: _Values | None = None

    def size(self, time: float) -> float:
        """A bound for |V − V₀ − iW|/ρ on the packet's system at a time."""
        return self._at(self._inside(time)).size

    def load(self, u: Block, time: float) -> Block:
        """∫(V − V₀ − iW)uφᵢ at a time."""
        _, potential, loss, _ = self._at(self._inside(time))
        values = self._rule.values(u)
        products = np.zeros_like(values) if potential is None else potential * values
        if loss is not None:
            products[0] += loss * values[1]
            products[1] -= loss * values[0]
        return self._rule.moments(products)

    def added_energy(self, u: Block, time: float) -> float:
        """∫(V − V₀)|u|² at a time. At a jump of V, the formula says which side counts."""
        if not self._drive.moves:
            return 0.0
        try:
            potential = self._at(time).potential
        except ValueError:  # a hard wall comes or goes at this very time
            potential = self._at(self._inside(time)).potential
        load = self._rule.moments(potential * self._rule.values(u))
        return float(self._packet.comm.bcast(dots(self._packet.system, u, load).sum()))

    def _inside(self, time: float) -> float:
        return self.timeline.inside(time, self._start, self.end)

    def _at(self, time: float) -> _Values:
        """The values at a time, which are kept until another time is asked for."""
        packet = self._packet
        if self._epoch != packet.epoch:
            self._follow_system()
        if self._latest is not None and self._latest.time == time:
            return self._latest
        with together(packet.comm) as sizes:
            potential = self._changes.potential(time)
            loss = self._changes.loss(time)
            sizes.append(math.hypot(_largest(potential), _largest(loss)))
        size = max(sizes) / packet.discretization.weight.least
        self._latest = _Values(time, potential, loss, size)
        return self._latest

    def _follow_system(self) -> None:
        """Take the quadrature points of the packet's present system."""
        system = self._packet.system
        self._epoch = self._packet.epoch
        self._latest = None
        self._rule = system.point_rule()
        # All functions vanish in the cells of hard walls, whatever the coefficients are there.
        matter = self._rule.values(system.free[None].astype(float))[0] != 0
        self._changes = self._drive.changes(self._rule.sampler, matter)


def _largest(values: Array | None) -> float:
    """The largest modulus of some values."""
    if values is None:
        return 0.0
    return float(max(values.max(initial=0), -values.min(initial=0)))
