"""A user's complex function, as its real and imaginary part on a problem's nodes."""

import numbers
from typing import Any

import numpy as np

from fdloc.model.element import basis, in_cells, positions
from fdloc.model.fields import Fields, GridFields, Patch, units
from fdloc.model.lattice import Lattice
from fdloc.model.mesh_fields import MeshFields
from fdloc.model.model import Model
from fdloc.model.potential import is_formula
from fdloc.model.windows import Window, tiled
from fdloc.results.evolution import Evolution
from fdloc.results.result import Result, fields_of
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import agreed, together
from fdloc.systems.snapshot import Snapshot
from fdloc.systems.system import System

Parts = list[Fields | None]
"""A function each for the real and the imaginary part, or None for zero."""

_NEGLIGIBLE = 1e-20  # of a formula's peak: where its bound is lower, it is not evaluated
_AT_ONCE = 2**16  # cells or nodes


def complex_parts(snapshot: Snapshot, given: Any, name: str) -> Parts:
    """From a result, an array, a formula or a pair of formulas. Collective."""
    model = snapshot.model
    if isinstance(given, Result):
        fields = fields_of(given)
        if not len(fields):
            raise ValueError(f"{name} is a result that holds no state")
        count = len(fields)
        chosen = [count - 2, count - 1] if isinstance(given, Evolution) else [0]
        moved = _carried(model, fields.chosen(chosen), given, name)
        return [moved.chosen([0]), moved.chosen([1]) if len(moved) > 1 else None]
    if is_formula(given):
        given = given, 0
    if isinstance(given, tuple | list) and any(map(is_formula, given)):
        if len(given) != 2:
            raise ValueError(f"{name} must be one formula or a pair, got {len(given)} of them")
        zero = [isinstance(each, numbers.Real) and not each for each in given]
        return [
            None if gone else _of_formula(snapshot, each, name)
            for each, gone in zip(given, zero, strict=True)
        ]
    return _of_array(model, given, name)


def as_rows(system: System, parts: Parts, name: str) -> Block:
    """The parts on a system's unknowns."""
    rows = np.zeros((2, system.size))
    for row, part in zip(rows, parts, strict=True):
        if part is not None:
            row[:] = system.vectors(part)[0]
    if system.comm.allreduce(not np.isfinite(rows).all()):
        raise ValueError(f"{name} must be finite, but has NaN or an infinite value")
    return rows


def _carried(model: Model, fields: Fields, result: Result, name: str) -> Fields:
    if isinstance(fields, GridFields) and model.box == result.problem.box:
        if fields.wraps != model.wraps:  # whose patches would be read in another way
            whole = np.array([fields.nodal(k) for k in range(len(fields))])
            fields = _on_nodes(model, whole, fields.grid, fields.degree)
        return fields.resampled(
            model.tiling.refined(model.domain.refinements), model.domain.element.degree
        )
    if isinstance(fields, MeshFields) and model.box is None:
        moved = model.carried(fields) or fields.on(model.discrete.space)
        if moved is not None:
            return moved
    raise ValueError(f"{name} belongs to {result.problem}, which lies on another box or mesh")


def _on_nodes(model: Model, values: Array, grid: Any, degree: int) -> GridFields:
    """Functions from their values on all nodes, both ends included."""
    once = values[:, *(slice(-1 if wraps else None) for wraps in model.wraps)]
    return GridFields(
        grid, model.wraps, (Patch((0,) * model.dim, once),), units(range(len(values))), degree
    )


def _of_array(model: Model, given: Any, name: str) -> Parts:
    with together(model.comm):
        values = np.asarray(given)
        if values.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must be a result, an array of numbers, or a formula or a pair of them, "
                f"got {type(given).__name__}"
            )
        if model.box is None:
            raise TypeError(f"on a mesh, {name} must be a result, a function or a formula")
        grid, degree = model.box.refined(model.domain.refinements), model.domain.element.degree
        if values.shape != (shape := tuple(n * degree + 1 for n in grid.cells)):
            raise ValueError(
                f"{name} must have the shape {shape} of Problem.array, got {values.shape}"
            )
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, but has NaN or an infinite value")
    both = np.array([values.real, values.imag], float)
    if model.comm.size > 1 and agreed(model.comm, both, float(np.abs(both).max())) is None:
        raise ValueError(f"the ranks were given different arrays as {name}")
    if degree > 2:
        matrix = np.linalg.inv(basis(degree, np.linspace(0, 1, degree + 1)))
        both = np.array([in_cells(each, matrix, closed=True) for each in both])
    fields = _on_nodes(model, both, grid, degree)
    return [fields.chosen([0]), fields.chosen([1])]


def _of_formula(snapshot: Snapshot, given: Any, name: str) -> Fields | None:
    """The interpolant. On a box it is evaluated only where its bounds show that it tells."""
    from fdloc.model.formulas.formula import Expressions

    model, lattice, formula = snapshot.model, snapshot.lattice, None
    given = given if is_formula(given) else lambda _, number=given: number
    if lattice is not None:
        formula = Expressions([given], name, lattice.box, model.comm).now(lattice.element)
    if lattice is None or formula is None:
        return model.discrete.interpolated(given)
    if (window := model.comm.bcast(_support(lattice, formula))) is None:
        return None
    part = lattice.on(window, 1)
    memory.require(16 * part.unknowns, f"{name} on {part.unknowns:,} nodes")
    axes = [
        positions(lattice.element.degree, np.arange(own.start, own.stop) % (n or own.stop))
        for own, n in zip(part.nodes, lattice.period, strict=True)
    ]
    values = np.empty(part.unknowns)
    for first in range(0, len(values), _AT_ONCE):
        places = np.unravel_index(
            np.arange(first, min(first + _AT_ONCE, len(values))), [*map(len, axes)]
        )
        points = np.transpose([each[k] for each, k in zip(axes, places, strict=True)])
        values[first : first + _AT_ONCE] = formula.at(points / 2**lattice.refinements)
    patch = Patch(part.first_node, values.reshape(1, *map(len, axes)))
    return lattice.fields([patch], units([0]))


def _support(lattice: Lattice, formula: Any) -> Window | None:
    """The hull of the ε-cells where a formula may not be negligible."""
    shape = lattice.shape
    bounds = [np.zeros(n) for n in shape]  # for each layer of cells along each axis
    peak = 0.0
    for tile in tiled(lattice.window, (max(_AT_ONCE // int(np.prod(shape[1:])), 1), *shape[1:])):
        sizes = np.nan_to_num(np.abs(formula.bounds(tile, None)).max(axis=0), nan=np.inf)
        for axis, (own, target) in enumerate(zip(tile, bounds, strict=True)):
            layers = sizes.max(axis=tuple(a for a in range(sizes.ndim) if a != axis))
            np.maximum(target[own.start : own.stop], layers, out=target[own.start : own.stop])
        if sizes.max() > peak:
            cell = np.add(
                np.unravel_index(sizes.argmax(), sizes.shape), [own.start for own in tile]
            )
            peak = max(
                peak, float(np.nan_to_num(np.abs(formula.at(cell[None] + 0.5))[0], posinf=0))
            )
    marked = [np.flatnonzero(each > _NEGLIGIBLE * peak) for each in bounds]
    return tuple(range(each[0], each[-1] + 1) for each in marked) if len(marked[0]) else None
