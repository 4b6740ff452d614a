"""Lyapunov exponents against closed forms, published values and dense Green's functions."""

import json
import tracemalloc

import numpy as np
import pytest
import scipy.sparse.linalg
import tensor
from mpi4py import MPI

import fdloc
from fdloc import Box, Potential, Problem, lyapunov_exponents, potentials
from fdloc.cli import main
from fdloc.localization.transfer import strip


def disordered(shape, height, seed=0, **options):
    values = np.random.default_rng(seed).uniform(0, height, shape)
    return Problem(Potential(values, shape), options.pop("refinements", 0), **options)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_a_constant_barrier_in_odd_units(boundary):
    length, energy, density = 1e-24, 3e19, 2e-27
    options = {"diffusion": energy * density * length**2, "weight": density, "anisotropy": (4,)}
    box = Box(400, 400 * length)
    problem = Problem(
        1005 * energy * density, 1, degree=5, domain=box, boundary=boundary, **options
    )
    found = lyapunov_exponents(problem, energy * np.array([[1004, 989], [1001, 1004]]))
    assert found.values * length == pytest.approx(np.array([[0.5, 2], [1, 0.5]]), rel=1e-9)
    assert (found.errors < 1e-9 * found.values).all()


def test_linear_elements_have_their_own_exponent():
    found = lyapunov_exponents(Problem(3.0, 0, domain=Box(300, 300)), 1)
    assert found.values == pytest.approx(np.arccosh((1 + 2 / 3) / (1 - 2 / 6)), rel=1e-12)


def test_the_gaps_of_a_periodic_potential():
    energies = np.array([1.0, 5.0, 6.5])
    k = np.sqrt(energies)
    q = np.sqrt(energies - 8 + 0j)
    trace = np.cos(k) * np.cos(q) - (k / q + q / k) / 2 * np.sin(k) * np.sin(q)
    problem = Problem(Potential(np.tile([0.0, 8.0], 1000), 2000), 1, degree=5)
    found = lyapunov_exponents(problem, energies)
    assert found.values == pytest.approx(np.arccosh(np.abs(trace)) / 2, rel=1e-6)


@pytest.mark.filterwarnings("error")
def test_white_noise_has_halperins_exponents():
    cells, side = 1_000_000, 0.04
    values = np.random.default_rng(0).normal(0, side**-0.5, cells)
    found = lyapunov_exponents(Problem(Potential(values, cells * side), 1), [-2, 0, 1, 4])
    exact = np.array([1.34130479, 0.28930826, 0.11023025, 0.03113852])
    assert (np.abs(found.values - exact) < 3 * found.errors + 0.002 * exact).all()
    assert (found.errors < 0.04 * exact).all()


def test_weak_speckle_has_borns_exponent():
    cells, side, strength, k = 2**20, 0.5, 0.02, 0.5
    random = np.random.default_rng(0)
    modes = random.normal(size=cells) + 1j * random.normal(size=cells)
    modes[np.abs(2 * np.pi * np.fft.fftfreq(cells, side)) > 1] = 0
    intensity = np.abs(np.fft.ifft(modes)) ** 2
    values = strength * (intensity / intensity.mean() - 1)
    found = lyapunov_exponents(Problem(Potential(values, cells * side), 1), k**2)
    assert found.values == pytest.approx(np.pi * strength**2 * (1 - k) / (8 * k**2), rel=0.2)


@pytest.mark.parametrize(
    ("cells", "boundary", "lowest"),
    [
        ((120, 2), "dirichlet", np.pi**2 / 4),
        ((2, 120), [("neumann", "dirichlet"), "periodic"], np.pi**2 / 16),
        ((120, 1), "periodic", 0),
        ((1, 60, 1), ["dirichlet", "dirichlet", "neumann"], np.pi**2),
    ],
)
def test_a_clean_strip_decays_like_its_lowest_mode(cells, boundary, lowest):
    problem = Problem(0.0, 0, degree=5, domain=Box(cells, cells), boundary=boundary)
    assert lyapunov_exponents(problem, lowest - 4).values == pytest.approx(2, rel=1e-3)
    with pytest.warns(RuntimeWarning, match="too short"):
        extended = lyapunov_exponents(problem, lowest + 1)
    assert extended.values < 0.03


