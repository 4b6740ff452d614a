"""How results hold their functions: on a box, as values on patches of the fine grid."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdloc.fem.element import basis, in_cells, positions
from fdloc.geometry.box import Box
from fdloc.geometry.windows import covering, overlaps
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array

NEGLIGIBLE = 1e-7  # a patch with less of the largest weight adds nothing to u² but rounding


@dataclass(frozen=True, eq=False)
class Patch:
    """Functions that vanish at all nodes outside a sub-box of the fine grid.

    ``values[k, i, j]`` belongs to function k at node ``(start[0] + i, start[1] + j)``. On a
    periodic box node numbers wrap around, and a patch holds no node twice.
    """

    start: tuple[int, ...]
    values: Array

    @property
    def count(self) -> int:
        """The number of functions."""
        return len(self.values)

    @property
    def nodes(self) -> tuple[range, ...]:
        """The numbers of the patch's nodes along each axis."""
        shape = self.values.shape[1:]
        return tuple(range(a, a + n) for a, n in zip(self.start, shape, strict=True))


class DeferredPatch(Patch):
    """A patch whose values come from a call on first use, as they may take far more memory.

    `is_signed` says that each of its `count` functions is positive where its modulus is largest.
    """

    _compute: Callable[[], Array]
    _count: int
    is_signed: bool

    def __init__(
        self, start: tuple[int, ...], compute: Callable[[], Array], count: int, is_signed: bool
    ) -> None:
        # A patch is frozen, so that its attributes cannot be assigned.
        vars(self).update(start=start, _compute=compute, _count=count, is_signed=is_signed)

    @property
    def count(self) -> int:
        return self._count

    @cached_property
    def values(self) -> Array:
        return self._compute()


class Mix(NamedTuple):
    """A linear combination: the ascending numbers of some functions, and their weights."""

    numbers: Array
    weights: Array

    @classmethod
    def of(cls, weights: Array) -> "Mix":
        """The combination that has a given weight for every function."""
        numbers = np.flatnonzero(weights)
        return cls(numbers, weights[numbers])


def units(numbers: Iterable[int]) -> tuple[Mix, ...]:
    """For each number, the combination that consists of that function alone."""
    return tuple(Mix(np.array([number]), np.ones(1)) for number in numbers)


def compacted(mixes: Sequence[Mix]) -> tuple[Array, tuple[Mix, ...]]:
    """The numbers of the functions in use, and the same combinations of those alone."""
    used = np.unique(np.concatenate([np.zeros(0, int), *(mix.numbers for mix in mixes)]))
    return used, tuple(Mix(used.searchsorted(mix.numbers), mix.weights) for mix in mixes)


