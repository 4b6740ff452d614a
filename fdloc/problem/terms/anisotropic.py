"""The kinetic energy of a particle whose mass differs from axis to axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fdloc.problem.terms.kinetic import KineticTerm
from fdloc.runtime import checks


@dataclass(frozen=True, eq=False)
class AnisotropicTerm(KineticTerm):
    """Σ∫cᵢa ∂ᵢu ∂ᵢv, for the factors c of the `anisotropy`. A matrix a becomes √cᵢ·aᵢⱼ·√cⱼ."""

    anisotropy: tuple[float, ...]

    def form(self, u: Any, v: Any, coefficient: Any, dx: Any) -> Any:  # type: ignore[override]
        from fdloc.runtime.backend import fd

        # With constants in the place of numbers, other factors need no new kernel.
        if getattr(coefficient, "ufl_shape", ()):
            roots = fd.diag(fd.Constant(np.sqrt(self.anisotropy)))
            tensor = roots * coefficient * roots
        else:
            tensor = coefficient * fd.diag(fd.Constant(self.anisotropy))
        return KineticTerm.form(u, v, tensor, dx)


def checked_anisotropy(given: Any, dim: int) -> tuple[float, ...]:
    """The argument `anisotropy` as a positive factor for each axis. None gives ones."""
    if given is None:
        return (1.0,) * dim
    factors = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(factors, tuple | list) or len(factors) != dim:
        raise ValueError(
            f"anisotropy needs one factor for each of the {dim} axes, such as {(1.0,) * dim}, "
            f"got {given!r}"
        )
    checked = tuple(checks.real("anisotropy", factor) for factor in factors)
    if min(checked) <= 0:
        raise ValueError(f"anisotropy must be positive along each axis, got {given!r}")
    return checked
