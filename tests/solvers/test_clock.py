"""Potentials that change with time, and losses, against closed forms and dense matrices."""

from math import inf

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import tensor
import ufl
from dense_dynamics import distance, unknowns
from mpi4py import MPI
from scipy.integrate import quad, solve_ivp

import fdloc
from fdloc import Box, Potential, Problem, evolve
from fdloc.coefficients.timed import separated
from fdloc.operators.selection import discretize
from fdloc.solvers.dynamics.drive import driving
from fdloc.solvers.dynamics.forcing import Forcing
from fdloc.solvers.dynamics.initial import complex_parts
from fdloc.solvers.dynamics.packet import Packet, Task
from fdloc.solvers.dynamics.steppers import Adams

pytestmark = pytest.mark.filterwarnings("ignore:.*the mesh:RuntimeWarning")

LINE = Box(12, 16, -8)


def gaussian(x):
    return ufl.exp(-(x[0] ** 2) / 2)


def error_of(run, k, exact):
    """The relative L² error of a state against a function of x."""
    wanted = exact(run.problem.axes[0])
    return np.linalg.norm(run.array(k) - wanted) / np.linalg.norm(wanted)


def integrated(slope, start, end):
    return solve_ivp(slope, (0, end), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def displaced(force, end):
    """The ground state of x² under a force, and its centre and momentum at the end."""

    def slope(t, y):
        q, p, _ = y
        return 2 * p, force(t) - 2 * q, p**2 - q**2 + force(t) * q - 1

    q, p, phase = integrated(slope, [0, 0, 0], end)
    return (lambda x: np.exp(-((x - q) ** 2) / 2 + 1j * (p * (x - q) + phase))), q, p


@pytest.mark.parametrize("continuum", [False, True])
def test_a_driven_oscillator(continuum):
    t = fd.Constant(7.0)
    problem = Problem(lambda x: x[0] ** 2 - ufl.sin(3 * t) * x[0], 0, degree=10, domain=LINE)
    run = evolve(problem, gaussian, [0, 2], clock=t, tol=1e-6, continuum=continuum)
    exact, q, p = displaced(lambda t: np.sin(3 * t), 2)
    assert error_of(run, 1, exact) < 1e-6
    energy = (1 + p**2 + q**2 - np.sin(6) * q) * np.sqrt(np.pi) / 2
    assert run.energies == pytest.approx([np.sqrt(np.pi) / 2, energy], rel=1e-5)
    assert float(t) == 7


@pytest.mark.parametrize("continuum", [False, True])
def test_a_changing_trap_scales_its_ground_state(continuum):
    """Ermakov's equation gives the scale b. The ramp ends in a kink."""
    t = fd.Constant(0.0)
    problem = Problem(lambda x: (1 + ufl.min_value(t, 0.7)) * x[0] ** 2, 0, degree=10, domain=LINE)
    run = evolve(problem, gaussian, 1.5, clock=t, tol=1e-6, continuum=continuum)

    def slope(t, y):
        b, rate, _ = y
        return rate, 4 / b**3 - 4 * (1 + min(t, 0.7)) * b, -1 / b**2

    b, rate, phase = integrated(slope, [1, 0, 0], 1.5)
    chirp = -1 / (2 * b**2) + 1j * rate / (4 * b)
    assert error_of(run, 0, lambda x: np.exp(chirp * x**2 + 1j * phase) / np.sqrt(b)) < 1e-6


@pytest.mark.parametrize("continuum", [False, True])
def test_a_uniform_loss_with_interaction(continuum):
    """A flat state keeps its shape, and its phase follows its density."""
    t = fd.Constant(0.0)
    problem = Problem(0, 0, degree=2, domain=Box(4, 4), boundary="periodic")
    options = {"delta": 3, "tol": 1e-7, "continuum": continuum}
    steady = evolve(problem, lambda x: 1, [1, 4], loss=0.5, **options)
    decay = np.exp(-0.5 * steady.times)
    assert steady.norms == pytest.approx(2 * decay, abs=2e-7)
    assert steady.energies == pytest.approx(3 * decay**4, abs=1e-6)
    assert steady.array(1) == pytest.approx(decay[1] * np.exp(3j * (decay[1] ** 2 - 1)), abs=1e-7)
    rising = evolve(problem, lambda x: 1, 2, clock=t, loss=lambda x: t, **options)
    phase = -3 * quad(lambda s: np.exp(-s * s), 0, 2)[0]
    assert rising.array() == pytest.approx(np.exp(-2 + 1j * phase), abs=1e-7)


@pytest.mark.parametrize("continuum", [False, True])
def test_an_absorbing_layer_lets_a_packet_leave(continuum):
    """Between the layers it runs as on the whole line, and nothing comes back from the wall."""
    problem = Problem(0, 0, degree=8, domain=Box(20, 40, -20))

    def layer(x):
        return 6 * (1 + ufl.tanh((abs(x[0]) - 15) / 1.2))

    start = [lambda x, f=f: ufl.exp(-(x[0] ** 2) / 8) * f(3 * x[0]) for f in (ufl.cos, ufl.sin)]
    run = evolve(problem, start, [0, 1.5, 7], loss=layer, tol=1e-4, continuum=continuum)
    x = run.problem.axes[0]
    spread = 4 + 3j
    free = np.sqrt(4 / spread) * np.exp(-((x - 9) ** 2) / (2 * spread) + 3j * x - 13.5j)
    assert run.array(1)[x < 7] == pytest.approx(free[x < 7], abs=1e-3)
    assert run.norms[2] < 5e-3 * run.norms[0]


def test_a_soliton_under_a_force_takes_its_window_along():
    t = fd.Constant(0.0)
    problem = Problem(lambda x: -0.5 * ufl.cos(t) * x[0], 0, degree=8, domain=Box(400, 400, -200))
    run = evolve(problem, lambda x: 1 / ufl.cosh(x[0]), 0.6, delta=-2, clock=t, tol=1e-5)

    def slope(t, y):
        q, p, _ = y
        return 2 * p, 0.5 * np.cos(t), p**2 + 0.5 * np.cos(t) * q + 1

    q, p, phase = integrated(slope, [0, 0, 0], 0.6)
    assert run.route == "windows"
    assert error_of(run, 0, lambda x: np.exp(1j * (p * (x - q) + phase)) / np.cosh(x - q)) < 1e-5


def check_against_dense(shape, degree, boundary, delta, backend="auto", comm=MPI.COMM_SELF):
    """A ramped disorder, a running wave and a loss, with a, ρ and a hard wall.

    Iterated solves with M send very many messages, so several ranks get an easier problem.
    """
    random = np.random.default_rng(len(shape))
    steady, ramped, loss, diffusion, weight = random.uniform(0.5, 2, (5, *shape))
    tol = 1e-7 if comm.size == 1 else 1e-4
    if comm.size == 1 or backend == "firedrake":
        steady[(1,) * len(shape)] = np.inf  # which leaves one of three ranks no unknown
    else:
        weight = 1.5
    lengths = np.multiply(shape, (1.0, 1.3, 0.8)[: len(shape)])
    t = fd.Constant(0.0)
    potential = Potential(steady, lengths) + Potential(ramped, lengths) * (lambda x: t * t)
    potential += lambda x: ufl.cos(x[0] + x[len(shape) - 1] - 5 * t)
    medium = {"diffusion": diffusion, "weight": weight, "boundary": boundary}
    problem = Problem(potential, 0, degree=degree, backend=backend, comm=comm, **medium)
    start = random.normal(size=(*(n * degree + 1 for n in shape), 2)) @ [0.3, 0.3j]
    end = (0.4 if comm.size == 1 else 0.05) / degree**2
    run = evolve(problem, start, end, delta=delta, clock=t, loss=loss, tol=tol)

    def matrices(cells=0, formula=lambda x: 0 * x[0]):
        return tensor.discretize(steady + cells, degree, 0, lengths, 0, formula, **medium)

    A, M, sample, measure = matrices()
    further = [
        matrices(ramped)[0] - A,
        matrices(formula=lambda x: np.cos(x[0] + x[-1]))[0] - A,
        matrices(formula=lambda x: np.sin(x[0] + x[-1]))[0] - A,
    ]
    W = matrices(loss)[0] - A
    inverse_mass = scipy.linalg.inv(M.toarray())

    def stiffness_times(t, u):
        factors = t * t, np.cos(5 * t), np.sin(5 * t)
        return A @ u + sum(f * (each @ u) for f, each in zip(factors, further, strict=True))

    def slope(t, u):
        cubic = sample.T @ (measure * abs(sample @ u) ** 2 * (sample @ u))
        return -1j * inverse_mass @ (stiffness_times(t, u) - 1j * (W @ u) + delta * cubic)

    exact = integrated(slope, unknowns(problem, start, steady), end)
    assert distance(M, unknowns(problem, run.array(), steady), exact) < tol
    quartic = measure @ abs(sample @ exact) ** 4
    energy = np.vdot(exact, stiffness_times(end, exact)).real / 2 + delta * quartic / 4
    assert run.energies == pytest.approx([energy], rel=10 * tol)


@pytest.mark.parametrize(
    ("shape", "degree", "boundary", "delta", "backend"),
    [
        ((9,), 3, "neumann", 2, "auto"),
        ((9,), 1, "dirichlet", 2, "firedrake"),
        ((6, 5), 1, "periodic", 0, "auto"),
        ((6, 5), 1, "periodic", 0, "firedrake"),
        ((4, 3), 2, ("dirichlet", "neumann"), -1, "auto"),
        ((4, 4, 3), 1, ("neumann", "periodic", "dirichlet"), 1, "auto"),
    ],
)
def test_against_dense_matrices(shape, degree, boundary, delta, backend):
    check_against_dense(shape, degree, boundary, delta, backend)


@pytest.mark.parallel(3)
def test_on_several_ranks():
    check_against_dense((7, 4), 1, "periodic", 1, comm=MPI.COMM_WORLD)
    check_against_dense((4,), 2, "neumann", 0, comm=MPI.COMM_WORLD)  # too thin to share
    check_against_dense((9,), 1, "dirichlet", 2, "firedrake", MPI.COMM_WORLD)
    t = fd.Constant(0.0)
    problem = Problem(0, 0, domain=LINE)
    with pytest.raises(ValueError, match="at least 0"):  # which only the last rank sees
        evolve(problem, gaussian, 1, clock=t, loss=lambda x: -t * ufl.max_value(x[0] - 6, 0))


def test_a_mesh_with_a_function_in_the_potential():
    mesh = fd.IntervalMesh(12, -8, 8, comm=MPI.COMM_SELF)
    (x,) = fd.SpatialCoordinate(mesh)
    tilt = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x)
    t = fd.Constant(0.0)
    problem = Problem(x**2 - ufl.sin(3 * t) * tilt, 0, degree=8, domain=mesh)
    run = evolve(problem, gaussian, 0.5, clock=t, loss=0.3, tol=1e-5)
    _, q, _ = displaced(lambda t: np.sin(3 * t), 0.5)
    assert run.centres[0] == pytest.approx([q], abs=1e-5)
    assert run.norms == pytest.approx(np.pi**0.25 * np.exp(-0.15), rel=1e-5)


