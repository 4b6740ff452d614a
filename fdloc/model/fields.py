"""How results hold their functions: on a box, as values on patches of the fine grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fdloc.model.box import Box
from fdloc.model.mesh_fields import MeshFields
from fdloc.model.windows import overlaps
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array

_NEGLIGIBLE = 1e-7  # a patch with less of the largest weight adds nothing to u² but rounding


@dataclass(frozen=True, eq=False)
class Patch:
    """Q1 functions that vanish at all nodes outside a sub-box of the fine grid.

    ``values[k, i, j]`` belongs to function k at node ``(start[0] + i, start[1] + j)``. On a
    periodic box node numbers wrap around, and a patch holds no node twice.
    """

    start: tuple[int, ...]
    values: Array

    @property
    def nodes(self) -> tuple[range, ...]:
        """The numbers of the patch's nodes along each axis."""
        shape = self.values.shape[1:]
        return tuple(range(a, a + n) for a, n in zip(self.start, shape, strict=True))


@dataclass(frozen=True, eq=False)
class GridFields:
    """Functions on the fine grid of a box, equal on all ranks.

    Function k is the combination, with ``coefficients[k]``, of the patches' functions in order.
    """

    grid: Box
    periodic: bool
    patches: tuple[Patch, ...]
    coefficients: Array

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def period(self) -> tuple[int, ...] | None:
        """The number of nodes after which each axis repeats, if the box is periodic."""
        return self.grid.cells if self.periodic else None

    @property
    def wraps(self) -> tuple[bool, ...]:
        """Which axes are periodic."""
        return (self.periodic,) * self.grid.dim

    def terms(self, k: int) -> Iterator[tuple[Patch, Array]]:
        """The patches that function k draws on, each with its coefficients."""
        stop = 0
        for patch in self.patches:
            start, stop = stop, stop + len(patch.values)
            if (weights := self.coefficients[k, start:stop]).any():
                yield patch, weights

    def on(self, k: int, nodes: Sequence[range]) -> Array:
        """Function k on a box of nodes."""
        memory.require(16 * math.prod(map(len, nodes)), "an array over this much of the fine grid")
        result = np.zeros([len(numbers) for numbers in nodes])
        for patch, weights in self.terms(k):
            for here, there in overlaps(nodes, patch.nodes, self.period):
                for i in np.flatnonzero(weights):
                    result[here] += weights[i] * patch.values[i][there]
        return result

    def array(self, k: int) -> Array:
        """Function k at all nodes, ends included."""
        return self.on(k, [range(n + 1) for n in self.grid.cells])

    def pieces(self, k: int) -> Iterator[tuple[tuple[range, ...], Array]]:
        """Function k as boxes of nodes with their values. A node counts only in its first box."""
        done = list[tuple[range, ...]]()
        for patch, weights in self.terms(k):
            if np.abs(weights).max() < _NEGLIGIBLE * np.abs(self.coefficients[k]).max():
                continue
            values = self.on(k, patch.nodes)
            for earlier in done:
                for counted, _ in overlaps(patch.nodes, earlier, self.period):
                    values[counted] = 0
            done.append(patch.nodes)
            yield patch.nodes, values

    def at(self, k: int, nodes: Sequence[Array]) -> Array:
        """Function k on the grid of the nodes with these numbers along each axis."""
        cells = self.grid.cells
        result = np.zeros([len(numbers) for numbers in nodes])
        for patch, weights in self.terms(k):
            local = [numbers - start for numbers, start in zip(nodes, patch.start, strict=True)]
            local = [i % n if self.periodic else i for i, n in zip(local, cells, strict=True)]
            inside = [(i >= 0) & (i < len(own)) for i, own in zip(local, patch.nodes, strict=True)]
            chosen = [i[mask] for i, mask in zip(local, inside, strict=True)]
            used = np.flatnonzero(weights)
            result[np.ix_(*inside)] += np.tensordot(
                weights[used], patch.values[np.ix_(used, *chosen)], 1
            )
        return result

    def signed(self) -> "GridFields":
        """The same functions, each positive where its modulus is largest."""
        signs = np.ones((len(self), 1))
        for k in range(len(self)):
            terms = list(self.terms(k))
            largest = max((np.abs(weights).max() for _, weights in terms), default=0.0)
            peaks = [0.0]
            for patch, weights in terms:
                if len(terms) == 1 and np.count_nonzero(weights) == 1:
                    values = patch.values[np.flatnonzero(weights)[0]]
                    peaks += [weights.sum() * values.max(), weights.sum() * values.min()]
                elif np.abs(weights).max() > 0.01 * largest:
                    values = self.on(k, patch.nodes)
                    peaks += [values.max(), values.min()]
            signs[k] = np.copysign(1.0, max(peaks, key=abs))
        return replace(self, coefficients=self.coefficients * signs)


Fields: TypeAlias = GridFields | MeshFields
