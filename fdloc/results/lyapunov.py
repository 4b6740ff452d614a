"""What `lyapunov_exponents` returns."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

from fdloc.results.base import Result
from fdloc.runtime.arrays import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LyapunovExponents(Result):
    """The least γ in |u| ~ exp(−γ|x|) at some energies, in their shape.

    Attributes
    ----------
    values
        The exponents, whose inverses are the localization lengths. Hard walls that block give +inf.
    errors
        Their standard errors, from the scatter among stretches of the length.
    """

    energies: Array
    values: Array
    errors: Array

    _KIND = "Lyapunov exponents"

    def _figure(self, plotting: ModuleType, options: Any) -> Any:
        return plotting.exponents_figure(self.energies, self.values, self.errors, options)

    def _summary(self) -> str:
        return f"along axis {self.parameters['axis']}, of length {self.parameters['length']:g}"

    def _row_count(self) -> int:
        return self.energies.size

    def _columns(self, rows: list[int]) -> dict[str, Any]:
        return {
            "energy": self.energies.ravel()[rows],
            "exponent": self.values.ravel()[rows],
            "error": [f"{error:.1e}" for error in self.errors.ravel()[rows]],
        }

    def __repr__(self) -> str:
        if self.energies.size == 1:
            found = f"energy={self.energies.item():.6g}, value={self.values.item():.6g}"
        else:
            span = f"{self.values.min():.6g} to {self.values.max():.6g}"
            found = f"{self.energies.size} energies, values from {span}"
        return f"LyapunovExponents({found}, largest error={self.errors.max():.1e})"
