"""What is known before a solve in waves: its grids, and whether windows may be cheaper.

The numbers here only steer the speed. The work of a solve is counted in points times functions.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdloc.coefficients.ranges import Range
from fdloc.localization.windows.driver import MOST_COVERED
from fdloc.operators.discretization import scale_of
from fdloc.operators.waves.basis import Basis
from fdloc.operators.waves.medium import Features, SmoothMedium
from fdloc.operators.waves.system import below_walls, variation_energy
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.solvers.continuum.quadrature import NEGLIGIBLE_FEATURE

_PILOT = {1: 4096, 2: 128, 3: 24}  # points along each axis, at which the potential is sampled
_FEWEST = 6  # points along an axis
_FIRST_CUTOFF = 6  # times the states' height: the kinetic energy that the first grid holds
_LAST_OVER_FIRST = 2.2  # the usual ratio of the last grid's points to the first's, along an axis
_USUAL_DEGREE = 6  # at which elements meet a tolerance for a smooth potential
_SEARCHED = {1: 2**14, 2: 2**19, 3: 2**21}  # points, up to which features are always pursued
_SMALL = 2**17  # points, up to which a grid costs no more than setting elements up
_SEARCH_STEP = 1.4  # by which the points along an axis grow while features are left
_BYTES_PER_POINT = 200  # of the finer grid, beside the states
_WINDOW_SIDE = 3  # decay lengths, for each factor of e in the tolerance
_SMALLEST_WINDOW = 15  # ε-cells along a side
_WORK_PER_NODE = 0.4  # of a solve on windows, which takes far fewer steps than one in waves
_SCREENING = (0.2, 30_000)  # the work of a search for wells: for each ε-cell, and in all
_CONDENSATE = 0.5  # functions in a block that would cost as much as a descent


class Declined(Exception):
    """Plane waves will not serve, or will not pay. The argument says why."""


@dataclass(frozen=True)
class Forecast:
    """Rough figures for a solve in waves.

    Attributes
    ----------
    height
        How far the wanted energy lies above the potential's minimum.
    count
        The number of states to expect.
    first, resolving
        The grid to begin with, and the coarsest that misses no feature within the states' reach.
    most_points
        The size of a grid from which elements are cheaper.
    work
        That of the whole solve.
    windows_first
        Whether windows of elements may be so much cheaper that they are worth a try.
    """

    height: float
    count: int
    first: Basis
    resolving: Basis
    most_points: float
    work: float
    windows_first: bool


def forecast(
    medium: SmoothMedium, tol: float, count: int = 1, below: float | None = None, delta: float = 0.0
) -> Forecast:
    """The forecast for some states, for all `below` an energy, or for a condensate."""
    problem = medium.problem
    pilot = medium.basis([_PILOT[problem.dim]] * problem.dim)
    potential = finite_values(medium, pilot)
    floor = float(potential.min())
    rises = np.sort(potential, axis=None) - floor
    phase_space = _PhaseSpace(rises, pilot.volume, medium.factors)
    if below is not None:
        count = math.ceil(phase_space.states(below - floor)) + 1
    height = phase_space.height(count)
    filled = max(height, thomas_fermi_height(rises, pilot.volume, delta))

    lengths = np.array(medium.box.lengths)
    for_states = np.maximum(lengths / np.pi * np.sqrt(_FIRST_CUTOFF * height / medium.factors), 1)
    allowed = tol * max(abs(floor + filled), least_scale(medium))
    least = np.maximum(np.maximum(for_states, _FEWEST), medium.least_shape)
    memory.require(_BYTES_PER_POINT * least.prod(), "a grid for these states")
    resolving = resolved_features(medium, medium.basis(least), allowed, floor + 2 * filled)[0]
    # A finely sampled or a narrow potential may do little to the states.
    first = medium.basis(np.clip(resolving.shape, _FEWEST, np.maximum(8 * for_states, _FEWEST)))

    ranks = problem.domain.comm.size
    element_nodes = np.prod(_USUAL_DEGREE * np.maximum(medium.box.cells, first.shape), dtype=float)
    width = _CONDENSATE if delta else 1.2 * count + 2
    work = first.size * _LAST_OVER_FIRST**problem.dim * width
    # The first rank does all the work in waves, while all ranks share that on elements.
    screening = _SCREENING[0] * math.prod(medium.box.cells) / ranks + _SCREENING[1]
    covered = np.mean(rises < filled) * (2**problem.dim if delta else 1)
    covered += count * _window_share(medium, pilot, potential, resolving, tol)
    on_windows = _WORK_PER_NODE * covered * element_nodes / ranks
    windows_first = bool(covered < MOST_COVERED and on_windows + 3 * screening < work)
    if below is not None and work > 30 * screening:
        windows_first = True  # since Weyl's law counts far too many states in narrow wells
    most_points = max(2 * element_nodes / ranks, _SMALL)
    return Forecast(height, count, first, resolving, most_points, work, windows_first)


def finite_values(medium: SmoothMedium, basis: Basis) -> Array:
    """The potential at the points of a basis, which must hold no wall, pole or NaN."""
    memory.require(_BYTES_PER_POINT * basis.size, f"a grid of {basis.shape} points")
    values = medium.collocated(basis)
    if not np.abs(values).max() < 1e150:  # whose square is still a number
        raise Declined("the potential is not finite")
    return values


def least_scale(medium: SmoothMedium) -> float:
    """The smallest scale of `tol`."""
    least = float(medium.factors.min())
    return scale_of(medium.problem.domain, Range(least, least, least), 0.0, 0.0, 0.0).least


def resolved_features(
    medium: SmoothMedium, basis: Basis, allowed: float, ceiling: float
) -> tuple[Basis, Features]:
    """A basis from this one up that misses no feature below a ceiling, and its other features.

    `allowed` is the absolute error that an energy may have.
    """
    negligible = NEGLIGIBLE_FEATURE * allowed
    nodes = _USUAL_DEGREE**basis.dim * math.prod(medium.box.cells)
    most = min(max(_SEARCHED[basis.dim], 2 * nodes), memory.capacity() / _BYTES_PER_POINT)
    while True:
        features = medium.features(basis, negligible)
        if not np.any((features.heights > negligible) & (features.lows < ceiling)):
            return basis, features
        basis = medium.basis(np.multiply(basis.shape, _SEARCH_STEP).tolist())
        if basis.size > most:
            raise Declined("the potential has a kink, step, pole or narrow peak")


class _PhaseSpace(NamedTuple):
    """Weyl's law, from the ascending rises of the potential over its minimum at some points."""

    rises: Array
    volume: float
    factors: Array

    def states(self, height: float) -> float:
        """The number of states up to a height."""
        dim = len(self.factors)
        kinetic = height - self.rises[: self.rises.searchsorted(height)]
        ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
        cell = np.prod(2 * np.pi * np.sqrt(self.factors)) / self.volume
        return float(ball * np.sum(kinetic ** (dim / 2)) / cell)

    def height(self, count: int) -> float:
        """The height up to which so many states lie, to within a tenth."""
        dim = len(self.factors)
        # No potential gives a lower height than a flat one, whose count goes with a power.
        flat = self._replace(rises=np.zeros(1), volume=self.volume * len(self.rises))
        low = (count / flat.states(1.0)) ** (2 / dim)
        high = low + self.rises[-1]
        while high > 1.1 * low:
            middle = math.sqrt(low) * math.sqrt(high)
            if self.states(middle) < count:
                low = middle
            else:
                high = middle
        return float(high)


