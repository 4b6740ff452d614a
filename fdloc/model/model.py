"""What fdloc's own layers know of a `Problem`."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fdloc.model.coefficient import Coefficient
from fdloc.model.domain import Domain
from fdloc.model.lattice import Lattice
from fdloc.model.potential import PotentialSum, StoredFormula, values_on
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import private

if TYPE_CHECKING:
    from fdloc.model.discrete import Discrete


class Model:
    """A checked potential on its domain. All that is not a plain attribute is collective."""

    def __init__(self, domain: Domain, terms: PotentialSum) -> None:
        self.domain, self.terms, self.comm = domain, terms, private(domain.comm)
        self.tiling, self.periodic, self.dim = domain.tiling, domain.periodic, domain.tiling.dim
        self.box = domain.tiling if domain.mesh is None else None
        self.cell_values = None
        if self.box is not None and terms.cells is not None and not terms.formulas:
            self.cell_values = values_on(terms.cells, self.box)
        self._stored = next((f for f in terms.formulas if isinstance(f, StoredFormula)), None)

    @cached_property
    def unknowns(self) -> int:
        """The number of fine nodes without a Dirichlet condition."""
        if self.box is None:
            return int(self.comm.allreduce(self.discrete.inner.sum()))
        refinements = self.domain.refinements
        return math.prod((n << refinements) - (not self.periodic) for n in self.box.cells)

    @cached_property
    def discrete(self) -> "Discrete":
        """Firedrake's side, with the global fine mesh."""
        from fdloc.model.discrete import Discrete

        return Discrete(self.domain, self.terms)

    def lattice(self) -> Lattice | None:
        """The whole box, or None if only the global mesh can tell the potential."""
        if self.box is None or self.cell_values is None:
            return None
        domain, potential = self.domain, Coefficient(self.cell_values)
        wraps, whole = (self.periodic,) * self.dim, tuple(map(range, self.box.cells))
        return Lattice(self.box, domain.refinements, domain.element, potential, wraps, whole)

    @property
    def source(self) -> Mapping[str, Any]:
        """Where the potential came from."""
        origin = self._stored or self.terms.cells
        return {} if origin is None else origin.source

    def formula_text(self) -> str:
        """The potential in UFL's words."""
        return self._stored.text if self._stored else str(self.discrete.potential)

    def cell_means(self) -> Array:
        """V on the cells of `tiling`, for pictures."""
        if self.cell_values is not None:
            return self.cell_values
        return self._stored.picture if self._stored else self.discrete.cell_means()
