"""The quadrature points of Firedrake's fine mesh as a `PointRule`."""

import numpy as np

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.on_mesh import MeshCoefficient
from fdloc.fem.domain import Domain
from fdloc.fem.infinities import with_infinities
from fdloc.operators.point_rule import Sampler
from fdloc.problem.terms import PotentialTerm
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.backend import fd


class QuadraturePoints:
    """The points in the cells that this rank owns. `inner` is the mask of the unknowns."""

    def __init__(self, domain: Domain, inner: Array) -> None:
        self._domain = domain
        self._inner = inner
        degree = domain.element.quadrature_degree
        self._points = backend.quadrature_space(domain.fine_mesh.mesh, degree)
        self._nodal = fd.Function(domain.space)
        self._at_points = fd.Function(self._points)
        self._interpolate = backend.interpolation(self._nodal, self._at_points)
        test = fd.TestFunction(domain.space)
        form = PotentialTerm.form(self._at_points, test, 1, fd.dx(degree=degree))
        self._moments = fd.Cofunction(domain.space.dual())
        self._assemble = backend.assembly(form, self._moments)

    def sampler(self, coefficient: Coefficient) -> Sampler:
        on_mesh = MeshCoefficient(coefficient.name, coefficient.for_the_mesh, self._domain)
        samples = fd.Function(self._points)
        interpolate = backend.interpolation(on_mesh.expression, samples)

        def sample() -> Array:
            interpolate()
            return with_infinities(samples.dat.data_ro.copy())

        return sample

    def values(self, x: Block) -> Array:
        rows = []
        for row in x:
            self._nodal.dat.data[self._inner] = row
            self._interpolate()
            rows.append(self._at_points.dat.data_ro.copy())
        return np.array(rows)

    def moments(self, values: Array) -> Block:
        rows = []
        for row in values:
            self._at_points.dat.data[:] = row
            self._assemble()
            rows.append(self._moments.dat.data_ro[self._inner])
        return np.array(rows)
