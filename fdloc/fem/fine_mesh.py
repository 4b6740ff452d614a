"""The finest mesh of a hierarchy: its cells, its nodes, and expressions on it."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fdloc.fem.compilable import without_infinities
from fdloc.fem.expressions import scalar_of
from fdloc.fem.freezing import is_component, with_own_values
from fdloc.fem.hierarchy import node_coordinates
from fdloc.fem.infinities import with_infinities
from fdloc.geometry.box import Box
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd
from fdloc.runtime.parallel import private, together


def tile_numbers(tiles: Box, points: Array) -> Array:
    """The flat number of the tile that holds each point. On a face, that is the upper one."""
    numbers = ((points - tiles.origin) / tiles.spacing + 1e-9).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(numbers.T), tiles.cells, mode="clip"))


class FineMesh:
    """The mesh of a Lagrange `space`, which ends a `hierarchy`. Every method is collective.

    Arrays have an entry for each node or cell that this rank owns. `tiling` is the domain's.
    `unmoved` gives a context in which all meshes stand where they were built.
    """

    def __init__(self, hierarchy: Any, space: Any, tiling: Box, unmoved: Any) -> None:
        self.hierarchy = hierarchy
        self.mesh = hierarchy[-1]
        self.space = space
        self.comm = private(self.mesh.comm)
        self._tiling = tiling
        self._unmoved = unmoved

    @cached_property
    def coordinates(self) -> Array:
        """The position of each node."""
        return node_coordinates(self.space)

    @cached_property
    def cell_space(self) -> Any:
        """The functions that are constant on each cell."""
        return fd.FunctionSpace(self.mesh, "DG", 0)

    @cached_property
    def middles(self) -> Array:
        """The middle of each cell."""
        return node_coordinates(self.cell_space)

    @cached_property
    def volumes(self) -> Array:
        """The volume of each cell."""
        return self.cell_integrals(1)

    @cached_property
    def tile_numbers(self) -> Array:
        """For each cell, the flat number of the tile that holds its middle."""
        return tile_numbers(self._tiling, self.middles)

    def cell_integrals(self, integrand: Any, dx: Any = fd.dx) -> Array:
        """The integral of a UFL expression over each cell."""
        return fd.assemble(integrand * fd.TestFunction(self.cell_space) * dx).dat.data_ro

    def masses(self, function: Any) -> Array:
        """∫u² over each cell."""
        return self.cell_integrals(function**2)

    def least(self, values: Array) -> float:
        """The minimum over all ranks, which is NaN if any value is."""
        return float(np.min(self.comm.allgather(values.min(initial=np.inf))))

    def called(self, formula: Any, role: str) -> Any:
        """What a formula gives for this mesh's x, checked. Errors name the formula by its role."""
        with together(self.comm):
            result = scalar_of(formula, fd.SpatialCoordinate(self.mesh), role)
        for mesh in ufl.domain.extract_domains(result):
            if not any(mesh is each for each in self.hierarchy):
                raise ValueError(f"{role} uses a mesh other than the problem's domain")
        return result

    def expression(self, formula: Any, role: str) -> Any:
        """A callable of x, or UFL on any mesh of the hierarchy, as a scalar on this mesh."""
        images: dict[Any, Any] = {}
        finite = without_infinities(self.called(formula, role), role)
        result = self.transferred(finite, images)
        self.fill(images)
        return result

    def interpolated(self, formula: Any) -> Any:
        """A callable of x, or UFL on any mesh of the hierarchy, as a function in the space."""
        function = fd.Function(self.space).interpolate(self.expression(formula, "a function"))
        function.dat.data[:] = with_infinities(function.dat.data_ro)
        return function

    def transferred(self, expression: Any, images: dict[Any, Any]) -> Any:
        """An expression with its functions on coarser meshes replaced by their `images` here.

        Missing images are added to the dictionary. They stay zero until `fill` is called.
        """
        for function in extract_coefficients(expression):
            mesh = function.subfunctions[0].function_space().mesh()
            if mesh is not self.mesh and function not in images:
                images[function] = fd.Function(self._space_like(function))
        meshes = ufl.domain.extract_domains(expression)
        if not meshes:  # a bare number, of which zero would drop out of a form
            return expression + fd.Constant(0)
        x = fd.SpatialCoordinate(self.mesh)
        return ufl.replace(expression, images | {fd.SpatialCoordinate(each): x for each in meshes})

    def fill(self, images: dict[Any, Any]) -> None:
        """Prolong each function on a coarser mesh into its image."""
        if not images:
            return
        with self._unmoved(), backend.claiming(self.hierarchy[0], self.hierarchy):
            for function, image in images.items():
                source = with_own_values(function) if is_component(function) else function
                # Firedrake's own way with a mixed function does not find the hierarchy.
                for part, target in zip(source.subfunctions, image.subfunctions, strict=True):
                    fd.prolong(part, target)

    def _space_like(self, function: Any) -> Any:
        """The space on this mesh with the element of a function on a coarser one."""
        space = function.function_space()
        if space.ufl_element().family() == "Quadrature":
            raise ValueError(
                f"the Function {function.name()} has values only at quadrature points, so it "
                'cannot be carried to a finer mesh; project it into a "DG" space'
            )
        if is_component(function):
            return fd.FunctionSpace(self.mesh, space.ufl_element())
        return space.reconstruct(mesh=self.mesh)
