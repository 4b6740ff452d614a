"""The choice of a discretization: the stencil kernels where they apply, and else the forms."""

from fdloc.fem.domain import Domain
from fdloc.operators.discretization import Discretization
from fdloc.operators.stencil.discretization import StencilDiscretization, whole_box
from fdloc.problem.problem import Problem, solvable
from fdloc.runtime import memory


def discretize(problem: Problem) -> Discretization:
    """A problem as one solve sees it. Collective."""
    problem = solvable(problem)
    memory.reuse_freed()
    problem.domain.require_meshes_in_place()
    subdomain = whole_box(problem) if problem.backend == "auto" else None
    if subdomain is not None:
        return StencilDiscretization(problem, subdomain)
    _refuse_foreign_meshes(problem)
    from fdloc.operators.assembled.discretization import AssembledDiscretization
    from fdloc.operators.mesh_windows.discretization import WindowedDiscretization
    from fdloc.problem.part_forms import obstacle

    if obstacle(problem.domain, problem.terms) is None:
        return WindowedDiscretization(problem)
    return AssembledDiscretization(problem)


def fewest_refinements(domain: Domain) -> int:
    """The fewest refinements that keep a domain's shape. Refining a curved mesh changes it."""
    if domain.box is not None:
        return 0
    from fdloc.runtime.backend import follows_geometry

    return domain.refinements if follows_geometry(domain.mesh) else 0


def _refuse_foreign_meshes(problem: Problem) -> None:
    """A formula on a box cannot lie on the box's meshes before those exist, so spare the build."""
    if problem.box is None or problem.domain.has_hierarchy:
        return
    for coefficient in problem.terms.coefficients:
        if coefficient.formulas and coefficient.expressions.foreign:
            raise ValueError(f"the {coefficient.name} uses a mesh other than the problem's domain")
