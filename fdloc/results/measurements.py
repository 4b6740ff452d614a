"""Integrals over a result's states that involve its problem or a user's function.

A state is a `Fields` with one real function, or with a real and an imaginary part.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from fdloc.coefficients.coefficient import Coefficient, placed
from fdloc.coefficients.potential import Potential, PotentialSum
from fdloc.fields.conversion import to_functions
from fdloc.fields.observables import Observables, integral, observe
from fdloc.fields.protocol import Fields
from fdloc.fields.quadrature import quadrature_on
from fdloc.fields.quadrature.slab import Quadrature, Slab
from fdloc.problem.matrix_diffusion import has_matrix_diffusion
from fdloc.problem.problem import Problem, frozen
from fdloc.problem.terms.term import Term
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import together


def density_quadrature(problem: Problem) -> Quadrature:
    """The quadrature for integrals with the factor ρ, as ρ stands now. Collective."""
    if problem.terms.weight.formulas:  # which must not be called a second time
        problem = frozen(problem)
    return quadrature_on(problem.domain, problem.terms.weight)


def known_weight(problem: Problem, purpose: str) -> Coefficient:
    """ρ, which is refused if a file holds only its picture."""
    if problem.terms.weight.stored:
        raise ValueError(
            f"{purpose} need the weight's formula in x, which a saved result lacks; measure before "
            "saving, or solve again"
        )
    return problem.terms.weight


def observables(problem: Problem, states: Sequence[Fields]) -> tuple[Observables, ...]:
    """The observables of real states. Collective.

    If a file holds only a picture of ρ, that picture stands in for it.
    """
    weight = problem.terms.weight
    if weight.stored:
        picture = weight.stored.picture
        box = weight.stored.tiling
        filled = np.where(np.isnan(picture), np.nanmean(picture), picture)  # outside a mesh
        cells = PotentialSum(Potential(filled, box.lengths, box.origin), ())
        weight = Coefficient(weight.name, cells, problem.domain)
    quadrature = quadrature_on(problem.domain, weight)
    return tuple(observe(quadrature, state) for state in states)


def observable_columns(problem: Problem, states: Fields) -> dict[str, Array]:
    """Each observable of some real states by its name, with a row for each state. Collective."""
    rows = observables(problem, [states.chosen([k]) for k in range(len(states))])
    names = [each.name for each in fields(Observables)]
    return {name: np.array([getattr(row, name) for row in rows]) for name in names}


def expectations(problem: Problem, states: Sequence[Fields], f: Any) -> Array:
    """∫fρ|u|² for each state. Collective."""
    weight = known_weight(problem, "expectations")
    quadrature = quadrature_on(problem.domain, weight, _as_coefficient(problem, f))
    values = np.array([integral(quadrature, state, Slab.squares) for state in states])
    if np.isnan(values).any():
        raise ValueError("f must be a number wherever the states live, but its formula gives NaN")
    return values


def _as_coefficient(problem: Problem, f: Any) -> Coefficient:
    """A function that is given as a potential would be, checked and placed on the domain."""
    domain = problem.domain
    with together(domain.comm):
        try:
            sums, _ = placed({"potential": f}, (), domain.tiling, domain.box is not None)
        except (TypeError, ValueError) as error:
            raise type(error)(f"f must be given as a potential is: {error}") from None
    coefficient = Coefficient("function f", sums["potential"], domain)
    if coefficient.stored:
        raise ValueError("f is only the picture of a formula from a saved result; pass the formula")
    return coefficient


def derivatives(
    problem: Problem, states: Sequence[Fields], eigenvalues: Array, constant: Any
) -> Array:
    """u·(∂A − λ∂M)·u for each normalized state, with the constant's axes last. Collective."""
    from fdloc.problem.derivatives import differentiated, user_form_slopes
    from fdloc.runtime.backend import fd

    if not isinstance(constant, fd.Constant):
        raise TypeError(f"constant must be a firedrake.Constant, got {type(constant).__name__}")
    user_term = problem.terms.user
    if any(each.stored for each in (*problem.terms.coefficients, user_term) if each is not None):
        raise ValueError(
            "derivatives need the problem's formulas, which a saved result lacks; measure before "
            "saving, or pass the formula's derivative to expectation"
        )
    result = np.zeros((len(states), *constant.ufl_shape))
    occurs = False
    for component in np.ndindex(constant.ufl_shape):
        for term in problem.terms:
            slope = differentiated(problem, term.coefficient, constant, component)
            if slope is None:
                continue
            occurs = True
            parts = _term_values(problem, term, slope, states)
            result[:, *component] += parts if term.side == "stiffness" else -eigenvalues * parts
        if user_term is not None:
            functions = [to_functions(problem.domain, state)[0] for state in states]
            slopes = user_form_slopes(problem, functions, constant, component)
            if slopes is not None:
                occurs = True
                result[:, *component] += slopes
    if not occurs:
        raise ValueError(
            "constant occurs in no coefficient of the problem; pass the Constant that a formula "
            "uses, and not float(constant) in the formula or a new Constant of equal value"
        )
    if not np.isfinite(result).all():
        raise ValueError("the formula has no finite derivative by the constant under the states")
    return result


def _product_in(problem: Problem, term: Term) -> Callable[[Slab], Array] | None:
    """What a scalar V, a or ρ multiplies in its form at u = v. This spares them the global mesh."""
    if term.name in ("potential", "weight"):
        return Slab.squares
    if term.name == "diffusion" and not has_matrix_diffusion(problem):
        return partial(Slab.gradient_squares, anisotropy=problem.terms.anisotropy)
    return None


def _term_values(
    problem: Problem, term: Term, coefficient: Coefficient, states: Sequence[Fields]
) -> Array:
    """A term's form at (u, u) for each state u, with another coefficient. Collective."""
    domain = problem.domain
    product = _product_in(problem, term)
    if product is not None:
        quadrature = quadrature_on(domain, coefficient)
        return np.array([integral(quadrature, u, product) for u in states])
    if term.name == "diffusion" and coefficient.portable is not None:
        return _matrix_values(problem, coefficient.portable.terms, states)
    from fdloc.coefficients.on_mesh import MeshCoefficient
    from fdloc.runtime.backend import fd

    integrand = MeshCoefficient(term.name, coefficient.for_the_mesh, domain).integrand
    functions = [to_functions(domain, state)[0] for state in states]
    return np.array([fd.assemble(term.form(u, u, *integrand)) for u in functions])


def _matrix_values(problem: Problem, summands: Sequence[Any], states: Sequence[Fields]) -> Array:
    """∫∇u·a∇u with the anisotropy, for a matrix a in UFL on the ε-mesh. Collective.

    It is integrated entry by entry, which spares states on parts the global mesh.
    """
    import ufl

    from fdloc.coefficients.matrices import summed

    domain = problem.domain
    matrix = summed([ufl.zero(domain.dim, domain.dim), *summands])
    factors = np.sqrt(np.outer(problem.terms.anisotropy, problem.terms.anisotropy))
    result = np.zeros(len(states))
    for i, j in np.ndindex(factors.shape):
        entry = Coefficient("entry of the diffusion", PotentialSum(None, (matrix[i, j],)), domain)
        quadrature = quadrature_on(domain, entry)
        product = partial(_slopes_product, axes=(i, j))
        result += factors[i, j] * np.array([integral(quadrature, u, product) for u in states])
    return result


def _slopes_product(slab: Slab, axes: tuple[int, int]) -> Array:
    slopes = [*slab.gradient(0)]
    return slopes[axes[0]] * slopes[axes[1]]