@pytest.mark.parametrize("delta", [0, 3])
def test_the_steps_have_the_full_order(delta):
    """With errors of order 8 for each unit of time, 10⁴ times the accuracy takes √10 the steps."""
    t = fd.Constant(0.0)
    problem = Problem(lambda x: x[0] ** 2 / 4 + ufl.cos(x[0] - 9 * t), 0, domain=Box(8, 12, -6))
    discretization = discretize(problem)
    parts = complex_parts(discretization, gaussian, "initial")
    counts = []
    with driving(problem, t, lambda x: ufl.sin(t * x[0]) ** 2 / 9, np.array([2.0])) as drive:
        for rate in (1e-6, 1e-10):
            packet = Packet(discretization, parts, Task(delta, rate, 2.0), 0.05, lambda: None, True)
            stepper = Adams(packet, 1.0, delta, rate, Forcing(packet, drive, 0.0))
            times = []
            while packet.time < 1.9:
                packet.time += stepper.step(2 - packet.time)
                times.append(packet.time)
            counts.append(sum(time > 0.5 for time in times))  # after the start at low orders
    assert np.log(1e4) / np.log(counts[1] / counts[0]) > 7


PULSES = {
    "Gaussian": (lambda t: ufl.exp(-(((t - 0.613) / 1e-4) ** 2)), np.sqrt(np.pi) * 1e-4),
    "flat top": (lambda t: 1 / (1 + ((t - 0.613) / 1e-4) ** 8), 1e-4 * 2 / np.sinc(1 / 8)),
    "square": (lambda t: ufl.conditional(abs(t - 0.613) < 1e-4, 1, 0), 2e-4),
    "triangle": (lambda t: ufl.max_value(0, 1 - abs(t - 0.613) / 1e-4), 1e-4),
    "fast": (lambda t: 1e-4 * ufl.sin(32 * np.pi * t) ** 2, 0.5e-4),
    "cusp": (lambda t: 1e-4 * ufl.sqrt(t), 2e-4 / 3),
}


