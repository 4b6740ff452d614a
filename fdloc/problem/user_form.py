"""A user's own form on the fine mesh: checked, and carried over from coarser meshes."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import compute_form_data
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch

from fdloc.fem.compilable import refuse_miscompiled
from fdloc.fem.domain import Domain
from fdloc.fem.freezing import copied_inputs, inputs
from fdloc.fem.measures import Region, regions
from fdloc.problem.terms.user import EXAMPLE, UserTerm
from fdloc.runtime.backend import PETSc, fd
from fdloc.runtime.parallel import together

logger = logging.getLogger(__name__)

_ASYMMETRY = 1e-10  # of the largest entry of the form's matrix: the most that rounding explains


class UserForm:
    """The form of a `UserTerm` on a domain's fine mesh. Creating it and all methods are collective.

    Attributes
    ----------
    form
        The bilinear form in the trial and the test function of the fine space. It may be empty.
    inputs
        The `Constant`s and `Function`s that the user's form holds.
    """

    def __init__(self, term: UserTerm, domain: Domain) -> None:
        self._domain = domain
        self._mesh = domain.fine_mesh
        self._images: dict[Any, Any] = {}  # on the fine mesh, of functions on coarser ones
        self._versions: list[int] = []  # of those functions, when the images were filled
        given = _called(term.function, domain)
        self.inputs = inputs([each.integrand() for each in given])
        integrals = [fine for each in given for fine in self._on_fine_mesh(each)]
        self.form = ufl.Form(integrals)
        if integrals:
            _require_bilinear(self.form)
        self.follow_inputs()
        at_walls = any(each.integral_type().startswith("exterior") for each in integrals)
        if at_walls and domain.boundary.plain == "dirichlet" and domain.comm.rank == 0:
            logger.warning(
                "terms integrates over the boundary, where boundary='dirichlet' makes all states "
                "vanish; a Robin wall needs boundary='neumann'"
            )

    def at(self, u: Any, v: Any) -> Any:
        """The form with other functions in the place of its arguments."""
        return _replaced(self.form, {}, u, v)

    def follow_inputs(self, thorough: bool = True) -> None:
        """Catch up with the `Function`s on coarser meshes. The form follows all else by itself.

        Unless it is `thorough`, this sends no message while Firedrake has counted no write to them.
        """
        if thorough or self._versions != self._current_versions():
            self._mesh.fill(self._images)
            self._versions = self._current_versions()

    def frozen(self) -> UserTerm:
        """A term that keeps the values which the form's inputs have now."""
        self.follow_inputs()
        copies = copied_inputs([each.integrand() for each in self.form.integrals()])
        return UserTerm(partial(_replaced, self.form, copies))

    def matrix(self) -> Any:
        """The form's PETSc matrix on all nodes. Raises unless that is finite and symmetric."""
        matrix = fd.assemble(self.form, mat_type="aij").petscmat
        size = self._largest_entry(matrix)
        if not size < np.inf:
            raise ValueError("terms must give a finite form, but its matrix holds NaN or infinity")
        skew = matrix.transpose(PETSc.Mat())
        skew.axpy(-1, matrix)
        asymmetry = self._largest_entry(skew)
        if asymmetry > _ASYMMETRY * size:
            raise ValueError(
                "terms must give a symmetric form, but swapping u and v changes its matrix by "
                f"{asymmetry / size:.2g} of the largest entry; its symmetric part is "
                "0.5 * (f(u, v) + f(v, u))"
            )
        return matrix

    def _current_versions(self) -> list[int]:
        return [function.dat.dat_version for function in self._images]

    def _largest_entry(self, matrix: Any) -> float:
        _, _, entries = matrix.getValuesCSR()
        return -self._mesh.least(-np.append(np.abs(entries), 0))

    def _on_fine_mesh(self, integral: Any) -> list[Any]:
        """The integrals on the fine mesh that make up one of the user's."""
        mesh = self._mesh.mesh
        integrand = integral.integrand()
        refuse_miscompiled(integrand, "terms")
        for other in (integral.ufl_domain(), *ufl.domain.extract_domains(integrand)):
            if not any(other is each for each in self._mesh.hierarchy):
                raise _foreign_mesh()

        # Arguments, positions, normals and the like become those of the fine mesh.
        fine: dict[Any, Any] = {}
        for argument in extract_type(integrand, ufl.classes.Argument):
            fine[argument] = fd.Argument(self._mesh.space, argument.number())
        for quantity in extract_type(integrand, ufl.classes.GeometricQuantity):
            fine[quantity] = type(quantity)(mesh)
        integrand = self._mesh.transferred(ufl.replace(integrand, fine), self._images)

        tags = integral.subdomain_id()
        result = []
        for tag in tags if isinstance(tags, tuple) else (tags,):
            for region in regions(self._domain, Region(integral.integral_type(), tag)):
                measure = ufl.Measure(region.kind, mesh, region.tag, integral.metadata())
                result += (integrand * measure).integrals()
        return result


