"""A spectral density at one resolution, from the Chebyshev moments of a state or of noise."""

import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fdloc.fields.protocol import Fields
from fdloc.linalg import chebyshev
from fdloc.linalg.pencil import dots
from fdloc.operators.discretization import Discretization
from fdloc.operators.generator import Generator
from fdloc.operators.system import System, placed_noise
from fdloc.problem.problem import Problem
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import on_first_rank
from fdloc.solvers.dynamics.initial import Start, as_rows
from fdloc.solvers.dynamics.softening import worth_softening
from fdloc.solvers.review import too_high

logger = logging.getLogger(__name__)

_ACCURACY = 1e-11  # of the Gaussians' peak
_WIDTHS = 7.5  # at which a Gaussian and its transform have fallen to that
_MOST_TERMS = 3e7
_MARGINS = (0.05, 0.3, 1.0)  # by which each attempt widens the estimated spectrum
_VECTORS = 16, 256  # the least and the most random vectors, with about _ENTRIES in all
_ENTRIES = 2**20
_BATCH = 2**18  # entries that go through the recurrence together


class Query(NamedTuple):
    """Where a density is wanted, and the seed of its noise. `pulse` is called now and then."""

    energies: Array
    resolution: float
    seed: int
    pulse: Callable[[], None]

    @property
    def highest(self) -> float:
        """The energy up to which states add to the density."""
        return float(self.energies.max() + _WIDTHS * self.resolution)


class Curve(NamedTuple):
    """A density with its errors. `unit` is the peak of one state that had all the mass."""

    values: Array
    errors: Array
    unit: float


class Rung(NamedTuple):
    """A density at one resolution, and the work that it took on a rank.

    `erratic` says whether its error need not fall steadily with the resolution.
    """

    problem: Problem
    no_fields: Fields
    curve: Curve
    name: str
    erratic: bool
    work: float


def require_hard_walls(discretization: Discretization, query: Query) -> None:
    """Refuse energies for which a finite wall is not hard. Collective."""
    reason = too_high(discretization, query.highest, 1e-8)
    if reason:
        raise ValueError(reason)


def on_elements(discretization: Discretization, query: Query, state: Start | None) -> Curve:
    """The density of a state, or for None that of all states. Collective."""
    system = discretization.system
    memory.require(160 * system.unknowns / system.comm.size, "a spectral density")
    rows = None if state is None else as_rows(system, state.parts, "state")
    return on_system(
        system,
        query,
        lambda margin: _generator(discretization, query.highest, margin, query.pulse),
        (lambda: _noise(discretization, query.seed)) if rows is None else rows,
        discretization.comm,
    )


def on_system(
    system: System,
    query: Query,
    generator_for: Callable[[float], Generator],
    sources: Block | Callable[[], Iterable[Block]],
    comm: MPI.Comm,
) -> Curve:
    """The density of a state's two rows, or the mean over the blocks of noise that a call gives.

    `generator_for` takes the share by which to widen the spectrum. All ranks of `comm` get the
    first one's result.
    """
    energies, resolution, _, _ = query
    for margin in _MARGINS:
        generator = generator_for(margin)
        terms = comm.bcast(_terms(generator, energies, resolution))
        blocks = sources() if callable(sources) else [sources]
        moments = np.hstack([_moments(system, generator, x, terms) for x in blocks])
        # Chebyshev's polynomials exceed 1 only if the spectrum is wider than their interval.
        if comm.bcast((np.abs(moments) <= 1.001 * moments[0]).all()):
            break
    else:
        raise RuntimeError("the ends of the spectrum were not found")
    mass = 1.0
    if not callable(sources):
        moments = moments.sum(axis=1, keepdims=True)  # over the real and the imaginary part
        mass = float(moments[0, 0])
    samples = _smoothed(generator, moments, energies, resolution)
    errors = np.full(len(energies), _ACCURACY * moments[0].mean() / resolution)
    if callable(sources):
        errors += samples.std(axis=1, ddof=1) / math.sqrt(samples.shape[1])
    unit = mass / (math.sqrt(2 * math.pi) * resolution)
    return comm.bcast(Curve(samples.mean(axis=1), errors, unit))


