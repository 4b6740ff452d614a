"""The stencil kernels as a `Discretization`: an accelerator for three terms on a box."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from fdloc.coefficients.lazy.array import is_large
from fdloc.coefficients.on_box import thinned
from fdloc.coefficients.roughness import Roughness
from fdloc.coefficients.walls import wall_height
from fdloc.fem.element import MAX_DEGREE
from fdloc.fields.grid import GridFields
from fdloc.fields.misfits import Interpolant
from fdloc.fields.protocol import Fields
from fdloc.operators.discretization import PotentialMeans, scale_of
from fdloc.operators.stencil.interpolation import box_interpolant
from fdloc.operators.stencil.medium import Medium
from fdloc.operators.stencil.potential_means import potential_means
from fdloc.operators.stencil.speeds import top_energies
from fdloc.operators.stencil.system import StencilSystem
from fdloc.operators.stencil.windows import StencilSubdomain
from fdloc.operators.system import System
from fdloc.problem.problem import Problem, require_unknowns
from fdloc.problem.terms import AnisotropicTerm, KineticTerm, PotentialTerm, WeightTerm
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import from_first_rank, share, total

if TYPE_CHECKING:
    from fdloc.operators.subdivision.suspects import Suspects

T = TypeVar("T")

_AT_ONCE = 2**13  # fine cells whose coefficients are evaluated together

KNOWN_TERMS = (KineticTerm, AnisotropicTerm, PotentialTerm, WeightTerm)
"""The terms that the kernels apply. A problem with any other is assembled from its forms."""


def whole_box(problem: Problem) -> StencilSubdomain | None:
    """The problem as the kernels take it, or None if they cannot. Collective.

    They need a box, the known terms, and formulas of nothing but x and constants.
    """
    domain = problem.domain
    terms = problem.terms
    box = domain.box
    if box is None or terms.further or any(type(term) not in KNOWN_TERMS for term in terms):
        return None
    diffusion = terms.diffusion.on_box(domain, anisotropy=terms.anisotropy)
    weight = terms.weight.on_box(domain)
    if diffusion is None or weight is None:
        return None
    diffusions = diffusion.range.times(terms.anisotropy)
    walls = partial(wall_height, domain.grid.spacing, diffusion=diffusions.most)
    contrast = weight.range.most / weight.range.least
    kinetic = diffusions.least / (contrast * max(box.lengths) ** 2)
    potential = terms.potential.on_box(domain, walls, kinetic)
    if potential is None:
        return None
    medium = Medium(potential, diffusion, weight, box, terms.anisotropy)
    all_cells = tuple(map(range, box.cells))
    return StencilSubdomain(
        box, domain.refinements, domain.element, medium, domain.boundary, all_cells
    )


class StencilDiscretization:
    """A problem on the subdomain that `whole_box` gave. It builds no Firedrake mesh."""

    highest_degree = MAX_DEGREE

    def __init__(self, problem: Problem, subdomain: StencilSubdomain) -> None:
        self.problem = problem
        self.domain = problem.domain
        self.comm = problem.domain.comm
        self.subdomain = subdomain
        medium = subdomain.medium
        self.diffusion = medium.diffusion.range.times(medium.anisotropy)
        self.weight = medium.weight.range
        require_unknowns(medium.floor < np.inf)
        mean_depth = 0.0
        if medium.floor < 0:
            typical = thinned(medium.typical) if is_large(medium.typical) else medium.typical
            mean_depth = -float(typical.sum(where=typical < 0)) / typical.size
        self.scale = scale_of(
            self.domain, self.diffusion.over(self.weight), medium.floor, medium.attained, mean_depth
        )

    @cached_property
    def system(self) -> System:
        system = StencilSystem(self.subdomain, self.comm)
        require_unknowns(system.unknowns)
        return system

    def assembled_system(self) -> System:
        from fdloc.operators.assembled.discretization import AssembledDiscretization
        from fdloc.operators.assembled.system import reserve_matrices

        reserve_matrices(self.problem)  # before the meshes are built
        return AssembledDiscretization(self.problem, self.scale).system

    def roughness(self, energy: float) -> Roughness:
        return self.comm.bcast(self.subdomain.medium.roughness(energy))

    def softest_wall(self, limit: float) -> float:
        return float(self.comm.bcast(self.subdomain.medium.potential.softest_wall_below(limit)))

    def cell_minima(self) -> Array:
        # The screening's lower bounds will not do: for a quotient they follow the zero of energy.
        medium = self.subdomain.medium
        if not (medium.potential.has_formula or medium.weight.has_formula):
            return np.asarray(medium.lower)
        shape = medium.lower.shape
        per_side = 2**self.subdomain.refinements
        offsets = np.array([*np.ndindex((per_side,) * len(shape))])
        minima = np.zeros(math.prod(shape))
        own = share(self.comm, minima.size)
        step = max(_AT_ONCE // len(offsets), 1)
        for first in own[::step]:
            numbers = np.arange(first, min(first + step, own.stop))
            corners = per_side * np.transpose(np.unravel_index(numbers, shape))
            cells = (corners[:, None] + offsets).reshape(-1, len(shape))
            quotients = medium.potential.at_points(cells) / medium.weight.at_points(cells)
            minima[numbers] = quotients.reshape(len(numbers), -1).min(axis=1)
        return total(self.comm, minima).reshape(shape)

    def common(self, found: T) -> T:
        too_thin_to_share = self.subdomain.sharing(self.comm).size == 1
        return from_first_rank(self.comm, found) if too_thin_to_share else found

    def no_fields(self) -> Fields:
        return self.subdomain.fields((), ())

    def interpolant(self, function: Callable[[Any], Any], name: str) -> Interpolant:
        found = box_interpolant(self.domain, self.subdomain, function, name)
        if found is not None:
            return found
        from fdloc.operators.assembled.interpolation import mesh_interpolant

        return mesh_interpolant(self.domain, function, name)

    def kinetic_top(self) -> float:
        return float(top_energies(self.subdomain).sum())

    def potential_means(self, fields: GridFields) -> Iterator[PotentialMeans]:
        # Every rank holds the fields whole, so one rank does all.
        return potential_means(self.subdomain, fields) if self.comm.rank == 0 else iter(())

    def bytes_to_solve(self, fields: GridFields) -> float:
        return 200 * sum(patch.values[0].size * (len(patch.values) + 1) for patch in fields.patches)

    def suspects(self, negligible: Mapping[str, float], coarser: "Suspects | None") -> "Suspects":
        from fdloc.operators.stencil.suspects import BoxSuspects  # which imports UFL

        if isinstance(coarser, BoxSuspects):
            return coarser.at(self.problem)
        return BoxSuspects.found(self.problem, self.subdomain, negligible)
