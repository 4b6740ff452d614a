"""The stencil kernels as a `Subdomain`. The protocol describes what has no docstring here."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fdloc.fields.grid import GridFields, Patch
from fdloc.geometry.windows import Window, covering, cut, volume
from fdloc.operators.stencil.extension import GridExtension, extend
from fdloc.operators.stencil.subdomain import BoxSubdomain, Face
from fdloc.operators.stencil.system import StencilSystem
from fdloc.operators.subdomain import Resident, residents_of
from fdloc.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class StencilSubdomain(BoxSubdomain):
    """A window of a box together with the operators on it, which `BoxSubdomain` only describes."""

    @property
    def dim(self) -> int:
        return self.box.dim

    @property
    def width(self) -> float:
        return float(np.multiply(self.shape, self.kinetic_spacing).max())

    @property
    def unknowns_per_cell(self) -> float:
        return float(self.per_cell**self.box.dim)

    @property
    def has_equal_masses(self) -> bool:
        return self.medium.weight.constant is not None and not self.boundary.has("neumann")

    @property
    def bounds(self) -> Window:
        return self.nodes

    @property
    def floor(self) -> float:
        return self.medium.floor

    @property
    def as_box(self) -> Self:
        return self

    @property
    def is_box(self) -> bool:
        return True

    @property
    def has_boundary_wells(self) -> bool:
        return False

    def load(self, window: Window) -> float:
        return volume(window)

    def system(self) -> StencilSystem:
        return StencilSystem(self)

    def height(self, energy: float) -> float:
        return self.medium.height(energy)

    def tighten(self, energy: float) -> bool:
        return self.medium.tighten(energy)

    def decay_across(self, axis: int, energy: float) -> Array:
        """Half of the WKB exponent, for the barrier at the lower quartile of each layer."""
        medium = self.medium
        excess = medium.excess(self.window, energy) / cut(medium.diffusion.upper, self.window)
        if not excess.size:
            return np.zeros(0)
        layers = excess.swapaxes(0, axis).reshape(self.shape[axis], -1)
        quartile = layers.shape[1] // 4
        barriers = np.partition(layers, quartile, axis=1)[:, quartile].clip(0)
        # On a coarse mesh, a state falls by only a modest factor from node to node.
        return 0.5 * np.minimum(np.sqrt(barriers) * self.kinetic_spacing[axis], self.per_cell)

    def extend(self, functions: Patch, values: Array) -> GridExtension:
        return extend(self, functions, values)

    def replicated(self, fields: GridFields) -> GridFields:
        return fields

    def windows_under(self, fields: GridFields) -> list[Window]:
        return [self._window_under(patch) for patch in fields.patches]

    def residents(self, fields: GridFields) -> list[Resident]:
        fields = fields.resampled(self.fine, self.element.degree)
        return residents_of(self, fields)

    def _window_under(self, patch: Patch) -> Window:
        """The window whose extension has the nodes of a patch, which reach one cell further."""
        around = self.on(tuple(covering(nodes[1:-1], self.per_cell) for nodes in patch.nodes))
        window = []
        for cells, (low, high) in zip(around.window, around.faces, strict=True):
            start = cells.start + 1 if low is Face.CUT else cells.start
            stop = cells.stop - 1 if high is Face.CUT else cells.stop
            window.append(range(start, stop))
        return self.on(tuple(window)).window
