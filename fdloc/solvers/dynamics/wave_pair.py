"""A packet on a window of waves, with a companion on a coarser grid that takes longer steps.

The companion's error is several times the packet's, in space as in time. So their distance bounds
the packet's error, with all that an instability has made of earlier errors.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from fdloc.operators.waves.basis import Basis
from fdloc.operators.waves.packet_window import PacketWindow
from fdloc.operators.waves.split_steps import Rates, Scheme, SplitSteps
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.solvers.dynamics.wave_equation import Aliasing, Sampled, WaveEquation

_BYTES_PER_POINT = 320  # of both functions before and after a stretch, their grids and a move


class Setting(NamedTuple):
    """What stays the same through a run.

    Attributes
    ----------
    coupling
        δ/ρ, times the squared amplitude by which the function has been divided.
    reference
        The frequency at which the frame of the steps turns.
    duration
        The run's last time, or any positive time if that is 0.
    fineness
        The least ratio of the packet's points to the companion's, along each axis.
    """

    equation: WaveEquation
    scheme: Scheme
    coupling: float
    reference: float
    duration: float
    fineness: float


class Grid:
    """A basis on a window, with the equation's rates and steps there."""

    def __init__(self, setting: Setting, window: PacketWindow, basis: Basis) -> None:
        equation = setting.equation
        self.basis = basis
        self.rates = Sampled(equation, window, basis.points, setting.reference)
        self._equation = equation
        steps = partial(
            SplitSteps, basis, setting.scheme, equation.factors, setting.coupling, setting.duration
        )
        self._steps_in = cache(steps)  # for each precision

    def advanced(self, u: Array, start: float, end: float, count: int, dtype: type) -> Array:
        """A function after `count` steps from one time to another, with no break between them."""
        rates_at: Callable[[float], Rates] = self.rates.at
        if self._equation.moves:
            rates_at = partial(self._inner_rates, start, end)
        result = self._steps_in(dtype).advanced(u, rates_at, start, end, count)
        if not self._equation.has_loss:
            # Most of the transforms' rounding error is a steady change of the norm.
            result *= math.sqrt(_square_sum(u) / _square_sum(result))
        return result

    def _inner_rates(self, start: float, end: float, time: float) -> Rates:
        return self.rates.at(self._equation.drive.timeline.inside(time, start, end))


class Layout:
    """A window with the grids of the packet and of its companion.

    `spacings` are the most that the companion's grid may have.
    """

    def __init__(
        self, setting: Setting, window: PacketWindow, spacings: Array, dtype: type
    ) -> None:
        coarse = window.basis(spacings)
        fine = window.basis(np.divide(coarse.box.spacing, setting.fineness))
        memory.require(_BYTES_PER_POINT * fine.size, f"a packet on {fine.size:,} points")
        self.window = window
        self.spacings = spacings
        self.dtype = dtype
        self.coarse = Grid(setting, window, coarse)
        self.fine = Grid(setting, window, fine)
        self.aliasing = Aliasing(setting.equation, window, fine)
        self.wavenumbers = [np.abs(each) for each in fine.wavenumbers()]

    def in_precision(self, dtype: type) -> "Layout":
        """This layout, with steps in the precision of another complex type."""
        other = copy.copy(self)
        other.dtype = dtype
        return other


