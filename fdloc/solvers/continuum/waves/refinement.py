"""More and more waves, until the states' defects on a finer grid meet `tol`.

Each grid starts from the last one's states, and is solved only as well as its own error deserves.
Collocation is not variational, and a coarse grid can rank a well too high. So the search for missed
states is made on the finer grid, which resolves every feature of the potential.
"""

import logging
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from fdloc import margins
from fdloc.coefficients.scale import Scale
from fdloc.linalg.probe import Undecided
from fdloc.operators.waves.basis import Basis
from fdloc.operators.waves.defects import FURTHER, Defects, defects
from fdloc.operators.waves.discretization import HOLDING_SHARE, WaveDiscretization
from fdloc.operators.waves.medium import Features, SmoothMedium
from fdloc.operators.waves.system import WaveSystem
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import on_first_rank
from fdloc.solvers.continuum.waves.forecast import (
    Declined,
    Forecast,
    finite_values,
    least_scale,
    resolved_features,
)

logger = logging.getLogger(__name__)

T = TypeVar("T")

_FINER = 1.5
"""The least ratio of the finer grid's points to the states' own. The finer grid then shows a third
of an error that falls with the first power of the spacing, and more of any that falls faster."""

_HIGHEST = 4
"""Times the largest kinetic energy of the states' grid: where V is cut off on the finer one. Above
that, V would magnify the ripples of interpolation. The cut lowers V, and so hides no state."""

# These only steer the speed.
_FIRST_TOL = 1e-3
_WALL = 30  # times a grid's largest kinetic energy: where V is cut off, as no state gets there
_AIM = 0.4  # of the tolerance: the error at which the next grid aims
_NEARLY = 5  # times the tolerance: an expected error at which a grid may well be the last
_GROWTH = (1.1, 2.0)  # the least and the most by which the points along an axis grow
_ASYMPTOTIC = 3e-3  # the error below which an observed order is worth a forecast
_LOW_ORDER = 4.5  # which stems from a wall or a seam, and will not rise
_MAX_STAGES = 40


class Modes(NamedTuple, Generic[T]):
    """The solution on one grid.

    Attributes
    ----------
    record
        The solver's own record.
    x, values
        Orthonormal vectors, and their λ in ascending order. Some guards may follow the wanted ones.
    measured
        For each wanted state, what `tol` refers to: λ, or twice a condensate's energy.
    gaps, algebraic
        For each wanted state, its distance from all that x lacks, and its error on this grid.
    """

    record: T
    x: Block
    values: Array
    measured: Array
    gaps: Array
    algebraic: Array


class WaveSolver(Protocol[T]):
    """The eigenstates or the condensate, as the refinement needs to know them."""

    @property
    def delta(self) -> float:
        """The strength of the interaction."""

    def solve(
        self, system: WaveSystem, start: Block | None, scale: Scale, tol: float, last: bool
    ) -> Modes[T]:
        """Solve well enough for an error of `tol` in all. The `last` grid's result is returned."""

    def missed(
        self, system: WaveSystem, finer: WaveSystem, modes: Modes[T], slack: float
    ) -> Block | None:
        """A start that takes in a further state, if the finer grid has one over `slack` lower."""


class _Outcome(NamedTuple, Generic[T]):
    basis: Basis
    functions: Array
    record: T
    scale: Scale
    errors: Array
    allowed: float
    height: float


class InWaves(NamedTuple, Generic[T]):
    """The states as elements, the solver's last record, and the estimated relative errors."""

    discretization: WaveDiscretization
    record: T
    errors: Array


def unless_declined(medium: SmoothMedium, attempt: Callable[[], T]) -> T | None:
    """What the first rank gets from an attempt, or None if waves do not serve. Collective."""
    try:
        return on_first_rank(medium.problem.domain.comm, attempt)
    except (Declined, Undecided, MemoryError) as error:
        logger.info("turning from plane waves to elements: %s", error)
        return None


