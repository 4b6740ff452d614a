"""Bounds for the speed of a discrete wave on a window of a box. docs/dynamics.md derives them.

A mass matrix that is not diagonal couples the nodes by V as well as by a. So the fastest discrete
wave gets faster with the range of V, although no wave of the differential equation does.
"""

import math
from dataclasses import dataclass

import numpy as np

from fdloc.geometry.windows import cut
from fdloc.operators.stencil.element import modes
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.operators.stencil.system import StencilSystem
from fdloc.runtime.arrays import Array

_UNIFORM_Q1_SLOPE = 0.635
"""The largest slope of Q1's band (1 − cos θ)/(2 + cos θ)/2, which rises from 0 to 1."""


@dataclass(frozen=True)
class SpeedLimit:
    """How fast a wave can cross the fine cells of one window.

    Attributes
    ----------
    linear
        The bound along each axis for δ = 0, in fine cells per time.
    per_energy
        What the bound gains for each energy by which the range of V/ρ grows.
    """

    linear: Array
    per_energy: float

    def with_interaction(self, energy: float) -> Array:
        """The bound along each axis where |δ||u|²/ρ is at most `energy`."""
        return self.linear + self.per_energy * energy


def top_energies(subdomain: BoxSubdomain) -> Array:
    """A bound for the kinetic energy along each axis."""
    highest = modes(subdomain.element.degree)[0][-1] * subdomain.medium.kinetic.most
    return highest / np.square(subdomain.fine_kinetic_spacing)


def speed_limit(system: StencilSystem, height: float) -> SpeedLimit:
    """The bound for waves whose energies lie at most `height` above the system's floor."""
    subdomain = system.subdomain
    medium = subdomain.medium
    degree = subdomain.element.degree
    kinetic = top_energies(subdomain)
    per_energy = math.sqrt((degree + 2) / degree * _weight_contrast(subdomain)) / 2

    uniform = medium.diffusion.constant is not None and medium.weight.constant is not None
    if uniform and system.grid.walls is None:
        # The kinetic energy separates, so that along other axes carries nothing along this one.
        kinetic_speeds = (_UNIFORM_Q1_SLOPE if degree == 1 else per_energy) * kinetic
    else:
        kinetic_speeds = np.full(system.dim, per_energy * kinetic.sum())
    potential_range = max(_highest_potential(subdomain) - system.floor, 0.0)
    of_all_waves = kinetic_speeds + per_energy * potential_range
    of_low_waves = per_energy * (kinetic + 2 * height)
    return SpeedLimit(np.minimum(of_all_waves, of_low_waves), per_energy)


def _weight_contrast(subdomain: BoxSubdomain) -> float:
    """The largest factor by which ρ varies within one ε-cell of the window."""
    weight = subdomain.medium.weight
    if not weight.has_formula:
        return 1.0
    return float((cut(weight.upper, subdomain.window) / cut(weight.lower, subdomain.window)).max())


def _highest_potential(subdomain: BoxSubdomain) -> float:
    """An upper bound for V/ρ on the window, off its hard walls. It may be +inf."""
    window = subdomain.window
    potential = subdomain.medium.potential
    weight = subdomain.medium.weight
    highs = cut(potential.cells, window)
    formula = getattr(potential, "formula", None)
    if formula is not None:
        # The window may wrap around a periodic box, but a formula is bounded within the box.
        hull = tuple(
            cells if cells.stop <= count else range(count)
            for cells, count in zip(window, subdomain.box.cells, strict=True)
        )
        within_hull = tuple(
            range(cells.start - outer.start, cells.stop - outer.start)
            for cells, outer in zip(window, hull, strict=True)
        )
        bounds = formula.bounds(hull, subdomain.refinements)[1]
        highs = highs + cut(np.where(np.isnan(bounds), np.inf, bounds), within_hull)
    weights = np.where(highs > 0, cut(weight.lower, window), cut(weight.upper, window))
    is_open = cut(potential.lower, window) < potential.wall
    return float((highs / weights).max(initial=-np.inf, where=is_open))