def check_pulse(kind, continuum=False):
    """A flat state gains the phase −∫V, here on top of a ramp."""
    pulse, area = PULSES[kind]
    t = fd.Constant(0.0)
    ring = Box(3, 30)
    problem = Problem(lambda x: 0.01 * t + 1e3 * pulse(t), 0, domain=ring, boundary="periodic")
    run = evolve(problem, lambda x: 1, 1, clock=t, tol=1e-7, continuum=continuum)
    assert run.array() == pytest.approx(np.exp(-1j * (0.005 + 1e3 * area)), abs=1e-7)


@pytest.mark.parametrize("continuum", [False, True])
@pytest.mark.parametrize("kind", PULSES)
def test_pulses_jumps_and_fast_driving(kind, continuum):
    check_pulse(kind, continuum)


@pytest.mark.fails_without("CHANGE_BETWEEN_KNOTS", inf)
def test_a_short_pulse_is_not_stepped_over():
    check_pulse("flat top")


def test_a_fast_obstacle_is_not_stepped_over():
    """It crosses a flat state before that can move, and leaves the phase −∫V dt."""
    t = fd.Constant(0.0)

    def obstacle(x):
        return 1e4 * ufl.exp(-((x[0] - 1e5 * (t - 0.37)) ** 2))

    problem = Problem(obstacle, 0, domain=Box(4, 4), boundary="neumann")
    run = evolve(problem, lambda x: 1, 1, clock=t, tol=1e-6)
    assert run.array() == pytest.approx(np.exp(-0.1j * np.sqrt(np.pi)), abs=1e-4)


