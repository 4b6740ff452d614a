"""The families of random and ordered potentials that `fdloc.potentials` offers."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from fdloc.coefficients.lazy import draws
from fdloc.coefficients.lazy.derived import Affine
from fdloc.coefficients.lazy.speckle import Speckle, SpeckleTable, SpeckleValues
from fdloc.coefficients.lazy_potential import LazyPotential, LazySpeckle
from fdloc.coefficients.potential import Potential, PotentialSum, SampledPotential
from fdloc.geometry.box import Box
from fdloc.problem.speckle_field import SpeckleField, draw_field
from fdloc.runtime import checks, memory
from fdloc.runtime.arrays import Array

_MOST_LAZY_LEVELS = 40  # along all axes together: a solve lists the tiles, of 2**16 cells each


class _Draw:
    """The checked arguments that all families share, with the box and the random generator.

    The box has 2**level ε-cells along each axis, unless `cells` counts them. `epsilon` is their
    shortest side.
    """

    def __init__(
        self,
        dim: int,
        level: Any,
        seed: int,
        alpha: float,
        beta: float | None,
        lengths: Any,
        origin: Any,
        lazy: Any,
        cells: Any = None,
    ) -> None:
        dim = checks.integer("dim", dim, 1, 3)
        if not isinstance(lazy, bool | np.bool_):
            raise TypeError(f"lazy must be True or False, got {lazy!r}")
        if cells is None:
            levels = [checks.integer("level", each) for each in _per_axis("level", level, dim)]
            count = 2.0 ** min(sum(levels), 200)  # capped, so that an absurd level cannot overflow
            if not lazy:
                advice = "use fewer cells, or lazy=True (--lazy) to draw them where they are needed"
                memory.require(20 * count, f"a {dim}D potential of level {level}", advice)
            elif sum(levels) > _MOST_LAZY_LEVELS:
                raise ValueError(
                    f"level must give a lazy potential at most 2**{_MOST_LAZY_LEVELS} cells, "
                    f"got {level} in {dim}D"
                )
            cells = [2**each for each in levels]
        self.box = Box(_per_axis("cells", cells, dim), lengths, origin)
        self.epsilon = min(self.box.spacing)
        self.alpha = checks.real("alpha", alpha)
        self.beta = checks.real("beta", 5 / self.epsilon**2 if beta is None else beta)
        self.seed = checks.integer("seed", seed)
        self.random = np.random.default_rng(self.seed)
        self._source = {"seed": self.seed, "alpha": self.alpha, "beta": self.beta}

    @property
    def range(self) -> tuple[float, float]:
        """α and β, for the families that need them in this order."""
        if self.beta < self.alpha:
            raise ValueError(
                f"beta must be at least alpha = {self.alpha:g}, got {self.beta:g}; the defaults "
                "are alpha = 1 and beta = 5/ε², so a large box needs one of them set"
            )
        return self.alpha, self.beta

    def two_valued(self, low: Array) -> Array:
        """α on the cells of a mask, and β on the others."""
        return np.where(low, *self.range)

    def potential(self, family: str, values: Array, **more: Any) -> Potential:
        """The potential with these cell values, which records the arguments that made it."""
        result = Potential(values, self.box.lengths, self.box.origin)
        result.source = self.source(family, **more)
        return result

    def lazily(self, kind: type[draws.Family], **more: Any) -> Potential:
        """The lazy potential of a family with independent cells."""
        values = kind(self.box.cells, self.seed, *self.range, **more)
        return LazyPotential(values, self.box, self.source(kind.__name__.lower(), **more))

    def source(self, family: str, **more: Any) -> dict[str, Any]:
        """The record of the arguments that made a potential."""
        return {"family": family, **self._source, **more}

    def with_formula(self, family: str, formula: Any, **more: Any) -> PotentialSum:
        """The potential α plus a formula. α is given as cell values, which carry the box."""
        cells = self.potential(family, np.full(self.box.cells, self.alpha), **more)
        return PotentialSum(cells, (formula,))


def uniform(
    dim: int,
    level: int,
    *,
    seed: int,
    alpha: float = 1.0,
    beta: float | None = None,
    lengths: Any = None,
    origin: Any = None,
    lazy: bool = False,
) -> Potential:
    """Independent cell values, uniform on [α, β]: the paper's "fully random" potential."""
    draw = _Draw(dim, level, seed, alpha, beta, lengths, origin, lazy)
    if lazy:
        return draw.lazily(draws.Uniform)
    return draw.potential("uniform", draw.random.uniform(*draw.range, draw.box.cells))