def response(values, degree, refinements, boundary, energy, **more):
    """The logarithm of the largest |u| in each layer of ε-cells, for a source in the first."""
    A, M, sample, _ = tensor.discretize(
        values, degree, refinements, values.shape, boundary=boundary, **more
    )
    source = np.zeros(sample.shape[0]).reshape(len(values), -1)
    source[0] = np.random.default_rng(1).normal(size=source.shape[1])
    matrix = (A - energy * M).tocsc()
    u = scipy.sparse.linalg.spsolve(matrix, sample.T @ source.ravel(), permc_spec="NATURAL")
    return np.log(np.abs(sample @ u).reshape(source.shape).max(axis=1))


@pytest.mark.parametrize(
    ("across", "degree", "refinements", "walls"),
    [((4,), 1, 1, "periodic"), ((3,), 2, 0, "neumann"), ((3, 3), 1, 0, "periodic")],
)
def test_strips_and_bars_match_a_direct_solve(across, degree, refinements, walls, monkeypatch):
    monkeypatch.setattr(strip, "_ENTRIES", 30_000)
    shape = (512, *across)
    values, diffusion, weight = np.random.default_rng(0).uniform(0.1, 2, (3, *shape))
    values = 6 * values**2
    values[(slice(5, None, 37), *[0] * len(across))] = np.inf
    boundary = ["neumann", *[walls] * len(across)]
    more = {"diffusion": diffusion, "weight": weight, "anisotropy": (2, 1, 3)[: len(shape)]}
    logarithms = response(values, degree, refinements, boundary, 7.0, **more)
    expected = (logarithms[30:34].mean() - logarithms[-4:].mean()) / 478
    problem = Problem(
        Potential(values, shape), refinements, degree=degree, boundary=boundary, **more
    )
    found = lyapunov_exponents(problem, 7.0)
    assert found.values == pytest.approx(expected, abs=8 / 478)  # the ends' share
    assert expected > 0.15

    # Below the spectrum of a periodic strip, only the start's transient is left.
    values, more["diffusion"], more["weight"] = (
        np.concatenate([each[:8]] * 64)[:256] for each in (values, diffusion, weight)
    )
    logarithms = response(values, degree, refinements, boundary, -0.1, **more)
    problem = Problem(
        Potential(values, values.shape), refinements, degree=degree, boundary=boundary, **more
    )
    expected = (logarithms[100] - logarithms[108]) / 8
    found = lyapunov_exponents(problem, -0.1)
    assert found.values == pytest.approx(expected, rel=1e-3)
    assert abs(found.values - expected) < found.errors


@pytest.mark.filterwarnings("ignore:the length")
def test_lapack_and_the_kernel_agree_on_wide_layers(monkeypatch):
    values = np.random.default_rng(0).uniform(0, 30, (80, 5, 4))
    values[::9, 2] = np.inf
    problems = [
        Problem(Potential(values, values.shape), 0, boundary="periodic"),
        Problem(0.0, 0, degree=2, domain=Box((40, 1), (40, 1)), boundary="neumann"),
    ]
    by_kernel = [lyapunov_exponents(each, [5, 10]).values for each in problems]
    monkeypatch.setattr(strip, "_WIDE", 0)
    for problem, expected in zip(problems, by_kernel, strict=True):
        assert lyapunov_exponents(problem, [5, 10]).values == pytest.approx(expected, abs=1e-5)


def test_a_formula_on_a_line_and_on_a_strip_agree():
    from firedrake import Constant, sin

    depth = Constant(9)

    def lattice(x):
        return depth * sin(np.pi * x[0] / 2) ** 2

    line, flat = (
        lyapunov_exponents(
            Problem(lattice, 2, domain=Box(cells, cells), boundary="neumann"), [1, 6]
        )
        for cells in [(640,), (640, 1)]
    )
    assert line.values == pytest.approx(flat.values, rel=1e-8)


@pytest.mark.filterwarnings("ignore:the length")
def test_singular_couplings_and_layers_do_no_harm():
    """At V − E = 6 a linear cell has no coupling, and at −10 a quadratic one has a zero pivot."""
    values = np.random.default_rng(0).integers(0, 2, 600) * 3.0
    for degree, energy, shift in [(2, 10, 1e-6), (1, 3, 1e-6)]:
        flat = Potential(values[:, None].repeat(2, 1), (600, 2))
        for potential in (Potential(values, 600), flat):
            problem = Problem(potential, 0, degree=degree, boundary="neumann")
            at, beside = lyapunov_exponents(problem, [energy, energy + shift]).values
            assert at == pytest.approx(beside, abs=1e-3)
    assert lyapunov_exponents(Problem(6.0, 0, domain=Box(50, 50)), 0).values > 30


