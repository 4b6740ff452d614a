"""A coefficient of a box at the points of a tensor grid, in NumPy, and how smooth it can be."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.formulas.intervals import enclosure
from fdloc.coefficients.formulas.programs import (
    IN_NUMPY,
    Instruction,
    Program,
    Terms,
    run,
    tables_in,
)
from fdloc.geometry.box import Box
from fdloc.runtime.arrays import Array

_NEGLIGIBLE = 1e-21  # of the largest of many alike terms: where one is lower, it is left out


def is_pointwise(coefficient: Coefficient) -> bool:
    """Whether a coefficient lies on a box and needs no mesh to be evaluated. Collective."""
    if coefficient.box is None or coefficient.stored:
        return False
    return not coefficient.formulas or coefficient.expressions.traceable


def may_be_smooth(coefficient: Coefficient) -> bool:
    """Whether a pointwise coefficient is free of jumping cell values, walls and linear samples.

    A formula may still have kinks, and cubic samples have only two derivatives. Collective.
    """
    if not is_pointwise(coefficient):
        return False
    cells = coefficient.given.cells
    if cells is not None and not cells.held.min() == cells.held.max() < math.inf:
        return False
    groups = coefficient.expressions.groups() if coefficient.formulas else []
    if not all(np.isfinite(each.parameters).all() for each in groups):
        return False
    tables = [table for each in groups for table in tables_in(each.program)]
    return all(each.interpolation in ("cubic", "fourier") for each in tables)


def band(coefficient: Coefficient) -> tuple[float, ...] | None:
    """The largest angular wave number along each axis, or None if that is not known. Collective.

    It is known for a number plus Fourier samples whose period is the box.
    """
    box = coefficient.box
    if box is None or coefficient.given.symbolic or not may_be_smooth(coefficient):
        return None
    largest = np.zeros(box.dim)
    for each in coefficient.given.samples:
        own = each.table.band
        if own is None or not np.allclose(each.box.lengths, box.lengths, rtol=1e-12, atol=0):
            return None
        largest = np.maximum(largest, own)
    return tuple(largest.tolist())


def values_on_grid(coefficient: Coefficient, axes: Sequence[Array]) -> Array:
    """A coefficient on the grid with these coordinates along each axis. Collective."""
    return OnGrid(coefficient, axes).values()


class OnGrid:
    """A coefficient on the grid with some coordinates along each axis. Creating one is collective.

    A point on a face between cell values belongs to the upper cell.
    """

    def __init__(self, coefficient: Coefficient, axes: Sequence[Array]) -> None:
        if not is_pointwise(coefficient):
            raise ValueError(
                f"the {coefficient.name} can be evaluated only on its mesh; give it as cell "
                "values, samples, or a formula of x and Constants on a Box"
            )
        self._coefficient = coefficient
        self._x = np.ix_(*(np.asarray(each, float) for each in axes))
        self._shape = tuple(len(each) for each in axes)
        self._of_cells: Any = 0.0
        cells = coefficient.given.cells
        if cells is not None:
            self._of_cells = float(cells.held.min())
            if cells.held.min() < cells.held.max():
                self._of_cells = cells.held[np.ix_(*_cell_numbers(cells.box, axes))]
        self._groups: dict[Program, _Repeated] = {}

    def values(self) -> Array:
        """The values with the `Constant`s as they stand, read-only. Not collective."""
        coefficient = self._coefficient
        groups = coefficient.expressions.groups() if coefficient.formulas else []
        self._groups = {
            program: self._groups.get(program) or _Repeated(program, self._x)
            for program, _ in groups
        }
        total = self._of_cells
        with np.errstate(all="ignore"):
            for program, parameters in groups:
                total = total + self._groups[program].values(parameters)
        return np.broadcast_to(total, self._shape)


class _Repeated:
    """A program on an open grid, which keeps what depends on no parameter that has ever changed."""

    def __init__(self, program: Program, x: Sequence[Array]) -> None:
        self._program = program
        self._x = x
        self._parameters: Array | None = None
        self._result: Any = None
        self._changing: set[int] = set()
        self._rest = program  # the steps that are left to do,
        self._inputs = list(x)  # and their variables

    def values(self, parameters: Array) -> Any:
        """The sum of the program's values over the rows of parameters."""
        earlier = self._parameters
        self._parameters = parameters
        if earlier is not None and np.array_equal(earlier, parameters):
            return self._result
        if len(parameters) > 1:
            self._result = _many_terms(Terms(self._program, parameters), self._x)
            return self._result
        if earlier is not None and earlier.shape == parameters.shape:
            changed = set(np.flatnonzero(earlier[0] != parameters[0]).tolist())
            if not changed <= self._changing:
                self._changing |= changed
                self._set_aside(parameters[0])
        self._result = run(self._rest, IN_NUMPY, self._inputs, [*parameters[0]])
        return self._result

    def _set_aside(self, parameters: Array) -> None:
        """Evaluate the steps that stay fixed, and make them variables of the other steps."""
        program = self._program
        moves: list[bool] = []
        for name, operands, detail in program:
            own = name == "parameter" and detail in self._changing
            moves.append(own or any(moves[k] for k in operands))
        steps: list[Instruction] = []
        numbers: dict[int, int] = {}  # of the program's steps among the new ones
        self._inputs = []
        for step in np.flatnonzero(moves).tolist():
            name, operands, detail = program[step]
            for k in operands:
                if k not in numbers:
                    numbers[k] = len(steps)
                    steps.append(Instruction("x", (), len(self._inputs)))
                    self._inputs.append(run(program[: k + 1], IN_NUMPY, self._x, [*parameters]))
            numbers[step] = len(steps)
            steps.append(Instruction(name, tuple(numbers[k] for k in operands), detail))
        self._rest = tuple(steps)