@dataclass(frozen=True)
class Pair:
    """The packet u and its companion at one time. A *mass* is an integral of |u|²."""

    layout: Layout
    time: float
    u: Array
    companion: Array

    def advanced(self, end: float, steps: int) -> "Pair":
        """The pair at a later time, which the companion reaches in so many steps."""
        layout = self.layout
        u = layout.fine.advanced(self.u, self.time, end, finer_steps(steps), layout.dtype)
        companion = layout.coarse.advanced(self.companion, self.time, end, steps, layout.dtype)
        return Pair(layout, end, u, companion)

    def moved(self, layout: Layout) -> "Pair":
        """The pair on another layout."""
        old = self.layout
        u = layout.window.carried(self.u, old.fine.basis, layout.fine.basis)
        companion = layout.window.carried(self.companion, old.coarse.basis, layout.coarse.basis)
        return replace(self, layout=layout, u=u, companion=companion)

    @cached_property
    def distance(self) -> float:
        """The L² distance between the packet and its companion."""
        basis = self.layout.fine.basis
        difference = self.layout.coarse.basis.resampled(self.companion, basis.shape) - self.u
        return math.sqrt(_square_sum(difference) * basis.volume)

    def defect(self, later: "Pair", steps: int) -> float:
        """By how much the companion's steps up to a later pair differ from the packet's steps."""
        grid = self.layout.coarse
        count = finer_steps(steps)
        better = grid.advanced(self.companion, self.time, later.time, count, self.layout.dtype)
        return math.sqrt(_square_sum(better - later.companion) * grid.basis.volume)

    @cached_property
    def density(self) -> Array:
        """|u|² at the points."""
        return _squares(self.u)

    @cached_property
    def profiles(self) -> list[Array]:
        """For each axis, the mass in each layer of points."""
        return _layer_masses(self.density, self.layout.fine.basis)

    @cached_property
    def spectra(self) -> list[Array]:
        """For each axis, the mass at each of the layout's wavenumbers."""
        basis = self.layout.fine.basis
        return _layer_masses(_squares(basis.forward(self.u)), basis)

    @cached_property
    def tails(self) -> Array:
        """For each axis, the mass in those waves of the packet that the companion's grid lacks."""
        highest = np.pi / np.array(self.layout.coarse.basis.box.spacing)
        axes = zip(self.spectra, self.layout.wavenumbers, highest, strict=True)
        return np.array([masses[k >= top * (1 - 1e-9)].sum() for masses, k, top in axes])

    def rim_mass(self, reaches: Array) -> float:
        """The mass that lies within a distance of a cut face, for a distance along each axis."""
        spacing = self.layout.fine.basis.box.spacing
        total = 0.0
        for axis, (lower, upper) in enumerate(self.layout.window.cuts):
            layers = math.ceil(reaches[axis] / spacing[axis])
            if lower:
                total += self.profiles[axis][:layers].sum()
            if upper:
                total += self.profiles[axis][-layers:].sum()
        return float(total)

    def mass_outside(self, window: PacketWindow) -> float:
        """A bound for the mass that another window lacks."""
        basis = self.layout.fine.basis
        axes = range(basis.dim)
        return float(sum(self.profiles[a][~window.holds(a, basis.points[a])].sum() for a in axes))


def finer_steps(steps: int) -> int:
    """The packet's steps in a time for which its companion takes so many."""
    return math.ceil(1.5 * steps)


def top_wavenumbers(spectra: list[Array], wavenumbers: list[Array], mass: float) -> Array:
    """For each axis, the highest wavenumber from which on a spectrum has more than some mass."""
    result = []
    for masses, k in zip(spectra, wavenumbers, strict=True):
        descending = np.argsort(-np.abs(k))
        place = int(np.cumsum(masses[descending]).searchsorted(mass, "right"))
        result.append(abs(k[descending[min(place, len(k) - 1)]]))
    return np.array(result)


def support(profiles: list[Array], basis: Basis, mass: float) -> tuple[Array, Array]:
    """The corners of the region beyond each of whose faces some profiles have at most a mass."""
    lows = []
    highs = []
    for masses, x, spacing in zip(profiles, basis.points, basis.box.spacing, strict=True):
        below = np.cumsum(masses).searchsorted(mass, "right")
        above = np.cumsum(masses[::-1]).searchsorted(mass, "right")
        first = min(int(below), int(masses.argmax()))
        last = max(len(x) - 1 - int(above), int(masses.argmax()))
        lows.append(x[first] - spacing)
        highs.append(x[last] + spacing)
    return np.array(lows), np.array(highs)


def _squares(u: Array) -> Array:
    result = np.square(u.real)
    result += np.square(u.imag)
    return result


def _square_sum(u: Array) -> float:
    return float(_squares(u).sum(dtype=float))


def _layer_masses(squares: Array, basis: Basis) -> list[Array]:
    axes = range(basis.dim)
    sums = [squares.sum(tuple(other for other in axes if other != axis)) for axis in axes]
    return [basis.volume * each.astype(float) for each in sums]
