"""Firedrake's assembly as a `Subdomain`. The protocol describes what has no docstring here."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdloc.coefficients.ranges import Range
from fdloc.coefficients.scale import Scale
from fdloc.fields.grid import Mix
from fdloc.fields.parts import PartPatch, as_parts, fields_on_parts
from fdloc.fields.protocol import Fields
from fdloc.geometry.windows import Window, cut
from fdloc.operators.mesh_windows.extension import CellFunctions, MeshExtension, weighted
from fdloc.operators.mesh_windows.shared import Shared
from fdloc.operators.mesh_windows.system import WindowSystem
from fdloc.operators.stencil.subdomain import Face
from fdloc.operators.stencil.windows import StencilSubdomain
from fdloc.operators.subdomain import R, Resident, X, residents_of
from fdloc.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class AssembledSubdomain:
    """The ε-cells of a mesh that meet a window of its raster, together with the operators there.

    `weight` is the range of ρ in the whole domain. Without an `own_window` this is the whole
    domain, on whichever raster `tighten` has left.
    """

    shared: Shared
    scale: Scale
    weight: Range
    own_window: Window | None = None

    has_equal_masses = False
    is_box = False

    @property
    def window(self) -> Window:
        return self.own_window or tuple(map(range, self.shared.raster.box.cells))

    @property
    def dim(self) -> int:
        return self.shared.domain.dim

    @property
    def width(self) -> float:
        box = self.shared.raster.box
        bounds = zip(self.bounds, box.spacing, strict=True)
        return max(len(cells) * side for cells, side in bounds)

    @property
    def unknowns(self) -> int:
        return round(self.load(self.window) * self.unknowns_per_cell)

    @property
    def unknowns_per_cell(self) -> float:
        return self.shared.domain.numbering.size / math.prod(self.shared.raster.box.cells)

    @property
    def node_mass(self) -> float:
        cell_volume = math.prod(self.shared.raster.box.spacing)
        return self.weight.usual * cell_volume / self.unknowns_per_cell

    @property
    def cell_period(self) -> tuple[int, ...]:
        return (0,) * self.dim  # a periodic domain has no parts

    @property
    def period(self) -> tuple[int, ...]:
        return self.cell_period

    @property
    def bounds(self) -> Window:
        return self.shared.raster.bounds(self.cells, self.window)

    @property
    def floor(self) -> float:
        return self.scale.floor

    @property
    def as_box(self) -> StencilSubdomain:
        domain = self.shared.domain
        raster = self.shared.raster
        medium = self.shared.medium
        assert medium is not None  # or else the discretization would have refused the values
        return StencilSubdomain(
            raster.box, domain.refinements, domain.element, medium, raster.boundary, self.window
        )

    @property
    def has_boundary_wells(self) -> bool:
        return self.shared.raster.crossed is not None

    @cached_property
    def cells(self) -> Array:
        """The ascending numbers of the window's ε-cells."""
        return self.shared.raster.cells_under(self.window)

    def load(self, window: Window) -> float:
        return self.shared.raster.load(window)

    def on(self, window: Window, padding: int = 0) -> Self:
        return replace(self, own_window=self.as_box.on(window, padding).window)

    def system(self) -> Any:
        return self._system

    def height(self, energy: float) -> float:
        return self.as_box.height(energy)

    def tighten(self, energy: float) -> bool:
        return self.shared.tighten(energy)

    def decay_across(self, axis: int, energy: float) -> Array:
        return self.as_box.decay_across(axis, energy)

    def extend(self, functions: CellFunctions, values: Array) -> MeshExtension:
        system = self._system
        part = system.part
        parts = system.extended(functions, values)
        roots = np.sqrt(system.masses / self.node_mass)
        rows = weighted(parts, roots)
        corner = [own.start for own in self.window]
        places = self.shared.raster.places(part.coordinates) - corner
        rim_squares = rows[R][:, system.rim] ** 2 / self.node_mass
        return MeshExtension(
            cells=part.cells,
            keys=part.keys,
            parts=parts,
            roots=roots,
            profiles=self._profiles(places, rows[X] ** 2),
            bounds=self.bounds,
            products=np.tensordot(rows, rows, (2, 2)),
            faces=self._face_norms(places[system.rim], rim_squares),
            flux=rim_squares.sum(axis=1) * self._flux_factor(),
        )

    def fields(self, patches: Iterable[CellFunctions | PartPatch], mixes: Iterable[Mix]) -> Fields:
        domain = self.shared.domain
        on_parts = []
        for patch in patches:
            if isinstance(patch, CellFunctions):
                patch = PartPatch(domain.numbering.part(patch.cells), patch.values)
            on_parts.append(patch)
        return fields_on_parts(domain, on_parts, tuple(mixes))

    def replicated(self, fields: Fields) -> Fields:
        domain = self.shared.domain
        return fields if domain.box is not None else as_parts(domain, fields)

    def windows_under(self, fields: Any) -> list[Window]:
        if self.shared.domain.box is not None:
            return self.as_box.windows_under(fields)
        return [self._window_under(patch) for patch in fields.patches]

    def residents(self, fields: Any) -> list[Resident]:
        if self.shared.domain.box is not None:
            return self.as_box.residents(fields)
        return residents_of(self, fields.carried(self.shared.domain))

    @cached_property
    def _system(self) -> WindowSystem:
        return WindowSystem(self.shared, self.cells, self.scale)

    def _window_under(self, patch: PartPatch) -> Window:
        """A window that holds all ε-cells on which the functions of a patch do not vanish."""
        in_use = patch.values.any(axis=0)[patch.part.nodes].any(axis=1)
        return self.shared.raster.window_of(patch.part.cells[in_use])

    def _profiles(self, places: Array, masses: Array) -> tuple[Array, ...]:
        """The sums of some functions' nodal masses over each layer of the window, for each axis."""
        profiles = []
        for axis, own in enumerate(self.window):
            layers = places[:, axis].astype(int).clip(0, len(own) - 1)
            profiles.append(np.array([np.bincount(layers, row, len(own)) for row in masses]))
        return tuple(profiles)

    def _face_norms(self, places: Array, squares: Array) -> Array:
        """The norms on each face, given squares on the rim's nodes, which lie at these places."""
        sides = [len(own) for own in self.window]
        beyond = np.stack([-places, places - sides], axis=-1)
        # A node belongs to the face that it lies furthest beyond, of those that can move.
        beyond[:, np.array(self.as_box.faces) != Face.CUT] = -np.inf
        faces = beyond.reshape(len(places), 2 * self.dim).argmax(axis=1)
        sums = [np.bincount(faces, row, 2 * self.dim) for row in squares]
        return np.sqrt(sums).reshape(-1, self.dim, 2)

    def _flux_factor(self) -> float:
        """∫a(∂x/∂n)² over the squared norm of a residual on the rim, on the high side.

        There r is ∫a(∂x/∂n)φ. For nodes h apart, its squared norm is ∫(a∂x/∂n)²/(ρh).
        """
        box = self.as_box
        mesh = self.shared.domain.coarse_mesh
        cells = self._system.part.cells
        spacing = (mesh.highs[cells] - mesh.lows[cells]).max() / box.per_cell
        diffusion = cut(box.medium.diffusion.lower, self.window).min() * min(box.medium.anisotropy)
        return float(spacing * cut(box.medium.weight.upper, self.window).max() / diffusion)
