"""What all windows of one solve on a mesh share: the raster, its bounds, and the forms."""

from dataclasses import replace
from functools import cached_property

from fdloc.operators.mesh_windows.bounds import CellBounds
from fdloc.operators.mesh_windows.cell_store import CellStore
from fdloc.operators.mesh_windows.raster import Raster
from fdloc.operators.mesh_windows.raster_medium import RasterMedium
from fdloc.problem.part_forms import PartForms
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import on_first_rank

_LOOSE = 0.02  # of a height: what bounds must give away for it to pay to draw them closer


class Shared:
    """Creating this, `tighten`, and the first use of `medium` are collective."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.domain = problem.domain
        given = (each.given.cells for each in problem.terms.coefficients)
        self.raster = Raster.over(self.domain, [cells.box for cells in given if cells is not None])

    @cached_property
    def forms(self) -> PartForms:
        """The forms on any ε-cells. `medium` is the first to use them, on all ranks."""
        return PartForms(self.domain, self.problem.terms)

    @cached_property
    def store(self) -> CellStore:
        """The tensors that this rank has assembled."""
        return CellStore(self.forms, len(self.domain.coarse_mesh))

    @cached_property
    def medium(self) -> RasterMedium | None:
        """The coefficients on the raster, or None if they have values that are not allowed."""
        return self._medium_of(self._bounds, self.raster)

    def tighten(self, energy: float) -> bool:
        """Draw the bounds near an energy closer, by samples and a finer raster. True if any moved.

        Windows on the old raster mean nothing on a finer one.
        """
        medium = self.medium
        assert medium is not None
        height = medium.height(energy)

        def remedies() -> tuple[Array | None, bool]:
            loose = self._bounds.loose(energy + 2 * height, _LOOSE * height)
            return loose, medium.loss(energy) > _LOOSE * height

        loose, is_blurred = on_first_rank(self.domain.comm, remedies)
        finer = self.raster.finer() if is_blurred else None
        if loose is None and finer is None:
            return False
        bounds = self._bounds
        if loose is not None:
            bounds = replace(bounds, sampled=bounds.sampled | loose)
        raster = finer or self.raster
        tighter = self._medium_of(bounds, raster)
        if tighter is None:
            return False
        self._bounds = bounds
        self.raster = raster
        self.medium = tighter
        return True

    @cached_property
    def _bounds(self) -> CellBounds:
        return CellBounds.of(self.domain, self.problem.terms, self.forms)

    def _medium_of(self, bounds: CellBounds, raster: Raster) -> RasterMedium | None:
        statistics = on_first_rank(self.domain.comm, lambda: bounds.on_raster(raster))
        if statistics is None:
            return None
        return RasterMedium(raster, statistics, self.problem.terms.anisotropy)
