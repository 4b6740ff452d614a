"""Firedrake's quadrature on the fine cells under functions that live on parts."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.on_parts import PartCoefficient
from fdloc.fem.domain import Domain
from fdloc.fem.loose_cells import rule
from fdloc.fem.parts import Part
from fdloc.fem.templates import basis_at
from fdloc.fields.parts import PartFields
from fdloc.fields.quadrature.slab import SLAB_POINTS, Slab
from fdloc.runtime.arrays import Array


class PartSlabs:
    """Makes the slabs of `MeshQuadrature` without the fine mesh. Creating this is collective."""

    def __init__(self, domain: Domain, factors: Sequence[Coefficient]) -> None:
        self._domain = domain
        self._factors = [
            np.array(each.constant) if each.constant is not None else PartCoefficient(each, domain)
            for each in factors
        ]

    def slabs(self, fields: PartFields, cells: Array, degree: int) -> Iterator[Slab]:
        """This rank's share of some ε-cells, with the rule of a degree, in one slab or more."""
        numbering = self._domain.numbering
        comm = self._domain.comm
        own = np.array_split(cells, comm.size)[comm.rank]
        points = (
            len(rule(numbering.template.cell, degree)[1]) * numbering.template.children.shape[1]
        )
        step = max(SLAB_POINTS // points, 1)
        for first in range(0, max(len(own), 1), step):
            yield self._slab(fields, numbering.part(own[first : first + step]), degree)

    def _slab(self, fields: PartFields, part: Part, degree: int) -> Slab:
        cell = part.template.cell
        space = part.template.space
        points, weights = rule(cell, degree)
        corners = part.fine_corners
        nodal = fields.on(part)[:, part.fine_cells.T]
        basis = basis_at(space, points)

        @cache
        def inverses() -> Array:
            is_affine = len(cell.factors) == 1
            return np.linalg.inv(cell.jacobians(corners, points[:1] if is_affine else points))

        def gradient(k: int) -> Iterator[Array]:
            slopes = [basis_at(space, points, axis) @ nodal[k] for axis in range(cell.dim)]
            for axis in range(cell.dim):
                yield np.sum([each * inverses()[..., j, axis] for j, each in enumerate(slopes)], 0)

        return Slab(
            coordinates=[cell.weights(points) @ each for each in corners.T],
            weights=weights[:, None] * cell.stretches(corners, points),
            factors=[
                each.samples(part).T if isinstance(each, PartCoefficient) else each
                for each in self._factors
            ],
            count=len(fields),
            values=lambda k: basis @ nodal[k],
            gradient=gradient,
        )
