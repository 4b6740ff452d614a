"""The hard walls in a part, which are those that `Forms` finds on the global fine mesh."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fdloc import margins
from fdloc.coefficients.on_parts import PartCoefficient
from fdloc.coefficients.walls import wall_height
from fdloc.fem.domain import Domain
from fdloc.fem.parts import Part
from fdloc.runtime.arrays import Array


class PartWalls:
    """Finds walls from V and a. No method sends a message.

    The height of a wall depends on the least V and the largest a of the whole domain. Those take a
    pass over all fine cells, which is made only for a finite V that may be high enough.
    """

    def __init__(
        self,
        domain: Domain,
        potential: PartCoefficient,
        diffusion: PartCoefficient,
        anisotropy: Sequence[float],
    ) -> None:
        self._domain = domain
        self._potential = potential
        self._diffusion = diffusion
        self._factor = max(anisotropy)

    @cached_property
    def lowest_height(self) -> float:
        """A value of V below which no cell is a wall."""
        some_diffusion = self._diffusion.samples(self._domain.numbering.part(np.arange(1))).max()
        return wall_height(self._domain.grid.spacing, 0.0, self._factor * some_diffusion)

    def of_cell_values(self, part: Part) -> Array:
        """Which nodes of a part touch a wall of the potential's cell values."""
        if self._potential.cells is None:
            return np.zeros(part.size, bool)
        return self._nodes(part, self._potential.cell_values(part), lambda: self._least_cell_value)

    def of_samples(self, part: Part, samples: Array) -> Array:
        """Which nodes of a part touch a wall of the whole potential, which has these samples."""
        return self._nodes(part, samples.max(axis=1), lambda: self._least_sample)

    def _nodes(self, part: Part, highs: Array, least: Callable[[], float]) -> Array:
        walls = highs >= self.lowest_height
        if (highs[walls] < np.inf).any():
            most = self._most_diffusion
            walls = highs >= wall_height(self._domain.grid.spacing, least(), most)
            if self._domain.box is None:  # small cells need a higher wall
                dim = self._domain.dim
                walls &= highs >= margins.HARD_WALL * most * dim * part.volumes ** (-2 / dim)
        marks = np.zeros(part.size, bool)
        if walls.any():
            marks[part.fine_cells[walls]] = True
        return marks

    @cached_property
    def _most_diffusion(self) -> float:
        pieces = self._domain.numbering.pieces()
        largest = max(self._diffusion.largest_samples(each).max() for each in pieces)
        return self._factor * float(largest)

    @cached_property
    def _least_cell_value(self) -> float:
        pieces = self._domain.numbering.pieces()
        return min(float(self._potential.cell_values(each).min()) for each in pieces)

    @cached_property
    def _least_sample(self) -> float:
        pieces = self._domain.numbering.pieces()
        return min(float(self._potential.samples(each).min()) for each in pieces)