def test_hard_walls_may_open_at_once_but_neither_move_nor_cut():
    t = fd.Constant(0.0)

    def box(half_width):
        return lambda x: ufl.conditional(abs(x[0]) > half_width, np.inf, 0)

    def run(potential, start, times, **options):
        return evolve(Problem(potential, 0, degree=2, domain=LINE), start, times, **options)

    opened = run(box(ufl.conditional(t < 0.25, 4, 9)), gaussian, [0.25, 1], clock=t)
    in_turn = run(0, run(box(4), gaussian, 0.25), 0.75)
    assert opened.array(1) == pytest.approx(in_turn.array(), abs=1e-8)
    with pytest.raises(ValueError, match="raises a hard wall"):
        run(box(ufl.conditional(t < 0.25, 9, 4)), gaussian, 1, clock=t)
    with pytest.raises(ValueError, match="has moved"):
        run(box(4 - t), gaussian, 1, clock=t)


@pytest.mark.parametrize(("length", "energy", "offset"), [(1e-9, 1e20, 0), (1e12, 1e-25, -1e5)])
def test_any_units_and_any_zero_of_energy(length, energy, offset):
    def run(length, energy, offset):
        t = fd.Constant(0.0)

        def potential(x):
            y = x[0] / length
            return energy * offset + energy * (y**2 + ufl.max_value(0, ufl.sin(9 * energy * t)) * y)

        domain = Box(12, 16 * length, -8 * length)
        problem = Problem(potential, 0, degree=2, domain=domain, diffusion=energy * length**2)
        options = {"delta": energy, "loss": 0.2 * energy, "tol": 1e-6}
        result = evolve(problem, lambda x: gaussian(x / length), 0.5 / energy, clock=t, **options)
        return result.array() * np.exp(0.5j * offset)

    assert run(length, energy, offset) == pytest.approx(run(1, 1, 0), abs=2e-6)


