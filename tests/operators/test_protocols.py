"""The solvers see a problem through the protocols alone, whatever its terms are."""

import ast
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import fdloc
from fdloc.coefficients.coefficient import Coefficient
from fdloc.operators.selection import discretize
from fdloc.problem.terms import KineticTerm, PotentialTerm, Terms, WeightTerm

pytestmark = pytest.mark.filterwarnings("ignore:the mesh's error")

CELLS = 24
VALUES, MORE = np.random.default_rng(0).uniform(0.5, 4, (2, CELLS))
BOX = fdloc.Box(CELLS, CELLS)


class SecondPotential(PotentialTerm):
    name = "second_potential"


class SecondDiffusion(KineticTerm):
    name = "second_diffusion"


class SecondWeight(WeightTerm):
    name = "second_weight"


def with_term(kind, values):
    """A problem with one more term, which comes first so that no position can be relied on."""
    problem = fdloc.Problem(VALUES, 1, domain=BOX)
    given = fdloc.Problem(values, 1, domain=BOX).terms.potential.given
    term = kind(Coefficient(kind.name, given, problem.domain))
    problem.terms = Terms([term, *problem.terms], problem.dim)
    return problem


def packet(x):
    return fd.exp(-((x[0] - 11) ** 2) / 6)


def evolved(problem):
    return fdloc.evolve(problem, packet, [0.3])


SOLVERS = {
    "lowest": lambda problem: fdloc.eigenstates(problem, 3, certify=True).eigenvalues,
    "below": lambda problem: fdloc.eigenstates(problem, below=4.0).eigenvalues,
    "near": lambda problem: fdloc.eigenstates(problem, 2, near=5.0).eigenvalues,
    "ground state": lambda problem: fdloc.ground_state(problem, 2.0).energy,
    "evolve": lambda problem: evolved(problem).array(0),
    "density": lambda problem: fdloc.spectral_density(problem, [1, 4], 2.0, state=packet).values,
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", [SecondPotential, SecondDiffusion])
def test_a_further_term_adds_to_the_known_ones(kind, solver):
    if kind is SecondPotential:  # which takes the spectrum below min V
        extended = with_term(kind, -2 * MORE)
        summed = fdloc.Problem(VALUES - 2 * MORE, 1, domain=BOX)
    else:
        extended = with_term(kind, MORE)
        summed = fdloc.Problem(VALUES, 1, domain=BOX, diffusion=1 + MORE)
    assert discretize(extended).subdomain is None
    expected = SOLVERS[solver](summed)
    assert np.size(expected)
    assert SOLVERS[solver](extended) == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


def test_the_estimate_of_dispersion_sees_a_further_potential():
    summed = fdloc.Problem(VALUES + 50 + MORE, 1, domain=BOX, backend="firedrake")
    extended = with_term(SecondPotential, 50 + MORE)
    expected = evolved(summed).parameters["mesh_error"]
    assert evolved(extended).parameters["mesh_error"] == pytest.approx(expected, rel=1e-6)


def test_derivatives_reach_a_further_term():
    strength = fd.Constant(0.3)

    def slope(x):
        return strength**2 * x[0]

    extended = fdloc.eigenstates(with_term(SecondPotential, slope), 2, tol=1e-12)
    summed = fdloc.Problem(fdloc.Potential(VALUES, CELLS) + slope, 1)
    expected = 2 * 0.3 * fdloc.eigenstates(summed, 2, tol=1e-12).centres[:, 0]
    assert extended.derivatives(strength) == pytest.approx(expected, rel=1e-5)


def test_the_continuum_refuses_a_further_term():
    problem = with_term(SecondPotential, MORE)
    for solve in (
        lambda: fdloc.eigenstates(problem, continuum=True),
        lambda: fdloc.eigenstates(problem, below=3, continuum=True),
        lambda: fdloc.ground_state(problem, 1, continuum=True),
    ):
        with pytest.raises(ValueError, match="continuum=True.*second_potential.*leave continuum"):
            solve()


def test_a_further_mass_is_refused():
    with pytest.raises(ValueError, match="second_weight.*add it to weight"):
        fdloc.eigenstates(with_term(SecondWeight, MORE))


def test_no_solver_names_a_discretization_or_a_kind_of_fields():
    package = Path(fdloc.__file__).parent
    homes = ("fdloc.operators.stencil", "fdloc.operators.assembled", "fdloc.operators.mesh_windows")
    found = []
    for path in (package / "solvers").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                names = {each.name for each in node.names}
                if node.module.startswith(homes) or names & {"GridFields", "MeshFields"}:
                    found.append(f"{path.relative_to(package)}:{node.lineno}")
    assert found == []
