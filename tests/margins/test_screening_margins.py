"""What the margins of the screening, the probe and the local count are needed for."""

import re
from math import inf

import numpy as np
import pytest
import scipy.linalg
import tensor
from mpi4py import MPI
from reference import ROOT

from fdloc import Potential, Problem, eigenstates, margins
from fdloc.linalg.pencil import Pencil, root_mass
from fdloc.linalg.probe import state_below
from fdloc.localization.certificates.cell_bounds import failing_cells
from fdloc.localization.screening.filtering import FilterScreen
from fdloc.localization.screening.wells import EnvelopeScreen
from fdloc.operators.selection import discretize


def in_cells(values, **options):
    """The whole subdomain of the problem on cells of side 1."""
    return discretize(Problem(Potential(values, values.shape), 0, **options)).subdomain


def lowest(values, degree=1):
    """The lowest eigenvalue on cells of side 1, by an independent assembly."""
    A, M, *_ = tensor.discretize(values, degree, 0, values.shape)
    return scipy.linalg.eigh(A.toarray(), M.toarray(), eigvals_only=True)[0]


def one_well(cells, start, width, height):
    values = np.full(cells, float(height))
    values[start : start + width] = 0
    return values


def test_the_manual_says_of_every_margin_what_it_assumes():
    page = (ROOT / "docs" / "method.md").read_text()
    named = set(re.findall(r"`([A-Z_]+)`", page.partition("## What rests on experience")[2]))
    assert named == {name for name in vars(margins) if name.isupper()}


# ---- The envelope


@pytest.mark.fails_without("WALL_COST", 1)
def test_a_well_that_a_wall_empties_gets_no_window():
    values = one_well(40, 0, 1, 1e4)
    assert lowest(values, degree=4) > 4.4
    assert EnvelopeScreen(in_cells(values), MPI.COMM_SELF).wells(4.4) == []


@pytest.mark.fails_without("WALL_COST", 2)
def test_no_function_pays_less_at_a_wall_than_the_proof_assumes():
    """The least ∫(1 − x)u′²/∫u² with u(0) = 0. Finite volumes would take 2 for it."""
    points, weights = np.polynomial.legendre.leggauss(10)
    x = (points + 1) / 2
    powers = np.arange(1, 7)[:, None]
    values = x**powers
    slopes = powers * x ** (powers - 1)
    stiffness = slopes * (weights * (1 - x)) @ slopes.T
    mass = values * weights @ values.T
    assert scipy.linalg.eigh(stiffness, mass, eigvals_only=True)[0] >= margins.WALL_COST


@pytest.mark.fails_without("WELL_RIM", 0.99)
@pytest.mark.parametrize("height", [0.02, 0.1, 1])
def test_a_first_window_raises_its_state_by_no_more_than_the_survey_allows(height):
    values = one_well(300, 140, 20, height)
    exact = lowest(values)
    ((cells,),) = EnvelopeScreen(in_cells(values), MPI.COMM_SELF).wells(exact)
    assert lowest(values[cells]) < (1 + margins.WINDOW_LIFT) * exact


# ---- The filter


def assert_the_filter_finds_the_well(degree, width, height):
    values = one_well(60, 30, width, height)
    screen = FilterScreen(in_cells(values, degree=degree), MPI.COMM_SELF)
    windows = screen.wells(1.001 * lowest(values, degree))
    assert any(30 in cells for (cells,) in windows)


@pytest.mark.fails_without("FILTER_DAMPING", 1.1)
def test_the_filter_tells_a_well_from_shallower_ones():
    values = one_well(400, 200, 4, 2)
    for start in range(10, 400, 50):
        values[start : start + 3] = 0
    windows = FilterScreen(in_cells(values), MPI.COMM_SELF).wells(1.001 * lowest(values))
    assert windows is not None and len(windows) == 1
    assert 201 in windows[0][0]


@pytest.mark.fails_without("FILTER_PEAK", 1)
@pytest.mark.parametrize(("degree", "width", "height"), [(1, 1, 20), (2, 2, 100)])
def test_the_filter_finds_a_state_with_slightly_negative_tails(degree, width, height):
    assert_the_filter_finds_the_well(degree, width, height)


@pytest.mark.fails_without("FILTER_DEPTH", inf)
@pytest.mark.parametrize("height", [100, 3000])
def test_the_filter_finds_a_state_that_alternates_from_node_to_node(height):
    assert_the_filter_finds_the_well(1, 1, height)


@pytest.mark.fails_without("FILTER_BARRIER", inf)
@pytest.mark.parametrize(("degree", "width", "height"), [(2, 3, 300), (3, 3, 3000)])
def test_the_filter_finds_a_state_that_rings_in_a_barrier(degree, width, height):
    assert_the_filter_finds_the_well(degree, width, height)


# ---- The probe