def vector_count(unknowns: int) -> int:
    """How many random vectors estimate a density of states."""
    return int(np.clip(_ENTRIES // unknowns, *_VECTORS))


def _generator(
    discretization: Discretization, highest: float, margin: float, pulse: Callable[[], None]
) -> Generator:
    """The cheapest generator for energies up to `highest`."""
    system = discretization.system
    plain = Generator(system, math.inf, margin, pulse)
    knee = max(discretization.kinetic_top(), highest - system.floor)
    if discretization.comm.bcast(worth_softening(system, plain.top, knee)):
        return Generator(system, knee, 0.0, pulse)
    return plain


def _terms(generator: Generator, energies: Array, resolution: float) -> int:
    """The degree that resolves each Gaussian, from how fast the energy changes with the angle."""
    angles = np.linspace(0, np.pi, 20_001)[:0:-1]
    along_angles = generator.energies(np.cos(angles))
    slopes = -np.diff(generator.heights(np.cos(angles))) / np.diff(angles)
    reach = _WIDTHS * resolution
    ends = along_angles.searchsorted([energies.min() - reach, energies.max() + reach])
    first, last = ends.clip(1, len(slopes))
    terms = _WIDTHS * slopes[first - 1 : last].max() / resolution + 20
    if terms > _MOST_TERMS:
        least = resolution * terms / _MOST_TERMS
        raise ValueError(
            f"resolution={resolution:g} would take {terms:.1e} terms; give {2 * least:.0e} or more"
        )
    return math.ceil(terms)


def _noise(discretization: Discretization, seed: int) -> Iterator[Block]:
    """Blocks of vectors with the covariance M⁻¹, so that (x, f(H)x) has the mean tr f(H)."""
    system = discretization.system
    scalings = system.free / np.sqrt(system.lumped_mass)

    def scaled_mass(x: Block, out: Block) -> None:
        np.multiply(system.apply(x * scalings)[1], scalings, out=out)

    def products(x: Block) -> tuple[Block, Block]:
        image = np.empty_like(x)
        scaled_mass(x, image)
        return image, x

    # The inverse square root of the scaled mass matrix is a short Chebyshev series.
    low, high = chebyshev.spectrum_ends(system, products, lambda b, out=None: b)
    root = chebyshev.Recurrence(scaled_mass, 0.5 * low, 1.1 * high)
    series = on_first_rank(
        discretization.comm,
        lambda: chebyshev.series(lambda x: (root.middle + root.radius * x) ** -0.5, 0, 1e-6),
    )
    count = vector_count(system.unknowns)
    at_once = max(_BATCH * system.comm.size // system.unknowns, 1)
    for first in range(0, count, at_once):
        logger.debug("vector %d of %d", first + 1, count)
        numbers = range(count)[first : first + at_once]
        signs = np.sign(placed_noise(system, discretization.problem, numbers, seed))
        yield scalings * sum(c * term for c, term in zip(series, root.terms(signs), strict=False))


def _moments(system: System, generator: Generator, x: Block, terms: int) -> Array:
    """(x, T_k x) for each row of x, up to k = `terms`.

    Each step gives two moments, by T_2k = 2T_k² − T_0 and T_2k−1 = 2T_k·T_k−1 − T_1.
    """
    result = np.empty((terms + terms % 2 + 1, len(x)))
    stiffness_image, mass_image = np.zeros((2, *x.shape))
    steps = itertools.islice(generator.recurrence.terms(x), len(result) // 2 + 1)
    for k, term in enumerate(steps):
        if k:
            result[2 * k - 1] = dots(system, term, mass_image)
        system.apply(term, (stiffness_image, mass_image))
        result[2 * k] = dots(system, term, mass_image)
    result[2::2] = 2 * result[2::2] - result[0]
    result[3::2] = 2 * result[3::2] - result[1]
    return result


def _smoothed(generator: Generator, moments: Array, energies: Array, resolution: float) -> Array:
    """The density at each energy, for each column of moments.

    Weights at the nodes of the Gauss–Chebyshev rule have these moments, and each adds a Gaussian.
    """
    from scipy.fft import dct

    count = 2 * len(moments)
    nodes = generator.energies(chebyshev.nodes(count))[::-1]
    weights = dct(moments, 3, count, axis=0)[::-1] / count
    result = np.empty((len(energies), moments.shape[1]))
    for row, energy in zip(result, energies, strict=True):
        near = slice(*nodes.searchsorted([energy - 9 * resolution, energy + 9 * resolution]))
        row[:] = np.exp(-0.5 * ((nodes[near] - energy) / resolution) ** 2) @ weights[near]
    return result / (math.sqrt(2 * math.pi) * resolution)