def test_ramps_are_found_in_a_formula():
    t = fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(fd.UnitIntervalMesh(1, comm=MPI.COMM_SELF))
    formula = x**2 + 2 * (ufl.sin(t) * x + t * ufl.cos(x)) / (1 + t) + ufl.exp(x - t)
    steady, products, rest = separated([formula], t)
    assert (steady, rest) == ([x**2], [ufl.exp(x - t)])
    t.assign(0.3)
    total = sum(float(factor) * profile((0.5,)) for factor, profile in products)
    assert total == pytest.approx(2 * (np.sin(0.3) * 0.5 + 0.3 * np.cos(0.5)) / 1.3)


def test_bad_clocks_and_losses():
    t = fd.Constant(3.0)
    other = fd.Constant(0.0)
    driven = Problem(lambda x: t * x[0], 0, domain=LINE)
    cases = [
        (driven, {"clock": 0.0}, "must be the firedrake.Constant"),
        (driven, {"clock": fd.Constant([0, 0])}, "scalar"),
        (driven, {"clock": other}, "neither in the potential nor"),
        (Problem(0, 0, domain=LINE, weight=lambda x: 1 + t), {"clock": t}, "in the weight"),
        (Problem(0, 0, domain=LINE, diffusion=lambda x: 1 + t), {"clock": t}, "in the diffusion"),
        (driven, {"loss": -1}, "at least 0"),
        (driven, {"loss": lambda x: x[0] + 7.9}, "at least 0"),
        (driven, {"loss": np.inf}, "finite"),
        (driven, {"loss": 1j}, "loss must be given as"),
        (driven, {"clock": t, "loss": lambda x: 0.5 - t}, "at least 0, but falls to .* at t = 0.5"),
        (Problem(lambda x: ufl.sqrt(0.5 - t), 0, domain=LINE), {"clock": t}, "NaN"),
    ]
    for problem, options, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            evolve(problem, gaussian, 1, tol=1e-5, **options)
        assert float(t) == 3


def test_a_result_keeps_its_drive_and_the_potential_of_the_start(tmp_path):
    t = fd.Constant(3.0)
    problem = Problem(lambda x: 1 + ufl.max_value(t, 0.25), 0, domain=LINE)
    run = evolve(problem, gaussian, [0, 0.5], clock=t, loss=0.5, tol=1e-4)
    run.save(tmp_path / "run.h5")
    loaded = fdloc.load(tmp_path / "run.h5")
    assert loaded.parameters["loss"] == "0.5" and "clock" in loaded.parameters
    assert loaded.energies == pytest.approx(run.energies)
    assert run.expectation(run.problem.potential) == pytest.approx(1.25 * run.norms**2)


