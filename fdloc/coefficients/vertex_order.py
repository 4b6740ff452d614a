"""Whether the integrals of a formula depend on the order of a fine cell's vertices.

Firedrake's rules on tetrahedra are not symmetric, and it orders a cell's vertices by their numbers
in the whole fine mesh, which a part cannot know. So on tetrahedra a part has the matrices of the
global mesh only up to the error of the rule. On all other cells the rules are symmetric.
"""

import numpy as np

from fdloc.coefficients import matrices
from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.on_parts import PartCoefficient
from fdloc.fem.domain import Domain
from fdloc.fem.loose_cells import rule
from fdloc.runtime.arrays import Array

_RESOLVED = 1e-8
"""The error of the rule that is allowed in the worst fine cell, as a share of the most by which the
formula varies within one. An eigenvalue then depends on the order by less than about 1e-9."""

_ROUNDING = 1e-13  # of the formula's largest modulus
_SUSPECTS = 256  # ε-cells whose fine cells are examined


def depends_on_vertex_order(coefficient: Coefficient, domain: Domain) -> bool:
    """Whether parts and the fine mesh differ on a portable coefficient. Collective.

    The rule is tried on all ε-cells, and then on the fine cells of those where it did worst.
    """
    is_tetrahedral = domain.coarse_mesh.reference.factors == (3,)
    if not (is_tetrahedral and domain.refinements and coefficient.formulas):
        return False
    unrefined = domain.at(domain.element.degree, 0)
    errors, _ = _errors(coefficient, unrefined, np.arange(len(domain.coarse_mesh)))
    suspects = np.sort(np.argsort(errors)[-_SUSPECTS:])
    errors, allowed = _errors(coefficient, domain, suspects)
    return any(domain.comm.allgather(not errors.max() <= allowed))


def _errors(coefficient: Coefficient, domain: Domain, cells: Array) -> tuple[Array, float]:
    """The rule's error in each fine cell of some ε-cells, and the error that is allowed.

    An error is NaN where the coefficient is infinite at only some points of a cell.
    """
    on_parts = PartCoefficient(coefficient, domain)
    degree = domain.element.quadrature_degree
    errors = []
    allowed = 0.0
    for piece in domain.numbering.pieces(cells):
        means = []
        is_wall = np.ones(len(piece.cells) * piece.children, bool)
        for each in (degree, degree + 2):
            values = on_parts.samples(piece, each, matrices.mixed_entries)
            is_wall &= (values == np.inf).all(axis=1)
            values = np.where(np.isfinite(values), values, np.nan)
            points, weights = rule(domain.coarse_mesh.reference, each)
            # The square of a state is not constant on a cell either.
            weights = weights * (1 + points[:, 0] / 2)
            means.append(values @ (weights / weights.sum()))
        errors.append(np.where(is_wall, 0, np.abs(means[0] - means[1])))
        own = _RESOLVED * np.ptp(values, axis=1) + _ROUNDING * np.abs(values).max(axis=1)
        allowed = max(allowed, float(np.nan_to_num(own).max()))
    return np.concatenate(errors), allowed
