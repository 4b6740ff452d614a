"""The states of several windows, and their inner products."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from .. import dense, memory
from ..arrays import Array
from ..fields import GridFields, Patch, overlaps
from ..parallel import total
from ..stencil import Lattice
from .local import MX, LocalStates, R, X


class Pool:
    """The pairs of several windows, numbered in order. The ranks share their inner products."""

    def __init__(self, lattice: Lattice, members: Sequence[LocalStates], comm: MPI.Comm) -> None:
        self.members, self._lattice, self._comm = members, lattice, comm
        sizes = [len(member.values) for member in members]
        self.owner = np.repeat(np.arange(len(members)), sizes)
        self.rows = [slice(end - n, end) for end, n in zip(np.cumsum(sizes), sizes, strict=True)]
        self.values = np.concatenate([member.values for member in members])
        self.inner = np.concatenate([member.inner for member in members])
        self.rim = np.concatenate([member.rim for member in members])

    def holding(self, pairs: Array) -> tuple["Pool", Array]:
        """The pool of the members that hold some pairs, and the pairs' numbers in it."""
        held = np.zeros(len(self.members), bool)
        held[self.owner[pairs]] = True
        members = [member for member, kept in zip(self.members, held, strict=True) if kept]
        return Pool(self._lattice, members, self._comm), np.cumsum(held[self.owner])[pairs] - 1

    def mass(self) -> Array:
        """The L² inner products of the functions."""
        upper = self._overlapping([MX], [X])[0, :, 0]
        result = upper + upper.T
        for member, rows in zip(self.members, self.rows, strict=True):
            result[rows, rows] = member.products[X, :, MX]
        return result

    def products(self) -> Array:
        """The `LocalStates.products` of all pairs together."""
        upper = self._overlapping([X, MX, R], [X, MX, R])
        result = upper + upper.transpose(2, 3, 0, 1)
        for member, rows in zip(self.members, self.rows, strict=True):
            result[:, rows, :, rows] = member.products
        return result

    def fields(self, coefficients: Array) -> GridFields:
        """Combinations of the pairs' functions, holding only those that take part."""
        used: Array = np.count_nonzero(coefficients, axis=0) > 0
        patches = []
        for owner in sorted(set(self.owner[used].tolist())):
            patch, own = self.members[owner].patch, used[self.rows[owner]]
            patches.append(patch if own.all() else Patch(patch.start, patch.values[own]))
        lattice = self._lattice
        return GridFields(lattice.fine, lattice.wraps, tuple(patches), coefficients[:, used])

    def _overlapping(self, left: list[int], right: list[int]) -> Array:
        """The inner products of some parts of each member with some of each later member."""
        n = len(self.values)
        size = 25 * (1 + len(left) * len(right)) * n**2
        memory.require(size, f"comparing {n:,} local states", "ask for fewer")
        result = np.zeros((len(left), n, len(right), n))
        lattice, meetings = self._lattice, self._meetings()
        for i, j in meetings[self._comm.rank :: self._comm.size]:
            first, second = self.members[i], self.members[j]
            block = result[:, self.rows[i], :, self.rows[j]]
            for here, there in overlaps(first.patch.nodes, second.patch.nodes, lattice.period):
                x, y = first.cut(lattice, left, here), second.cut(lattice, right, there)
                block += dense.products(x, y).reshape(block.shape)
        return total(self._comm, result) if meetings else result

    def _meetings(self) -> list[list[int]]:
        """The numbers i < j of the members whose patches overlap."""
        starts = np.array([member.patch.start for member in self.members])
        sizes = np.array([member.patch.values.shape[1:] for member in self.members])
        offsets = starts[None] - starts[:, None]
        if (period := self._lattice.period) is not None:
            offsets %= period
        ahead = (offsets >= 0) & (offsets < sizes[:, None])
        near = np.argwhere((ahead | ahead.swapaxes(0, 1)).all(axis=2)).tolist()
        return [[i, j] for i, j in near if i < j]
