"""The interpolant of a formula on a box, evaluated only where its bounds show that it matters."""

import math
from functools import partial
from typing import Any

import numpy as np

from fdloc.coefficients.formulas.evaluation import Formula
from fdloc.coefficients.lazy.array import tile_shape
from fdloc.fem.domain import Domain
from fdloc.fem.element import positions
from fdloc.fields import misfits
from fdloc.fields.grid import Patch, units
from fdloc.fields.misfits import Interpolant
from fdloc.geometry.box import Box
from fdloc.geometry.windows import Window, tiled, volume
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array

_NEGLIGIBLE = 1e-20  # of a formula's peak: where its bound is lower, it is not evaluated
_MINOR = 1e-4  # of a formula's peak: where its bound is lower, its misfit is not measured
_AT_ONCE = 2**16  # cells or nodes
_VAST = 2**22  # cells, from which whole tiles are bounded first


def box_interpolant(
    domain: Domain, subdomain: BoxSubdomain, function: Any, name: str
) -> Interpolant | None:
    """The interpolant of a callable of x, or None if only Firedrake can evaluate it. Collective."""
    from fdloc.coefficients.formulas.formula import Expressions

    formula = Expressions([function], name, subdomain.box, domain.comm).now(subdomain.element)
    if formula is None:
        return None
    bounds, peak = domain.comm.bcast(_layer_bounds(subdomain, formula))
    support = [np.flatnonzero(each > _NEGLIGIBLE * peak) for each in bounds]
    if not len(support[0]):
        return Interpolant(None)
    hull = subdomain.on(tuple(range(layers[0], layers[-1] + 1) for layers in support), 1)
    memory.require(16 * hull.unknowns, f"{name} on {hull.unknowns:,} nodes")
    places = []
    for own, period in zip(hull.nodes, subdomain.period, strict=True):
        nodes = np.arange(own.start, own.stop) % (period or own.stop)
        places.append(positions(subdomain.element.degree, nodes) / 2**subdomain.refinements)
    patch = Patch(hull.first_node, _on_grid(formula, places)[None])
    bulk = [np.flatnonzero(each > _MINOR * peak) for each in bounds]
    misfit = misfits.on_box(domain, partial(_on_grid, formula), bulk)
    return Interpolant(subdomain.fields([patch], units([0])), misfit)


def _on_grid(formula: Any, places: list[Array]) -> Array:
    """A formula on the grid with these places along each axis, which are given in ε-cells."""
    shape = [len(each) for each in places]
    values = np.empty(math.prod(shape))
    for first in range(0, len(values), _AT_ONCE):
        flat = np.arange(first, min(first + _AT_ONCE, len(values)))
        indices = np.unravel_index(flat, shape)
        points = np.transpose([each[k] for each, k in zip(places, indices, strict=True)])
        values[flat] = formula.at(points)
    return values.reshape(shape)


def _layer_bounds(subdomain: BoxSubdomain, formula: Any) -> tuple[list[Array], float]:
    """Bounds for |formula| on each layer of ε-cells along each axis, and a value that it takes."""
    shape = subdomain.shape
    bounds = [np.zeros(count) for count in shape]
    peak = 0.0
    for tile, most in _tiles_by_size(subdomain, formula):
        if most <= _NEGLIGIBLE * peak:
            break
        sizes = np.nan_to_num(np.abs(formula.bounds(tile, None)).max(axis=0), nan=np.inf)
        for axis, own in enumerate(tile):
            layers = sizes.max(axis=tuple(other for other in range(sizes.ndim) if other != axis))
            known = bounds[axis][own.start : own.stop]
            np.maximum(known, layers, out=known)
        if sizes.max() > peak:
            highest = np.unravel_index(sizes.argmax(), sizes.shape)
            middle = np.add(highest, [own.start + 0.5 for own in tile])
            value = np.abs(formula.at(middle[None]))[0]
            peak = max(peak, float(np.nan_to_num(value, posinf=0)))
    return bounds, peak


def _tiles_by_size(subdomain: BoxSubdomain, formula: Any) -> list[tuple[Window, float]]:
    """Tiles that cover the box, each with a bound for |formula|, by which they descend."""
    box = subdomain.box
    if volume(subdomain.window) <= _VAST:
        layers_at_once = max(_AT_ONCE // math.prod(box.cells[1:]), 1)
        return [
            (each, np.inf) for each in tiled(subdomain.window, (layers_at_once, *box.cells[1:]))
        ]
    sides = tile_shape(box.cells)
    counts = np.ceil(np.divide(box.cells, sides)).astype(int)
    by_tiles = Box(counts.tolist(), counts * sides * np.array(box.spacing), box.origin)
    coarse = Formula(formula.groups, formula.name, by_tiles, formula.element, formula.negligible)
    sizes = np.abs(coarse.bounds(tuple(map(range, counts)), None)).max(axis=0).ravel()
    sizes = np.where(np.isnan(sizes), np.inf, sizes)
    tiles = tiled(subdomain.window, sides)
    return [(tiles[k], sizes[k]) for k in np.argsort(-sizes, kind="stable")]
