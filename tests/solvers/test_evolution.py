"""Wave packets against dense exponentials and closed forms."""

import logging
import os
import signal
import xml.etree.ElementTree as xml

import dense_dynamics as dense
import firedrake as fd
import numpy as np
import odd
import pytest
import tensor
import ufl
from dense_dynamics import distance, unknowns
from mpi4py import MPI
from PIL import Image

import fdloc
from fdloc import Box, Potential, Problem, eigenstates, evolve, ground_state
from fdloc.linalg.pencil import random_block
from fdloc.operators import mass_solves
from fdloc.operators.selection import discretize
from fdloc.operators.stencil.mass import iterated_mass_solver

# Most of these tests are about the discrete problem, and take rough starts on coarse meshes.
pytestmark = pytest.mark.filterwarnings("ignore:.*the mesh:RuntimeWarning")


def noise(problem, seed=0):
    shape = [n * problem.degree + 1 for n in problem.box.refined(problem.refinements).cells]
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def gaussian(x, centre=0.0, variance=1.0):
    return ufl.exp(
        -sum((each - centre * (a == 0)) ** 2 for a, each in enumerate(x)) / (4 * variance)
    )


def check_odd(seed, comm=MPI.COMM_SELF, size=300):
    case = odd.draw(seed, size, comm, general=seed % 3 > 0)
    problem, start = case.problem, noise(case.problem)
    walls = problem.terms.potential.cells
    top = (case.A.diagonal() / case.M.diagonal()).max() - case.floor
    run = evolve(problem, start, times := np.array([0, 3, 3, 40]) / top)
    exact = dense.linear(case.A, case.M, unknowns(problem, start, walls), times)
    for k in range(4):
        assert distance(case.M, unknowns(problem, run.array(k), walls), exact[k]) < 1e-10, seed
    assert run.norms**2 == pytest.approx(np.vdot(exact[0], case.M @ exact[0]).real)
    assert run.energies == pytest.approx(np.vdot(exact[0], case.A @ exact[0]).real / 2)


def test_odd_problems():
    for seed in range(30):
        check_odd(seed)


@pytest.mark.parametrize("seed", range(15))
def test_the_iterated_mass_solves_of_large_problems(seed):
    """They must agree with a factorization, for M and for the B of softened walls."""
    case = odd.draw(seed, 300, MPI.COMM_SELF, general=seed % 3 > 0)
    system = discretize(case.problem).system
    top = (case.A.diagonal() / case.M.diagonal()).max() - case.floor
    x = random_block(system, 2)
    for softness in (0.0, 10 / top):
        image, _ = mass_solves.Softened(system, softness).apply(x)
        solvers = [
            mass_solves.factorized(system, softness),
            mass_solves.by_jacobi(system, softness),
            iterated_mass_solver(system, system.grid, softness),
        ]
        for solve in solvers:
            error = solve(image) - x
            assert np.vdot(error, system.apply(error)[1]) < 1e-22 * np.vdot(x, system.apply(x)[1])


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic", "neumann"])
@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_the_window_follows_a_fast_packet(boundary, tol):
    """It meets a wall, or crosses the seam."""
    values = np.random.default_rng(0).uniform(0, 0.2, 900)
    problem = Problem(Potential(values, 900), 0, boundary=boundary)
    A, M, *_ = tensor.discretize(values, 1, 0, 900, boundary=boundary)
    x = np.arange(901.0)
    start, times = np.exp(2.2j * x - (x - 820) ** 2 / 30), [1, 4, 20]
    run = evolve(problem, start, times, tol=tol)
    assert run.route == "windows"
    for k, exact in enumerate(dense.linear(A, M, unknowns(problem, start), times)):
        assert distance(M, unknowns(problem, run.array(k)), exact) < tol


@pytest.mark.parametrize(("dim", "degree", "error"), [(1, 6, 1e-7), (2, 1, 3e-3)])
def test_a_packet_in_a_huge_box_stays_on_its_window(dim, degree, error):
    """A free Gaussian's variance is s² + t²/s²."""
    problem = Problem(0, 1, degree=degree, domain=Box((2000,) * dim, 2000, -1000))
    run = evolve(problem, lambda x: gaussian(x, 7.0, 4.0), [0, 1, 3], tol=1e-6)
    assert run.variances == pytest.approx(np.outer(4 + run.times**2 / 4, [1] * dim), rel=3 * error)
    assert run.centres == pytest.approx(np.array([[7, 0][:dim]] * 3), abs=1e-6)
    assert run._fields.patches[-1].values[0].size < 0.1**dim * problem.unknowns