def test_an_ensemble_takes_a_drive_and_resumes_only_with_that_drive(tmp_path):
    t = fd.Constant(0.0)

    def draw(seed, ramp=1.0):
        speckle = fdloc.potentials.speckle(1, 4, seed=seed, mean=1, lengths=16, smooth=True)
        return speckle * (lambda x: ufl.min_value(t / ramp, 1))

    def start(x):
        return gaussian([x[0] - 8])

    def table(seeds, potential=draw, loss=0.25):
        options = {"initial": start, "times": [0.5], "clock": t, "tol": 1e-4, "plot": False}
        path = tmp_path / "ramp.csv"
        return fdloc.ensemble(potential, seeds, path, loss=loss, comm=MPI.COMM_SELF, **options)

    table(1)
    t.assign(5)
    rows = table(2)
    alone = evolve(Problem(draw(1)), start, 0.5, clock=t, tol=1e-6)
    assert rows["norm"] == pytest.approx(alone.norms[0] * np.exp(-0.125), rel=1e-4)
    assert rows["width"][1] == pytest.approx(alone.widths[0], rel=1e-4)
    with pytest.raises(ValueError, match="course in time"):
        table(3, potential=lambda seed: draw(seed, ramp=2.0))
    for other in (0.3, None):
        with pytest.raises(ValueError, match="cannot resume.*loss"):
            table(3, loss=other)
    with pytest.raises(ValueError, match="clock needs initial"):
        fdloc.ensemble(draw, 1, tmp_path / "states.csv", clock=t)


def test_samples_as_the_potential_and_the_loss():
    t = fd.Constant(0.0)
    x = np.linspace(-8, 8, 13)
    trap = Potential.from_samples(x**2, 16, -8)
    loss = Potential.from_samples(np.full(13, 0.2), 16, -8, interpolation="linear")
    problem = Problem(trap, 0, degree=8)
    for options in ({"loss": loss}, {"loss": loss * (lambda x: 2 * t), "clock": t}):
        run = evolve(problem, gaussian, [0, 1], tol=1e-6, **options)
        assert error_of(run, 1, lambda x: np.exp(-(x**2) / 2 - 1j - 0.2)) < 1e-5


def test_a_very_high_wall_stays_cheap_under_a_strong_drive():
    """The drive lifts the packet far above the energies that the wall's filter kept at first."""
    t = fd.Constant(0.0)
    runs = []
    for height in (np.inf, 1e11):
        values = np.where(np.arange(12) == 2, height, 0)
        potential = Potential(values, 16, -8) + (lambda x: 2000 * t * ufl.cos(x[0]))
        problem = Problem(potential, 0)
        start = runs[0].array(0) if runs else gaussian
        runs.append(evolve(problem, start, [0, 0.1], delta=1, clock=t, tol=1e-6))
    assert runs[1].array(1) == pytest.approx(runs[0].array(1), abs=1e-6)


def test_the_window_keeps_up_with_waves_that_a_drive_speeds_up():
    """The mass matrix couples the nodes by V, so a rough V that grows makes faster waves."""
    t = fd.Constant(0.0)
    rough = Potential(np.random.default_rng(0).uniform(0, 300, 400), 400, -200)
    runs = [
        evolve(problem, gaussian, 0.3, clock=t, tol=1e-7)
        for backend in ("auto", "firedrake")
        for problem in [Problem(rough * (lambda x: t), 0, backend=backend)]
    ]
    assert runs[0].route == "windows"
    assert runs[0].array() == pytest.approx(runs[1].array(), abs=1e-7)


def test_a_run_that_ends_at_the_start():
    t = fd.Constant(4.0)
    problem = Problem(lambda x: (1 + t) * x[0] ** 2, 0, degree=10, domain=LINE)
    run = evolve(problem, gaussian, 0, clock=t, loss=1)
    assert run.energies == pytest.approx([np.sqrt(np.pi) / 2])
