"""Lyapunov exponents: the inverse localization lengths of a line, a strip or a bar."""

import warnings
from typing import Any

import numpy as np

from fdloc.geometry.box import Box
from fdloc.localization.transfer.rates import FEWEST_CELLS, exponents
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import discretize
from fdloc.problem.problem import Problem, up_to_date
from fdloc.results.lyapunov import LyapunovExponents
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import one_thread, share, together
from fdloc.solvers.review import too_high

_FEWEST_DECAYS = 10  # γ times the length, below which the ends matter as much as the medium
_LARGEST_ERROR = 0.2  # over γ. Disorder gives about that at 25 localization lengths.


def lyapunov_exponents(
    problem: Problem, energies: Any, *, axis: int | None = None
) -> LyapunovExponents:
    """The least γ in |u| ~ exp(−γ|x|) along a line, a strip or a bar, at each energy.

    The exponents are those of the problem's discrete operator, and 1/γ is the localization length.
    The work is linear in the length and cubic in the unknowns across, and memory holds only one
    window. The energies are shared among the ranks.

    Parameters
    ----------
    axis
        The direction, counted from 0. The default is the box's longest side, and among equally long
        ones that with the most cells.

    Warns
    -----
    RuntimeWarning
        If the box is too short to tell an exponent from zero to about 20 %.

    Examples
    --------
    >>> from fdloc import Box, Problem
    >>> barrier = Problem(5.0, degree=4, domain=Box(200, 200))
    >>> lyapunov_exponents(barrier, [1, 4]).values.round(6)
    array([2., 1.])
    """
    problem = up_to_date(problem)
    wanted = checks.reals("energies", energies)
    if not wanted.size:
        raise ValueError("energies must hold at least one energy, got none")
    box = _checked_box(problem)
    axis = _longest(box) if axis is None else checks.integer("axis", axis, 0, box.dim - 1)
    cells = box.cells[axis] << problem.refinements
    if cells < FEWEST_CELLS:
        raise ValueError(
            f"a Lyapunov exponent needs at least {FEWEST_CELLS} fine cells along axis {axis}, got "
            f"{cells}; take a longer box"
        )
    discretization = discretize(problem)
    reason = too_high(discretization, float(wanted.max()), 1e-8)
    if reason is not None:
        raise ValueError(reason)

    distinct, places = np.unique(wanted, return_inverse=True)
    values, errors = _shared_exponents(discretization, axis, distinct)
    length = box.lengths[axis]
    _warn_if_short(distinct, values, errors, length)
    return LyapunovExponents(
        problem=discretization.problem,
        method="auto",
        route="transfer",
        converged=True,
        parameters={"axis": axis, "length": length},
        _fields=discretization.no_fields(),
        energies=wanted,
        values=values[places].reshape(wanted.shape),
        errors=errors[places].reshape(wanted.shape),
    )


def _checked_box(problem: Problem) -> Box:
    if problem.box is None:
        raise ValueError(
            "lyapunov_exponents needs the layers of a Box, but the domain is a mesh; take a Box, "
            "with +inf in the potential for the walls"
        )
    if problem.backend != "auto":
        raise ValueError(
            f"lyapunov_exponents builds no global mesh, so it needs backend='auto', got "
            f"{problem.backend!r}"
        )
    return problem.box


def _longest(box: Box) -> int:
    longest = max(box.lengths)
    tied = [axis for axis in range(box.dim) if box.lengths[axis] >= (1 - 1e-9) * longest]
    return max(tied, key=lambda axis: box.cells[axis])


def _shared_exponents(discretization: Discretization, axis: int, energies: Array) -> Array:
    """A row of exponents and a row of errors, to which each rank adds its share. Collective."""
    whole = discretization.subdomain
    if whole is None or not whole.is_box:
        raise ValueError(
            "lyapunov_exponents takes a potential, a scalar diffusion with an anisotropy, and a "
            "weight, each from values or from a formula of x; leave out terms, a matrix for the "
            "diffusion, and any Function in a formula"
        )
    if not whole.unknowns:
        raise ValueError("the strip has no unknowns across; raise refinements or degree")
    own = energies[share(discretization.comm, len(energies))]
    with one_thread(), together(discretization.comm) as parts:
        if len(own):
            parts.append(exponents(whole.as_box, axis, own))
    return np.concatenate(parts, axis=1)


def _warn_if_short(energies: Array, values: Array, errors: Array, length: float) -> None:
    """Warn on all ranks, so that they also fail together where warnings are errors."""
    short = (values * length < _FEWEST_DECAYS) | (errors > _LARGEST_ERROR * values)
    if not short.any():
        return
    k = np.flatnonzero(short)[values[short].argmin()]
    warnings.warn(
        f"the length {length:g} is too short for the Lyapunov exponent at {short.sum()} of "
        f"{len(energies)} energies: at {energies[k]:g} it spans {values[k] * length:.2g} "
        f"localization lengths, and gives {values[k]:.2g} ± {errors[k]:.1g}. An error of 10 % "
        "takes about 100 of them; extended states have the exponent 0",
        RuntimeWarning,
        stacklevel=3,
    )
