"""Formulas on a box: their values and their bounds, against NumPy."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from reference import both

from fdloc import Box, Potential, Problem, eigenstates, potentials
from fdloc.coefficients.formulas.rule import gauss_rule
from fdloc.coefficients.formulas.sampling import sampler
from fdloc.operators.selection import discretize
from fdloc.problem.pictures import cell_means

BOX = Box((9, 7), (2.1, 1.7), (-1.03, -0.61))
CENTRES = np.random.default_rng(0).uniform(-1, 1, (40, 2))

FORMULAS = {
    "waves": lambda m, x: 3 * m.sin(7 * x[0] - x[1]) * m.cos(20 * x[1]) - m.sin(x[0] * x[1]) ** 2,
    "powers": lambda m, x: x[0] ** 3 - x[1] ** 4 + (2 + x[0]) ** -1.5 + 2 ** x[1] + x[0] ** -2,
    "tower": lambda m, x: (2 + x[0]) ** x[1],
    "quotient": lambda m, x: m.sin(9 * x[0]) / x[0] + 1 / (3 + x[1]),
    "roots": lambda m, x: m.sqrt(1 - m.cos(x[0]) ** 2) - m.ln(abs(x[1])) * m.exp(-x[0]),
    "hyperbolic": lambda m, x: m.cosh(x[0]) - m.sinh(x[1]) + m.tanh(5 * x[0]) * m.erf(x[1]),
    "angles": lambda m, x: m.atan2(x[1], x[0]) + m.acos(x[0] / 2) - m.asin(x[1] / 2),
    "tangent": lambda m, x: m.tan(3 * x[0]) + m.atan(4 * x[1]),
    "extremes": lambda m, x: m.max_value(x[0], x[1] ** 2) - m.min_value(x[0] * x[1], 0.1),
    "bessel": lambda m, x: m.bessel_J(1, 9 * x[0]) + m.bessel_Y(0, 2 + x[1]),
    "conditions": lambda m, x: m.conditional(
        m.Or(m.And(x[0] > 0.2, m.Not(x[1] >= 0.3)), x[0] ** 2 + x[1] ** 2 <= 0.2), x[0], -4
    ),
    "guarded root": lambda m, x: m.conditional(x[0] > 0, m.sqrt(x[0]), m.cos(x[1])),
    "many terms": lambda m, x: (
        -2 * sum(m.exp(-90 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in CENTRES.tolist())
    ),
    "many waves": lambda m, x: sum(m.cos(5 * a * x[0] + b) for a, b in CENTRES.tolist()) / 3,
}


def sampled(formula, box=BOX, refinements=1):
    """A formula's coefficient, its values at each fine cell's points, and those points."""
    lattice = discretize(Problem(formula, refinements, domain=box)).subdomain
    fine = lattice.fine
    cells = np.indices(fine.cells).reshape(box.dim, -1).T
    points = fine.origin + (cells[:, None] + gauss_rule(lattice.element)[0]) * fine.spacing
    values = lattice.medium.potential.formula.values(cells, refinements)
    return lattice.medium.potential, values, np.moveaxis(points, -1, 0)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("name", FORMULAS)
def test_values_and_bounds(name):
    in_ufl, in_numpy = both(FORMULAS[name])
    coefficient, values, x = sampled(in_ufl)
    assert values == pytest.approx(in_numpy(x), rel=1e-9, abs=1e-11)
    per_cell = values.reshape(9, 2, 7, -1)
    least, most = per_cell.min((1, 3)), per_cell.max((1, 3))
    low, high = coefficient.formula.bounds((range(9), range(7)), 1)
    assert not (low > least + 1e-11).any() and not (high < most - 1e-11).any()
    assert name == "bessel" or np.isfinite(low).mean() > 0.5
    assert (coefficient.lower <= least + 1e-11).all()
    assert coefficient.lower.min() == pytest.approx(least.min())


def test_tensors_and_derivatives():
    matrix = np.array([[2.0, 0.5], [-1.0, 3.0]])

    def formula(x):
        moved = ufl.dot(fd.Constant(matrix), x - ufl.as_vector([0.1, 0.2]))
        i, r = ufl.Index(), ufl.variable(x[0])
        chosen = ufl.conditional(x[0] > 0, x, -2 * x)
        return (
            moved**2
            + x[i] * x[i]
            + ufl.det(ufl.outer(x, x) + ufl.Identity(2))
            + ufl.div(ufl.grad(x[0] ** 3 * x[1]))
            + ufl.diff(r**2, r)
            + chosen[1]
        )

    _, values, (x, y) = sampled(formula)
    moved = np.tensordot(matrix, [x - 0.1, y - 0.2], 1)
    exact = (moved**2).sum(0) + 1 + 2 * (x * x + y * y) + 6 * x * y + 2 * x
    assert values == pytest.approx(exact + np.where(x > 0, y, -2 * y))


def test_a_sum_of_very_many_terms():
    centres = np.random.default_rng(0).random(1500).tolist()
    in_ufl, in_numpy = both(lambda m, x: sum(m.exp(-4e6 * (x[0] - c) ** 2) for c in centres))
    _, values, x = sampled(in_ufl, Box(2000), 0)
    assert values == pytest.approx(in_numpy(x), abs=1e-11)


def test_a_sweep_compiles_nothing_anew():
    depth, shift = fd.Constant(3.0), fd.Constant(0.5)
    problem = Problem(lambda x: depth * ufl.cos(x[0] - shift) ** shift, 1, domain=Box(32))
    found, compiled = [eigenstates(problem, 1).eigenvalues[0]], sampler.cache_info().misses
    for value in (0.0, 0.5, 1.0, 7.0):
        depth.assign(value)
        found.append(eigenstates(problem, 1).eigenvalues[0])
    assert sampler.cache_info().misses == compiled
    assert np.argsort(found).tolist() == [1, 2, 3, 0, 4]


def test_a_formula_is_called_once():
    random = np.random.default_rng(0)
    problem = Problem(lambda x: 500 * random.random() * x[0], 1, domain=Box(16))
    values = [eigenstates(problem, 2, method=m).eigenvalues for m in ("auto", "slepc", "auto")]
    assert np.ptp(values, axis=0).max() < 1e-6


def test_formulas_that_need_the_mesh_are_assembled():
    def by_function(x):
        space = fd.FunctionSpace(ufl.domain.extract_unique_domain(x), "CG", 1)
        return fd.Function(space).interpolate(90 * x[0])

    def by_cell_size(x):
        return 90 * 32 * ufl.CellVolume(ufl.domain.extract_unique_domain(x)) * x[0]

    exact, *others = (
        eigenstates(Problem(each, 1, domain=Box(16)), 2).eigenvalues
        for each in (lambda x: 90 * x[0], by_function, by_cell_size)
    )
    assert others == [pytest.approx(exact, rel=1e-8)] * 2


def test_bad_formulas_are_refused_before_any_mesh_is_built():
    box, x = Box((1024, 1024)), fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1))
    with pytest.raises(ValueError, match="a mesh other than"):
        eigenstates(Problem(x[0], 4, domain=box))
    with pytest.raises(ValueError, match=r"NaN .* near x = \(0.69\d*, 0.19"):
        eigenstates(
            Problem(lambda x: ufl.ln((x[0] - 0.7) ** 2 + (x[1] - 0.2) ** 2 - 1e-8), 4, domain=box)
        )


def test_sums_scale_and_subtract():
    cells = Potential(np.arange(6.0).reshape(2, 3))
    total = 3 - (cells - (lambda x: 6 * x[1])) * 4 / 2
    means = cell_means(Problem(total))
    assert means == pytest.approx(3 - 2 * (cells.values - [1, 3, 5]))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_gallerys_formulas(dim):
    level, options = {1: 10, 2: 6, 3: 4}[dim], {"seed": 1, "alpha": 2, "beta": 10}
    lattice = Problem(potentials.quasiperiodic(dim, level, period=0.11, **options), 0)
    means = cell_means(lattice)
    assert 2 < means.min() < 4.5 and 7.5 < means.max() < 10
    assert means.mean() == pytest.approx(6, abs=0.15)
    bumps = Problem(potentials.bumps(dim, level, number=30, width=0.01, **options), 1)
    integral = cell_means(bumps).mean() - 2
    assert integral == pytest.approx(8 * 30 * (2 * np.pi * 1e-4) ** (dim / 2), rel=0.08)
    assert bumps.terms.potential.source["family"] == "bumps"


@pytest.mark.parallel(2)
def test_ranks_with_different_small_numbers_are_refused():
    depth = 1e-20 * (1 + MPI.COMM_WORLD.rank)
    problem = Problem(lambda x: depth * x[0], domain=Box(16), diffusion=1e-22)
    with pytest.raises(ValueError, match="different formulas"):
        eigenstates(problem, 1)


def test_an_error_names_its_place_in_any_unit():
    problem = Problem(lambda x: ufl.sqrt(x[0] - 1e-15), 0, domain=Box(4, 4e-15))
    with pytest.raises(ValueError, match=r"near x = \(5e-16\)"):
        eigenstates(problem, 1)
