"""States on windows, and their inner products as functions on the whole box."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from .. import memory
from ..arrays import Array, Block
from ..fields import GridFields, Patch, overlaps
from ..parallel import total
from ..stencil import Lattice, StencilSystem, Window


@dataclass(frozen=True, eq=False)
class LocalStates:
    """Ritz pairs on a window, extended by zero.

    A global residual r = Ax − θMx has a part inside the window, which iterating removes, and a
    part on its rim, which only a larger window does.

    Attributes
    ----------
    patch
        The functions x on the window and its rim.
    images
        Mx and r on the same nodes, of shape (2, pairs, *nodes).
    inner
        The norm of each residual inside the window.
    faces
        Its norm on each face of the rim, of shape (pairs, axes, 2).
    rim
        Its norm on the whole rim.
    lowest
        How low each value may sink when the window grows.
    """

    window: Window
    values: Array
    patch: Patch
    images: Array
    inner: Array
    faces: Array
    rim: Array
    lowest: Array

    def larger(self, lattice: Lattice, pairs: Array, targets: Array) -> Window:
        """A window on whose rim the residuals of some pairs should meet their targets."""
        dim, window = lattice.box.dim, []
        for axis, cells in enumerate(self.window):
            growth = [0, 0]
            for k, target in zip(pairs, targets / math.sqrt(2 * dim), strict=True):
                others = tuple(a for a in range(dim) if a != axis)
                profile = np.sqrt((self.patch.values[k] ** 2).sum(axis=others))
                for side in np.flatnonzero(self.faces[k, axis] > target):
                    rate = _decay_rate(profile[:: 2 * side - 1], 1 << lattice.refinements)
                    more = math.log(self.faces[k, axis, side] / target) / rate
                    growth[side] = max(growth[side], math.ceil(min(more, 1.5 * len(cells))))
            window.append(range(cells.start - growth[0], cells.stop + growth[1]))
        return lattice.on(tuple(window)).window


Part = Callable[[LocalStates], Array]


def _decay_rate(profile: Array, per_cell: int) -> float:
    """How fast, per ε-cell, a profile falls from its peak towards the rim at its end."""
    peak, near_rim = profile.argmax(), max(len(profile) - 2 * per_cell - 1, 0)
    if near_rim <= peak or profile[near_rim] == 0:
        return 0.1
    return max(math.log(profile[peak] / profile[near_rim]) * per_cell / (near_rim - peak), 0.02)


class WindowSystem(StencilSystem):
    """The system on a window, which can also measure its functions against the whole box."""

    def measure(self, x: Block, values: Array, inner: Array) -> LocalStates:
        """Extend Ritz pairs by zero. `inner` holds the norms of their residuals on the window."""
        lattice = self.lattice
        around = StencilSystem(lattice.on(lattice.window, 1))
        period = lattice.period
        extended = np.zeros((len(x), around.size))
        inside = self.layout.view(x)[self.layout.interior]
        for here, there in overlaps(around.lattice.nodes, lattice.nodes, period):
            around.layout.view(extended)[around.layout.interior][:, *here] = inside[:, *there]
        r, mx = around.apply(extended)
        r -= values[:, None] * mx
        patch = around.patch(extended)
        images = np.array([around.layout.view(y)[around.layout.interior] for y in (mx, r)])
        faces = np.zeros((len(x), lattice.box.dim, 2))
        for axis, (own, outer) in enumerate(zip(lattice.nodes, patch.nodes, strict=True)):
            for side, node in enumerate((own.start - 1, own.stop)):
                index = (node - outer.start) % period[axis] if period else node - outer.start
                if 0 <= index < len(outer) and not lattice.periodic[axis]:
                    face = images[1].take(index, axis + 1).reshape(len(x), -1)
                    faces[:, axis, side] = np.linalg.norm(face, axis=1)
        faces /= self.lumped_mass**0.5
        squares, spacing = (faces**2).sum(axis=(1, 2)), lattice.box.spacing
        # Moving a Dirichlet wall outwards lowers an eigenvalue at the rate ∫(∂u/∂n)² (Hadamard).
        # The rate is taken to last for half the window's width, though it decays exponentially.
        rate = squares * max(spacing) / 2**lattice.refinements
        lowest = values - inner - rate * max(np.multiply(lattice.shape, spacing)) / 2
        return LocalStates(
            lattice.window, values, patch, images, inner, faces, np.sqrt(squares), lowest
        )


class Pool:
    """The pairs of several windows, numbered in order. The ranks share their inner products."""

    def __init__(self, lattice: Lattice, members: Sequence[LocalStates], comm: MPI.Comm) -> None:
        self.members, self._lattice, self._comm = members, lattice, comm
        self._period = lattice.period
        sizes = [len(member.values) for member in members]
        memory.require(
            50 * sum(sizes) ** 2, f"comparing {sum(sizes):,} local states", "ask for fewer"
        )
        self.owner = np.repeat(np.arange(len(members)), sizes)
        self.rows = [slice(end - n, end) for end, n in zip(np.cumsum(sizes), sizes, strict=True)]
        self.values = np.concatenate([member.values for member in members])
        self.inner = np.concatenate([member.inner for member in members])
        self.rim = np.concatenate([member.rim for member in members])

    def gram(self, left: Part, right: Part, among: Array | None = None) -> Array:
        """The Euclidean inner products of two arrays of each member, or of some pairs' owners."""
        result = np.zeros((len(self.values), len(self.values)))
        owners = set((self.owner if among is None else self.owner[among]).tolist())
        for i, j, here, there in self._meetings:
            if i in owners and j in owners:
                x, y = left(self.members[i])[:, *here], right(self.members[j])[:, *there]
                result[self.rows[i], self.rows[j]] += (
                    x.reshape(len(x), -1) @ y.reshape(len(y), -1).T
                )
        return total(self._comm, result)

    def fields(self, coefficients: Array) -> GridFields:
        """Combinations of the pairs' functions, holding only those that take part."""
        used: Array = np.count_nonzero(coefficients, axis=0) > 0
        patches = tuple(
            member.patch
            if used[rows].all()
            else Patch(member.patch.start, member.patch.values[used[rows]])
            for member, rows in zip(self.members, self.rows, strict=True)
            if used[rows].any()
        )
        return GridFields(self._lattice.fine, self._lattice.wraps, patches, coefficients[:, used])

    @cached_property
    def _meetings(self) -> list[tuple[int, int, tuple[slice, ...], tuple[slice, ...]]]:
        """This rank's share of the ordered pairs of members that meet, and where in each."""
        nodes = [member.patch.nodes for member in self.members]
        starts = np.array([[numbers.start for numbers in each] for each in nodes])
        sizes = np.array([[len(numbers) for numbers in each] for each in nodes])
        offsets = starts[None] - starts[:, None]
        if self._period is not None:
            offsets %= self._period
        ahead = (offsets >= 0) & (offsets < sizes[:, None])
        near = np.argwhere((ahead | ahead.swapaxes(0, 1)).all(axis=2))
        near = near[self._comm.rank :: self._comm.size].tolist()
        return [(i, j, *at) for i, j in near for at in overlaps(nodes[i], nodes[j], self._period)]