def refine_waves(
    medium: SmoothMedium, plan: Forecast, solver: WaveSolver[T], tol: float
) -> InWaves[T] | None:
    """The solution to a tolerance, or None if waves do not serve. Collective."""
    found = unless_declined(medium, lambda: _refined(medium, plan, solver, tol))
    if found is None:
        return None
    discretization = WaveDiscretization(
        medium, found.basis, found.functions, found.scale, found.allowed, found.height
    )
    return InWaves(discretization, found.record, found.errors)


def _refined(
    medium: SmoothMedium, plan: Forecast, solver: WaveSolver[T], tol: float
) -> _Outcome[T]:
    system = _system(medium, plan, plan.first)
    finer = None
    start = None
    kinetic = plan.height / 4
    expected = max(_FIRST_TOL, tol)  # the error on the present grid
    earlier: tuple[Basis, float] | None = None
    has_missed = False
    for _ in range(_MAX_STAGES):
        last = expected <= tol
        modes = solver.solve(system, start, _scale(medium, system, kinetic / 2), expected, last)
        kinetic = _least_kinetic_energy(system, modes, solver.delta)
        scale = _scale(medium, system, kinetic)
        scales = scale(modes.measured)
        allowed = tol * float(scales.min())
        top = float(modes.values[len(scales) - 1])

        finer, features = _finer(medium, plan, system, finer, allowed, top)
        found = defects(system, finer, modes.x, modes.values, modes.gaps, solver.delta)
        of_grid = margins.WAVE_SAFETY * found.errors + _feature_errors(
            system, finer, modes, features
        )
        errors = _ranked(modes.measured, of_grid + modes.algebraic) / scales + HOLDING_SHARE * tol
        error = float((of_grid / scales).max())
        logger.info("%s waves: estimated error %.1e", system.basis.shape, errors.max())

        start = modes.x
        basis = system.basis
        if last and errors.max() <= tol:
            start = solver.missed(system, finer, modes, float(errors[-1] * scales[-1]))
            if start is None:
                functions = system.functions(modes.x[: len(scales)])
                height = max(top - system.floor, plan.height)
                return _Outcome(basis, functions, modes.record, scale, errors, allowed, height)
            if has_missed:  # the first time, the iteration is more likely to blame than the grid
                basis = medium.basis(np.multiply(basis.shape, _FINER).tolist())
            has_missed = not has_missed
        elif error > (_AIM if last else 1.5 * _AIM) * tol:
            following, expected = _next_grid(medium, plan, earlier, basis, found, error, tol)
            earlier = basis, error
            basis = following
        else:
            expected = tol
        if basis != system.basis:
            coarser = system
            system = _system(medium, plan, basis)
            start = system.prolong(coarser, start)
    raise Declined("the states do not settle")


def _system(medium: SmoothMedium, plan: Forecast, basis: Basis) -> WaveSystem:
    if basis.size > plan.most_points:
        ranks = medium.problem.domain.comm.size
        shared = f" on {ranks} ranks, which cannot share a transform" if ranks > 1 else ""
        raise Declined(f"{basis.shape} waves would cost more than elements{shared}")
    potential = finite_values(medium, basis)
    kinetic_top = medium.factors @ (np.pi / np.array(basis.box.spacing)) ** 2
    np.minimum(potential, potential.min() + _WALL * kinetic_top, out=potential)
    return WaveSystem(basis, medium.factors, potential, plan.height)


def _scale(medium: SmoothMedium, system: WaveSystem, kinetic: float) -> Scale:
    return Scale(system.floor, system.floor, least_scale(medium), kinetic)


def _least_kinetic_energy(system: WaveSystem, modes: Modes[Any], delta: float) -> float:
    """That among the wanted states."""
    energies = []
    for x, value in zip(modes.x[: len(modes.gaps)], modes.values, strict=False):
        felt = (system.potential.ravel() - value + system.strength(delta) * x**2) * x
        energies.append(-float(x @ felt))
    return max(min(energies), 0.0)