@pytest.mark.parametrize(("shape", "energy"), [((6000,), 6.0), ((3000, 3), 3.0)])
def test_the_errors_match_the_scatter_over_seeds(shape, energy):
    found = [
        lyapunov_exponents(disordered(shape, 7, seed, boundary="periodic"), energy)
        for seed in range(60)
    ]
    scatter = np.std([each.values for each in found], ddof=1)
    assert np.mean([each.errors for each in found]) == pytest.approx(scatter, rel=0.25)


@pytest.mark.filterwarnings("error")
def test_walls_that_block_give_infinity(tmp_path):
    values = np.ones((100, 6))
    values[50, :3] = np.inf
    assert np.isfinite(lyapunov_exponents(Problem(Potential(values, (100, 6))), 0).values)
    values[51, 3:] = np.inf
    for blocked in (Potential(values, (100, 6)), Potential(values[:, 0], 100)):
        found = lyapunov_exponents(Problem(blocked), [0, 5])
        assert found.values.tolist() == [np.inf] * 2 and not found.errors.any()
    found.plot(tmp_path / "blocked.png")


def test_a_short_line_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="length 200 is too short.* 1 of 2 energies: at 30"):
        lyapunov_exponents(disordered((200,), 2, refinements=2), [-1, 30])


def test_memory_does_not_grow_with_the_length():
    peaks = []
    for cells in (100, 16_000, 48_000):
        problem = disordered((cells, 4), 9, boundary="neumann")
        tracemalloc.start()
        lyapunov_exponents(problem, 3)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("shape", "energies"), [((3000,), [3, 1, 2]), ((3, 500), [2.0])])
def test_ranks_share_the_energies(shape, energies):
    shared = lyapunov_exponents(disordered(shape, 9), energies)
    alone = lyapunov_exponents(disordered(shape, 9, comm=MPI.COMM_SELF), energies)
    assert np.array_equal([shared.values, shared.errors], [alone.values, alone.errors])


def test_bad_input_is_refused():
    from firedrake import UnitIntervalMesh, dx

    line = disordered((100,), 5)
    for arguments, options, message in [
        ((line, []), {}, "at least one energy"),
        ((line, np.nan), {}, "energies must be finite"),
        ((line, 1), {"axis": 1}, "axis must be from 0 to 0"),
        ((disordered((4,), 5), 1), {}, "at least 8 fine cells"),
        ((disordered((100,), 5, backend="firedrake"), 1), {}, "backend='auto'"),
        ((disordered((100,), 5, terms=lambda u, v: u * v * dx), 1), {}, "leave out terms"),
        ((Problem(1.0, domain=UnitIntervalMesh(20)), 1), {}, "is a mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            lyapunov_exponents(*arguments, **options)


def test_the_command_saves_and_draws(tmp_path, capfd):
    energies = np.linspace(1e7, 3e7, 3)
    expected = lyapunov_exponents(Problem(potentials.uniform(1, 12, seed=3)), energies)
    words = ["lyapunov", "--dim", "1", "--level", "12", "--seed", "3", "--json"]
    words += ["--between", "1e7", "3e7", "--points", "3"]
    assert main([*words, "-o", str(tmp_path / "g.h5"), "--plot", str(tmp_path / "g.png")]) == 0
    assert json.loads(capfd.readouterr().out)["values"] == expected.values.tolist()
    loaded = fdloc.load(tmp_path / "g.h5")
    assert np.array_equal(loaded.errors, expected.errors) and "3 energies" in repr(loaded)
    assert "exponent" in loaded._repr_html_()


def test_an_ensemble_measures_exponents(tmp_path):
    def draw(seed):
        return potentials.uniform(1, 10, seed=seed)

    def measure(states):
        return {"gamma": lyapunov_exponents(states.problem, [1e6, 2e6]).values}

    table = fdloc.ensemble(draw, 3, tmp_path / "t.csv", count=1, measure=measure, plot=False)
    each = [lyapunov_exponents(Problem(draw(seed)), [1e6, 2e6]).values for seed in range(3)]
    assert fdloc.ensemble_average(table, "gamma").means == pytest.approx(np.mean(each, axis=0))
