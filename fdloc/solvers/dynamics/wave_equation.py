"""An evolution's equation on a grid of points, and what such a grid misses of its coefficients."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fdloc.coefficients import pointwise
from fdloc.coefficients.formulas.programs import KINKS, Terms, tables_in
from fdloc.coefficients.formulas.widths import feature_widths
from fdloc.operators.waves.basis import PERIODIC, Basis
from fdloc.operators.waves.medium import smooth_medium
from fdloc.operators.waves.packet_window import PacketWindow
from fdloc.operators.waves.split_steps import Rates
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array

_DIFFERENCE = np.array([(-1) ** k * math.comb(24, k) for k in range(25)]) / 2.0**24
"""A filter for a grid of half the spacing. It passes the wave that the grid itself takes for a
constant, and leaves 2e-4 of the shortest wave that the grid holds."""

_LOOKS = np.array([0.19, 0.43, 0.71, 1.0])  # of the run: when moving features are measured again


class NotSmooth(Exception):
    """Waves would converge slowly or not at all. The text says why."""


class WaveEquation:
    """iuₜ = −Σcᵢ∂ᵢ²u + (v − iw)u + (δ/ρ)|u|²u, for v = V/ρ and w = W/ρ. Creating one is collective.

    Attributes
    ----------
    factors, weight
        The cᵢ and ρ.
    spacings
        The largest spacing along each axis at which a grid shows all features of v and w.

    Raises
    ------
    NotSmooth
        If the problem has no such equation, or v or w has a jump or a pole.
    """

    def __init__(self, problem: Problem, drive: Any = None) -> None:
        medium = smooth_medium(problem)
        if medium is None or (drive is not None and not drive.traceable):
            raise NotSmooth("the problem is no box with a smooth V and constant a and ρ")
        self.has_loss = drive is not None and drive.loss is not None
        if self.has_loss and not pointwise.may_be_smooth(drive.loss):
            raise NotSmooth("the loss has jumps")
        self.drive = drive
        self.moves = drive is not None and (drive.moves or drive.loss_moves)
        self.potential = problem.terms.potential
        self.factors = tuple(medium.factors.tolist())
        self.weight = medium.weight
        self.whole = PacketWindow(medium.box, medium.ends, tuple(map(range, medium.box.cells)))
        band = None if drive is not None else pointwise.band(self.potential)
        self.is_periodic = band is not None
        self.is_analytic = True
        if band is not None:
            lowest = np.divide(np.pi, medium.box.lengths)
            # V's shortest waves scatter a packet somewhat beyond their own wavenumber.
            self.spacings = np.pi / np.maximum(1.35 * np.array(band), lowest)
            return
        groups = self._formulas()
        self.is_analytic = all(map(_is_analytic, groups))
        if self.moves:  # a feature may narrow, or enter the box
            for time in drive.timeline.knots[-1] * _LOOKS:
                drive.set_clock(time)
                groups += [each for each in self._formulas() if not _is_among(each, groups)]
            drive.set_clock(0.0)
        widths = problem.domain.comm.bcast(feature_widths(groups, medium.box))
        if widths.singular:
            raise NotSmooth("a formula has a jump or a pole")
        self.spacings = widths.spacings

    def _formulas(self) -> list[Terms]:
        """The terms of V and W, with the clock as it stands."""
        coefficients = [self.potential, self.drive.loss] if self.has_loss else [self.potential]
        return [t for each in coefficients if each.formulas for t in each.expressions.groups()]


def _is_among(terms: Terms, others: list[Terms]) -> bool:
    return any(
        terms.program == other.program and np.array_equal(terms.parameters, other.parameters)
        for other in others
    )


def _is_analytic(terms: Terms) -> bool:
    """Whether a formula surely has no kink in any derivative."""
    for name, _, detail in terms.program:
        if name in KINKS or (name == "fixed_power" and detail != round(detail)):
            return False
    return all(table.interpolation == "fourier" for table in tables_in(terms.program))


class Sampled:
    """v − `reference` and w on the grid of some coordinates along each axis of a window."""

    def __init__(
        self,
        equation: WaveEquation,
        window: PacketWindow,
        points: Sequence[Array],
        reference: float,
    ) -> None:
        axes = window.in_box(points)
        self._equation = equation
        potential = pointwise.values_on_grid(equation.potential, axes)
        if not np.isfinite(potential).all():
            raise NotSmooth("the potential is not finite")
        self._first = potential / equation.weight - reference
        self._changes = None if equation.drive is None else equation.drive.on_axes(axes)
        self._last: tuple[float, Rates] | None = None

    def at(self, time: float) -> Rates:
        """The rates at a time."""
        if self._last is None or (self._equation.moves and time != self._last[0]):
            self._last = time, self._evaluated(time)
        return self._last[1]

    def _evaluated(self, time: float) -> Rates:
        if self._changes is None:
            return Rates(self._first, None)
        weight = self._equation.weight
        change = self._changes.potential(time)
        loss = self._changes.loss(time)
        potential = self._first if change is None else self._first + change / weight
        return Rates(potential, None if loss is None else loss / weight)


class Aliasing:
    """The short waves in v and w that a basis takes for constants, as it does at kinks and walls.

    They shift a packet's energy for as long as it lies there, and its spectrum does not show that.
    """

    def __init__(self, equation: WaveEquation, window: PacketWindow, basis: Basis) -> None:
        self._moves = equation.moves
        self._basis = basis
        self._window = window
        self._doubled: dict[int, Sampled] = {}
        for axis, count in enumerate(basis.shape):
            seamless = equation.is_periodic and window.walls[axis] == PERIODIC
            if equation.is_analytic and (seamless or not window.meets_boundary(axis)):
                continue
            points = [*basis.points]
            numbers = np.arange(2 * count if self._wraps(axis) else 2 * count + 1)
            points[axis] = basis.box.origin[axis] + basis.box.spacing[axis] * numbers / 2
            self._doubled[axis] = Sampled(equation, window, points, 0.0)

    def shifts(self, density: Array, time: float) -> Array:
        """For each axis, the sum over the points of a density times the aliased part at a time."""
        result = np.zeros(self._basis.dim)
        parts = self._parts(time) if self._moves else self._fixed_parts
        for axis, part in parts.items():
            result[axis] = np.vdot(part, density)
        return result

    @cached_property
    def _fixed_parts(self) -> dict[int, Array]:
        return self._parts(0.0)

    def _parts(self, time: float) -> dict[int, Array]:
        """The modulus of what is aliased along each axis that may have any, at the points."""
        if not self._doubled:
            return {}
        from scipy.ndimage import correlate1d

        parts = {}
        for axis, sampled in self._doubled.items():
            potential, loss = sampled.at(time)
            values = potential if loss is None else potential - 1j * loss
            # Sines and cosines see the mirror image of a coefficient beyond a wall.
            mode = "wrap" if self._wraps(axis) else "mirror"
            sizes = np.moveaxis(np.abs(correlate1d(values, _DIFFERENCE, axis, mode=mode)), axis, 0)
            count = self._basis.shape[axis]
            means = (sizes[0 : 2 * count : 2] + sizes[1 : 2 * count : 2]) / 2
            parts[axis] = np.ascontiguousarray(np.moveaxis(means, 0, axis))
        return parts

    def _wraps(self, axis: int) -> bool:
        return self._window.walls[axis] == PERIODIC and not any(self._window.cuts[axis])
