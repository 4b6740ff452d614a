"""Elements of higher degrees: the operator on one grid, and the transfers to a lower degree.

The kernels of cellwise.c work on this rank's cells. What they leave in the padding is then added
to the nodes that the padding stands for. cellwise.c explains the fields of the structures.
"""

import ctypes
import math
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache, reduce
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.fem.element import basis, gauss, lobatto, slopes
from fdloc.operators.stencil.element import modes
from fdloc.operators.stencil.grid import Grid, GridCoefficient
from fdloc.operators.stencil.kernel import CoefficientAddresses, three
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address, load

_SIGNATURES = {
    "operate": "plppdppp",
    "solve_cells": "plpppp",
    "diagonals": "ppppp",
    "interaction": "pllpppppp",
    "prolong": "plpp",
    "restrict_": "plpp",
}
_SIMD_BYTES = 32  # the size of `lanes` in common.h
_MOST_LANES = 8  # the numbers in a SIMD vector in single precision


@cache
def _library(dim: int, degree: int, dtype: type) -> Any:
    return load(Path(__file__).with_name("cellwise.c"), _SIGNATURES, dtype, dim, DEGREE=degree)


class _CellsData(ctypes.Structure):
    _fields_ = (("nodes", ctypes.c_long * 3), ("cells", ctypes.c_long), ("starts", ctypes.c_void_p))


class _OperatorData(ctypes.Structure):
    _fields_ = (
        ("cells", _CellsData),
        ("transform", ctypes.c_void_p),
        ("energies", ctypes.c_void_p),
        ("values", CoefficientAddresses),
        ("points", ctypes.c_long),
        ("to_points", ctypes.c_void_p),
        ("samples", CoefficientAddresses),
        ("curvatures", ctypes.c_double * 3),
        ("scratch", ctypes.c_void_p),
    )


class _TransferData(ctypes.Structure):
    _fields_ = (
        ("fine", _CellsData),
        ("coarse", _CellsData),
        ("coarse_nodes", ctypes.c_long),
        ("functions", ctypes.c_void_p),
        ("scratch", ctypes.c_void_p),
    )


def tensor(factors: Sequence[Array], join: Any = np.multiply) -> Array:
    """The flat outer product of some arrays in C order, or with `join=np.add` their outer sum."""
    return reduce(join.outer, factors).ravel()


def first_nodes(grid: Grid) -> Array:
    """The index in a vector of the lowest corner of each of this rank's cells."""
    layout = grid.layout
    offsets = []
    for axis, (cells, owned) in enumerate(zip(grid.own_cells, layout.owned, strict=True)):
        layers = np.arange(cells.start, cells.stop) * grid.degree - owned.start + 1
        offsets.append(layers * math.prod(layout.shape[axis + 1 :]))
    return tensor(offsets, np.add)


def _cells_data(grid: Grid) -> tuple[_CellsData, Array]:
    """This rank's cells for the kernels, and an array that must live as long as the structure."""
    firsts = first_nodes(grid)
    count = len(firsts)
    starts = np.zeros(count + _MOST_LANES, ctypes.c_long)
    starts[:count] = firsts
    return _CellsData(nodes=three(grid.layout.shape), cells=count, starts=address(starts)), starts


def touching_cells(grid: Grid, dtype: type, mirrored: bool = False) -> Array:
    """Count the cells that touch each node. `mirrored` adds their images in Neumann walls."""
    counts: list[Array] = []
    for axis, cells in enumerate(grid.cells):
        numbers = grid.layout.numbers(axis)
        shared = numbers % grid.degree == 0
        natural_low, natural_high = grid.natural[axis]
        if natural_low and not mirrored:
            shared &= numbers != 0
        if natural_high and not mirrored:
            shared &= numbers != cells * grid.degree
        counts.append(np.where(shared, 2, 1).astype(dtype))
    return tensor(counts)


def _scratch(points: int, dim: int) -> Array:
    """Memory for five arrays of SIMD vectors over a cell's points, and for aligning them."""
    return np.empty(_SIMD_BYTES * (5 * points**dim + 1), np.uint8)


@lru_cache(maxsize=256)
def _basis_at_points(degree: int, points: int) -> Array:
    """The nodal functions at the points of a Gauss rule, in a row for each point."""
    return basis(degree, gauss(points)[0])


@lru_cache(maxsize=256)
def _modes_at_points(degree: int, points: int) -> Array:
    """The values of the unit interval's `modes` at the Gauss points, followed by their slopes."""
    nodal = np.array([_basis_at_points(degree, points), slopes(degree, gauss(points)[0])])
    _, to_modes = modes(degree)
    result = nodal @ np.linalg.inv(to_modes)
    result[1, :, 0] = 0  # the first mode is the constant, whose slope must vanish exactly
    return result


