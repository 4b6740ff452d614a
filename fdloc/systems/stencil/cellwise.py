"""Higher degrees: the operator on one grid, and the transfers to a lower degree.

The kernels of cellwise.c work on this rank's cells, and what they leave in the padding is then
added to the nodes that it stands for.
"""

import ctypes
import math
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache, reduce
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.model.element import basis, gauss, lobatto, slopes
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address, load
from fdloc.systems.stencil.element import interval, modes
from fdloc.systems.stencil.grid import Grid, Part
from fdloc.systems.stencil.kernel import three

_SIGNATURES = {
    "operate": "plppdppp",
    "solve_cells": "plpppp",
    "diagonals": "ppppp",
    "interaction": "pllpppppp",
    "prolong": "plpp",
    "restrict_": "plpp",
}
_POINTER, _LONG = ctypes.c_void_p, ctypes.c_long


@cache
def _library(dim: int, degree: int, dtype: type) -> Any:
    return load(Path(__file__).with_name("cellwise.c"), _SIGNATURES, dtype, dim, DEGREE=degree)


class _CellsData(ctypes.Structure):
    _fields_ = (("nodes", _LONG * 3), ("cells", _LONG), ("starts", _POINTER))


class _OperatorData(ctypes.Structure):
    _fields_ = (
        ("cells", _CellsData),
        ("transform", _POINTER),
        ("energies", _POINTER),
        ("values", _POINTER * 3),
        ("points", _LONG),
        ("to_points", _POINTER),
        ("samples", _POINTER * 3),
        ("curvatures", ctypes.c_double * 3),
        ("room", _POINTER),
    )


class _TransferData(ctypes.Structure):
    _fields_ = (
        ("fine", _CellsData),
        ("coarse", _CellsData),
        ("m", _LONG),
        ("functions", _POINTER),
        ("room", _POINTER),
    )


def tensor(factors: Sequence[Array], join: Any = np.multiply) -> Array:
    """The products of one entry of each factor, or their sums, in C order."""
    return reduce(join.outer, factors).ravel()


def _cells(grid: Grid) -> tuple[_CellsData, Array]:
    """A grid's own cells, and the array of their first nodes, which must be kept alive."""
    layout, count = grid.layout, math.prod(map(len, grid.own_cells))
    firsts = [
        (np.arange(cells.start, cells.stop) * grid.degree - own.start + 1)
        * math.prod(layout.shape[axis + 1 :])
        for axis, (cells, own) in enumerate(zip(grid.own_cells, layout.owned, strict=True))
    ]
    starts = np.zeros(count + 8, _LONG)
    starts[:count] = tensor(firsts, np.add)
    return _CellsData(three(layout.shape), count, address(starts)), starts


def touching_cells(grid: Grid, dtype: type, mirrored: bool = False) -> Array:
    """The number of cells at each entry, or with their images in the Neumann walls."""
    axes = []
    for axis, n in enumerate(grid.cells):
        numbers = grid.layout.numbers(axis)
        ends = np.isin(numbers, np.array([0, n * grid.degree])[[*grid.natural[axis]]])
        axes.append((1 + ((numbers % grid.degree == 0) & (mirrored | ~ends))).astype(dtype))
    return tensor(axes)


def _room(points: int, dim: int) -> Array:
    return np.empty(32 * (5 * points**dim + 1), np.uint8)


@lru_cache(maxsize=256)
def _to_points(degree: int, points: int) -> Array:
    return basis(degree, gauss(points)[0])


def sampled_matrices(weighted: Array, degree: int, dim: int, axis: int | None = None) -> Array:
    """Each unit cell's matrix of ∫Vφᵢφⱼ, from a row of V times the weights at its Gauss points.

    With an `axis`, the functions' slopes along it take their place.
    """
    points = round(weighted.shape[1] ** (1 / dim))
    result = weighted.reshape(-1, *[points] * dim)
    for own in range(dim):
        matrix = slopes(degree, gauss(points)[0]) if own == axis else _to_points(degree, points)
        result = np.tensordot(result, matrix[:, :, None] * matrix[:, None], (1, 0))
    order, nodes = (0, *range(1, 2 * dim, 2), *range(2, 2 * dim + 1, 2)), (degree + 1) ** dim
    return result.transpose(order).reshape(-1, nodes, nodes)