@dataclass(frozen=True, eq=False)
class GridFields:
    """Functions on the fine grid of a box, equal on all ranks.

    Function k is the combination ``mixes[k]`` of the patches' functions in order.
    `wraps` says which axes are periodic.
    A cell of `grid` has `degree` intervals between Gauss–Lobatto nodes along each side.
    """

    grid: Box
    wraps: tuple[bool, ...]
    patches: tuple[Patch, ...]
    mixes: tuple[Mix, ...]
    degree: int = 1

    def __len__(self) -> int:
        return len(self.mixes)

    def chosen(self, numbers: Iterable[int]) -> "GridFields":
        """The functions with these numbers."""
        return replace(self, mixes=tuple(self.mixes[k] for k in numbers))

    def first(self, count: int) -> "GridFields":
        """The first `count` functions."""
        return self.chosen(range(len(self))[:count])

    def followed_by(self, others: Sequence["GridFields"]) -> "GridFields":
        """These functions, and then those of other fields on the same grid."""
        patches: list[Patch] = []
        mixes: list[Mix] = []
        offset = 0
        for part in (self, *others):
            patches += part.patches
            mixes += [Mix(mix.numbers + offset, mix.weights) for mix in part.mixes]
            offset += part.starts[-1]
        return replace(self, patches=tuple(patches), mixes=tuple(mixes))

    def compact(self) -> "GridFields":
        """These functions, with only those functions of the patches that they draw on."""
        used, mixes = compacted(self.mixes)
        patches = [
            patch if marks.all() else Patch(patch.start, patch.values[marks != 0])
            for patch, marks in self._by_patch(Mix(used, np.ones(len(used))))
        ]
        return replace(self, patches=tuple(patches), mixes=mixes)

    def on_grid(self) -> "GridFields":
        """These functions, which lie on a grid already."""
        return self

    @property
    def periods(self) -> Array:
        """The translations that map the box onto itself, as rows."""
        return np.diag(self.grid.lengths)[list(self.wraps)]

    @cached_property
    def raster(self) -> Box:
        """The box with as many equal intervals as lie between the nodes."""
        return Box([n * self.degree for n in self.grid.cells], self.grid.lengths, self.grid.origin)

    @property
    def period(self) -> tuple[int, ...]:
        """The number of nodes after which each axis repeats, or 0 if it does not."""
        axes = zip(self.raster.cells, self.wraps, strict=True)
        return tuple(intervals if wraps else 0 for intervals, wraps in axes)

    def terms(self, k: int) -> Iterator[tuple[Patch, Array]]:
        """The patches that function k draws on, each with its coefficients."""
        return self._by_patch(self.mixes[k])

    @cached_property
    def starts(self) -> Array:
        """The number of each patch's first function, and then the number of all."""
        return np.cumsum([0, *(patch.count for patch in self.patches)])

    def _by_patch(self, mix: Mix) -> Iterator[tuple[Patch, Array]]:
        owners = self.starts.searchsorted(mix.numbers, "right") - 1
        for owner in dict.fromkeys(owners.tolist()):
            own = slice(*owners.searchsorted([owner, owner + 1]))
            patch = self.patches[owner]
            weights = np.zeros(patch.count)
            weights[mix.numbers[own] - self.starts[owner]] = mix.weights[own]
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

    def nodal(self, k: int) -> Array:
        """Function k at all nodes, ends included."""
        return self.on(k, [range(n + 1) for n in self.raster.cells])

    def array(self, k: int) -> Array:
        """Function k at all points of the raster."""
        return replace(self, mixes=(self.mixes[k],)).equispaced().nodal(0)

    def equispaced(self) -> "GridFields":
        """The Q1 functions with the same values on the raster."""
        if self.degree < 3:
            return replace(self, grid=self.raster, degree=1)
        matrix = basis(self.degree, np.linspace(0, 1, self.degree + 1))
        return replace(self._mapped(matrix), grid=self.raster, degree=1)

    def resampled(self, grid: Box, degree: int) -> "GridFields":
        """The interpolants of another degree, on another refinement of the same ε-cells."""
        if (grid, degree) == (self.grid, self.degree):
            return self
        common = min(grid.cells[0], self.grid.cells[0])
        # The old and the new cells along one cell of the coarser grid.
        old = self.grid.cells[0] // common
        new = grid.cells[0] // common
        places = positions(degree, np.arange(new * degree + 1)) * old / new
        cells = np.minimum(places.astype(int), old - 1)
        matrix = np.zeros((len(places), old * self.degree + 1))
        columns = cells[:, None] * self.degree + np.arange(self.degree + 1)
        np.put_along_axis(matrix, columns, basis(self.degree, places - cells), 1)
        return replace(self._mapped(matrix), grid=grid, degree=degree)

    def cells_under(self, patch: Patch, per_cell: int) -> list[range]:
        """The cells on which a patch's functions live, with so many intervals to a cell."""
        result = []
        for nodes, intervals, wraps in zip(patch.nodes, self.raster.cells, self.wraps, strict=True):
            cells = covering(nodes, per_cell)
            count = intervals // per_cell
            inside = range(max(cells.start, 0), min(cells.stop, count))
            result.append(cells[:count] if wraps else inside)
        return result

    def _mapped(self, matrix: Array) -> "GridFields":
        """The functions in use, after a map from the nodes of a cell to others along each axis."""
        new, old = (n - 1 for n in matrix.shape)
        used, mixes = compacted(self.mixes)
        patches = []
        for patch, marks in self._by_patch(Mix(used, np.ones(len(used)))):
            rows = np.flatnonzero(marks)
            cells = self.cells_under(patch, old)
            nodes = [range(each.start * old, each.stop * old + 1) for each in cells]
            # A patch that goes all the way around holds the seam's nodes only once.
            shape = [
                len(each) * new if len(each) * old == period else len(each) * new + 1
                for each, period in zip(cells, self.period, strict=True)
            ]
            memory.require(8 * (len(rows) + 3) * math.prod(shape), "resampling the states")
            own = replace(self, patches=(patch,), mixes=units(range(len(patch.values))))
            values = np.empty((len(rows), *shape))
            for target, k in zip(values, rows.tolist(), strict=True):
                target[...] = in_cells(own.on(k, nodes), matrix, closed=True)[*map(slice, shape)]
            patches.append(Patch(tuple(each.start * new for each in cells), values))
        return replace(self, patches=tuple(patches), mixes=mixes)

    def pieces(self, k: int) -> Iterator[tuple[tuple[range, ...], Array]]:
        """Function k as boxes of nodes with their values. A node counts only in its first box."""
        done = list[tuple[range, ...]]()
        for patch, weights in self.terms(k):
            if np.abs(weights).max() < NEGLIGIBLE * np.abs(self.mixes[k].weights).max():
                continue
            values = self.on(k, patch.nodes)
            for earlier in done:
                for counted, _ in overlaps(patch.nodes, earlier, self.period):
                    values[counted] = 0
            done.append(patch.nodes)
            yield patch.nodes, values

    def at(self, k: int, nodes: Sequence[Array]) -> Array:
        """Function k on the grid of the nodes with these numbers along each axis."""
        result = np.zeros([len(numbers) for numbers in nodes])
        for patch, weights in self.terms(k):
            local = [numbers - start for numbers, start in zip(nodes, patch.start, strict=True)]
            local = [i % n if n else i for i, n in zip(local, self.period, strict=True)]
            inside = [(i >= 0) & (i < len(own)) for i, own in zip(local, patch.nodes, strict=True)]
            chosen = [i[mask] for i, mask in zip(local, inside, strict=True)]
            used = np.flatnonzero(weights)
            result[np.ix_(*inside)] += np.tensordot(
                weights[used], patch.values[np.ix_(used, *chosen)], 1
            )
        return result

    def peak(self, k: int) -> tuple[tuple[int, ...], float]:
        """The node where the modulus of function k is largest, and its value there."""
        mix = self.mixes[k]
        best = ((0,) * self.grid.dim, 0.0)
        main = np.abs(mix.weights) > 0.01 * np.abs(mix.weights).max(initial=0)
        for patch, weights in self._by_patch(Mix(mix.numbers[main], mix.weights[main])):
            if len(mix.numbers) == 1:  # which spares a copy of the patch
                values = patch.values[np.flatnonzero(weights)[0]]
                factor = mix.weights[0]
            else:
                values = self.on(k, patch.nodes)
                factor = 1.0
            for flat in values.argmax(), values.argmin():
                value = factor * values.flat[flat]
                if abs(value) > abs(best[1]):
                    node = np.add(patch.start, np.unravel_index(flat, values.shape))
                    best = tuple(node.tolist()), float(value)
        return best

    def signed(self) -> "GridFields":
        """These functions, each with the sign that is positive where its modulus is largest."""
        deferred = all(isinstance(each, DeferredPatch) and each.is_signed for each in self.patches)
        if deferred and all(mix.weights.tolist() == [1.0] for mix in self.mixes):
            return self
        mixes = (
            Mix(mix.numbers, math.copysign(1.0, self.peak(k)[1]) * mix.weights)
            for k, mix in enumerate(self.mixes)
        )
        return replace(self, mixes=tuple(mixes))
