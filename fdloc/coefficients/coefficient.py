"""A scalar coefficient as a user gave it, checked and placed on a domain."""

import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fdloc.coefficients.lazy.array import SMALL, LazyArray, is_large
from fdloc.coefficients.lazy.speckle import SpeckleTable
from fdloc.coefficients.on_box import BoxCoefficient, highest, lowest
from fdloc.coefficients.potential import (
    Potential,
    PotentialSum,
    SampledPotential,
    StoredFormula,
    as_sum,
    default_box,
    is_formula,
    values_on,
)
from fdloc.fem.domain import Domain
from fdloc.fem.element import Element
from fdloc.geometry.box import Box

if TYPE_CHECKING:
    from fdloc.coefficients.formulas.evaluation import Formula, Summands
    from fdloc.coefficients.formulas.formula import Expressions
    from fdloc.coefficients.portable import Portable


def placed(
    given: Mapping[str, Any], positive: Collection[str], domain: Box | None, on_box: bool
) -> tuple[dict[str, PotentialSum], Box]:
    """Turn named coefficients into sums, and check that they cover a box of ε-cells or tiles.

    Returns the sums and that box. Without a domain, that is the `default_box` of the cell values
    and samples. The coefficients named in `positive` are checked to be positive.
    """
    if domain is None:
        shaped = {name: each for name, each in given.items() if not isinstance(each, numbers.Real)}
        domain = _default_box(shaped, positive)
    if domain is None:
        raise ValueError(
            "a formula or a number needs a domain, such as domain=Box((64, 64)), or domain=mesh "
            "for a Function or UFL on that mesh"
        )
    sums = {name: _summed(name, each, domain, name in positive) for name, each in given.items()}
    for name, each in sums.items():
        for summand in each.tabulated:
            if isinstance(summand.potential, SampledPotential):
                _check_cover(name, summand.potential, domain, on_box)
        if name in positive and each.cells is None and len(each.formulas) == len(each.samples) == 1:
            _check_positive(name, each.samples[0], has_formula=False)
        if each.cells is None:
            continue
        _check_cover(name, each.cells, domain, on_box)
        if name in positive:
            _check_positive(name, each.cells, bool(each.formulas))
        elif name != "potential" and highest(each.cells.held) == np.inf:
            raise ValueError(f"the {name} must be finite; only the potential can have hard walls")
    return sums, domain


def _default_box(given: Mapping[str, Any], positive: Collection[str]) -> Box | None:
    """The `default_box` of some coefficients. A bare array lies where those before it do."""
    sums: list[PotentialSum] = []
    for name, each in given.items():
        sums.append(_summed(name, each, default_box(sums), name in positive))
    return default_box(sums)


def _summed(name: str, given: Any, domain: Box | None, positive: bool) -> PotentialSum:
    """Any form of a coefficient as a sum. A bare array or number is placed on the domain."""
    if isinstance(given, str | os.PathLike):
        raise TypeError(f"{name} is a file name; pass fdloc.read_potential({str(given)!r})")
    if isinstance(given, Potential | PotentialSum):
        return as_sum(given)
    if is_formula(given):
        return PotentialSum(None, (given,))
    if isinstance(given, numbers.Real) and domain is not None:
        given = np.full((1,) * domain.dim, given)
    try:
        cells = Potential(given)
    except (TypeError, ValueError) as error:
        if not positive:
            raise
        raise type(error)(f"the {name} must be positive and finite, and its {error}") from None
    if domain is not None and cells.box.dim == domain.dim:
        cells.box = Box(cells.box.cells, domain.lengths, domain.origin)
    return PotentialSum(cells, ())


def _check_cover(name: str, cells: Potential, domain: Box, on_box: bool) -> None:
    own = cells.box
    if own.dim != domain.dim:
        raise ValueError(f"the {name} is {own.dim}D, but the domain is {domain.dim}D")
    if on_box and not isinstance(cells, SampledPotential):
        values_on(cells, domain, name)
        return
    # The ends of the domain, as shares of the coefficient's box
    start = np.subtract(domain.origin, own.origin) / own.lengths
    end = start + np.divide(domain.lengths, own.lengths)
    if (start < -1e-9).any() or (end > 1 + 1e-9).any():
        region = "domain" if on_box else "mesh"
        raise ValueError(
            f"the {name} lies on {own}, which does not cover the {region}; give it "
            f"lengths={domain.lengths} and origin={domain.origin}"
        )


def _check_positive(name: str, cells: Potential, has_formula: bool) -> None:
    """Refuse cell values of a or ρ that are infinite, or not positive."""
    if is_large(cells.held):
        least = cells.held.min()
        most = highest(cells.held)
        if most == np.inf or (least <= 0 and not has_formula):
            raise ValueError(
                f"the {name} must be positive and finite, got values from {least:g} to {most:g}"
            )
        return
    values = cells.values
    bad = values == np.inf
    if not has_formula:  # or else only the sum must be positive, which a solve finds out
        bad |= values <= 0
    if bad.any():
        index = [int(i) for i in np.unravel_index(bad.argmax(), bad.shape)]
        where = f" at index {index}" if bad.size > 1 else ""
        raise ValueError(f"the {name} must be positive and finite, got {values[*index]:g}{where}")