@lru_cache(maxsize=256)
def _modes_to_points(degree: int, points: int) -> Array:
    """The values and the slopes of the modes at the Gauss points."""
    both = [_to_points(degree, points), slopes(degree, gauss(points)[0])]
    result = np.array(both) @ np.linalg.inv(modes(degree)[1])
    result[1, :, 0] = 0  # the constant's
    return result


class CellOperator:
    """The kernels for A and M on a grid. Unless it is `exact`, a formula counts by its means."""

    def __init__(self, grid: Grid, dtype: type = np.float64, exact: bool = True) -> None:
        self._grid, self.layout, self.dtype, self._exact = grid, grid.layout, dtype, exact
        self.kernels = _library(dim := len(grid.shape), grid.degree, dtype)
        self._cells, self._starts = _cells(grid)
        self.volume, (energies, transform) = math.prod(grid.sides), modes(grid.degree)
        self._values: Array = np.ones((3, len(self._starts)), dtype)
        count, lanes = self._cells.cells, 32 // self._values.itemsize
        points, self._formulas = grid.degree + 1, list[Array | None]()
        for part in grid.parts:
            if (samples := self._weighted_samples(part)) is not None:
                points, whole = round(samples.shape[1] ** (1 / dim)), samples
                samples = np.zeros((-(-count // lanes), points**dim, lanes), dtype)
                samples.swapaxes(1, 2)[*np.divmod(np.arange(count), lanes)] = whole
            self._formulas.append(samples)
        arrays = transform, self.summed(energies), _modes_to_points(grid.degree, points)
        self._arrays: list[Array] = [np.array(each, dtype, order="C") for each in arrays]
        self._room, pointers = _room(points, dim), [*map(address, self._arrays)]
        self._structure = _OperatorData(
            self._cells,
            *pointers[:2],
            tuple(map(address, self._values)),
            points,
            pointers[2],
            tuple(None if each is None else address(each) for each in self._formulas),
            tuple(side**-2 for side in grid.sides),
            address(self._room),
        )
        self.handle = ctypes.addressof(self._structure)
        self._values[1, :count] = self._on_cells(grid.diffusion)
        self._values[2, :count] = self._on_cells(grid.weight) * self.volume
        self.load(grid.potential)

    def summed(self, energies: Array) -> Array:
        """The energies of a cell's modes times its volume, from those on the unit interval."""
        return tensor([self.volume / side**2 * energies for side in self._grid.sides], np.add)

    def load(self, potential: Part) -> None:
        """Take this potential. If it is exact, its formula must stay."""
        values, cap = self._on_cells(potential), np.finfo(self.dtype).max ** 0.75
        self._values[0, : len(values)] = np.minimum(values * self.volume, cap)

    def zeros(self, vectors: int) -> Block:
        """A new block on this grid."""
        return np.zeros((vectors, self.layout.size), self.dtype)

    def apply(self, x: Block, ax: Block, mx: Block) -> None:
        """Set Ax and Mx."""
        self._operate(x, None, 1.0, None, ax, mx)

    def shifted(self, x: Block, shifts: Array, out: Block) -> None:
        """Set `out` to Ax − shift·Mx."""
        self._operate(x, None, 1.0, shifts, out, None)

    def residual(self, b: Block, x: Block, out: Block) -> None:
        """Set `out` to b − Ax."""
        self._operate(x, b, -1.0, None, out, None)

    def interaction(self, state: Block, x: Block) -> Block:
        """N(state)x, for filled blocks."""
        result, points = self.zeros(len(x)), 2 * self._grid.degree + 1
        arrays = map(address, (*self._cubic, state, x, result))
        self.kernels.interaction(ctypes.addressof(self._cells), len(result), points, *arrays)
        self.layout.assemble(result)
        return result

    def entries(self, numbers: Array) -> tuple[Array, Array, Array, Array]:
        """The rows, columns and values of A and M, for nodes that carry these numbers."""
        grid, dim = self._grid, numbers.ndim
        line, own = interval(grid.degree), np.eye(dim, dtype=bool)
        mass = self.volume * reduce(np.kron, [line[1]] * dim)
        stiffness = sum(
            self.volume / side**2 * reduce(np.kron, [line[int(not each)] for each in along])
            for side, along in zip(grid.sides, own, strict=True)
        )

        def matrices(part: Part, plain: Any, axes: list[tuple[int | None, float]]) -> Array:
            values = (
                part.values if not (part.values.ndim or part.formulas) else self._on_cells(part)
            )
            result = values.reshape(-1, 1, 1) * plain
            if (samples := self._weighted_samples(part)) is not None:
                for axis, factor in axes:
                    result += sampled_matrices(factor * samples, grid.degree, dim, axis)
            return result

        a, m = (matrices(part, mass, [(None, 1)]) for part in (grid.potential, grid.weight))
        a += matrices(grid.diffusion, stiffness, [(k, h**-2) for k, h in enumerate(grid.sides)])
        within = np.ravel_multi_index(tuple(np.indices([grid.degree + 1] * dim)), numbers.shape)
        nodes = numbers.flat[self._starts[: len(a), None] + within.ravel()]
        return nodes[:, :, None], nodes[:, None], a, m

    @cached_property
    def _cubic(self) -> tuple[Array, Array, Array]:
        """A rule that is exact for four functions."""
        degree, dim = self._grid.degree, len(self.layout.shape)
        weights = self.volume * tensor([gauss(points := 2 * degree + 1)[1]] * dim)
        matrix = _to_points(degree, points)
        return matrix.astype(self.dtype), weights.astype(self.dtype), _room(points, dim)

    def _weighted_samples(self, part: Part) -> Array | None:
        if not self._exact or not part.formulas:
            return None
        terms, dim = [], len(self.layout.shape)
        for factor, detail in part.formulas:
            assert detail.samples is not None
            weights = factor * self.volume * tensor([gauss(detail.samples.shape[-1])[1]] * dim)
            terms.append(
                self._grid.on_own_cells(detail.samples).reshape(-1, len(weights)) * weights
            )
        return reduce(np.add, terms)

    def _on_cells(self, part: Part) -> Array:
        return self._grid.own_means(part, formulas=not self._exact).ravel()

    def _operate(self, x: Block, base: Any, sign: float, shifts: Any, y: Block, z: Any) -> None:
        self.layout.fill(x)
        given = [None if each is None else address(each) for each in (x, base, shifts, y, z)]
        self.kernels.operate(self.handle, len(x), *given[:2], sign, *given[2:])
        self.layout.unfill(x)
        for each in (y,) if z is None else (y, z):
            self.layout.assemble(each)


class CellTransfer:
    """Interpolation from a lower degree on the same cells."""

    def __init__(self, fine: Grid, coarse: Grid, dtype: type = np.float64) -> None:
        self._fine, self._coarse = fine.layout, coarse.layout
        self._kernels = _library(dim := len(fine.shape), fine.degree, dtype)
        functions: Array = np.array(_nested(coarse.degree, fine.degree), dtype, order="C")
        # A node comes from the cell after it. A Neumann wall has none, so there all share it.
        self._shares = 1 / touching_cells(fine, dtype) if fine.open_ended else None
        functions[:, -1] *= fine.open_ended
        (above, upper), (below, lower) = _cells(fine), _cells(coarse)
        self._kept = functions, _room(fine.degree + 1, dim), upper, lower
        self._structure = _TransferData(above, below, len(functions), *map(address, self._kept[:2]))
        self._handle = ctypes.addressof(self._structure)

    def prolong(self, coarse: Block, fine: Block) -> None:
        """Add P·coarse to `fine`. Leaves `coarse` filled."""
        self._coarse.fill(coarse)
        target = fine if self._shares is None else np.zeros_like(fine)
        self._kernels.prolong(self._handle, len(fine), address(coarse), address(target))
        if self._shares is not None:
            self._fine.assemble(target)
            fine += np.multiply(target, self._shares, out=target)

    def restrict(self, fine: Block, coarse: Block) -> None:
        """Set `coarse` to Pᵀ·fine. Of its padding, only the halo is valid."""
        if self._shares is not None:
            self._fine.fill(fine := fine * self._shares)
        self._kernels.restrict_(self._handle, len(fine), address(fine), address(coarse))
        self._coarse.fold(coarse)


@cache
def _nested(lower: int, degree: int) -> Array:
    return basis(lower, lobatto(degree)).T