def _called(function: Callable[[Any, Any], Any], domain: Domain) -> Sequence[Any]:
    """The integrals that a user's function gives. Each is checked to hold u and v."""
    meshes = domain.hierarchy
    with together(domain.comm):
        space, form = _called_on_some_mesh(function, meshes, domain.element.degree)
        if isinstance(form, int | ufl.ZeroBaseForm) and form == 0:  # such as an empty sum
            return ()
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"terms must give a UFL form, which ends in a measure as in {EXAMPLE}; got "
                f"{type(form).__name__}"
            )
        own = {fd.TrialFunction(space), fd.TestFunction(space)}
        for integral in form.integrals():
            if extract_type(integral.integrand(), ufl.classes.Argument) != own:
                raise _not_bilinear("not every integral holds both u and v, and no other argument")
    return form.integrals()


def _called_on_some_mesh(
    function: Callable[[Any, Any], Any], meshes: Any, degree: int
) -> tuple[Any, Any]:
    """The space of u and v, and what the function gives for them.

    UFL refuses to multiply u by an x or a function of another mesh. So where the fine mesh fails,
    the function gets arguments on the user's own mesh.
    """
    for mesh in (meshes[-1], meshes[0]):
        space = fd.FunctionSpace(mesh, "CG", degree)
        try:
            return space, function(fd.TrialFunction(space), fd.TestFunction(space))
        except (TypeError, ValueError) as error:
            if "missing an integration domain" in str(error):
                raise ValueError(
                    "terms has an integral without u or v, as a factor of plain 0 leaves one; "
                    "write that factor as Constant(0)"
                ) from error
            if "Multiple domains" not in str(error):
                error.add_note(f"in the function that was given as terms; an example is {EXAMPLE}")
                raise
    raise _foreign_mesh()


def _foreign_mesh() -> ValueError:
    return ValueError(
        "terms uses a mesh other than the problem's domain; take x as "
        "SpatialCoordinate(u.function_space().mesh()), or pass that mesh as the domain"
    )


def _require_bilinear(form: Any) -> None:
    """Let UFL check what it would otherwise find while some rank compiles the form."""
    try:
        compute_form_data(form, do_apply_restrictions=True)
    except ArityMismatch as error:
        raise _not_bilinear(f"UFL finds: {str(error)[:120]}") from None
    except ValueError as error:
        raise ValueError(
            f"terms gives a form that UFL refuses: {error} On interior facets, write avg(u) * "
            "avg(v) * dS"
        ) from None


def _not_bilinear(reason: str) -> ValueError:
    return ValueError(f"terms must give a bilinear form, as in {EXAMPLE}, but {reason}")


def _replaced(form: Any, copies: Mapping[Any, Any], u: Any, v: Any) -> Any:
    """A bilinear form at u and v, with copies in the place of some inputs."""
    if form.empty():
        return form
    test, trial = form.arguments()
    return ufl.replace(form, {**copies, trial: u, test: v})
