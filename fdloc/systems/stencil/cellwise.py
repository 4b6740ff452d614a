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

from fdloc.model.element import basis, gauss, lobatto
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address, load
from fdloc.systems.stencil.element import interval, modes
from fdloc.systems.stencil.grid import Grid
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
    return load(Path(__file__).with_name("cellwise.c"), _SIGNATURES, dtype, dim, degree)


class _CellsData(ctypes.Structure):
    _fields_ = (("nodes", _LONG * 3), ("cells", _LONG), ("starts", _POINTER))


class _OperatorData(ctypes.Structure):
    _fields_ = (
        ("cells", _CellsData),
        *((name, _POINTER) for name in ("transform", "energies", "values")),
        ("volume", ctypes.c_double),
        ("points", _LONG),
        *((name, _POINTER) for name in ("to_points", "samples", "room")),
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


def _room(points: int, dim: int) -> Array:
    return np.empty(32 * (5 * points**dim + 1), np.uint8)


@lru_cache(maxsize=256)
def _to_points(degree: int, points: int) -> Array:
    return basis(degree, gauss(points)[0])


def sampled_masses(weighted: Array, degree: int, dim: int) -> Array:
    """Each cell's matrix of ∫Vφᵢφⱼ, from a row of V times the weights at its Gauss points."""
    matrix = _to_points(degree, points := round(weighted.shape[1] ** (1 / dim)))
    products, result = matrix[:, :, None] * matrix[:, None], weighted.reshape(-1, *[points] * dim)
    for _ in range(dim):
        result = np.tensordot(result, products, (1, 0))
    order, nodes = (0, *range(1, 2 * dim, 2), *range(2, 2 * dim + 1, 2)), (degree + 1) ** dim
    return result.transpose(order).reshape(-1, nodes, nodes)


class CellOperator:
    """The kernels for A and M on a grid. Unless it is `exact`, a formula counts by its means."""

    def __init__(self, grid: Grid, dtype: type = np.float64, exact: bool = True) -> None:
        self._grid, self.layout, self.dtype, self._exact = grid, grid.layout, dtype, exact
        self.kernels, dim = _library(grid.values.ndim, grid.degree, dtype), grid.values.ndim
        self._cells, self._starts = _cells(grid)
        self.volume, (energies, transform) = math.prod(grid.sides), modes(grid.degree)
        self._values: Array = np.zeros(len(self._starts), dtype)
        arrays = [transform, self.summed(energies)]
        points, formula = grid.degree + 1, []
        if self._samples is not None:
            points, lanes = self._samples.shape[-1], 32 // self._values.itemsize
            weighted = np.zeros((-(-self._cells.cells // lanes) * lanes, points**dim), dtype)
            weighted[: self._cells.cells] = self._weighted_samples()
            to_points = _to_points(grid.degree, points) @ np.linalg.inv(transform)
            formula = [to_points, weighted.reshape(-1, lanes, points**dim).swapaxes(1, 2)]
        self._arrays: list[Array] = [np.array(a, dtype, order="C") for a in arrays + formula]
        self._room, pointers = _room(points, dim), [*map(address, self._arrays), None, None]
        self._structure = _OperatorData(
            self._cells, *pointers[:2], address(self._values), self.volume,
            points, *pointers[2:4], address(self._room),
        )  # fmt: skip
        self.handle = ctypes.addressof(self._structure)
        self.load(grid.values)

    def summed(self, energies: Array) -> Array:
        """The energies of a cell's modes times its volume, from those on the unit interval."""
        return tensor([self.volume / side**2 * energies for side in self._grid.sides], np.add)

    def load(self, values: Array) -> None:
        """Take these values for the potential."""
        grid, values = self._grid, self._on_cells(values)
        if not self._exact and grid.detail is not None and grid.detail.couplings is not None:
            values = values + grid.gain * grid.on_own_cells(grid.detail.cell_means(0.0))
        cap = np.finfo(self.dtype).max ** 0.75
        self._values[: values.size] = np.minimum(values * self.volume, cap).ravel()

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

    def interaction(self, both: Block) -> Block:
        """N(u)x, for the first row u and the others x, which it may change."""
        self.layout.fill(both)
        result, points = self.zeros(len(both) - 1), 2 * self._grid.degree + 1
        arrays = map(address, (*self._cubic, both, both[1:], result))
        self.kernels.interaction(ctypes.addressof(self._cells), len(result), points, *arrays)
        self.layout.assemble(result)
        return result

    def entries(self, numbers: Array) -> tuple[Array, Array, Array, Array]:
        """The rows, columns and values of A and M, for nodes that carry these numbers."""
        grid, dim = self._grid, numbers.ndim
        line, own = interval(grid.degree), np.eye(dim, dtype=bool)
        mass = self.volume * reduce(np.kron, [line[1]] * dim)
        a = self._on_cells(grid.values).reshape(-1, 1, 1) * mass
        for side, along in zip(grid.sides, own, strict=True):
            a += self.volume / side**2 * reduce(np.kron, [line[int(not each)] for each in along])
        if self._samples is not None:
            a += sampled_masses(self._weighted_samples(), grid.degree, dim)
        within = np.ravel_multi_index(tuple(np.indices([grid.degree + 1] * dim)), numbers.shape)
        nodes = numbers.flat[self._starts[: len(a), None] + within.ravel()]
        return nodes[:, :, None], nodes[:, None], a, mass

    @cached_property
    def _samples(self) -> Array | None:
        detail = self._grid.detail
        if not self._exact or detail is None or detail.samples is None:
            return None
        return self._grid.on_own_cells(detail.samples)

    @cached_property
    def _cubic(self) -> tuple[Array, Array, Array]:
        """A rule that is exact for four functions."""
        degree, dim = self._grid.degree, len(self.layout.shape)
        weights = self.volume * tensor([gauss(points := 2 * degree + 1)[1]] * dim)
        matrix = _to_points(degree, points)
        return matrix.astype(self.dtype), weights.astype(self.dtype), _room(points, dim)

    def _weighted_samples(self) -> Array:
        assert self._samples is not None
        weights = tensor([gauss(self._samples.shape[-1])[1]] * len(self.layout.shape))
        return self._samples.reshape(-1, len(weights)) * (self._grid.weight * weights)

    def _on_cells(self, values: Array) -> Array:
        r, slab = self._grid.refinements, self._grid.own_cells[0]
        values = values[slab.start >> r : slab.stop >> r]
        for axis in range(values.ndim if r else 0):
            values = values.repeat(1 << r, axis)
        return values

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
        self._kernels = _library(fine.values.ndim, fine.degree, dtype)
        functions: Array = np.array(_nested(coarse.degree, fine.degree), dtype, order="C")
        (above, upper), (below, lower) = _cells(fine), _cells(coarse)
        self._kept = functions, _room(fine.degree + 1, fine.values.ndim), upper, lower
        self._structure = _TransferData(above, below, len(functions), *map(address, self._kept[:2]))
        self._handle = ctypes.addressof(self._structure)

    def prolong(self, coarse: Block, fine: Block) -> None:
        """Add P·coarse to `fine`. Leaves `coarse` filled."""
        self._coarse.fill(coarse)
        self._kernels.prolong(self._handle, len(fine), address(coarse), address(fine))

    def restrict(self, fine: Block, coarse: Block) -> None:
        """Set `coarse` to Pᵀ·fine. Of its padding, only the halo is valid."""
        self._kernels.restrict_(self._handle, len(fine), address(fine), address(coarse))
        self._coarse.fold(coarse)


@cache
def _nested(lower: int, degree: int) -> Array:
    functions = basis(lower, lobatto(degree)).T
    functions[:, -1] = 0
    return functions