def checkerboard(
    dim: int,
    level: int,
    *,
    seed: int,
    alpha: float = 1.0,
    beta: float | None = None,
    lengths: Any = None,
    origin: Any = None,
    lazy: bool = False,
) -> Potential:
    """Independent cell values, α or β with equal probability."""
    draw = _Draw(dim, level, seed, alpha, beta, lengths, origin, lazy)
    if lazy:
        return draw.lazily(draws.Checkerboard)
    return draw.potential("checkerboard", draw.two_valued(draw.random.random(draw.box.cells) < 0.5))


def tensorized(
    dim: int,
    level: int,
    *,
    seed: int,
    alpha: float = 1.0,
    beta: float | None = None,
    lengths: Any = None,
    origin: Any = None,
    lazy: bool = False,
) -> Potential:
    """α where a 1D checkerboard along every axis is α, and β elsewhere: valleys are boxes."""
    draw = _Draw(dim, level, seed, alpha, beta, lengths, origin, lazy)
    if lazy:
        return draw.lazily(draws.Tensorized)
    low = reduce(np.logical_and.outer, [draw.random.random(n) < 0.5 for n in draw.box.cells])
    return draw.potential("tensorized", draw.two_valued(low))


def periodic(
    dim: int,
    level: int,
    *,
    seed: int | None = None,
    alpha: float = 1.0,
    beta: float | None = None,
    period: int = 2,
    lengths: Any = None,
    origin: Any = None,
    lazy: bool = False,
) -> Potential:
    """A periodic array of equal α-valleys, half a `period` of cells wide, between β-walls.

    Nothing is random: `seed` is accepted only so that the families can stand in for each other.
    """
    draw = _Draw(dim, level, 0 if seed is None else seed, alpha, beta, lengths, origin, lazy)
    period = checks.integer("period", period, 2)
    if lazy:
        return draw.lazily(draws.Periodic, period=period)
    lines = [np.arange(n) % period < period // 2 for n in draw.box.cells]
    low = reduce(np.logical_and.outer, lines)
    return draw.potential("periodic", draw.two_valued(low), period=period)


def speckle(
    dim: int,
    level: Any = None,
    *,
    seed: int,
    alpha: float = 1.0,
    beta: float | None = None,
    correlation_length: Any = None,
    mean: float | None = None,
    smooth: bool = False,
    cells: Any = None,
    lengths: Any = None,
    origin: Any = None,
    lazy: bool = False,
) -> Potential:
    """The intensity of a fully developed laser speckle, which is periodic on the box.

    The field is complex Gaussian, with wave vectors that fill the ball |k| ≤ 1/σ. So the intensity
    follows an exponential law, and in 1D its correlation is mean²(1 + sinc²(s/σ)).

    Parameters
    ----------
    correlation_length
        σ, in the units of `lengths`. One for each axis makes the ball an ellipsoid. The default is
        ε, or an eighth of a tiny box.
    mean
        Scale the intensity to this mean, which is negative for an attractive speckle, in place of
        stretching it so that its values at the cells' middles run from α to β.
    smooth
        Give the intensity itself, as Fourier samples. Otherwise it is a staircase with the
        intensity's value at the middle of each cell. The staircase undersamples a speckle with σ
        below 2ε/π, and below ε/π it lacks the field's shortest waves.
    cells
        The number of ε-cells, for all axes or for each, in place of `level`.
    lazy
        Draw the speckle patch by patch, where it is needed. That is another draw than the whole
        one, from an aperture with a slightly blurred edge. `mean` is then the expected mean.
        Without it, α is the value at zero intensity and β the expected maximum over the cells.
    """
    if (level is None) == (cells is None):
        raise ValueError(
            f"give a speckle either a level or cells; got level={level!r} and cells={cells!r}"
        )
    if not isinstance(smooth, bool | np.bool_):
        raise TypeError(f"smooth must be True or False, got {smooth!r}")
    draw = _Draw(dim, level, seed, alpha, beta, lengths, origin, lazy, cells)
    box = draw.box
    if mean is not None and (beta is not None or alpha != 1):
        raise ValueError(
            "give a speckle either a mean, or alpha and beta, but not both; "
            f"got mean={mean!r}, alpha={alpha!r} and beta={beta!r}"
        )
    if correlation_length is None:
        correlation_length = min(draw.epsilon, max(box.lengths) / 8)
    if lazy:
        return _lazy_speckle(draw, correlation_length, mean, smooth)
    field, sigmas = _speckle_field(draw, correlation_length, smooth)
    source: dict[str, Any] = {"correlation_length": sigmas if len(set(sigmas)) > 1 else sigmas[0]}
    intensity = field.intensity_samples() if smooth else field.intensity_in_cells()
    if mean is not None:
        mean = checks.real("mean", mean)
        values = intensity * (mean / intensity.mean())
        source |= {"mean": mean, "alpha": None, "beta": None}
    else:
        in_cells = field.intensity_in_cells() if smooth else intensity
        values = _stretched(intensity, in_cells, *draw.range)
    if not smooth:
        return draw.potential("speckle", values, **source)
    samples = SampledPotential(values, box, "fourier")
    samples.source = draw.source("speckle", **source, smooth=True)
    return samples


def _speckle_field(
    draw: _Draw, correlation_length: Any, smooth: bool
) -> tuple[SpeckleField, list[float]]:
    """A speckle's field, and its checked correlation length along each axis."""
    box = draw.box
    given = _per_axis("correlation_length", correlation_length, box.dim)
    sigmas = [checks.real("correlation_length", each, 0) for each in given]
    if min(sigmas) > 0:
        memory.require(16.0 * math.prod(box.cells), f"a speckle on {box}")
        field = draw_field(box, tuple(sigmas), draw.random, whole=smooth)
        if len(field.modes) > 1:
            return field, sigmas
    raise _no_grain(box, correlation_length)


def _lazy_speckle(
    draw: _Draw, correlation_length: Any, mean: float | None, smooth: bool
) -> Potential:
    """A speckle that is drawn where it is needed."""
    box = draw.box
    given = _per_axis("correlation_length", correlation_length, box.dim)
    sigmas = [checks.real("correlation_length", each, 0) for each in given]
    if min(sigmas) == 0 or np.divide(box.lengths, sigmas).max() < 2 * np.pi:
        raise _no_grain(box, correlation_length)
    lengths = sigmas if len(set(sigmas)) > 1 else sigmas[0]
    source = draw.source("speckle", correlation_length=lengths, lazy=True)
    if mean is None:
        plus, beta = draw.range
        # The largest of n independent exponential numbers is about ln n + γ times their mean.
        independent = np.clip(np.divide(box.lengths, sigmas), 1, box.cells).prod()
        times = (beta - plus) / (math.log(independent) + np.euler_gamma)
    else:
        times = checks.real("mean", mean)
        plus = 0.0
        source |= {"mean": times, "alpha": None, "beta": None}
    intensity = Speckle(box, draw.seed, tuple(sigmas))
    if smooth:
        return LazySpeckle(SpeckleTable(intensity, times, plus), box, source | {"smooth": True})
    return LazyPotential(Affine(SpeckleValues(intensity, 0.5), times, plus), box, source)


def _no_grain(box: Box, correlation_length: Any) -> ValueError:
    return ValueError(
        f"correlation_length must be positive and at most {max(box.lengths) / (2 * np.pi):.3g} "
        f"for a grain to fit in the box, got {correlation_length}; lower it or enlarge the box"
    )


def _stretched(values: Array, reference: Array, alpha: float, beta: float) -> Array:
    """Values under the linear map that makes the `reference` values run from α to β."""
    low = reference.min()
    spread = reference.max() - low
    if spread == 0:
        raise ValueError("a speckle with one value in all cells has no range; give it a mean")
    share = (values - low) / spread
    return (1 - share) * alpha + share * beta


def quasiperiodic(
    dim: int,
    level: int,
    *,
    seed: int,
    alpha: float = 1.0,
    beta: float | None = None,
    period: float | None = None,
    lengths: Any = None,
    origin: Any = None,
    lazy: bool = False,
) -> PotentialSum:
    """An optical quasicrystal in UFL: α + (β − α) times the mean of cos²(kⱼ·x + φⱼ) over its waves.

    In 1D two waves have the golden ratio, in 2D four make an eightfold pattern, and in 3D six an
    icosahedral one. The seed draws the phases φⱼ.

    Parameters
    ----------
    period
        The distance between the crests of a wave, in the units of `lengths`. The default is 8ε.
    """
    _refuse_lazy("quasiperiodic", lazy)
    draw = _Draw(dim, level, seed, alpha, beta, lengths, origin, lazy)
    period = _positive("period", 8 * draw.epsilon if period is None else period)
    low, high = draw.range
    golden = (1 + 5**0.5) / 2
    angles = np.arange(4) * np.pi / 4
    directions = {
        1: np.array([[1], [1 / golden]]),
        2: np.column_stack([np.cos(angles), np.sin(angles)]),
        3: np.array([np.roll([0, 1, s * golden], k) for s in (1, -1) for k in range(3)]),
    }[dim]
    vectors = np.pi / period * directions / np.linalg.norm(directions[0])
    phases = draw.random.uniform(0, np.pi, len(vectors))

    def formula(x: Any) -> Any:
        from fdloc.runtime.backend import fd

        k = fd.Constant(vectors)
        phase = fd.Constant(phases)
        arguments = (sum(k[j, a] * x[a] for a in range(dim)) + phase[j] for j in range(len(phases)))
        return fd.Constant((high - low) / len(phases)) * sum(fd.cos(s) ** 2 for s in arguments)

    return draw.with_formula("quasiperiodic", formula, period=period)


def bumps(
    dim: int,
    level: int,
    *,
    seed: int,
    alpha: float = 1.0,
    beta: float | None = None,
    number: int = 100,
    width: float | None = None,
    lengths: Any = None,
    origin: Any = None,
    lazy: bool = False,
) -> PotentialSum:
    """α plus Gaussians (β − α)·exp(−|x − cⱼ|²/2σ²) in UFL, around uniformly random centres cⱼ.

    With β below α the Gaussians are wells.

    Parameters
    ----------
    number
        The number of Gaussians.
    width
        σ, in the units of `lengths`. The default is a quarter of the centres' mean distance.
    """
    _refuse_lazy("bumps", lazy)
    draw = _Draw(dim, level, seed, alpha, beta, lengths, origin, lazy)
    number = checks.integer("number", number, 1)
    box = draw.box
    distance = (np.prod(box.lengths) / number) ** (1 / dim)
    width = _positive("width", distance / 4 if width is None else width)
    centres = box.origin + box.lengths * draw.random.random((number, dim))

    def formula(x: Any) -> Any:
        from fdloc.coefficients.formulas.programs import balanced_sum
        from fdloc.runtime.backend import fd

        c = fd.Constant(centres)
        rate = fd.Constant(-0.5 / width**2)
        squares = (sum((x[a] - c[j, a]) ** 2 for a in range(dim)) for j in range(number))
        gaussians = [fd.exp(rate * square) for square in squares]
        return fd.Constant(draw.beta - draw.alpha) * balanced_sum(*gaussians)

    return draw.with_formula("bumps", formula, number=number, width=width)


def _refuse_lazy(family: str, lazy: Any) -> None:
    if lazy is True:
        raise ValueError(
            f"lazy=True (--lazy) is for uniform, checkerboard, tensorized, periodic and speckle; "
            f"{family} is a formula, so leave it out"
        )


def _per_axis(name: str, given: Any, dim: int) -> list[Any]:
    """The entries of an argument that is one number for all axes, or a number for each axis."""
    if np.ndim(given) == 0:
        return [given] * dim
    if len(given) != dim:
        raise ValueError(f"{name} needs one entry for each of the {dim} axes, got {given!r}")
    return list(given)


def _positive(name: str, value: Any) -> float:
    number = checks.real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number


FAMILIES: dict[str, Callable[..., Any]] = {
    family.__name__: family
    for family in (uniform, checkerboard, tensorized, speckle, periodic, quasiperiodic, bumps)
}