def thomas_fermi_height(rises: Array, volume: float, delta: float) -> float:
    """The chemical potential over the minimum of V, if the kinetic energy is left out."""
    # Entry k fills the lowest k + 1 points to one level. The least such level is the true one.
    return float(np.min((delta / volume + np.cumsum(rises)) / np.arange(1, len(rises) + 1)))


def _window_share(
    medium: SmoothMedium, pilot: Basis, potential: Array, resolving: Basis, tol: float
) -> float:
    """The share of the box that the window of a localized state would take."""
    factors = medium.factors
    spread = float(below_walls(potential).std())
    if spread == 0:
        return 1.0
    variation = variation_energy(pilot, factors, potential)
    shortest = float(np.sum(factors / np.square(resolving.box.spacing)))
    if np.greater(resolving.shape, pilot.shape).any():  # whose points miss how fast V varies
        variation = max(variation, shortest / pilot.dim)
    # A state averages over a potential that varies fast, and feels only this barrier.
    barrier = spread * (spread / (spread + variation))
    sides = _WINDOW_SIDE * math.log(1 / tol) * np.sqrt(factors / barrier)
    sides = np.maximum(sides, np.multiply(_SMALLEST_WINDOW, medium.box.spacing))
    return float(np.prod(np.minimum(sides / pilot.box.lengths, 1)))
