"""A lower bound for the spectrum of a problem with a user's own form, proved by inertia.

An attractive Robin wall or δ-layer binds states far below min V, and no bound on the coefficients
tells how far. By Sylvester's law, σ lies below the spectrum if A − σM has only positive pivots.
"""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from fdloc.fem.domain import Domain
from fdloc.linalg.factor import ldlt, petsc_matrix, pivots_of, reserve_factor, unit_of
from fdloc.linalg.matrices import scipy_rows, submatrix
from fdloc.problem.forms import Forms
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd

_ROUNDING = 1e-13  # of a row's entries, by which a semidefinite matrix may seem indefinite
_BRACKET = 2.0  # the factor to within which the depth of the spectrum is sought
_ROOM = 1.25  # on the depth, so that λ₁ − floor is a fair scale for the tolerance


def depth_below(floor: float, least: float, domain: Domain, forms: Forms, unknown: Array) -> float:
    """A bound for how far the user's form takes the spectrum below the other terms' `floor`.

    `least` is a negligible energy, and `unknown` a mask of this rank's unknowns. This raises if
    the form is not symmetric. Collective.
    """
    if not forms.has_user_form:
        return 0.0
    added = submatrix(forms.user_form.matrix(), unknown, unknown)
    if _is_semidefinite(added, domain):
        return 0.0

    reserve_factor(added.size[0], domain.dim, domain.element.couplings, domain.comm.size)
    stiffness, mass = (
        scipy_rows(submatrix(fd.assemble(form, mat_type="aij").petscmat, unknown, unknown))
        for form in (forms.stiffness, forms.mass)
    )
    # Gershgorin's circles suggest a depth that is enough, and is mostly far too large.
    quotients = abs(scipy_rows(added)).sum(axis=1) / abs(mass).sum(axis=1)
    guess = domain.comm.allreduce(float(quotients.max(initial=0)), MPI.MAX)
    shallowest = max(least, 1e3 * _ROUNDING * abs(floor))

    def is_enough(depth: float) -> bool:
        return _is_definite(stiffness - (floor - depth) * mass, domain)

    return _ROOM * _least_depth(is_enough, shallowest, max(guess, shallowest))


def _least_depth(is_enough: Callable[[float], bool], low: float, high: float) -> float:
    """A depth that is enough, and near the least such one above `low`. `high` is a guess."""
    while not is_enough(high):
        low = high
        high *= _BRACKET**2
    while high > _BRACKET * low:
        middle = math.sqrt(low) * math.sqrt(high)
        if is_enough(middle):
            high = middle
        else:
            low = middle
    return high


def _is_semidefinite(matrix: Any, domain: Domain) -> bool:
    """Whether a PETSc matrix is positive semidefinite. For a form on facets the test is cheap."""
    touched = abs(scipy_rows(matrix)).sum(axis=1) > 0
    if not domain.comm.allreduce(bool(touched.any())):
        return True
    part = submatrix(matrix, touched, touched)
    diagonal = part.getDiagonal()
    diagonal.array[:] += _ROUNDING * abs(scipy_rows(part)).sum(axis=1)
    part.setDiagonal(diagonal)
    reserve_factor(part.size[0], domain.dim, domain.element.couplings, domain.comm.size)
    return _is_definite(scipy_rows(part), domain)


def _is_definite(rows: Any, domain: Domain) -> bool:
    """Whether the matrix of which each rank gives its rows is positive definite."""
    matrix = petsc_matrix(rows / unit_of(rows, domain.comm), domain.comm)
    solver = ldlt(matrix, domain.dim)
    pivots = pivots_of(solver)
    solver.destroy()
    matrix.destroy()
    return pivots == (0, 0)