def weighted_samples(grid: Grid, coefficient: GridCoefficient) -> Array | None:
    """A coefficient's formulas times the quadrature weights, or None if it has no formula.

    The result has a row for each of this rank's cells, and a column for each Gauss point.
    """
    if not coefficient.formulas:
        return None
    terms = []
    for factor, detail in coefficient.formulas:
        assert detail.samples is not None
        _, line_weights = gauss(detail.samples.shape[-1])
        weights = factor * math.prod(grid.sides) * tensor([line_weights] * len(grid.shape))
        terms.append(grid.on_own_cells(detail.samples).reshape(-1, len(weights)) * weights)
    return reduce(np.add, terms)


def sampled_matrices(weighted: Array, degree: int, dim: int, axis: int | None = None) -> Array:
    """The matrices ∫Vφᵢφⱼ of unit cells, or with an `axis` the matrices ∫V∂φᵢ∂φⱼ along that axis.

    `weighted` has a row for each cell, which holds V times the weights at the Gauss points.
    """
    points = round(weighted.shape[1] ** (1 / dim))
    result = weighted.reshape(-1, *[points] * dim)
    for direction in range(dim):
        if direction == axis:
            functions = slopes(degree, gauss(points)[0])
        else:
            functions = _basis_at_points(degree, points)
        # This sums over the points of one direction, and appends that direction's i and j.
        result = np.tensordot(result, functions[:, :, None] * functions[:, None], (1, 0))
    row_axes = range(1, 2 * dim, 2)
    column_axes = range(2, 2 * dim + 1, 2)
    nodes = (degree + 1) ** dim
    return result.transpose(0, *row_axes, *column_axes).reshape(-1, nodes, nodes)


class CellOperator:
    """A and M for a degree above 1 on a grid, applied cell by cell by cellwise.c.

    Unless the operator is `exact`, each formula is replaced by its cell means.

    Attributes
    ----------
    kernels, handle
        The compiled functions, and the address of the structure that they take first.
    volume
        The volume of a cell.
    """

    def __init__(self, grid: Grid, dtype: type = np.float64, exact: bool = True) -> None:
        dim = len(grid.shape)
        self._grid = grid
        self._exact = exact
        self.layout = grid.layout
        self.dtype = dtype
        self.volume = math.prod(grid.sides)
        self.kernels = _library(dim, grid.degree, dtype)
        self._cells, self._starts = _cells_data(grid)

        # The structure holds bare addresses, so every array in it is kept as an attribute.
        # Lanes past the last cell hold ones, so that the kernels never divide by zero.
        values: Array = np.ones((3, len(self._starts)), dtype)
        self._potential, self._diffusion, self._weight = values
        self._diffusion[: self._cells.cells] = self._on_cells(grid.diffusion)
        self._weight[: self._cells.cells] = self._on_cells(grid.weight) * self.volume
        self.load(grid.potential)

        points = grid.degree + 1
        sample_addresses = CoefficientAddresses()
        self._samples: list[Array] = []
        named = {"potential": grid.potential, "diffusion": grid.diffusion, "weight": grid.weight}
        for name, coefficient in named.items():
            samples = weighted_samples(grid, coefficient) if exact else None
            if samples is not None:
                points = round(samples.shape[1] ** (1 / dim))
                self._samples.append(_interleaved(samples, dtype))
                setattr(sample_addresses, name, address(self._samples[-1]))

        energies, transform = modes(grid.degree)
        self._transform: Array = np.array(transform, dtype, order="C")
        self._energies: Array = np.array(self.cell_energies(energies), dtype)
        self._to_points: Array = np.array(_modes_at_points(grid.degree, points), dtype, order="C")
        self._scratch = _scratch(points, dim)
        self._structure = _OperatorData(
            cells=self._cells,
            transform=address(self._transform),
            energies=address(self._energies),
            values=CoefficientAddresses(
                potential=address(self._potential),
                diffusion=address(self._diffusion),
                weight=address(self._weight),
            ),
            points=points,
            to_points=address(self._to_points),
            samples=sample_addresses,
            curvatures=tuple(side**-2 for side in grid.sides),
            scratch=address(self._scratch),
        )
        self.handle = ctypes.addressof(self._structure)

    def cell_energies(self, energies: Array) -> Array:
        """The energies of a cell's modes times its volume, from those on the unit interval."""
        return tensor([self.volume / side**2 * energies for side in self._grid.sides], np.add)

    def load(self, potential: GridCoefficient) -> None:
        """Replace the potential. An exact operator keeps the formulas that it was built with."""
        # The cap keeps single precision finite. A cell that reaches it acts as a wall either way.
        cap = np.finfo(self.dtype).max ** 0.75
        values = self._on_cells(potential)
        self._potential[: len(values)] = np.minimum(values * self.volume, cap)

    def zeros(self, vectors: int) -> Block:
        """A new block of zeros on this grid."""
        return np.zeros((vectors, self.layout.size), self.dtype)

    def apply(self, x: Block, ax: Block, mx: Block) -> None:
        """Set `ax` to Ax and `mx` to Mx."""
        self._operate(x, ax, mx=mx)

    def shifted(self, x: Block, shifts: Array, out: Block) -> None:
        """Set `out` to Ax − shift·Mx, with a shift for each vector."""
        self._operate(x, out, shifts=shifts)

    def residual(self, b: Block, x: Block, out: Block) -> None:
        """Set `out` to b − Ax."""
        self._operate(x, out, base=b, sign=-1.0)

    def interaction(self, state: Block, x: Block) -> Block:
        """The integrals ∫state²·x·φᵢ. The padding of both blocks must be filled."""
        result = self.zeros(len(x))
        functions, weights, scratch = self._quartic_rule
        arrays = map(address, (functions, weights, scratch, state, x, result))
        self.kernels.interaction(ctypes.addressof(self._cells), len(x), len(functions), *arrays)
        self.layout.assemble(result)
        return result

    @cached_property
    def _quartic_rule(self) -> tuple[Array, Array, Array]:
        """Basis values, weights and scratch for a Gauss rule that is exact for four functions."""
        dim = len(self.layout.shape)
        points = 2 * self._grid.degree + 1
        weights = self.volume * tensor([gauss(points)[1]] * dim)
        functions = _basis_at_points(self._grid.degree, points)
        return functions.astype(self.dtype), weights.astype(self.dtype), _scratch(points, dim)

    def _on_cells(self, coefficient: GridCoefficient) -> Array:
        """The part of a coefficient that the kernels take as constant on each cell."""
        return self._grid.own_means(coefficient, formulas=not self._exact).ravel()

    def _operate(
        self,
        x: Block,
        out: Block,
        base: Block | None = None,
        sign: float = 1.0,
        shifts: Array | None = None,
        mx: Block | None = None,
    ) -> None:
        """Set `out` to base + sign·(A − shift·M)x, and `mx` to Mx if it is given."""
        self.layout.fill(x)
        self.kernels.operate(
            self.handle,
            len(x),
            address(x),
            None if base is None else address(base),
            sign,
            None if shifts is None else address(shifts),
            address(out),
            None if mx is None else address(mx),
        )
        self.layout.unfill(x)
        self.layout.assemble(out)
        if mx is not None:
            self.layout.assemble(mx)