def test_any_state_returns_in_a_box():
    problem = Problem(0, 0, degree=12, domain=Box(3, 2))
    run = evolve(
        problem,
        lambda x: ufl.sin(ufl.pi * x[0] / 2) ** 3 * (2 + ufl.cos(ufl.pi * x[0] / 2)),
        [0, 1, 8 / np.pi],
    )
    assert run.array(2) == pytest.approx(run.array(0), abs=1e-6)
    assert np.abs(run.array(1) - run.array(0)).max() > 1


@pytest.mark.parametrize("delta", [0, 4, -2])
def test_a_trap_swings_the_centre_and_breathes(delta):
    problem = Problem(lambda x: ufl.dot(x, x), 0, degree=6, domain=Box((8, 8), 14, -7))
    run = evolve(
        problem,
        lambda x: gaussian(x, 0.7, 0.6) / 2,
        np.pi / 8 * np.arange(5),
        delta=delta,
        tol=1e-5,
    )
    assert run.centres[:, 0] == pytest.approx(0.7 * np.cos(2 * run.times), abs=1e-4)
    squares = (run.variances + run.centres**2).sum(axis=1)
    assert squares[4] == pytest.approx(squares[0], rel=1e-3) != squares[2]
    assert np.ptp(run.energies) < 1e-5 * run.energies[0] and np.ptp(run.norms) < 1e-5


def test_the_soliton():
    problem, k, eta = Problem(0, 0, degree=8, domain=Box(200, 200, -100)), 0.8, 1.1
    start = [lambda x, f=f: eta * f(k * x[0]) / ufl.cosh(eta * x[0]) for f in (ufl.cos, ufl.sin)]
    run, x = evolve(problem, start, [0.5, 2], delta=-2), np.linspace(-100, 100, 1601)
    exact = eta / np.cosh(eta * (x - 4 * k)) * np.exp(1j * (k * x + 2 * (eta**2 - k**2)))
    assert run.array(1) == pytest.approx(exact, abs=1e-6)
    assert run.norms**2 == pytest.approx(2 * eta, rel=2e-8)


def check_nonlinear(shape, degree, delta, comm=MPI.COMM_SELF, **more):
    values = np.random.default_rng(1).uniform(0, 5, shape)
    problem = Problem(Potential(values, shape), 0, degree=degree, comm=comm, **more)
    A, M, *rule = tensor.discretize(values, degree, 0, shape, points=2 * degree + 1, **more)
    start, times = 0.3 * noise(problem), [0.1, 0.1 + 1e-9, 0.5]
    run = evolve(problem, start, times, delta=delta)
    exact = dense.nonlinear(A, M, *rule, delta, unknowns(problem, start), times)
    assert max(distance(M, unknowns(problem, run.array(k)), exact[k]) for k in range(3)) < 1e-8
    assert np.ptp(run.energies) < 1e-8 * abs(run.energies[0])


@pytest.mark.parametrize(
    ("shape", "degree", "delta", "more"),
    [
        ((30,), 2, -3, {"boundary": "periodic"}),
        ((9, 8), 1, 10, {"boundary": ("neumann", "dirichlet"), "diffusion": 0.5}),
        ((4, 5, 4), 1, 5, {"weight": 1 + np.arange(80).reshape(4, 5, 4) % 3}),
    ],
)
def test_the_cubic_term(shape, degree, delta, more):
    check_nonlinear(shape, degree, delta, **more)


def test_stationary_states_only_turn_and_a_trap_can_be_switched_off():
    values = fdloc.potentials.speckle(1, 6, seed=0, mean=2, lengths=24, origin=-12)
    trapped, free = Problem(values + (lambda x: x[0] ** 2), 1), Problem(values, 0, degree=3)
    for delta, state in (
        (0, eigenstates(trapped, 1, tol=1e-14)),
        (20, ground_state(trapped, 20, tol=1e-14)),
    ):
        level = state.chemical_potential if delta else state.eigenvalues[0]
        run = evolve(trapped, state, 0.7, delta=delta)
        assert run.array() == pytest.approx(np.exp(-0.7j * level) * state.array(), abs=1e-6)
    whole = evolve(free, state, [0, 0.2, 0.6], delta=20, tol=1e-6)
    rest = evolve(free, evolve(free, state, 0.2, delta=20, tol=1e-6), 0.4, delta=20, tol=1e-6)
    assert rest.array() == pytest.approx(whole.array(2), abs=1e-5)
    assert whole.widths[2] > 1.2 * whole.widths[0]


