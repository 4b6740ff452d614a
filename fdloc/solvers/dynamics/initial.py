"""A user's complex function, as its real and imaginary part on a problem's nodes."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from fdloc.coefficients.potential import is_formula
from fdloc.fem.domain import Domain
from fdloc.fields import interpolants, misfits
from fdloc.fields.misfits import Interpolant
from fdloc.fields.protocol import Fields
from fdloc.operators.discretization import Discretization
from fdloc.operators.system import System
from fdloc.results.base import Result
from fdloc.runtime.arrays import Block
from fdloc.solvers.dynamics import release

Parts = list[Fields | None]
"""A function each for the real and the imaginary part, or None for zero."""

_ALIASED = 0.6
"""The relative misfit from which a start is refused.

A plane wave with two Q1 nodes to its wavelength, which stands still, has 0.72. Shorter waves have
more. A step has less as soon as it is two cells wide.
"""


class Start(NamedTuple):
    """A complex function on the nodes, and its relative L² distance from what the user gave.

    `is_released` says that it comes from a result on another box.
    """

    parts: Parts
    misfit: float
    is_released: bool = False


def start_of(
    discretization: Discretization, given: Any, name: str, may_alias: bool = False
) -> Start:
    """The start that a result, an array, a formula or a pair of formulas stands for. Collective.

    `name` is the argument's name, for errors. A function that the mesh cannot carry is refused,
    unless it `may_alias`.
    """
    domain = discretization.domain
    if is_formula(given):
        given = given, 0
    is_released = False
    if isinstance(given, Result):
        try:
            parts = _of_result(domain, given, name)
        except interpolants.OtherDomain:
            is_released = True
        if is_released:
            parts = release.extended(given, domain, name)
        if len(parts) == 1:
            parts.append(Interpolant(None))
    elif isinstance(given, tuple | list) and any(map(is_formula, given)):
        if len(given) != 2:
            raise ValueError(f"{name} must be one formula or a pair, got {len(given)} of them")
        parts = [_of_formula(discretization, each, name) for each in given]
    else:
        # Nodal values are a function of the mesh, and tell nothing of what lies between the nodes.
        both = interpolants.of_array(domain, given, name)
        return Start([both.chosen([0]), both.chosen([1])], 0.0)
    misfit = domain.comm.bcast(misfits.relative([part.misfit for part in parts]))
    if not (misfit < _ALIASED or may_alias):
        raise ValueError(_too_fast(domain, misfit, name))
    return Start([part.fields for part in parts], misfit, is_released)


def complex_parts(discretization: Discretization, given: Any, name: str) -> Parts:
    """The real and the imaginary part of the function that `start_of` makes of an argument."""
    return start_of(discretization, given, name).parts


def as_rows(system: System, parts: Parts, name: str) -> Block:
    """The parts on a system's unknowns."""
    rows = np.zeros((2, system.size))
    for row, part in zip(rows, parts, strict=True):
        if part is not None:
            row[:] = system.vectors(part)[0]
    if system.comm.allreduce(not np.isfinite(rows).all()):
        raise ValueError(f"{name} must be finite, but has NaN or an infinite value")
    return rows


def _of_result(domain: Domain, result: Result, name: str) -> list[Interpolant]:
    """The one or two parts of the state of a result on the same ε-cells or mesh."""
    fields = release.state_of(result, name)
    source = result.problem.domain
    return [
        interpolants.of_function(domain, fields.chosen([k]), source) for k in range(len(fields))
    ]


def _of_formula(discretization: Discretization, given: Any, name: str) -> Interpolant:
    """The interpolant of a real formula or a number."""
    if isinstance(given, numbers.Real) and not given:
        return Interpolant(None)
    function = given if is_formula(given) else lambda _: given
    return discretization.interpolant(function, name)


def _too_fast(domain: Domain, misfit: float, name: str) -> str:
    """The message for a function whose relative misfit shows that the mesh aliases it."""
    degree = domain.element.degree
    highest = math.pi * degree / max(domain.grid.spacing)
    return (
        f"{name} varies too fast for the mesh of degree {degree} with {domain.refinements} "
        f"refinements, whose widest cells carry only wave numbers well below {highest:.3g}: its "
        f"nodal values miss it by {misfit:.0%}; raise the degree or the refinements, or take a "
        "wider or slower function"
    )
