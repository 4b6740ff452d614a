"""`continuum=True` on kinks, steep steps and narrow wells, which hide from the Gauss points."""

import firedrake as fd
import numpy as np
import pytest
import scipy.special
import ufl
from narrow import Feature

from fdloc import Box, ConvergenceError, Problem, eigenstates, ground_state
from fdloc.coefficients.formulas.tracing import traced
from fdloc.fem.element import Element
from fdloc.localization.routing import BY_COST, ELEMENTS
from fdloc.operators.subdivision.cells import Pieces
from fdloc.operators.subdivision.defects import Subdivision, defects
from fdloc.operators.subdivision.features import Bounds, formula_bounds
from fdloc.operators.subdivision.mesh import MeshCells

DIP = Feature("potential", "peak", 0.52, 1e-4, -1000.0)


def check(problem, exact, tol, **wanted):
    """Hold the true errors against the estimates, on elements too if plane waves come first."""
    wanted = wanted or {"count": len(exact)}
    for routing in (BY_COST, ELEMENTS):
        states = eigenstates(problem, **wanted, tol=tol, continuum=True, _routing=routing)
        assert len(states) == len(exact) and states.errors.max() <= tol
        assert (np.abs(states.eigenvalues / exact - 1) <= states.errors).all()
        if states.route != "waves":
            break
    return states


def test_a_kink_before_the_first_gauss_point():
    problem = Problem(lambda x: abs(x[0] - 0.005), domain=Box(24, 24, -12))
    check(problem, -scipy.special.ai_zeros(1)[1], 1e-6)


@pytest.mark.parametrize(
    ("name", "height", "tol"),
    [("potential", 100, 1e-8), ("diffusion", 2, 1e-5), ("weight", 2, 1e-5)],
)
def test_a_step_before_the_first_gauss_point_in_small_units(name, height, tol):
    feature = Feature(name, "step", 0.5005, 1e-5, height)
    problem = Problem(domain=Box(16, 1e-9), **feature.arguments(1e-9, 1e-21, 1e8))
    check(problem, 1e-21 * feature.eigenvalues(1), tol)


@pytest.mark.parallel([1, 2])
def test_a_narrow_well_for_each_task():
    problem = Problem(domain=Box(16), **DIP.arguments())
    exact = DIP.eigenvalues(2)
    check(problem, exact, 1e-3, below=60)
    state = ground_state(problem, 1e-9, tol=1e-3, continuum=True)
    assert abs(2 * state.energy / exact[0] - 1) <= state.error <= 1e-3


def test_a_condensate_on_cells_whose_rounding_exceeds_the_usual_residual():
    feature = Feature("potential", "step", 0.5005, 1e-5, 100)
    problem = Problem(domain=Box(16), **feature.arguments())
    state = ground_state(problem, 1e-12, tol=1e-8, continuum=True)
    assert abs(2 * state.energy / feature.eigenvalues(1)[0] - 1) <= state.error <= 1e-8


def test_a_narrow_well_on_a_mesh():
    check(Problem(domain=fd.UnitIntervalMesh(16), **DIP.arguments()), DIP.eigenvalues(1), 1e-3)


def test_a_narrow_barrier_across_a_strip():
    feature = Feature("potential", "peak", 0.5008, 3e-4, 300.0, slope=40)
    strip = Box((8, 1), (1, 1 / 32))
    problem = Problem(domain=strip, boundary=("dirichlet", "neumann"), **feature.arguments())
    check(problem, feature.eigenvalues(1), 3e-3)


def test_a_hidden_well_binds_a_state_far_from_all_others():
    """A well of the strength g binds at −g²/4, if it is much narrower than 1/g."""

    def trap(x):
        well = 80 / np.pi**0.5 / 1e-4 * ufl.exp(-(((x[0] - 6.0001) / 1e-4) ** 2))
        return 20 * x[0] ** 2 - well

    states = eigenstates(Problem(trap, domain=Box(16, 16, -8)), 1, tol=1e-3, continuum=True)
    assert states.eigenvalues[0] == pytest.approx(20 * 36 - 1600, rel=0.02)