@pytest.mark.parametrize(("shape", "delta"), [((60,), 0), ((60,), 2), ((12, 10), 0)])
def test_walls_do_not_set_the_step(shape, delta, caplog):
    caplog.set_level(logging.DEBUG, "fdloc.solvers.dynamics.elements")
    values, runs, work = np.random.default_rng(0).uniform(0, 3, shape), [], []
    for height in (np.inf, 1e11, 1e14):
        values[4] = height
        problem = Problem(Potential(values, shape), 1)
        start = (
            runs[0].array(0)
            if runs
            else eigenstates(problem, 2).array(1) * np.exp(1j * np.arange(2 * shape[-1] + 1))
        )
        runs.append(evolve(problem, start, [0, 0.1 if delta else 1], delta=delta, tol=1e-6))
        work.append(16 * len(caplog.records))  # the time is logged at least every 16 terms
        caplog.clear()
        assert runs[-1].array(1) == pytest.approx(runs[0].array(1), abs=1e-6)
    assert max(work) < 1e5 and work[2] < 1.5 * work[1]
    with pytest.raises(fdloc.ConvergenceError, match="write \\+inf"):
        evolve(problem, np.ones(start.shape), 1.0)


def test_a_wall_of_middling_height_is_followed():
    values = np.r_[np.zeros(10), 3e4, np.ones(9)]
    problem, (A, M, *_) = Problem(Potential(values, 20), 0), tensor.discretize(values, 1, 0, 20)
    run, start = evolve(problem, noise(problem), 0.1), unknowns(problem, noise(problem))
    assert distance(M, unknowns(problem, run.array()), dense.linear(A, M, start, [0.1])[0]) < 1e-8


def test_a_collapse_ends_with_the_times_before_it():
    """With a negative energy, the virial identity has ⟨r²⟩ reach zero, here at t = 0.4."""
    problem = Problem(0, 2, domain=Box((20, 20), 10, -5))
    with pytest.raises(fdloc.ConvergenceError, match="collapses at t = 0") as caught:
        evolve(problem, lambda x: gaussian(x, 0, 0.5), np.linspace(0, 2, 41), delta=-10, tol=1e-4)
    done = caught.value.result
    assert not done.converged and 3 < len(done) < 10
    virial = done.widths[0] ** 2 + 8 * done.energies[0] / done.norms[0] ** 2 * done.times**2
    assert done.widths**2 == pytest.approx(virial, abs=0.03)


def check_mesh(delta):
    """On quadrilaterals it is the box' problem."""
    values = Potential(np.random.default_rng(0).uniform(0, 9, (6, 5)), (3, 2))
    more = {"degree": 2, "weight": lambda x: 1 + x[0], "diffusion": 0.3}
    mesh = fd.RectangleMesh(6, 5, 3, 2, quadrilateral=True)
    start = lambda x: gaussian(x, 1.0, 0.3), lambda x: x[0] * ufl.sin(ufl.pi * x[1] / 2)
    ours, theirs = (
        evolve(Problem(values, 0, **more, **place), start, [0.05, 0.2], delta=delta)
        for place in ({"boundary": ("neumann", "dirichlet")}, {"domain": mesh, "boundary": (3, 4)})
    )
    for name in ("norms", "energies", "centres", "variances"):
        assert getattr(theirs, name) == pytest.approx(getattr(ours, name), rel=1e-7)
    assert theirs.array(1) == pytest.approx(ours.array(1), abs=1e-7)
    return ours, theirs


@pytest.mark.parametrize("delta", [0, 1])
def test_meshes_files_and_pictures(delta, tmp_path):
    for run in check_mesh(delta):
        run.save(tmp_path / "run.h5")
        loaded = fdloc.load(tmp_path / "run.h5")
        assert repr(loaded) == repr(run) and np.array_equal(loaded.variances, run.variances)
        assert np.array_equal(loaded.array(1), run.array(1))
        assert len(loaded.plot(tmp_path / "run.png").axes) == 3
        assert np.asarray(Image.open(tmp_path / "run.png").convert("L")).std() > 10
        loaded.write_vtk(tmp_path / "run.pvd")
        listed = xml.parse(tmp_path / "run.pvd").findall(".//DataSet")
        assert [float(each.get("timestep")) for each in listed] == [0.05, 0.2]
        names = xml.parse(tmp_path / listed[1].get("file")).find(".//PointData")
        assert [each.get("Name") for each in names] == ["density", "real", "imaginary"]


