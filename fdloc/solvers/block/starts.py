"""The starting subspaces of the block iteration, which are public as `fdloc.starts`.

They are those of the section "Starting subspace" in R. Altmann and D. Peterseim, Localized
computation of eigenstates of random Schrödinger operators.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdloc.fields.conversion import interpolated
from fdloc.operators.discretization import Discretization
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array, Block
from fdloc.solvers import landscapes
from fdloc.solvers.block.supports import LocalFunctions, Pack, Tiles
from fdloc.solvers.watershed import cubes, peaks

_PER_STATE = 20  # functions for each wanted state, where their number is left open
_PEAK_RADIUS = 2.0  # ε-cells


@dataclass(frozen=True)
class Start:
    """A recipe for the local functions that start the block iteration, from `fdloc.starts`."""

    name: str
    _build: Callable[[Discretization, Tiles, int], LocalFunctions]

    def __repr__(self) -> str:
        return self.name


def built(start: Start, discretization: Discretization, tiles: Tiles, count: int) -> LocalFunctions:
    """Build the functions of a start, for a search for `count` states."""
    return start._build(discretization, tiles, count)  # noqa: SLF001


def _bumps(tiles: Tiles, centres: Array, radii: Array, cut: float = 0.0) -> LocalFunctions:
    """Tensor-product hats, lowered by `cut` and clipped at zero. Lengths are in tiles."""
    radii = np.broadcast_to(radii, centres.shape)

    def make(pack: Pack) -> Block:
        values = tiles.system.free.astype(float)
        for axis, n in enumerate(tiles.box.cells):
            distance = np.abs(tiles.positions[:, axis] - pack.spread(centres[pack.functions, axis]))
            if tiles.wraps[axis]:
                distance = np.minimum(distance, np.abs(n - distance))
            values *= (1 - distance / pack.spread(radii[pack.functions, axis])).clip(0)
        # Rounding must not put a node on the rim of a hat into its support.
        return np.where(values > cut + 1e-9, values - cut, 0.0)[None]

    reach = (1 - cut) * radii - 1e-6
    low = np.floor(centres - reach).astype(int)
    high = np.floor(centres + reach).astype(int)
    return LocalFunctions.built(tiles, low, high, make).selected(np.arange(len(centres)))


def _hat_levels(level: int | None, epsilon_level: int, refinements: int) -> Sequence[int]:
    """The levels ℓ_H to try, coarsest first: the given one, or all from the paper's choice on."""
    finest = epsilon_level + refinements
    if level is not None:
        return [checks.integer("hat_level", level, 1, finest)]
    return range(epsilon_level - math.floor(math.log(epsilon_level)), finest + 1)


def hats(level: int | None = None, truncation: float = 0.5) -> Start:
    """The paper's start: a hat at each inner node of the H-mesh.

    Parameters
    ----------
    level
        ℓ_H, by default ℓ_ε − ⌊ln ℓ_ε⌋, or finer if that gives too few hats. On any box, ℓ_ε is the
        rounded log₂ of the largest cell count, and H is about 2^(ℓ_ε − ℓ_H) cells.
    truncation
        Each hat φ becomes max(φ − truncation, 0). From 0.5 on, the supports are disjoint.
    """
    level = None if level is None else checks.integer("hat_level", level, 1)
    truncation = checks.real("truncation", truncation, 0, 0.99)

    def build(discretization: Discretization, tiles: Tiles, count: int) -> LocalFunctions:
        domain = discretization.domain
        cells = np.array(tiles.box.cells)
        # An axis has a hat on each end that is a Neumann wall, and on one end if it is periodic.
        starts_free, ends_free = np.transpose(domain.boundary.free_ends)
        first_node = np.where(starts_free, 0, 1)
        epsilon_level = max(round(math.log2(cells.max())), 1)
        for tried in _hat_levels(level, epsilon_level, domain.refinements):
            coarse_cells = np.rint(cells / 2.0 ** (epsilon_level - tried)).astype(int).clip(2)
            last_node = np.where(ends_free, coarse_cells, coarse_cells - 1)
            shape = last_node - first_node + 1
            if np.prod(shape) >= 3 * count:
                break
        nodes = np.indices(shape).reshape(len(cells), -1).T + first_node
        return _bumps(tiles, nodes * cells / coarse_cells, cells / coarse_cells, truncation)

    return Start(f"hats(level={level}, truncation={truncation})", build)


def _at_peaks(name: str, number: int | None, picture: Callable[[Discretization], Array]) -> Start:
    """The start with small hats at the highest peaks of a landscape, which `picture` computes."""
    number = None if number is None else checks.integer("number", number, 1)

    def build(discretization: Discretization, tiles: Tiles, count: int) -> LocalFunctions:
        places = peaks(discretization.problem, picture(discretization))[0]
        highest = places[: number or _PER_STATE * count]
        centres = (highest - tiles.box.origin) / tiles.box.spacing
        return _bumps(tiles, centres, np.array(_PEAK_RADIUS))

    return Start(name, build)


def landscape_peaks(number: int | None = None, power: int = 1) -> Start:
    """Hats at the `number` highest peaks of (A⁻¹M)^power 1, by default 20 for each state."""
    power = checks.integer("power", power, 1)
    name = f"landscape_peaks(number={number}, power={power})"
    return _at_peaks(
        name, number, lambda discretization: landscapes.iterated(discretization, power).array(0)
    )


def random_peaks(
    number: int | None = None, power: int = 10, vectors: int = 8, seed: int = 0
) -> Start:
    """Hats at the highest peaks of the randomized landscape f_{R,p}."""
    name = f"random_peaks(number={number}, power={power}, vectors={vectors}, seed={seed})"

    def picture(discretization: Discretization) -> Array:
        return landscapes.randomized_fields(discretization, power, vectors, seed, True).array(0)

    return _at_peaks(name, number, picture)


def largest_valleys(number: int | None = None, threshold: float | None = None) -> Start:
    """Hats that span the largest valleys: cubes of ε-cells on which V ≤ `threshold`.

    The threshold is by default halfway between the potential's extremes.
    """
    number = None if number is None else checks.integer("number", number, 1)
    threshold = None if threshold is None else checks.real("threshold", threshold)

    def build(discretization: Discretization, tiles: Tiles, count: int) -> LocalFunctions:
        corners, sides = cubes(discretization.problem, threshold, number or _PER_STATE * count)
        return _bumps(tiles, corners + sides[:, None] / 2, sides[:, None] / 2 + 0.5)

    return Start(f"largest_valleys(number={number}, threshold={threshold})", build)


def functions(given: Iterable[Any]) -> Start:
    """Your own functions: Firedrake functions on ``problem.space``, or callables ``x → UFL``."""
    given = list(given)
    if not given:
        raise ValueError("a start needs at least one function")

    def build(discretization: Discretization, tiles: Tiles, count: int) -> LocalFunctions:
        fields = (interpolated(discretization.domain, each) for each in given)
        return LocalFunctions.from_vectors(tiles, (tiles.system.vectors(f)[0] for f in fields))

    return Start(f"functions({len(given)})", build)
