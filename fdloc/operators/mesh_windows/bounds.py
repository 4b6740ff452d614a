"""Bounds for V/ρ, ρ and a on every fine cell of a mesh that is never built, gathered on a raster.

Cell values are looked up at the fine cells' middles, as the forms do. A formula of x is bounded by
interval arithmetic. Where that fails, and for all other formulas, Firedrake evaluates the
coefficients at the quadrature points. The fine cells pass by in batches and are not kept.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy.cluster.vq import vq
from ufl.algorithms.analysis import extract_coefficients, extract_type

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.formulas.intervals import enclosure
from fdloc.coefficients.formulas.tracing import Untraceable, traced
from fdloc.coefficients.on_box import thinned
from fdloc.coefficients.potential import values_at
from fdloc.coefficients.ranges import Range
from fdloc.coefficients.tables.symbols import symbols
from fdloc.fem.compilable import finite, with_infinities
from fdloc.fem.domain import Domain
from fdloc.fem.templates import Template, template
from fdloc.operators.mesh_windows.moments import Moments, Tally
from fdloc.operators.mesh_windows.raster import Raster
from fdloc.operators.mesh_windows.raster_medium import Statistics
from fdloc.problem.part_forms import PartForms
from fdloc.problem.terms import Terms
from fdloc.runtime.arrays import Array

_AT_ONCE = 2**15  # fine cells
_INTERVALS = 2**22  # boxes, up to which a formula is bounded on pieces of the ε-cells
_LOWEST = 64  # ε-cells with the lowest bounds for V, which are evaluated to find its minimum
_INSET = 1e-7  # of a box: no quadrature point lies this close to a face, where a step may be


class Interval(NamedTuple):
    """Bounds with a column for each ε-cell, and a row for each of its equally many pieces."""

    low: Array
    high: Array


class _Values(NamedTuple):
    """Bounds for V/ρ, ρ and a on the pieces of some ε-cells."""

    quotient: Interval
    weight: Interval
    diffusion: Interval

    def are_allowed(self) -> bool:
        """Whether V is a number or +inf, and ρ and a are positive and finite."""
        positive = _is_positive(self.weight).all() and _is_positive(self.diffusion).all()
        return bool(positive and (self.quotient.low > -np.inf).all())


@dataclass(frozen=True, eq=False)
class CellBounds:
    """The coefficients on all ε-cells. Only `of` sends messages.

    Attributes
    ----------
    formulas
        By each coefficient's name, the bounds for its formulas, if it has some that are bounded.
    sampled
        A mask of the ε-cells on which the coefficients are evaluated instead.
    """

    domain: Domain
    terms: Terms
    forms: PartForms
    formulas: dict[str, Interval]
    sampled: Array

    @classmethod
    def of(cls, domain: Domain, terms: Terms, forms: PartForms) -> "CellBounds":
        """Bound the formulas of a problem. Collective."""
        formulas = {}
        sampled = np.zeros(len(domain.coarse_mesh), bool)
        for coefficient in (terms.potential, terms.weight, terms.diffusion):
            if not coefficient.formulas:
                continue
            found = _formula_bounds(domain, terms, forms, coefficient)
            if found is None:
                return cls(domain, terms, forms, {}, np.ones_like(sampled))
            formulas[coefficient.name] = found
            if coefficient is terms.potential:
                lows = found.low.min(axis=0)
                sampled |= ~(lows > -np.inf)
                sampled[np.argsort(np.where(sampled, np.inf, lows))[:_LOWEST]] = True
            else:
                cells = coefficient.given.cells
                least = 0.0 if cells is None else cells.values.min()
                sampled |= ~_is_positive(Interval(found.low + least, found.high)).all(axis=0)
        return cls(domain, terms, forms, formulas, sampled)

    def loose(self, below: float, slack: float) -> Array | None:
        """A mask of the ε-cells where V/ρ may lie `below` an energy, and is open by `slack`.

        The result is None if there is no such cell.
        """
        if not self.formulas:
            return None
        loose = np.zeros_like(self.sampled)
        for cells in _batches(self.domain, np.flatnonzero(~self.sampled)):
            low, high = self._bounded(cells).quotient
            with np.errstate(invalid="ignore"):  # both are infinite on walls
                loose[cells] = ((low < below) & ~(high - low <= slack)).any(axis=0)
        return loose if loose.any() else None

    def on_raster(self, raster: Raster) -> Statistics | None:
        """The statistics on a raster, or None if some value is not allowed, or all are walls."""
        weight_varies = self.terms.weight.constant is None
        diffusion_varies = self.terms.diffusion.constant is None
        tally = Tally(raster.box.cells, 1 + 2 * weight_varies + diffusion_varies)
        extremes = []
        for cells, values in self._all_values():
            if not values.are_allowed():
                return None
            quotient, weight, diffusion = values
            extremes.append([(each.low.min(), each.high.max()) for each in (weight, diffusion)])
            extremes[-1].append((np.fmin.reduce(quotient.high, axis=None), 0.0))
            quantities = [quotient.low]
            if weight_varies:
                quantities += [quotient.low * weight.high, weight.high]
            if diffusion_varies:
                quantities.append(diffusion.low)
            _add(tally, raster, self.domain, cells, quantities)
        if not tally.covered.any():
            return None
        blur = self._blur(raster)
        return _statistics(tally, np.array(extremes), blur, weight_varies, diffusion_varies)

    def _blur(self, raster: Raster) -> Array:
        """On each raster cell, about the longest side of the fine cells there, in x/√c."""
        mesh = self.domain.coarse_mesh
        sides = (mesh.highs - mesh.lows) / np.sqrt(self.terms.anisotropy)
        longest = sides.max(axis=1) / 2**self.domain.refinements
        tally = Tally(raster.box.cells, 1)
        tally.add(raster.places(mesh.lows).T, raster.places(mesh.highs).T, longest[None])
        return tally.moments(0, 0.0).most

    def _all_values(self) -> Iterator[tuple[Array, _Values]]:
        """All ε-cells in batches, each with its bounds."""
        for cells in _batches(self.domain, np.flatnonzero(self.sampled)):
            yield cells, self._evaluated(cells)
        for cells in _batches(self.domain, np.flatnonzero(~self.sampled)):
            yield cells, self._bounded(cells)

    def _bounded(self, cells: Array) -> _Values:
        """The bounds on some ε-cells, from cell values and the formulas' intervals."""
        terms = self.terms
        potential, weight, diffusion = (
            self._interval(each, cells) for each in (terms.potential, terms.weight, terms.diffusion)
        )
        low, high, lightest, heaviest = _on_equal_pieces([*potential, *weight])
        quotient = Interval(
            low / np.where(low < 0, lightest, heaviest),
            high / np.where(high < 0, heaviest, lightest),
        )
        return _Values(quotient, weight, diffusion)

    def _interval(self, coefficient: Coefficient, cells: Array) -> Interval:
        given = coefficient.given.cells
        values = np.zeros((1, len(cells)))
        if given is not None and given.values.size == 1:
            values += given.values.item()
        elif given is not None:
            weights = _child_weights(self.domain).mean(axis=2)
            middles = _combined(self.domain, cells, weights)
            values = values_at(given, np.moveaxis(middles, 0, -1))
            if (values == values[:1]).all():
                values = values[:1]
        formula = self.formulas.get(coefficient.name)
        if formula is None:
            return Interval(values, values)
        values, low, high = _on_equal_pieces([values, *(each[:, cells] for each in formula)])
        return Interval(values + low, values + high)

    def _evaluated(self, cells: Array) -> _Values:
        """The ranges of the values at the quadrature points in each fine cell of some ε-cells."""
        part = self.domain.numbering.part(cells)
        terms = self.terms
        potential = self.forms.samples(terms.potential.name, part)
        weight = self.forms.samples(terms.weight.name, part)
        on_parts = self.forms.coefficients[terms.diffusion.name]
        diffusion = on_parts.samples(part)
        if on_parts.is_matrix:  # whose samples are its least eigenvalues
            diffusion = np.hstack([diffusion, on_parts.largest_samples(part)])
        with np.errstate(all="ignore"):  # values that are not allowed are refused later
            quotient = potential / weight

        order = _nested_order(part.template)

        def extent(samples: Array) -> Interval:
            ends = samples.min(axis=1), samples.max(axis=1)
            rows = (each.reshape(len(cells), -1).T for each in ends)
            return Interval(*(each[order] for each in rows))

        least = extent(quotient).low  # which is attained, and so bounds the minimum from above
        return _Values(Interval(least, least), extent(weight), extent(diffusion))