class Coefficient:
    """One coefficient on a domain, at any resolution.

    Attributes
    ----------
    box
        The domain, or None if that is a mesh.
    cells
        On a box, the part that is constant on each ε-cell.
    constant
        The coefficient's value if that is a single number, and otherwise None.
    stored
        For a loaded result whose coefficient was a formula or lay on a mesh, what the file holds.
    """

    def __init__(self, name: str, given: PotentialSum, domain: Domain) -> None:
        self.name = name
        self.given = given
        self.formulas = given.formulas
        self.box = domain.box
        self._mesh = domain.mesh
        self._comm = domain.comm
        cells = given.cells
        if self.box is not None:
            nothing = np.broadcast_to(0.0, self.box.cells)
            self.cells = nothing if cells is None else values_on(cells, self.box)
        self.constant: float | None = None
        if cells is not None and cells.held.size == 1 and not self.formulas:
            self.constant = cells.values.item()
        self.stored = next((f for f in self.formulas if isinstance(f, StoredFormula)), None)

    @property
    def source(self) -> Mapping[str, Any]:
        """Where the values came from, such as a file, or a family and its seed."""
        origins = [
            self.stored,
            self.given.cells,
            *(each.potential for each in self.given.tabulated),
        ]
        return next((each.source for each in origins if each is not None and each.source), {})

    @property
    def is_lazy(self) -> bool:
        """Whether the coefficient lies on a box, and has a summand that is not held."""
        potentials = [self.given.cells, *(each.potential for each in self.given.tabulated)]
        lazy = any(isinstance(each.held, LazyArray) for each in potentials if each is not None)
        return lazy and self.box is not None

    @property
    def expressions(self) -> "Summands":
        """The formulas and samples on a box. Samples alone need no Firedrake. Collective."""
        if self.given.symbolic:
            return self.in_ufl
        from fdloc.coefficients.formulas.evaluation import Samples

        assert self.box is not None
        return Samples([each.table for each in self.given.samples], self.name, self.box)

    @cached_property
    def in_ufl(self) -> "Expressions":
        """The UFL that the formulas return on a box. Collective."""
        from fdloc.coefficients.formulas.formula import Expressions

        assert self.box is not None
        return Expressions(self.formulas, self.name, self.box, self._comm)

    @cached_property
    def portable(self) -> "Portable | None":
        """On a mesh, the formulas in UFL, or None if they need the fine mesh. Collective."""
        from fdloc.coefficients.portable import portable

        if self._mesh is None or self.stored:
            return None
        return portable(self.formulas, self._mesh, f"the {self.name}")

    @property
    def for_the_mesh(self) -> PotentialSum:
        """The sum for Firedrake's global mesh, which calls few formulas a second time."""
        if self.given.symbolic and self.portable is not None:
            return PotentialSum(self.given.cells, self.portable.terms)
        if self.box is None or not self.given.symbolic:
            return self.given
        return PotentialSum(self.given.cells, (lambda x: self.in_ufl.at(x),))

    def formula(self, element: Element) -> "Formula | None":
        """A box's formulas with their constants as they stand, or None if they need a mesh."""
        return self.expressions.now(element)

    def on_box(
        self,
        domain: Domain,
        walls: Callable[[float], float] | None = None,
        kinetic: float | None = None,
        anisotropy: tuple[float, ...] | None = None,
    ) -> BoxCoefficient | None:
        """This coefficient as a `BoxCoefficient`, or None if its formulas need a mesh. Collective.

        `walls` gives a potential's wall height from its minimum. Without `walls`, the coefficient
        is a or ρ. `kinetic` is the least a/L² on a box of length L. Summands of a formula for V
        are left out where they are far below that energy. `anisotropy` is for a.
        """
        if not self.formulas:
            result = BoxCoefficient(self.cells, domain.refinements)
            if walls:
                result.close(walls(lowest(self.cells)))
            return result
        from fdloc.coefficients.formulas.coefficient import NEGLIGIBLE, formula_coefficient
        from fdloc.coefficients.formulas.lazy_coefficient import LazyFormulaCoefficient

        if walls is None or not self.is_lazy or self.cells.size <= SMALL:
            cells = np.asarray(self.cells)
            return formula_coefficient(cells, self.expressions, domain, walls, kinetic, anisotropy)
        negligible = None if kinetic is None else NEGLIGIBLE * kinetic
        formula = self.expressions.now(domain.element, negligible)
        if formula is None:
            return None
        floor = self._floor_of_a_speckle()
        return LazyFormulaCoefficient(
            self.cells, formula, domain.refinements, domain.comm, walls, floor
        )

    def _floor_of_a_speckle(self) -> float | None:
        """A sharp lower bound if the coefficient is just one repulsive lazy speckle."""
        if self.given.cells is not None or self.given.symbolic or len(self.formulas) > 1:
            return None
        table = self.given.samples[0].table
        return table.floor if isinstance(table, SpeckleTable) and table.floor > -math.inf else None
