"""A wave packet and the medium around it on the cells of a mesh, for the estimate of dispersion."""

from typing import Any

import numpy as np

from fdloc.fem.fine_mesh import FineMesh
from fdloc.operators.system import Places
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd


class CellMedium:
    """The means of a problem's coefficients on this rank's fine cells. All is collective."""

    def __init__(self, problem: Problem) -> None:
        coefficients = problem.forms.coefficients
        self._mesh = problem.domain.fine_mesh
        self._weights = coefficients["weight"].samples().mean(axis=1)
        # Each term of A counts as the potential that bounds it from below, which for V is V.
        self._potentials = np.zeros(len(self._weights))
        for term in problem.terms:
            if term.side == "stiffness":
                values = coefficients[term.name].samples()
                bounds = np.broadcast_to(term.lower_bound(values), values.shape)
                self._potentials += bounds.mean(axis=1)
        diffusion = coefficients["diffusion"].samples().mean(axis=1) * min(problem.terms.anisotropy)
        self._units = diffusion / self._weights / _longest_sides_squared(self._mesh)

    def places(self, real: Any, imaginary: Any, delta: float) -> Places:
        """The `Places` of the complex function whose parts are these Firedrake functions."""
        squares = self._mesh.masses(real) + self._mesh.masses(imaginary)
        potentials = self._potentials + delta * squares / self._mesh.volumes
        return Places(self._weights * squares, potentials / self._weights, self._units)


def _longest_sides_squared(fine_mesh: FineMesh) -> Array:
    """h² for each cell, where h is the longest image of a side of the reference cell."""
    jacobian = fd.Jacobian(fine_mesh.mesh)
    dim = jacobian.ufl_shape[1]
    sides = [fd.dot(jacobian[:, axis], jacobian[:, axis]) for axis in range(dim)]
    cells = fd.VectorFunctionSpace(fine_mesh.mesh, "DG", 0, dim=dim)
    squares = fd.Function(cells).interpolate(fd.as_vector(sides)).dat.data_ro
    return squares.reshape(-1, dim).max(axis=1)
