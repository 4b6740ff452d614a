"""The states of several windows, and their inner products."""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from fdloc import margins
from fdloc.linalg import dense
from fdloc.linalg.lobpcg import rayleigh_ritz
from fdloc.localization.local import MX, LocalStates, R, X
from fdloc.model.fields import GridFields, Patch
from fdloc.model.lattice import Lattice
from fdloc.model.windows import overlaps
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import on_first_rank, total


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
        return self._products(slice(MX, MX + 1), slice(X, X + 1))[0, :, 0]

    def products(self) -> Array:
        """The `LocalStates.products` of all pairs together."""
        return self._products(slice(3), slice(3))

    def distinct(self) -> Array:
        """Pairs that hold each state once, from the window that has it best."""
        mass = self.mass()
        return on_first_rank(self._comm, lambda: _distinct(self, mass))

    def combined(self, pairs: Array, count: int) -> tuple[Array, Array, GridFields]:
        """Rayleigh–Ritz over some pairs: the lowest values, global residuals and functions."""
        pool, pairs = self.holding(pairs)
        products = pool.products()
        values, c, squares = on_first_rank(
            self._comm, lambda: _ritz_pairs(pool, products, pairs, count)
        )
        return values, np.sqrt(squares.clip(0) / self._lattice.node_volume), pool.fields(c)

    def fields(self, coefficients: Array) -> GridFields:
        """Combinations of the pairs' functions, holding only those that take part."""
        used: Array = np.count_nonzero(coefficients, axis=0) > 0
        patches = []
        for owner in sorted(set(self.owner[used].tolist())):
            patch, own = self.members[owner].patch, used[self.rows[owner]]
            patches.append(Patch(patch.start, patch.values[own]))
        return self._lattice.fields(patches, coefficients[:, used])

    def _products(self, left: slice, right: slice) -> Array:
        """The inner products of some parts with others, which must be symmetric in the pairs."""
        n, parts = len(self.values), len(range(3)[left])
        memory.require(25 * (1 + parts**2) * n**2, f"comparing {n:,} local states", "ask for fewer")
        upper = np.zeros((parts, n, parts, n))
        period, meetings = self._lattice.period, self._meetings()
        for i, j in meetings[self._comm.rank :: self._comm.size]:
            first, second = self.members[i], self.members[j]
            block = upper[:, self.rows[i], :, self.rows[j]]
            for here, there in overlaps(first.patch.nodes, second.patch.nodes, period):
                x, y = first.cut(left, here), second.cut(right, there)
                block += dense.products(x, y).reshape(block.shape)
        upper = total(self._comm, upper) if meetings else upper
        result = upper + upper.transpose(2, 3, 0, 1)
        for member, rows in zip(self.members, self.rows, strict=True):
            result[:, rows, :, rows] = member.products[left, :, right]
        return result

    def _meetings(self) -> list[list[int]]:
        """The numbers i < j of the members whose patches overlap."""
        starts = np.array([member.start for member in self.members])
        sizes = np.array([member.parts.shape[2:] for member in self.members])
        offsets = starts[None] - starts[:, None]
        for axis, period in enumerate(self._lattice.period):
            if period:
                offsets[..., axis] %= period
        ahead = (offsets >= 0) & (offsets < sizes[:, None])
        near = np.argwhere((ahead | ahead.swapaxes(0, 1)).all(axis=2)).tolist()
        return [[i, j] for i, j in near if i < j]


def _distinct(pool: Pool, mass: Array) -> Array:
    """A Cholesky factorization that takes the pairs with the smallest residuals first."""
    rest, chosen = (mass + mass.T) / 2, []

    def take(k: int) -> None:
        column = rest[:, k] / math.sqrt(rest[k, k])
        touched = np.flatnonzero(np.abs(column) > 1e-6)
        rest[touched[:, None], touched] -= column[touched, None] * column[touched]
        chosen.append(k)

    for k in np.argsort(np.hypot(pool.inner, pool.rim), kind="stable"):
        if rest[k, k] > margins.NEW_STATE:
            take(k)
    # In a cluster, a state that is still missing may be spread thinly over a window's pairs.
    least = margins.SPREAD_STATE
    for rows in pool.rows:
        own = rest[rows, rows]
        while own.trace() > least and np.linalg.eigvalsh(own)[-1] > least:
            take(rows.start + own.diagonal().argmax())
    return np.sort(chosen)


def _linked_groups(linked: Array) -> Array:
    """For each node of a graph, the first one connected to it. SciPy would double the start-up."""
    labels, (rows, columns) = np.arange(len(linked)), np.nonzero(linked | linked.T)
    while (labels[rows] != labels[columns]).any():
        np.minimum.at(labels, rows, labels[columns])
        labels = labels[labels]
    return labels


def _ritz_pairs(
    pool: Pool, products: Array, pairs: Array, count: int
) -> tuple[Array, Array, Array]:
    """Ritz values, their coefficients as rows, and the squared Euclidean norms of residuals."""
    mass = products[X, :, MX]
    stiffness = products[X, :, R] + mass * pool.values
    stiffness = (stiffness + stiffness.T) / 2
    # States that are far apart stay unmixed, even if their eigenvalues are equal.
    labels = _linked_groups(np.abs(mass[pairs[:, None], pairs]) > 1e-17)
    values, rows = [], []
    for group in (pairs[labels == label] for label in np.unique(labels)):
        within = group[:, None], group
        found, columns = rayleigh_ritz(stiffness[within], mass[within])
        values.append(found)
        rows.append(np.zeros((len(found), len(pool.values))))
        rows[-1][:, group] = columns.T
    lowest = np.argsort(np.concatenate(values), kind="stable")[:count]
    energies, c = np.concatenate(values)[lowest], np.vstack(rows)[lowest]
    c[np.abs(c) < 1e-15] = 0
    # The residual of Σcᵢxᵢ is Σcᵢrᵢ + ΣdᵢMxᵢ.
    d = c * (pool.values - energies[:, None])
    squares = (
        (c @ products[R, :, R] * c)
        + 2 * (c @ products[R, :, MX] * d)
        + (d @ products[MX, :, MX] * d)
    ).sum(axis=1)
    return energies, c, squares
