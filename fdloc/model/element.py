"""The finite element, and the rule that integrates formulas."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Element:
    """Continuous Lagrange functions in `dim` dimensions."""

    dim: int
    degree: int = 1

    @property
    def points(self) -> int:
        """Gauss points along each axis of a cell: far more than a smooth formula needs."""
        return self.degree + (4 if self.dim < 3 else 3)

    @property
    def quadrature_degree(self) -> int:
        """The degree by which UFL asks for that rule."""
        return 2 * self.points - 1
