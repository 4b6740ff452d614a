"""The terms of a problem, one to a file. `KINDS` lists those that `Problem` has an argument for."""

from collections.abc import Iterable, Iterator

from fdloc.coefficients.coefficient import Coefficient
from fdloc.problem.terms.anisotropic import AnisotropicTerm
from fdloc.problem.terms.kinetic import KineticTerm
from fdloc.problem.terms.potential import PotentialTerm
from fdloc.problem.terms.term import Term
from fdloc.problem.terms.user import UserTerm
from fdloc.problem.terms.weight import WeightTerm

KINDS: tuple[type[Term], ...] = (PotentialTerm, KineticTerm, WeightTerm)


class Terms:
    """The list of a problem's terms.

    Attributes
    ----------
    coefficients
        The coefficient of each term, in the order of `KINDS`.
    potential, diffusion, weight
        V, a and ρ, which every problem has.
    anisotropy
        The factor on a along each axis.
    user
        The form that the argument `terms` adds, or None. It has no coefficient, and is not listed.
    further
        The names of all terms beyond V, a and ρ. Only the global mesh takes a problem with any.
    """

    def __init__(self, terms: Iterable[Term], dim: int, user: UserTerm | None = None) -> None:
        self._terms = tuple(terms)
        self.coefficients = tuple(term.coefficient for term in self._terms)
        by_name = {each.name: each for each in self.coefficients}
        self.potential: Coefficient = by_name[PotentialTerm.name]
        self.diffusion: Coefficient = by_name[KineticTerm.name]
        self.weight: Coefficient = by_name[WeightTerm.name]
        self.anisotropy = (1.0,) * dim
        for term in self._terms:
            if isinstance(term, AnisotropicTerm):
                self.anisotropy = term.anisotropy
        self.user = user
        usual = (PotentialTerm.name, KineticTerm.name, WeightTerm.name)
        self.further = tuple(name for name in by_name if name not in usual)
        if user is not None:
            self.further += ("terms",)

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms)