def _finer(
    medium: SmoothMedium,
    plan: Forecast,
    system: WaveSystem,
    known: WaveSystem | None,
    allowed: float,
    top: float,
) -> tuple[WaveSystem, Features]:
    """The system against which states up to the energy `top` are held, and what its points miss."""
    least = np.maximum(np.multiply(system.basis.shape, _FINER), plan.resolving.shape)
    if known is not None:
        least = np.maximum(least, known.basis.shape)
    ceiling = top + max(top - system.floor, plan.height)
    basis, features = resolved_features(medium, medium.basis(least.tolist()), allowed, ceiling)
    highest = _HIGHEST * float(system.symbol.max())
    features = features._replace(heights=np.minimum(features.heights, highest))
    potential = np.minimum(finite_values(medium, basis), ceiling + highest)
    return WaveSystem(basis, medium.factors, potential, plan.height), features


def _feature_errors(
    system: WaveSystem, finer: WaveSystem, modes: Modes[Any], features: Features
) -> Array:
    """How far the features that even the finer grid misses may shift each wanted state."""
    errors = np.zeros(len(modes.gaps))
    if features.heights.any():
        for k in range(len(errors)):
            masses = finer.prolong(system, modes.x[k : k + 1]) ** 2
            errors[k] = features.weighted(masses.reshape(finer.basis.shape))
    return errors


def _ranked(values: Array, errors: Array) -> Array:
    """The error of the k-th value, whichever state turns out to be the k-th in the continuum."""
    changes = values - values[0]  # which keeps the digits under a large offset
    below = changes - np.sort(changes - errors)
    above = np.sort(changes + errors) - changes
    return np.asarray(np.maximum(below, above))


def _observed_order(earlier: tuple[Basis, float] | None, basis: Basis, error: float) -> float:
    """The power of the spacing with which the error has fallen since an earlier grid, or inf."""
    if earlier is None:
        return math.inf
    coarser, before = earlier
    growth = np.divide(basis.shape, coarser.shape).max()
    if growth == 1 or before > _ASYMPTOTIC:
        return math.inf
    return max(math.log(before / error) / math.log(growth), 1.0)


def _next_grid(
    medium: SmoothMedium,
    plan: Forecast,
    earlier: tuple[Basis, float] | None,
    basis: Basis,
    found: Defects,
    error: float,
    tol: float,
) -> tuple[Basis, float]:
    """The next grid and its expected error.

    The error is taken to fall exponentially as the amplitudes do, but no faster than it has since
    the `earlier` grid.
    """
    order = _observed_order(earlier, basis, error)
    if order < _LOW_ORDER and earlier and np.equal(earlier[0].shape, basis.shape).any():
        # Aliasing shows along no axis, and may stem from one that has not grown.
        return medium.basis(np.multiply(basis.shape, _FINER)), tol
    beyond = found.beyond.max(axis=0)
    shares = np.full(basis.dim, 1 / basis.dim)
    rates = np.full(basis.dim, 3.0)  # by which the error's logarithm falls if the points double
    further = found.further.max(axis=0)
    if further.min() > 0:
        shares = beyond / beyond.sum()
        rates = np.maximum(np.log(beyond / further) / (FURTHER - 1), rates)
    excess = np.maximum(error * shares * basis.dim / (_AIM * tol), 1)
    by_order = excess ** (1 / order)
    if order < _LOW_ORDER and basis.size * by_order.prod() > plan.most_points:
        raise Declined(
            "their error falls slowly, as it does where states meet a wall, or a seam across which "
            "V is not periodic"
        )
    growths = np.clip(np.maximum(1 + np.log(excess) / rates, by_order), *_GROWTH)
    growths[(excess == 1) & (shares < shares.max())] = 1
    following = medium.basis((growths * basis.shape).tolist())
    growths = np.divide(following.shape, basis.shape)
    remaining = np.maximum(np.exp(-rates * (growths - 1)), growths**-order)
    expected = min(error * float(shares @ remaining), _FIRST_TOL)
    return following, expected if expected > _NEARLY * tol else tol
