"""The screen for smooth samples: the envelope of finite differences with point values of V.

Where V varies within an ε-cell, its lower bound there gives away much of the wells' depth, and the
envelope runs them together. Point values give away nothing. Take a grid with the spacing h, moved
by any shift s within one of its cells. The energy of a function's values on that grid, with
differences for its gradient, is on average over s no more than the function's own energy. So
every well holds a state of the finite differences that is no higher than its own, for some s.

This screen takes one shift, the middles of the cells, and so is no bound. But the shifts differ
only by aliases, which are tiny if the grid resolves both V and the states. The screen is offered
only then, and looks a margin higher. All else in V, such as a trap or an envelope on the samples,
enters by its bounds on the cells, which hold for every shift.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fdloc import margins
from fdloc.coefficients.lazy.array import is_large
from fdloc.coefficients.on_box import BoxCoefficient
from fdloc.geometry.windows import Window
from fdloc.localization.screening.promising import promising_windows
from fdloc.localization.screening.wells import EnvelopeScreen, tail_padding
from fdloc.operators.stencil.medium import Medium
from fdloc.operators.stencil.windows import StencilSubdomain
from fdloc.operators.subdomain import Subdomain

_MOST_POINTS = 2**24  # of a grid on halved cells, beyond which the ε-cells must do


@dataclass(frozen=True)
class PointScreen:
    """The `Screen` that rests on point values. `crowded` is as for `EnvelopeScreen`."""

    subdomain: Subdomain
    comm: MPI.Comm
    crowded: bool = False

    def affordable(self, energy: float) -> bool:
        """Whether the ε-cells, or their halves, resolve V and the states below an energy."""
        return self._splits(energy) is not None

    def deepest(self, count: int, below: float) -> list[Window]:
        """Windows around the wells in which the envelope decays slowest."""
        splits = self._splits(below) or 0
        found = promising_windows(self._grid(splits), count, self.comm)
        # Rounding inwards keeps the windows apart.
        return [
            tuple(range(-(-own.start >> splits), own.stop >> splits) for own in window)
            for window in found
        ]

    def wells(self, energy: float) -> list[Window] | None:
        """Windows around the wells in which the envelope survives."""
        box = self.subdomain.as_box
        splits = self._splits(energy)
        assert splits is not None
        margin = margins.POINT_LIFT * self._coarseness(energy, splits) * (energy - box.medium.floor)
        grid = self._grid(splits)
        # The bounds of V lie below its point values, and a `below` may lie in between.
        if self.comm.bcast(energy + margin <= grid.floor):
            return []
        screen = EnvelopeScreen(grid, self.comm, self.crowded, halves_cells=False)
        found = screen.wells(energy + margin)
        if found is None:
            return None
        padding = tail_padding(box, energy) if splits else 0
        outwards = (
            tuple(range(own.start >> splits, -(-own.stop >> splits)) for own in window)
            for window in found
        )
        return [box.on(window, padding).window for window in outwards]

    @cached_property
    def _phase(self) -> float:
        """The largest angle through which a wave of the samples turns along an ε-cell's side."""
        box = self.subdomain.as_box
        medium = box.medium
        band = medium.potential.band(box.wraps)
        if band is None or medium.diffusion.constant is None or medium.weight.constant is None:
            return math.inf
        return float(np.multiply(band, box.box.spacing).max())

    def _coarseness(self, energy: float, splits: int) -> float:
        """(kh)² for the largest wave number k of a state below an energy."""
        medium = self.subdomain.as_box.medium
        side = max(medium.kinetic_spacing) / 2**splits
        return (energy - medium.floor) * side**2 / medium.kinetic.least

    def _splits(self, energy: float) -> int | None:
        """How often the ε-cells must be halved, or None if once is not enough."""
        box = self.subdomain.as_box
        if self._phase == math.inf:
            return None
        fits = is_large(box.medium.lower) or math.prod(box.shape) << box.box.dim <= _MOST_POINTS
        allowed = [0, 1] if fits else [0]
        resolving = [
            splits
            for splits in allowed
            if self._phase / 2**splits <= margins.POINT_PHASE
            and self._coarseness(energy, splits) <= margins.POINT_COARSENESS
        ]
        # The ranks may round differently, so the first one decides for all.
        found: int | None = self.comm.bcast(min(resolving, default=None))
        return found

    def _grid(self, splits: int) -> StencilSubdomain:
        """The problem whose cell values are the point values of V."""
        box = self.subdomain.as_box
        medium = box.medium
        fine = box.box.refined(splits)
        refinements = max(box.refinements - splits, 0)
        values = medium.potential.point_values(splits)
        a, rho = (
            np.broadcast_to(c.constant, fine.cells) for c in (medium.diffusion, medium.weight)
        )
        potential, diffusion, weight = (BoxCoefficient(c, refinements) for c in (values, a, rho))
        on_points = Medium(potential, diffusion, weight, fine, medium.anisotropy)
        whole = tuple(map(range, fine.cells))
        return StencilSubdomain(fine, refinements, box.element, on_points, box.boundary, whole)