def test_a_well_that_no_mesh_resolves_is_named():
    def needle(x):
        return 1 - 1e12 * ufl.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2) / 1e-12)

    with pytest.raises(ConvergenceError, match=r"potential has .* near x = \(0\.2.* too narrow"):
        eigenstates(Problem(needle, domain=Box((8, 8))), 1, tol=1e-4, continuum=True)


def test_overestimated_bounds_make_no_feature():
    x = ufl.SpatialCoordinate(fd.UnitIntervalMesh(1))
    edges = np.linspace(0, 1, 17)
    cells = [Bounds(edges[:-1], edges[1:])]
    smooth = 1e6 * (x[0] * (1 - x[0]) + ufl.sin(9 * x[0]) ** 2 + ufl.cos(9 * x[0]) ** 2)
    assert not formula_bounds(traced([smooth], x), cells, 6, 0.0).feature.any()
    wells = sum(ufl.exp(-(((x[0] - 0.53 - k) / 1e-6) ** 2)) for k in range(20))
    features = formula_bounds(traced([smooth - wells], x), cells, 6, 0.0).feature
    assert features == pytest.approx(np.eye(16)[8])


def test_each_operation_has_its_feature_in_one_cell():
    x = ufl.SpatialCoordinate(fd.UnitIntervalMesh(1))
    t = (x[0] - 0.53) / 1e-6
    edges = np.linspace(0, 1, 17)
    for formula in (
        ufl.conditional(ufl.And(t > -1, ufl.Not(ufl.Or(t > 1, t < -2))), 1, x[0]),
        ufl.max_value(0, 1 - t**2),
        ufl.min_value(t, 0),
        1 / ufl.cosh(t) ** 2,
        1 / (1 + ufl.exp(t)),
        ufl.erf(t),
        ufl.atan(t) * x[0],
        ufl.atan2(t, 1 + x[0]),
        ufl.ln(1 + t**2),
        (1 + t**2) ** (-1 - x[0]),
        2 ** -(t**2),
    ):
        features = formula_bounds(traced([formula], x), [Bounds(edges[:-1], edges[1:])], 6, 0.0)[2]
        assert features[8] > 0.4 and features[:4].max() < 1e-9, formula


@pytest.mark.parametrize("dim", [2, 3])
def test_subdivided_simplices_integrate_a_peak(dim):
    mesh = fd.UnitSquareMesh(2, 2) if dim == 2 else fd.UnitCubeMesh(1, 1, 1)
    x = fd.SpatialCoordinate(mesh)
    offset = x - ufl.as_vector([0.31, 0.57, 0.44][:dim])
    height = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x[0])
    peak = height * ufl.exp(-ufl.dot(offset, offset) / 0.03**2)
    element = Element(dim, 2)
    cells = MeshCells(mesh, element).cells(peak)
    missed = defects(Subdivision(cells, np.inf, 0.2), 2, False).signed.reshape(len(cells), -1)
    by_the_rule = fd.assemble(peak * fd.dx(degree=element.quadrature_degree))
    exact = 0.31 * (0.03 * np.pi**0.5) ** dim
    assert by_the_rule != pytest.approx(exact, rel=0.01)
    assert by_the_rule + cells.volumes @ missed.sum(axis=1) == pytest.approx(exact, rel=1e-3)


def test_a_step_on_slanted_faces_is_no_feature():
    mesh = fd.UnitSquareMesh(4, 4, diagonal="right")
    x, y = fd.SpatialCoordinate(mesh)
    cells = MeshCells(mesh, Element(2, 2)).cells(ufl.conditional(x < y, 1, 0) + abs(y - x))
    assert not cells.bounds(Pieces.whole(len(cells), 2)).feature.any()
