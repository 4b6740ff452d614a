"""How results hold their functions: compactly on a box, as Firedrake functions elsewhere."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from . import memory
from .arrays import Array
from .box import Box


@dataclass(frozen=True, eq=False)
class Patch:
    """Q1 functions that vanish at all nodes outside a sub-box of the fine grid.

    ``values[k, i, j]`` belongs to function k at node ``(start[0] + i, start[1] + j)``. On a
    periodic box node numbers wrap around, and a patch holds no node twice.
    """

    start: tuple[int, ...]
    values: Array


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

    def parts(self, k: int) -> Iterator[tuple[tuple[int, ...], Array]]:
        """The first node and the values of each term of function k. Terms may overlap."""
        stop = 0
        for patch in self.patches:
            start, stop = stop, stop + len(patch.values)
            weights = self.coefficients[k, start:stop]
            if used := np.flatnonzero(weights).tolist():
                yield patch.start, np.tensordot(weights[used], patch.values[used], 1)

    def at_nodes(self, k: int, nodes: Array) -> Array:
        """Function k at the nodes whose numbers are the rows of an integer array."""
        result = np.zeros(len(nodes))
        for start, values in self.parts(k):
            local = (nodes - start) % self.grid.cells if self.periodic else nodes - start
            inside = ((local >= 0) & (local < values.shape)).all(axis=1)
            result[inside] += values[tuple(local[inside].T)]
        return result

    def array(self, k: int) -> Array:
        """Function k at all nodes, those on both ends of each axis included."""
        cells = self.grid.cells
        memory.require(16 * np.prod(np.add(cells, 1.0)), "an array over the whole fine grid")
        result = np.zeros(cells if self.periodic else np.add(cells, 1))
        for start, values in self.parts(k):
            ranges = zip(start, values.shape, result.shape, strict=True)
            result[np.ix_(*(np.arange(a, a + n) % wrap for a, n, wrap in ranges))] += values
        return np.pad(result, (0, 1), mode="wrap") if self.periodic else result

    def signed(self) -> "GridFields":
        """The same functions, each positive where its largest term has the largest modulus."""
        signs = []
        for k in range(len(self)):
            peaks = [values.flat[np.abs(values).argmax()] for _, values in self.parts(k)]
            signs.append(np.copysign(1.0, max(peaks, key=abs, default=1.0)))
        return replace(self, coefficients=self.coefficients * np.array(signs)[:, None])


@dataclass(frozen=True, eq=False)
class MeshFields:
    """Functions on a user's own mesh, distributed as that mesh is."""

    functions: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.functions)

    def signed(self) -> "MeshFields":
        """The same functions, each positive where its modulus is largest."""
        result = []
        for function in self.functions:
            with function.dat.vec_ro as vector:
                flip = -vector.min()[1] > vector.max()[1]
            result.append(function.copy(deepcopy=True).assign(-function) if flip else function)
        return MeshFields(tuple(result))


Fields: TypeAlias = GridFields | MeshFields