class Matrix(Pencil):
    """A dense matrix A, with a multiple of the identity as M."""

    comm = MPI.COMM_SELF

    def __init__(self, matrix, mass):
        self.matrix = matrix
        self.size = len(matrix)
        self.unknowns = len(matrix)
        self.lumped_mass = np.array(mass)
        self.free = np.ones(len(matrix), bool)

    def apply(self, x, out=None):
        return x @ self.matrix, self.lumped_mass * x


def missed_share(state, seeds, mass=1.0, unit=1.0, **options):
    """How often the probe misses a state in the worst case that its derivation allows.

    The state lies just below the energy, and the preconditioner slights it by the full factor of 2.
    All other states form a flat band just above, which the preconditioner favours by 10⁸.
    """
    on_state = np.outer(state, state) / np.dot(state, state)
    on_band = np.eye(len(state)) - on_state
    system = Matrix(mass * unit * ((1 - 1e-9) * on_state + (1 + 1e-8) * on_band), mass)
    inverse = (on_state / 2 + 1e8 * on_band) / (mass * unit)

    def precondition(b, out=None):
        return np.matmul(b, inverse, out=out)

    known = np.zeros((1, len(state)))
    found = [state_below(system, precondition, unit, 0, known, seed, **options) for seed in seeds]
    return np.mean([each is None for each in found])


@pytest.mark.parametrize(
    ("state", "mass", "unit", "expected"),
    [([1, 0, 0], 1.0, 1.0, 0.0577), ([1, 1, 0], 1e-20, 1e15, 0.0800)],
)
def test_the_probe_misses_a_state_as_often_as_derived(state, mass, unit, expected):
    """Noise along (1, 0, 0) is uniform. Along (1, 1, 0) it is triangular, the worst there is."""
    draws = 1500
    share = missed_share(state, range(draws), mass, unit, chance=0.1)
    assert share == pytest.approx(expected, abs=3 * np.sqrt(expected / draws))
    assert share < 0.1


@pytest.mark.parametrize(("shape", "degree"), [((200,), 1), ((16, 16), 1), ((6, 6), 3)])
@pytest.mark.parametrize("strength", [0.1, 5, 200])
def test_the_cycle_gives_a_missed_state_as_much_noise_as_derived(shape, degree, strength):
    """Steps 4 and 5 of the probe's derivation, with dense matrices for the real cycle."""
    values = strength * np.random.default_rng(0).random(shape)
    system = in_cells(values, degree=degree).system()
    A, M = (each.toarray() for each in system.rows())
    eigenvalues = scipy.linalg.eigh(A, M, eigvals_only=True)
    for energy in eigenvalues[[0, 4]] * 1.001:
        for shift in system.floor, (system.floor + eigenvalues[0]) / 2:
            B = system.preconditioner(shift)(np.eye(system.size)[system.free])[:, system.free]
            w = scipy.linalg.eigh(A - energy * M, np.linalg.inv(B))[1][:, 0]
            g = B @ M @ w
            assert g @ g >= (2 * (energy - system.floor)) ** -3 / root_mass(system) ** 2


@pytest.mark.fails_without("PROBE_CHANCE", inf)
def test_the_probe_finds_a_state_that_the_smoothed_noise_hardly_holds():
    assert missed_share([1, 2, 3], range(50)) == 0


@pytest.mark.fails_without("PROBE_REDUCTION", inf)
def test_the_probe_finds_a_state_with_a_far_weaker_cycle_than_it_assumes():
    values = np.full(100, 10.0)
    system = in_cells(values).system()
    energy = lowest(values) + 1e-4
    for seed in range(5):
        x = state_below(
            system, system.preconditioner(0), energy, 10, np.zeros((1, system.size)), seed
        )
        assert x is not None
        (ax,), (mx,) = system.apply(x[None])
        assert x @ ax < energy * (x @ mx)


@pytest.mark.fails_without("PROBE_SLACK", 0)
def test_the_probe_does_not_chase_the_copies_of_the_last_state():
    well = one_well(10, 3, 4, 6)
    states = eigenstates(Problem(Potential(np.tile(well, 400), 4000), 0), 1)
    assert states.route == "global"
    assert states.eigenvalues[0] == pytest.approx(lowest(np.pad(well, 10, "edge")), rel=1e-5)


# ---- The local count


@pytest.mark.fails_without("ENVELOPE_SLACK", 0)
def test_rounding_does_not_pass_the_cells_of_a_state():
    """The constant lies below the energy and is its own Jacobi step, so every cell must fail."""
    random = np.random.default_rng(0)
    for _ in range(30):
        potential = Potential(np.zeros((3, 3)), random.uniform(1, 2, 2))
        box = discretize(Problem(potential, 0, boundary="periodic")).subdomain
        phi = np.full((5, 5), random.random(), np.float32)  # with a layer around the box
        assert len(failing_cells(box, phi, 1e-20, box.window)) == 9
