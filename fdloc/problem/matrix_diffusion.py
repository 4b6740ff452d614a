"""What solvers and results need to know of a diffusion that may be a matrix."""

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.potential import PotentialSum
from fdloc.problem.problem import Problem


def has_matrix_diffusion(problem: Problem) -> bool:
    """Whether a formula for a gives a matrix. Collective."""
    diffusion = problem.terms.diffusion
    if not diffusion.given.symbolic:
        return False
    if problem.box is not None:
        return diffusion.in_ufl.is_matrix
    if diffusion.portable is not None:  # which spares the global mesh
        return any(each.ufl_shape for each in diffusion.portable.terms)
    return problem.forms.coefficients[diffusion.name].is_matrix


def weyl_diffusion(problem: Problem) -> Coefficient:
    """The scalar that stands for a in Weyl's law, without the anisotropy. Collective."""
    diffusion = problem.terms.diffusion
    if not has_matrix_diffusion(problem):
        return diffusion
    from fdloc.coefficients.matrices import geometric_mean_eigenvalue
    from fdloc.fem.freezing import frozen_formulas

    scalar = geometric_mean_eigenvalue(problem.forms.coefficients[diffusion.name].expression)
    formulas = frozen_formulas([scalar], problem.domain.fine_mesh.mesh, {})
    return Coefficient(diffusion.name, PotentialSum(None, formulas), problem.domain)