def _interleaved(samples: Array, dtype: type) -> Array:
    """Regroup a row for each cell, so that a SIMD vector holds one point of consecutive cells."""
    cells, points = samples.shape
    lanes = _SIMD_BYTES // np.dtype(dtype).itemsize
    result: Array = np.empty((math.ceil(cells / lanes), points, lanes), dtype)
    full, rest = divmod(cells, lanes)
    result[:full] = samples[: full * lanes].reshape(full, lanes, points).transpose(0, 2, 1)
    result[full:, :, :rest] = samples[full * lanes :].T
    result[full:, :, rest:] = 0
    return result


class CellTransfer:
    """The interpolation P from a lower degree to a higher degree on the same cells."""

    def __init__(self, fine: Grid, coarse: Grid, dtype: type = np.float64) -> None:
        dim = len(fine.shape)
        self._fine = fine.layout
        self._coarse = coarse.layout
        self._kernels = _library(dim, fine.degree, dtype)
        self._functions: Array = np.array(_embedding(coarse.degree, fine.degree), dtype, order="C")
        # A node between two cells must count once, and usually the cell after it takes it. No cell
        # follows a Neumann wall, so on such a grid all cells take equal shares of their nodes.
        self._shares = None
        if fine.has_neumann_wall:
            self._shares = 1 / touching_cells(fine, dtype)
        else:
            self._functions[:, -1] = 0
        fine_cells, self._fine_starts = _cells_data(fine)
        coarse_cells, self._coarse_starts = _cells_data(coarse)
        self._scratch = _scratch(fine.degree + 1, dim)
        self._structure = _TransferData(
            fine=fine_cells,
            coarse=coarse_cells,
            coarse_nodes=coarse.degree + 1,
            functions=address(self._functions),
            scratch=address(self._scratch),
        )
        self._handle = ctypes.addressof(self._structure)

    def prolong(self, coarse: Block, fine: Block) -> None:
        """Add P·coarse to `fine`. Leaves `coarse` filled."""
        self._coarse.fill(coarse)
        target = fine if self._shares is None else np.zeros_like(fine)
        self._kernels.prolong(self._handle, len(fine), address(coarse), address(target))
        if self._shares is not None:
            self._fine.assemble(target)
            target *= self._shares
            fine += target

    def restrict(self, fine: Block, coarse: Block) -> None:
        """Set `coarse` to Pᵀ·fine. Of the padding of `coarse`, only the halo is valid."""
        if self._shares is not None:
            fine = fine * self._shares
            self._fine.fill(fine)
        self._kernels.restrict_(self._handle, len(fine), address(fine), address(coarse))
        self._coarse.fold(coarse)


@cache
def _embedding(lower_degree: int, degree: int) -> Array:
    """The nodal functions of the lower degree, as rows of values at the nodes of `degree`."""
    return basis(lower_degree, lobatto(degree)).T
