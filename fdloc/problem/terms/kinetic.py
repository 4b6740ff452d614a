"""The kinetic energy −∇·(a∇u). In quantum mechanics the diffusion a is ħ²/2m."""

from typing import Any

from fdloc.problem.terms.term import Term
from fdloc.runtime.arrays import Array


class KineticTerm(Term):
    """∫a∇u·∇v, where a is a scalar or a symmetric matrix."""

    name = "diffusion"
    positive = True

    @staticmethod
    def form(u: Any, v: Any, coefficient: Any, dx: Any) -> Any:
        from ufl import dot, grad, inner

        if getattr(coefficient, "ufl_shape", ()):
            return inner(dot(coefficient, grad(u)), grad(v)) * dx
        return coefficient * inner(grad(u), grad(v)) * dx

    @staticmethod
    def lower_bound(values: Array) -> float:
        return 0.0