def test_the_observables_alone(tmp_path):
    problem = Problem(np.arange(20.0), boundary="periodic")
    whole, lean = (
        evolve(problem, noise(problem), [0, 1e-3, 2e-3], keep_states=keep) for keep in (True, False)
    )
    lean.save(tmp_path / "lean.h5")
    lean = fdloc.load(tmp_path / "lean.h5")
    assert np.array_equal(lean.widths, whole.widths) and np.array_equal(
        lean.array(2), whole.array(-1)
    )
    assert len(lean._fields) == 2
    with pytest.raises(ValueError, match="only the last"):
        lean.array(1)


def check_interrupt():
    class Interrupting(logging.Handler):
        def emit(self, record):
            if record.msg.startswith("t =") and record.args[0] > 0.025 and MPI.COMM_WORLD.rank == 0:
                os.kill(os.getpid(), signal.SIGINT)

    logger, problem = logging.getLogger("fdloc"), Problem(np.arange(20.0))
    logger.addHandler(handler := Interrupting())
    logger.setLevel(logging.DEBUG)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            evolve(problem, noise(problem), 0.01 * np.arange(9))
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
        signal.signal(signal.SIGINT, before)
    done = caught.value.result
    assert not done.converged and done.times == pytest.approx([0, 0.01, 0.02, 0.03])
    assert done.array(3) == pytest.approx(evolve(problem, noise(problem), 0.03).array(), abs=1e-9)


def test_ctrl_c_keeps_what_is_done():
    check_interrupt()


@pytest.mark.parametrize(
    ("initial", "times", "message"),
    [
        (np.ones(8), 1, r"shape \(9,\)"),
        (np.full(9, np.nan), 1, "finite"),
        (lambda x: ufl.sqrt(x[0] - 0.5), 1, "finite"),
        (np.r_[1, np.zeros(8)], 1, "is zero"),
        (lambda x: 0 * x[0], 1, "is zero"),
        ("packet", 1, "must be a result"),
        ((ufl.sin,) * 3, 1, "one formula or a pair"),
        (np.ones(9), [2, 1], "ascends"),
        (np.ones(9), -1, "ascends"),
        (np.ones(9), [], "ascends"),
        (None, 1, "another box"),
    ],
)
def test_bad_input(initial, times, message):
    initial = eigenstates(Problem(Potential(np.ones(3), 2)), 1) if initial is None else initial
    with pytest.raises((TypeError, ValueError), match=message):
        evolve(Problem(np.ones(2)), initial, times)


def test_an_ensemble_averages_the_widths(tmp_path):
    def draw(seed):
        return fdloc.potentials.uniform(1, 5, seed=seed, beta=3, lengths=32, origin=-16)

    options = {"times": [0, 1, 2], "refinements": 0, "delta": 1.0, "tol": 1e-6}
    fdloc.ensemble(draw, 2, tmp_path / "a.csv", initial=gaussian, **options)
    table = fdloc.ensemble(draw, 3, tmp_path / "a.csv", initial=gaussian, **options)
    widths = [
        evolve(Problem(draw(seed), 0), gaussian, [0, 1, 2], delta=1).widths for seed in range(3)
    ]
    found = fdloc.ensemble_average(table)
    assert found.means == pytest.approx(np.mean(widths, axis=0)) and found.draws == 3
    assert found.errors == pytest.approx(np.std(widths, axis=0, ddof=1) / 3**0.5, abs=1e-6)
    with pytest.raises(ValueError, match="fingerprint of the state"):
        fdloc.ensemble(draw, 4, tmp_path / "a.csv", initial=lambda x: gaussian(x, 1), **options)
    with pytest.raises(ValueError, match="times needs initial"):
        fdloc.ensemble(draw, 1, tmp_path / "b.csv", times=[1])


@pytest.mark.parallel(8)
def test_on_eight_ranks():
    for seed in (1, 3):
        check_odd(seed, MPI.COMM_WORLD)


@pytest.mark.parallel([2, 3])
def test_on_several_ranks():
    for seed in (0, 1, 3, 6, 12, 15, 21, 24):
        check_odd(seed, MPI.COMM_WORLD)
    check_nonlinear((30,), 2, -3, MPI.COMM_WORLD, boundary="periodic")
    test_the_window_follows_a_fast_packet("periodic", 1e-9)
    check_mesh(0)
    check_interrupt()