def _cell_numbers(box: Box, axes: Sequence[Array]) -> list[Array]:
    """Along each axis, the cell that holds each coordinate, whatever the rounding on a face."""
    return [
        np.floor((x - origin) / side + 1e-9).astype(int).clip(0, count - 1)
        for x, origin, side, count in zip(axes, box.origin, box.spacing, box.cells, strict=True)
    ]


def _many_terms(terms: Terms, x: Sequence[Array]) -> Array:
    """The sum of many alike terms on an open grid, each evaluated only where it is not tiny."""
    program, parameters = terms
    lines = [each.ravel() for each in x]
    sizes = [_sizes_along(program, parameters, lines, axis) for axis in range(len(x))]
    peaks = sizes[0].max(axis=1)
    total = np.zeros([len(each) for each in lines])
    # Bounds can be far too high, so the scale is a value that a term takes where they are largest.
    summits = [line[size.argmax(axis=1)] for line, size in zip(lines, sizes, strict=True)]
    attained = np.abs(run(program, IN_NUMPY, summits, [*parameters.T]))
    least = _NEGLIGIBLE * attained.max(initial=0, where=np.isfinite(attained))
    for term in np.flatnonzero(peaks > least):
        near = [np.flatnonzero(size[term] > least) for size in sizes]
        own = np.ix_(*(line[each] for line, each in zip(lines, near, strict=True)))
        total[np.ix_(*near)] += run(program, IN_NUMPY, own, [*parameters[term]])
    return total


def _sizes_along(program: Program, parameters: Array, lines: Sequence[Array], axis: int) -> Array:
    """For each term and each coordinate of one axis, a bound for the term's modulus."""
    x = [(each.min(keepdims=True), each.max(keepdims=True)) for each in lines]
    x[axis] = lines[axis], lines[axis]
    low, high = enclosure(program, x, [*parameters.T[..., None]])
    sizes = np.fmin(np.maximum(-low, high), np.inf)  # which turns NaN into inf
    return np.broadcast_to(sizes, (len(parameters), len(lines[axis])))
