"""Where a state sits, how far it reaches, and other integrals of one state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fdloc.fem.domain import Domain
from fdloc.fields.protocol import Fields
from fdloc.fields.quadrature import quadrature_on
from fdloc.fields.quadrature.slab import Quadrature, Slab
from fdloc.fields.spreads import moments, projections, reciprocal
from fdloc.geometry.box import Box
from fdloc.runtime.arrays import Array

_TAIL = (1e-2, 1e-6)  # the decay is measured between the radii outside which this much mass lies
_FAINT = 1e-5  # a patch with this share of the amplitude adds far less mass than the lesser tail
_CLEAR = 0.6  # of the distance to the domain's farthest point: a tail beyond that is cut off
_MOST_SHELLS = 1 << 20  # on a mesh, whose smallest cell may be tiny

_Lump = tuple[Sequence[Array], Array]  # the coordinates of some places, and the mass at each


@dataclass(frozen=True, eq=False)
class Observables:
    """The centre of the density n = ρu², ∫n², and the length ξ in |u| ~ exp(−r/ξ).

    `box_limited` says that the tail reaches so far that ξ reflects the size of the domain.
    """

    centre: Array
    inverse_participation_ratio: float
    localization_length: float
    box_limited: bool


def observe(quadrature: Quadrature, state: Fields) -> Observables:
    """The observables of one normalized function, by a quadrature with the factor ρ. Collective."""
    ratio = 0.0
    for slab in quadrature.slabs(state, 4 * state.degree, _FAINT):
        (weight,) = slab.factors
        squares = slab.squares()
        squares *= weight
        ratio += np.vdot(squares * slab.weights, squares)
    parts = []
    lumps: list[_Lump] = []
    for slab in quadrature.slabs(state, 2 * state.degree + 1, _FAINT):
        masses = slab.masses()
        if quadrature.is_unstructured and state.degree == 1:  # where a row for each point is costly
            parts.append([slab.centres_of_mass(masses)])
        else:
            parts.append(projections(quadrature, slab, masses))
        # A lump is about as wide as the space between two nodes.
        lumps.append(slab.by_cell(masses) if state.degree == 1 else (slab.coordinates, masses))
    centre, _ = moments(quadrature, state, parts)
    length, limited = _decay(quadrature, state, lumps, centre)
    return Observables(centre, float(quadrature.total(ratio)), length, limited)


def integral(quadrature: Quadrature, fields: Fields, integrand: Callable[[Slab], Array]) -> float:
    """The integral of `Slab.squares` or `Slab.gradient_squares` times the factors. Collective."""
    result = 0.0
    for slab in quadrature.slabs(fields, 2 * fields.degree):
        values = integrand(slab)
        # An infinite factor adds nothing where the state vanishes, as on a hard wall.
        with np.errstate(invalid="ignore"):
            result += slab.weighted(values).sum(where=values * slab.weights != 0)
    return float(quadrature.total(result))


def kinetic_energy(domain: Domain, fields: Fields, k: int) -> float:
    """∫|∇u|² for function k. Collective."""
    quadrature = quadrature_on(domain)
    energy = 0.0
    for slab in quadrature.slabs(fields.chosen([k]), 2 * fields.degree, _FAINT):
        energy += slab.weighted(slab.gradient_squares()).sum()
    return float(quadrature.total(energy))


def _decay(
    quadrature: Quadrature, state: Fields, lumps: Sequence[_Lump], centre: Array
) -> tuple[float, bool]:
    """ξ, and whether the domain limits it. Outside r lies a share ~ exp(−2r/ξ) of the mass.

    A tail that nears the farthest point of the domain is cut off, and would look steep. Then the ξ
    of an exponential with the same mean square radius stands in.
    """
    box = state.grid
    width = quadrature.shortest_side(state) / (2 * state.degree)
    if quadrature.is_unstructured:
        width = max(width, math.hypot(*box.lengths) / _MOST_SHELLS)
    shells = _shell_masses(quadrature, lumps, centre, state.periods, width)
    radii = np.arange(len(shells)) * width
    shares = shells / shells.sum()
    outside = np.cumsum(shares[::-1])[::-1].clip(1e-300)
    near, far = np.interp(-np.log(_TAIL), -np.log(outside), radii)
    length = 2 * float(far - near) / math.log(_TAIL[0] / _TAIL[1])
    farthest = _farthest(centre, box, state.periods)
    if far >= _CLEAR * farthest:
        length = max(length, 2 * math.sqrt(shares @ radii**2 / (box.dim * (box.dim + 1))))
    # A mesh, such as a ball, need not reach its box's corners.
    farthest = min(farthest, quadrature.reach(state, centre, radii[-1]))
    return length, bool(far >= _CLEAR * farthest)


def _shell_masses(
    quadrature: Quadrature, lumps: Sequence[_Lump], centre: Array, periods: Array, width: float
) -> Array:
    """The mass in shells of a width around the centre, with an empty one at the end."""
    to_turns = reciprocal(periods).T
    parts = []
    for coordinates, masses in lumps:
        radii = _distances(coordinates, centre, periods, to_turns)
        # Cells around a symmetric state lie on the shells' edges, where rounding must not decide.
        numbers = (radii / width + 1e-3).astype(int)
        parts.append(np.bincount(numbers.ravel(), masses.ravel()))
    shells = np.zeros(max(quadrature.comm.allgather(max(map(len, parts)))) + 1)
    for part in parts:
        shells[: len(part)] += part
    return quadrature.total(shells)


def _distances(
    coordinates: Sequence[Array], centre: Array, periods: Array, to_turns: Array
) -> Array:
    """The distances from the centre to the nearest periodic images of some points.

    A row of `to_turns` gives the multiple of one period that an offset contains.
    """
    offsets = [x - place for x, place in zip(coordinates, centre, strict=True)]
    for period, row in zip(periods, to_turns, strict=True):
        # Only the axes that a period involves are touched, which keeps a box's arrays thin.
        turns = np.rint(sum(row[axis] * offsets[axis] for axis in np.flatnonzero(row)))
        for axis in np.flatnonzero(period):
            offsets[axis] = offsets[axis] - turns * period[axis]
    return np.sqrt(sum(each**2 for each in offsets))


def _farthest(centre: Array, box: Box, periods: Array) -> float:
    """The distance from a point to the farthest one in a box, which repeats after each period."""
    reach = np.maximum(centre - box.origin, np.add(box.origin, box.lengths) - centre)
    across = reach - reach @ reciprocal(periods) @ periods
    return math.hypot(*across, *periods.ravel() / 2)