def _formula_bounds(
    domain: Domain, terms: Terms, forms: PartForms, coefficient: Coefficient
) -> Interval | None:
    """Bounds for the sum of a coefficient's formulas, or None if only samples can give some."""
    formula: Any = forms.coefficients[coefficient.name].formula
    if symbols([formula]):
        return None
    if not formula.ufl_shape and not extract_coefficients(formula):
        x = next(iter(extract_type(formula, ufl.SpatialCoordinate)), None)
        try:
            return _enclosed(domain, traced([formula], x))
        except Untraceable:
            return None
    if coefficient.given.cells is None and _is_cellwise(formula):
        lows, highs = PartForms(domain.at(1, 0), terms).ranges(coefficient.name)
        return Interval(lows[None], highs[None])
    return None


def _is_cellwise(expression: Any) -> bool:
    """Whether an expression is constant on each ε-cell."""
    if extract_type(expression, ufl.classes.GeometricQuantity):
        return False
    functions = extract_coefficients(expression)
    return all(each.ufl_element().embedded_superdegree == 0 for each in functions)


def _enclosed(domain: Domain, groups: Any) -> Interval:
    """The interval bounds of traced formulas, on as many pieces of each ε-cell as is cheap."""
    count = len(domain.coarse_mesh)
    summands = sum(len(parameters) for _, parameters in groups)
    pieces = _children(domain)
    while pieces > 1 and pieces * count * summands > _INTERVALS:
        pieces //= 2**domain.dim
    low, high = np.zeros((2, pieces, count))
    for cells in np.array_split(np.arange(count), min(1 + count * pieces // _AT_ONCE, count)):
        starts, ends = _boxes(domain, cells, pieces)
        insets = _INSET * (ends - starts)
        x = list(zip(starts + insets, ends - insets, strict=True))
        for program, parameters in groups:
            for row in parameters:
                found = enclosure(program, x, [*finite(row)])
                with np.errstate(all="ignore"):
                    low[:, cells] += found[0]
                    high[:, cells] += found[1]
    return Interval(with_infinities(low), with_infinities(high))


def _batches(domain: Domain, cells: Array) -> list[Array]:
    """Some ε-cells in groups, whose fine cells fit in the cache."""
    size = max(_AT_ONCE // _children(domain), 1)
    return [cells[first : first + size] for first in range(0, len(cells), size)]


def _children(domain: Domain) -> int:
    """The number of fine cells in an ε-cell."""
    return int(domain.numbering.template.child_weights.shape[1])


@cache
def _nested_order(fine: Template) -> Array:
    """The fine cells of an ε-cell in an order that keeps those of each coarser cell together."""
    order = np.arange(fine.child_weights.shape[1])
    if len(fine.child_weights) > 1:  # tetrahedra, which come in that order
        return order
    middles = fine.child_weights[0].mean(axis=1)
    refinements = (len(order).bit_length() - 1) // fine.cell.dim
    for level in range(refinements - 1, 0, -1):
        centres = template(fine.cell, level, 1).child_weights[0].mean(axis=1)
        parents = vq(middles[order], centres)[0]
        order = order[np.argsort(parents, kind="stable")]
    return order


def _child_weights(domain: Domain) -> Array:
    """The template's `child_weights` in the nested order."""
    fine = domain.numbering.template
    return np.asarray(fine.child_weights[:, _nested_order(fine)])


def _combined(domain: Domain, cells: Array, weights: Array) -> Array:
    """Combinations of the corners of some ε-cells, of shape (dim, combinations, cells).

    `weights` has a matrix with a row for each combination, for each variant of the template.
    """
    mesh = domain.coarse_mesh
    corners = mesh.points.T[:, mesh.cells[cells].T]
    if len(weights) == 1:
        return np.asarray(weights[0] @ corners)
    return np.asarray((weights[mesh.variants[cells]] @ corners.T).T)


def _boxes(domain: Domain, cells: Array, pieces: int) -> tuple[Array, Array]:
    """The bounding boxes of equally many pieces of some ε-cells, of shape (dim, pieces, cells).

    A piece consists of consecutive fine cells.
    """
    if pieces == 1:
        mesh = domain.coarse_mesh
        return mesh.lows[cells].T[:, None], mesh.highs[cells].T[:, None]
    weights = _child_weights(domain)
    points = _combined(domain, cells, weights.reshape(len(weights), -1, weights.shape[-1]))
    points = points.reshape(domain.dim, pieces, -1, len(cells))
    return points.min(axis=2), points.max(axis=2)


def _on_equal_pieces(arrays: list[Array]) -> list[Array]:
    """Arrays over pieces of ε-cells, all on the smallest of those pieces."""
    pieces = max(map(len, arrays))
    return [each.repeat(pieces // len(each), axis=0) for each in arrays]


def _add(
    tally: Tally, raster: Raster, domain: Domain, cells: Array, quantities: list[Array]
) -> None:
    """Enter some quantities on the pieces of ε-cells. The first is V/ρ, which is +inf on walls."""
    quantities = _on_equal_pieces(quantities)
    if not raster.holds_whole(cells):  # the box around a whole cell would blur its values
        fine_cells = _children(domain)
        quantities = [each.repeat(fine_cells // len(each), axis=0) for each in quantities]
    ends = _boxes(domain, cells, len(quantities[0]))
    columns = [raster.places(each.reshape(domain.dim, -1).T).T for each in ends]
    columns.append(np.reshape(quantities, (len(quantities), -1)))
    is_open = columns[-1][0] < np.inf
    if not is_open.all():
        columns = [each[:, is_open] for each in columns]
    tally.add(*columns)


def _statistics(
    tally: Tally, extremes: Array, blur: Array, weight_varies: bool, diffusion_varies: bool
) -> Statistics:
    """Read a tally. `extremes` has both ends of ρ, a and the upper bound for V/ρ in each batch."""
    lightest, softest, attained = np.fmin.reduce(extremes[..., 0], axis=0).tolist()
    heaviest, stiffest, _ = extremes[..., 1].max(axis=0).tolist()
    covered = tally.covered
    quotient = tally.moments(0, np.inf)
    weight = Moments.constant(lightest, covered.shape)
    potential = quotient.mean * lightest
    usual_weight = lightest
    if weight_varies:
        usual_weight = _geometric_mean(tally.moments(2, heaviest).mean[covered])
        weight = tally.moments(2, usual_weight)
        potential = tally.moments(1, np.inf).mean
    diffusion = Moments.constant(softest, covered.shape).least
    usual_diffusion = softest
    if diffusion_varies:
        usual_diffusion = _geometric_mean(tally.moments(-1, softest).least[covered])
        # Functions vanish outside the domain, so that any a is a bound there.
        diffusion = tally.moments(-1, usual_diffusion).least
    diffusions = Range(softest, usual_diffusion, stiffest)
    weights = Range(lightest, usual_weight, heaviest)
    return Statistics(quotient, potential, weight, diffusion, blur, attained, diffusions, weights)


def _geometric_mean(values: Array) -> float:
    return math.exp(np.log(thinned(values)).mean())


def _is_positive(interval: Interval) -> Array:
    return (interval.low > 0) & (interval.high < np.inf)
