"""The UFL forms: the single definition of every operator in fdloc.

`dx` is the measure for the term with the potential, whose quadrature depends on the potential.
"""

from typing import Any

import ufl


def scalar_of(formula: Any, x: Any, role: str) -> Any:
    """What a user's callable gives for x, or the user's UFL itself, checked to be a scalar."""
    try:
        given = formula if hasattr(formula, "ufl_shape") else formula(x)
    except (TypeError, ValueError) as error:
        error.add_note("x is symbolic: write ufl.exp or ufl.conditional, not NumPy or `if`")
        raise
    try:
        result = ufl.as_ufl(given)
    except (TypeError, ValueError):
        raise TypeError(f"{role} must give a UFL expression, got {given!r}") from None
    if getattr(result, "ufl_shape", None) != () or result.ufl_free_indices:
        raise ValueError(f"{role} must be a scalar expression, got {str(result)[:60]}")
    return result


def mass(u: Any, v: Any) -> ufl.Form:
    """(u, v)."""
    return ufl.inner(u, v) * ufl.dx


def schroedinger(u: Any, v: Any, potential: Any, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """a(u, v) = (∇u, ∇v) + (Vu, v)."""
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(potential * u, v) * dx


def interaction(state: Any, u: Any, v: Any, delta: Any) -> ufl.Form:
    """δ(state² u, v). UFL's degree estimate makes the quadrature exact."""
    return ufl.inner(delta * state**2 * u, v) * ufl.dx


def energy(u: Any, potential: Any, delta: Any, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """The Gross–Pitaevskii energy ½a(u, u) + (δ/4)∫u⁴."""
    return 0.5 * schroedinger(u, u, potential, dx) + 0.25 * interaction(u, u, u, delta)
