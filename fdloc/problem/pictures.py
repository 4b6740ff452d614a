"""A problem's coefficients as figures and files show them: in cell means and in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.lazy.array import SMALL, LazyArray, is_large, thinned_grid
from fdloc.coefficients.lazy.derived import Mapped
from fdloc.fem.element import Element
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import total

_WAVES = ((1.0, 2.3, 0.7), (3.1, -0.9, 1.9), (-4.3, 5.9, 7.1))  # over the domain's sides


@dataclass(eq=False)
class _FormulaMeans(LazyArray):
    """The means of a formula on the ε-cells of its box."""

    formula: Any

    def __post_init__(self) -> None:
        self.shape = self.formula.box.cells

    def on_grid(self, indices: Sequence[Array]) -> Array:
        cells = np.stack(np.meshgrid(*indices, indexing="ij"), -1)
        means = self.formula.cell_means(cells.reshape(-1, self.ndim), 0)
        return np.asarray(means.reshape(cells.shape[:-1]))


def cell_means(problem: Problem, coefficient: Coefficient | None = None) -> Array:
    """A coefficient, by default V, on the tiles of the domain. Collective."""
    return np.asarray(lazy_means(problem, coefficient))


def overview(means: Any, most: int = 2**16) -> Array:
    """The `lazy_means` on `most` evenly spread cells if they are lazy and many, and else on all."""
    if not is_large(means):
        return np.asarray(means)
    return np.asarray(means[np.ix_(*thinned_grid(tuple(map(range, means.shape)), most))])


def lazy_means(problem: Problem, coefficient: Coefficient | None = None) -> Any:
    """`cell_means`, as a lazy array if the coefficient is lazy. Collective."""
    coefficient = coefficient or problem.terms.potential
    if coefficient.stored:
        return coefficient.stored.picture
    if problem.box is not None:
        if not coefficient.formulas:
            return coefficient.cells
        formula = coefficient.formula(Element(problem.dim))
        if formula is not None and coefficient.is_lazy and coefficient.cells.size > SMALL:
            return Mapped(np.add, (coefficient.cells, _FormulaMeans(formula)))
        if formula is not None:
            return coefficient.cells + formula.means(problem.domain.refinements)
    if _does_without_fine_mesh(problem, coefficient):
        from fdloc.coefficients.on_parts import PartCoefficient

        return PartCoefficient(coefficient, problem.domain).tile_means()
    return problem.forms.coefficients[coefficient.name].tile_means()


def _does_without_fine_mesh(problem: Problem, coefficient: Coefficient) -> bool:
    from fdloc.coefficients.on_parts import is_portable

    return problem.domain.obstacle is None and is_portable(coefficient, problem.domain)


def formula_text(problem: Problem, coefficient: Coefficient) -> str | None:
    """A coefficient in UFL's words, or None for cell values and samples on a box. Collective."""
    if coefficient.stored:
        return coefficient.stored.text
    if problem.box is None and coefficient.portable is not None:
        summands = [*map(str, coefficient.portable.terms)]
        if coefficient.given.cells is not None:
            summands.append("cell values")
        return " + ".join(summands)
    if problem.box is None:
        return str(problem.forms.coefficients[coefficient.name].expression)
    if not coefficient.given.symbolic:
        return None
    if coefficient.given.cells is None:
        return str(coefficient.expressions)
    return f"{coefficient.expressions} + cell values"


def form_text(problem: Problem) -> str | None:
    """The form of the argument `terms` in UFL's words, or None if there is none. Collective."""
    user_term = problem.terms.user
    if user_term is None:
        return None
    return user_term.stored.text if user_term.stored else str(problem.forms.user_form.form)


def form_values(problem: Problem, form: Any) -> Array:
    """A bilinear form at the pairs of a few smooth functions, by which to recognize the form."""
    from fdloc.runtime.backend import fd

    domain = problem.domain
    shares = (domain.fine_mesh.coordinates - domain.tiling.origin) / domain.tiling.lengths
    functions = []
    for wave in _WAVES:
        functions.append(fd.Function(domain.space))
        functions[-1].dat.data[:] = np.cos(1 + shares @ wave[: domain.dim])
    images = [fd.assemble(fd.action(form, each)).dat.data_ro for each in functions]
    return total(domain.comm, np.inner(images, [each.dat.data_ro for each in functions]))
