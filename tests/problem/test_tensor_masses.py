"""An anisotropy, a matrix for the diffusion, and a kind of wall for each end of an axis."""

import firedrake as fd
import numpy as np
import pytest
import tensor
from dense_dynamics import linear, unknowns
from reference import run

import fdloc
from fdloc import Box, Problem, eigenstates, landscapes
from fdloc.localization.routing import Routing

WALLS = [("neumann", "dirichlet"), ("dirichlet", "neumann")]
FACTORS = (2.0, 0.3)
VALUES = np.random.default_rng(1).uniform(0, 6, (8, 6))
TILTED = [[1.5, 0.5], [0.5, 1.5]]


def rough(values=VALUES, refinements=1, **options):
    options = {"boundary": WALLS, "anisotropy": FACTORS} | options
    return Problem(values, refinements, domain=Box(values.shape, values.shape), **options)


def pencil(values=VALUES, degree=1, refinements=1, **options):
    options = {"boundary": WALLS, "anisotropy": FACTORS} | options
    return tensor.discretize(values, degree, refinements, values.shape, **options)[:2]


def test_quarter_waves_fit_between_unlike_walls():
    problem = Problem(0, domain=Box((4, 3), (2, 1)), boundary=WALLS, anisotropy=FACTORS)
    odd = (np.arange(5) + 0.5) * np.pi
    exact = tensor.sums([2.0 * (odd / 2) ** 2, 0.3 * odd**2], 4)
    states = eigenstates(problem, 4, continuum=True)
    assert states.eigenvalues == pytest.approx(exact, rel=1e-8)
    x, y = np.ix_(*states.problem.axes)
    first = np.sqrt(2) * np.cos(np.pi * x / 4) * np.sin(np.pi * y / 2)
    assert np.abs(states.array(0)) == pytest.approx(first, abs=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("backend", ["auto", "firedrake"])
@pytest.mark.parametrize("degree", [1, 2])
def test_both_backends_solve_the_reference_problem(backend, degree):
    values = VALUES.copy()
    values[0, 2] = values[-1, -1] = np.inf
    problem = rough(values, degree=degree, diffusion=lambda x: 1 + x[0] / 4, backend=backend)
    A, M = pencil(values, degree, diffusion=lambda x: 1 + x[0] / 4)
    assert problem.unknowns == A.shape[0]
    assert eigenstates(problem, 4).eigenvalues == pytest.approx(tensor.lowest(A, M, 4, 0), rel=1e-8)


def test_windows_and_local_counts_reach_wells_at_both_kinds_of_wall():
    values = np.random.default_rng(2).uniform(20, 60, (60, 40))
    values[:2, 10:12] = values[-3:, 20:23] = values[30:32, -1:] = values[10:13, :2] = 0
    forced = Routing(windows=True, local_counts=True)
    states = eigenstates(rough(values), 4, certify=True, _routing=forced)
    assert states.route == "windows" and states.certified
    assert states.eigenvalues == pytest.approx(tensor.lowest(*pencil(values), 4, 0), rel=1e-8)


@pytest.mark.parametrize("backend", ["auto", "firedrake"])
def test_an_extreme_anisotropy_is_solved_too(backend):
    values = np.random.default_rng(3).uniform(0, 6, (24, 24))
    expected = tensor.lowest(*pencil(values, anisotropy=(1e-3, 30)), 3, 0)
    found = eigenstates(rough(values, anisotropy=(1e-3, 30), backend=backend), 3)
    assert found.eigenvalues == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_continuum_sees_a_kink_in_a_whatever_the_factor(factor):
    def diffusion(x):
        return fd.Constant(1 / factor) * (1 + abs(x[0] - 0.31))

    line = VALUES[:, 0]
    exact = tensor.on_a_line(line, 1, diffusion=lambda x: 1 + abs(x[0] - 0.31), marks=[0.31])
    problem = Problem(line, diffusion=diffusion, anisotropy=[factor])
    assert eigenstates(problem, 1, continuum=True, tol=1e-6).eigenvalues == pytest.approx(exact)


def test_a_packet_moves_as_the_reference_does():
    problem = rough(refinements=2)
    packet = fdloc.evolve(problem, lambda x: fd.exp(-(x[0] ** 2) / 4 - (x[1] - 6) ** 2 / 2), [0, 1])
    start, end = (unknowns(problem, packet.array(k)) for k in (0, 1))
    assert end == pytest.approx(linear(*pencil(refinements=2), start, [1])[0], abs=1e-6)


def test_landscapes_are_those_of_a_stretched_box():
    stretched = fdloc.Potential(VALUES, VALUES.shape / np.sqrt(FACTORS))
    isotropic = Problem(stretched, 1, boundary=WALLS)
    matrix = rough(anisotropy=None, diffusion=lambda x: fd.diag(fd.Constant(FACTORS)))
    expected = landscapes.count(isotropic, [4, 9])
    assert landscapes.count(rough(), [4, 9]) == pytest.approx(expected, rel=1e-8)
    assert landscapes.count(matrix, [4, 9]) == pytest.approx(expected, rel=0.01)  # another rule


@pytest.mark.parametrize("as_matrix", [False, True])
def test_derivatives_by_the_diffusion_give_the_kinetic_energy(as_matrix):
    size = fd.Constant(2.0)
    states = eigenstates(rough(diffusion=size * fd.Identity(2) if as_matrix else size), 2)
    kinetic = states.eigenvalues - states.expectation(VALUES)
    assert states.derivatives(size) == pytest.approx(kinetic / 2, rel=1e-6)


def test_a_tilted_oscillator_has_the_published_levels():
    trap = Problem(
        lambda x: x[0] ** 2 + x[1] ** 2,
        0,
        degree=4,
        domain=Box((8, 8), 12, -6),
        diffusion=lambda x: fd.as_matrix(TILTED),
    )
    odd = 2 * np.arange(4) + 1
    exact = tensor.sums([odd, odd * np.sqrt(2)], 3)
    assert eigenstates(trap, 3, continuum=True, tol=1e-4).eigenvalues == pytest.approx(exact, 1e-4)


def test_a_donor_in_silicon_has_the_published_level():
    """An octant with Neumann walls at the planes of symmetry holds the even states."""
    donor = Problem(
        lambda x: -2 / fd.sqrt(fd.dot(x, x)),
        0,
        degree=4,
        domain=Box((7, 7, 7), (5.6, 5.6, 2.8)),
        boundary=[("neumann", "dirichlet")] * 3,
        anisotropy=(1, 1, 0.207901),
    )
    assert eigenstates(donor, 1, tol=1e-5).eigenvalues[0] == pytest.approx(-1.5675, abs=3e-3)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_a_matrix_is_a_sheared_mesh(unit):
    """With y = Fx, the diffusion FFᵀ on the image of a mesh is the Laplacian on that mesh."""
    shear = np.array([[1.0, 0.7], [-0.2, 0.5]])
    meshes = [fd.UnitSquareMesh(5, 4) for _ in range(2)]
    meshes[1].coordinates.dat.data[:] = meshes[1].coordinates.dat.data_ro @ shear.T
    roots = np.sqrt(FACTORS)
    matrix = fd.Constant(unit * shear @ shear.T / np.outer(roots, roots))
    sheared = Problem(0, 1, domain=meshes[1], diffusion=matrix, anisotropy=FACTORS)
    expected = eigenstates(Problem(0, 1, domain=meshes[0]), 3).eigenvalues
    assert eigenstates(sheared, 3).eigenvalues / unit == pytest.approx(expected, rel=1e-8)


def test_the_range_of_a_matrix_is_that_of_its_eigenvalues():
    matrix = fd.Constant(np.eye(3))
    forms = Problem(0, 0, domain=Box((1, 1, 1)), diffusion=matrix).forms
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    for values in ([1, 1, 1], [1, 1, 7], [1, 7, 7], [1e-3, 1, 1e3], [1e80, 2e80, 3e80]):
        matrix.assign(rotation * values @ rotation.T)
        least, _, most = forms.diffusion_range()
        assert (least, most) == pytest.approx((values[0], values[2]), rel=1e-7)
    matrix.assign(rotation * [-1, -1, 7] @ rotation.T)
    with pytest.raises(ValueError, match="positive definite"):
        forms.diffusion_range()


def test_a_matrix_is_refused_where_it_is_not_symmetric_and_positive():
    below = fd.Constant(0)
    above = fd.Constant(0)
    problem = rough(diffusion=lambda x: [[1, above * x[0]], [below * x[0], 1]])
    for entries in ((0.01, 0.02), (0.2, 0.2)):
        below.assign(entries[0])
        above.assign(entries[1])
        with pytest.raises(ValueError, match="diffusion.*symmetric and positive.*near x = "):
            eigenstates(problem)
    with pytest.raises(ValueError, match="diffusion.*2×2 matrix"):
        eigenstates(rough(diffusion=lambda x: fd.Identity(3)))
    with pytest.raises(ValueError, match="weight must be a scalar"):
        eigenstates(rough(weight=lambda x: fd.Identity(2)))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"anisotropy": 2}, "anisotropy needs one factor for each"),
        ({"anisotropy": (1, 2, 3)}, "anisotropy needs one factor for each"),
        ({"anisotropy": (1, 0)}, "anisotropy must be positive"),
        ({"anisotropy": (1, np.nan)}, "anisotropy must be finite"),
        ({"boundary": [("periodic", "neumann"), "neumann"]}, "periodic at only one end"),
        ({"boundary": [("neumann",) * 3, "neumann"]}, "a pair of kinds"),
        ({"boundary": [("neumann", "robin"), "neumann"]}, "boundary must be one of"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rough(**options)


def test_the_command_files_and_ensembles_keep_walls_and_factors(tmp_path):
    np.save(tmp_path / "v.npy", VALUES)
    flags = "--lengths 8 6 --refinements 1 --anisotropy 2 0.3 --count 2"
    walls = "--boundary neumann:dirichlet dirichlet:neumann"
    output = tmp_path / "states.h5"
    words = f"solve {tmp_path / 'v.npy'} {flags} {walls} --output {output}".split()
    done = run("-m", "fdloc", *words)
    assert done.returncode == 0, done.stderr
    loaded = fdloc.load(output)
    expected = tensor.lowest(*pencil(), 2, 0)
    for states in (loaded, eigenstates(loaded.problem, 2)):
        assert states.eigenvalues == pytest.approx(expected, rel=1e-8)

    def table(seeds, factors):
        options = {"refinements": 1, "domain": Box((8, 6), (8, 6)), "boundary": WALLS}
        path = tmp_path / "draws.csv"
        return fdloc.ensemble(
            lambda seed: VALUES, seeds, path, anisotropy=factors, plot=False, **options
        )

    table(1, FACTORS)
    assert table(2, FACTORS)["eigenvalue_1"] == pytest.approx(expected[0], rel=1e-8)
    with pytest.raises(ValueError, match="cannot resume.*anisotropy"):
        table(3, None)


def test_a_matrix_is_saved_and_drawn_by_its_mean_eigenvalue(tmp_path):
    states = eigenstates(rough(0 * VALUES, diffusion=lambda x: fd.as_matrix(TILTED)), 1)
    states.save(tmp_path / "tilted.h5")
    loaded = fdloc.load(tmp_path / "tilted.h5")
    assert loaded.problem.diffusion.picture == pytest.approx(np.full(VALUES.shape, 1.5))
    assert states.plot().axes


@pytest.mark.parametrize("on_a_mesh", [True, False])
def test_windows_find_the_states_of_a_matrix_that_turns(on_a_mesh):
    shape = (40, 32)
    values = np.random.default_rng(2).uniform(20, 60, shape)
    values[:2, 10:12] = values[-3:, 20:23] = values[20:22, 5:7] = values[10:13, -1:] = 0

    def diffusion(x):
        fibre = fd.as_vector([fd.cos(x[0] / 5), fd.sin(x[0] / 5)])
        return 0.4 * fd.Identity(2) + fd.outer(fibre, fibre)

    options = {"boundary": WALLS}
    if on_a_mesh:
        options = {"domain": fd.RectangleMesh(*shape, *shape), "boundary": [2, 3]}
    potential = fdloc.Potential(values, shape)
    problem = Problem(potential, 1, diffusion=diffusion, anisotropy=FACTORS, **options)
    states = eigenstates(problem, 3, _routing=Routing(windows=True))
    assert states.route == "windows"
    expected = eigenstates(problem, 3, method="slepc", certify=True).eigenvalues
    assert states.eigenvalues == pytest.approx(expected, rel=2e-8)
