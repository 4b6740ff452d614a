"""The start of an evolution as a sum of waves, on a window that holds it."""

import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fdloc.coefficients import pointwise
from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.formulas.intervals import enclosure
from fdloc.coefficients.formulas.programs import Terms
from fdloc.coefficients.formulas.widths import feature_widths
from fdloc.coefficients.potential import PotentialSum, is_formula
from fdloc.fem.domain import Domain
from fdloc.fields import interpolants
from fdloc.fields.extension import box_function
from fdloc.geometry.box import Box
from fdloc.operators.waves.basis import Basis
from fdloc.operators.waves.conversion import evaluated
from fdloc.operators.waves.packet_window import PacketWindow
from fdloc.results.base import Result
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.solvers.dynamics import release
from fdloc.solvers.dynamics.wave_equation import NotSmooth

_NEGLIGIBLE = 1e-28  # of the bound for a formula's peak: where its bound is lower, it counts as 0
_LOOSEST_BOUND = 1e13  # over the true peak, up to which that leaves out nothing but rounding
_GROWTH = 1.5  # of the points along each axis from one trial to the next
_MOST_TRIALS = 16
_MANY_POINTS = 2**22  # beyond which trials go on only while they gain as for a smooth function
_GOLDEN = (math.sqrt(5) - 1) / 2


class WaveStart(NamedTuple):
    """Complex values at the points of a window's basis, and their relative L² misfit."""

    window: PacketWindow
    basis: Basis
    values: Array
    misfit: float


class _Source(NamedTuple):
    """A complex function that can be evaluated on any grid in the box.

    Attributes
    ----------
    window
        Outside it the function is negligible.
    spacings
        Those of a grid that shows all features of the function.
    is_piecewise
        Whether it consists of finite elements, which waves approach only slowly in the end.
    """

    values: Callable[[Sequence[Array]], Array]
    window: PacketWindow
    spacings: Array
    is_piecewise: bool


def wave_start(domain: Domain, whole: PacketWindow, given: Any, name: str, tol: float) -> WaveStart:
    """What `start_of` takes, with a misfit well below `tol`. Collective.

    `NotSmooth` is raised for a function that waves cannot hold, and for a faulty one. The elements
    then say what is wrong with it.
    """
    source = _source(domain, whole, given, name)
    window = source.window
    # An instability may amplify the misfit.
    allowed = max(1e-3 * tol, 1e-14)
    spacings = source.spacings * (2 if source.is_piecewise else 1)
    earlier = math.inf
    for _ in range(_MOST_TRIALS):
        basis = window.basis(spacings)
        memory.require(200 * basis.size, f"{name} on {basis.size:,} points")
        values = source.values(window.in_box(basis.points))
        if not (np.isfinite(values).all() and values.any()):
            raise NotSmooth(f"{name} is zero or not finite")
        misfit = domain.comm.bcast(_misfit(source, basis, values))
        is_slow = misfit > earlier / 8
        if misfit <= allowed or (is_slow and misfit <= 0.25 * tol):
            return WaveStart(window, basis, values, misfit)
        if is_slow and basis.size > _MANY_POINTS:
            break
        earlier = misfit
        spacings = np.divide(basis.box.spacing, _GROWTH)
    raise NotSmooth(f"{name} has kinks or jumps, or does not vanish at a wall")


def _misfit(source: _Source, basis: Basis, values: Array) -> float:
    """The relative distance of a source from the waves that take its values at their points."""
    points = []
    for origin, length, count in zip(basis.box.origin, basis.box.lengths, basis.shape, strict=True):
        # Places that follow no period, or some wave would agree with its alias at all of them.
        numbers = np.arange(count)
        points.append(origin + length * (numbers + (0.5 + numbers * _GOLDEN) % 1) / count)
    peak = np.abs(values).max()
    exact = source.values(source.window.in_box(points)) / peak
    errors = evaluated(basis, values / peak, points) - exact
    return float(np.linalg.norm(errors) / np.linalg.norm(values / peak))


def _source(domain: Domain, whole: PacketWindow, given: Any, name: str) -> _Source:
    if is_formula(given):
        given = given, 0
    if isinstance(given, tuple | list) and any(map(is_formula, given)):
        return _of_formulas(domain, whole, given, name)
    if isinstance(given, Result):
        fields = release.released(given, domain, name)
    else:
        fields = interpolants.of_array(domain, given, name)
    function = box_function(fields)
    if function is None:
        raise NotSmooth(f"{name} lies on a mesh")
    return _Source(function.on_axes, whole.spanning(*function.corners), function.spacing, True)


def _of_formulas(domain: Domain, whole: PacketWindow, given: Any, name: str) -> _Source:
    """The source for a real and an imaginary part, each of which is a formula or a number."""
    if len(given) != 2 or not all(is_formula(p) or isinstance(p, numbers.Real) for p in given):
        raise NotSmooth(f"{name} is no pair of formulas")
    formulas = [each if is_formula(each) else partial(_number, each) for each in given]
    parts = [Coefficient(name, PotentialSum(None, (each,)), domain) for each in formulas]
    # `formula` also refuses ranks that were given different numbers.
    if any(part.formula(domain.element) is None for part in parts):
        raise NotSmooth(f"{name} needs a mesh")
    groups = [terms for part in parts for terms in part.expressions.groups()]
    widths = domain.comm.bcast(feature_widths(groups, whole.box))
    if widths.singular & {"conditional", "table"}:
        raise NotSmooth(f"{name} has a jump")

    def values(axes: Sequence[Array]) -> Array:
        real, imaginary = (pointwise.values_on_grid(part, axes) for part in parts)
        return real + 1j * imaginary

    lows, highs, bound = domain.comm.bcast(_support(groups, whole.box))
    window = whole.spanning(lows, highs)
    points = window.basis(widths.spacings).points
    memory.require(64 * math.prod(map(len, points)), f"{name} on its narrowest features")
    if domain.comm.bcast(np.abs(values(window.in_box(points))).max()) < bound / _LOOSEST_BOUND:
        window = whole
    return _Source(values, window, widths.spacings, False)


def _number(value: float, x: Any) -> float:
    return value


def _support(groups: Sequence[Terms], box: Box) -> tuple[Array, Array, float]:
    """The corners of a region outside which some terms are negligible, and a bound for them."""
    nodes = box.nodes()
    lows = np.empty(box.dim)
    highs = np.empty(box.dim)
    largest = 0.0
    for axis, edges in enumerate(nodes):
        x = [(each[:1], each[-1:]) for each in nodes]
        x[axis] = edges[:-1], edges[1:]
        sizes = np.zeros(len(edges) - 1)
        for program, parameters in groups:
            low, high = enclosure(program, x, [*parameters.T[..., None]])
            moduli = np.fmin(np.maximum(-low, high), np.inf)  # NaN becomes inf
            sizes += np.broadcast_to(moduli, (len(parameters), len(sizes))).sum(axis=0)
        largest = max(largest, sizes.max())
        layers = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())
        lows[axis] = edges[layers[0]]
        highs[axis] = edges[layers[-1] + 1]
    return lows, highs, float(largest)
