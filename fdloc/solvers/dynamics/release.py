"""A result of a smaller box as the start of an evolution, extended by zero."""

from collections.abc import Sequence
from typing import Any

from fdloc.fem.domain import Domain
from fdloc.fields import extension
from fdloc.fields.extension import CUT
from fdloc.fields.misfits import Interpolant
from fdloc.fields.observables import integral
from fdloc.fields.protocol import Fields
from fdloc.fields.quadrature import quadrature_on
from fdloc.fields.quadrature.slab import Slab
from fdloc.results.base import Result
from fdloc.results.evolution import Evolution
from fdloc.results.result import fields_of


def state_of(result: Result, name: str) -> Fields:
    """The real and the imaginary part of an evolution's last state, or another result's first."""
    fields = fields_of(result)
    if not len(fields):
        raise ValueError(f"{name} is a result that holds no state")
    if isinstance(result, Evolution):
        return fields.chosen([len(fields) - 2, len(fields) - 1])
    return fields.chosen([0])


def released(result: Result, domain: Domain, name: str) -> Any:
    """The `state_of` a result on a box, checked to fit into a domain and not to be cut off."""
    fields = state_of(result, name)
    extension.require_fit(fields, domain, name, str(result.problem))
    return fields


def extended(result: Result, domain: Domain, name: str) -> list[Interpolant]:
    """The interpolants of a result's `released` parts on a domain. Collective."""
    fields = released(result, domain, name)
    parts = [fields.chosen([k]) for k in range(len(fields))]
    interpolants = [extension.extended(each, domain) for each in parts]
    if domain.box is not None:
        return interpolants
    on_mesh = sum(each.misfit.size for each in interpolants)
    outside = 1 - on_mesh / _mass(result.problem.domain, parts)
    if domain.comm.bcast(outside > CUT):
        raise ValueError(
            f"{name} would be cut off, as {outside:.0%} of its mass lies outside the mesh; take a "
            "mesh that covers it"
        )
    return interpolants


def require_kept(domain: Domain, given: Sequence[Fields | None], kept: Fields) -> None:
    """Refuse a released start of which the domain's walls have `kept` too little. Collective."""
    lost = 1 - _mass(domain, [kept]) / _mass(domain, given)
    if domain.comm.bcast(lost > CUT):
        raise ValueError(
            f"initial would be cut off, as {lost:.0%} of its mass lies in the problem's walls; "
            "move the walls away from it, or compute it with them"
        )


def _mass(domain: Domain, parts: Sequence[Fields | None]) -> float:
    """The sum of ∫u² over some functions."""
    quadrature = quadrature_on(domain)
    return sum(integral(quadrature, each, Slab.squares) for each in parts if each is not None)
