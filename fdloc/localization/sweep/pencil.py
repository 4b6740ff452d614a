"""The matrices of one window, and what a sweep does with them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from fdloc import margins
from fdloc.geometry.windows import Window
from fdloc.linalg.factor import Factor
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime.arrays import Array, Block

_ASIDE = 0.0137  # ε-cells by which the borders of cores are moved, so that no node lies on one


class WindowPencil:
    """A and M on a window, held by one rank. Its vectors have entries for the unknowns alone.

    Attributes
    ----------
    places
        The ε-cell of each unknown, in fractions of a cell, of shape (unknowns, dim).
    masses
        The lumped mass of each unknown.
    """

    def __init__(self, subdomain: Subdomain) -> None:
        self.subdomain = subdomain
        self.system = subdomain.system()
        self.stiffness, self.mass = self.system.rows()
        free = self.system.free
        self.masses = np.broadcast_to(self.system.lumped_mass, free.shape)[free]
        box = subdomain.as_box.box
        self.places = (self.system.coordinates()[free] - box.origin) / box.spacing - _ASIDE
        for place, cells, period in zip(
            self.places.T, box.cells, subdomain.cell_period, strict=True
        ):
            if not period:
                place.clip(0, cells - _ASIDE, out=place)

    def inside(self, core: Window) -> Array:
        """A mask of the unknowns in a core. Each unknown of the domain lies in one core."""
        mask = np.ones(len(self.places), bool)
        for place, cells, period in zip(
            self.places.T, core, self.subdomain.cell_period, strict=True
        ):
            ahead = (place - cells.start) % period if period else place - cells.start
            mask &= (ahead >= 0) & (ahead < len(cells))
        return mask

    def noise(self, core: Window, vectors: int) -> Block:
        """Random vectors on a core, of which a state there takes a share of order one."""
        random = np.random.default_rng([vectors, *(cells.start for cells in core)])
        weights = self.inside(core) / np.sqrt(self.masses)
        return random.standard_normal((vectors, len(weights))) * weights

    @contextmanager
    def inverse(self, shift: float) -> Iterator[Callable[[Block], Block]]:
        """(A − shift·M)⁻¹, which is freed on leaving the context."""
        factor = Factor(self.system, shift, (self.stiffness, self.mass))
        try:
            yield factor.solve
        finally:
            factor.release()

    def embedded(self, x: Block) -> Block:
        """Vectors over the unknowns as vectors of the window's system."""
        result = np.zeros((len(x), self.system.size))
        result[:, self.system.free] = x
        return result

    def leak(self, responses: Block) -> float:
        """The size of the Green's function from a core to the rim, against `margins.LEAK`.

        `responses` are those to `noise`. Their residuals on the rim estimate the Hilbert–Schmidt
        norm of the map that takes a state's values on the rim to those in the core.
        """
        patch = self.system.patch(self.embedded(responses))
        faces = self.subdomain.extend(patch, np.zeros(len(responses))).faces
        return float(np.sqrt((faces**2).sum() / len(responses))) / margins.LEAK
