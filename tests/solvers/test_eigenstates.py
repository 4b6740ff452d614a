import firedrake as fd
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import LINEAR, checked_error, dense, error, laplace, load, run, system_of

import fdloc
from fdloc import Box, Problem, eigenstates, potentials
from fdloc.operators.selection import discretize
from fdloc.solvers.eigen.certify import certified
from fdloc.solvers.eigen.extended import solve_extended
from fdloc.solvers.eigen.solution import Solution, Task


@pytest.mark.parametrize("count", [1, 5, 12])
@pytest.mark.parametrize("name", LINEAR)
def test_stored_cases(name, count):
    problem, case = load(name)
    states = eigenstates(problem, count)
    assert len(states) == count and states.converged and states.certified == (problem.dim == 1)
    assert error(states.eigenvalues, case["eigenvalues"], case["values"].min()) < 1e-8


@pytest.mark.parametrize("name", LINEAR)
def test_slepc_on_the_stored_cases(name):
    problem, case = load(name)
    count = 5 if problem.unknowns > 100_000 else 12
    states = eigenstates(problem, count, method="slepc")
    assert error(states.eigenvalues, case["eigenvalues"]) < 1e-9 and len(states) == count


def test_many_states_against_slepc():
    problem = Problem(potentials.uniform(2, 6, seed=1), 1)
    exact = eigenstates(problem, 128, method="slepc").eigenvalues
    assert error(eigenstates(problem, 128).eigenvalues, exact) < 1e-8


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-12])
@pytest.mark.parametrize("name", ["uniform-2d", "speckle-3d", "periodic-2d", "checkerboard-1d"])
def test_tolerances(name, tol):
    problem, case = load(name)
    # The stored values themselves are good to about 1e-12.
    assert error(eigenstates(problem, 5, tol=tol).eigenvalues, case["eigenvalues"]) < max(
        tol, 3e-12
    )


def test_tightest_tolerance_against_a_closed_form():
    states = eigenstates(Problem(0.0, 3, domain=Box((40, 24), (1, 0.7))), 6, tol=1e-12)
    assert error(states.eigenvalues, laplace((320, 192), (1, 0.7), 6)) < 1e-12


@pytest.mark.parametrize(
    ("name", "method", "route"),
    [
        ("tensorized-2d", "auto", "windows"),
        ("four-equal-wells", "auto", "windows"),
        ("weak-disorder", "auto", "global"),
        ("weak-disorder", "slepc", "slepc"),
        ("corner-well", "block", "block"),
    ],
)
def test_functions_are_orthonormal_and_residuals_true(name, method, route):
    problem, _ = load(name)
    states = eigenstates(problem, 4, method=method)
    assert states.route == route and states.history
    mass = [[fd.assemble(u * v * fd.dx) for u in states.functions] for v in states.functions]
    assert np.abs(mass - np.eye(4)).max() < 1e-10
    volume = np.prod(problem.box.refined(problem.refinements).spacing)
    for value, u, residual in zip(
        states.eigenvalues, states.functions, states.residuals, strict=True
    ):
        form = fd.action(problem.stiffness, u) - fd.Constant(value) * fd.action(problem.mass, u)
        r = fd.assemble(form, bcs=problem.bcs).dat.data_ro
        assert np.linalg.norm(r) / np.sqrt(volume) / value == pytest.approx(
            residual, rel=1e-3, abs=1e-11
        )
        assert u.dat.data_ro.max() >= -u.dat.data_ro.min()


@given(
    shape=st.lists(st.integers(1, 7), min_size=1, max_size=3),
    refinements=st.integers(0, 2),
    contrast=st.sampled_from([0, 1, 30, 1e3, 1e6, -300]),
    two_valued=st.booleans(),
    periodic=st.booleans(),
    count=st.integers(1, 14),
    seed=st.integers(0, 1000),
)
def test_small_boxes_against_a_dense_solve(
    shape, refinements, contrast, two_valued, periodic, count, seed
):
    random = np.random.default_rng(seed)
    values = contrast * (random.random(shape).round() if two_valued else random.random(shape)) + 0.5
    lengths, refinements = (
        list(random.uniform(0.3, 3, len(shape))),
        min(refinements, 3 - len(shape) + (max(shape) < 5)),
    )
    refinements = max(refinements, int(min(shape) == 1))
    exact = dense(values, refinements, lengths, periodic)
    problem = Problem(
        fdloc.Potential(values, lengths),
        refinements,
        boundary="periodic" if periodic else "dirichlet",
    )
    assert (
        error(eigenstates(problem, min(count, len(exact))).eigenvalues, exact, values.min()) < 1e-8
    )


@pytest.mark.parametrize("seed", range(6))
def test_windows_against_the_oracle(seed):
    random = np.random.default_rng(seed)
    shape = (90_000,) if seed % 2 else (random.integers(160, 190), random.integers(130, 160))
    values = random.choice([8, 12, 16]) * random.random(shape) - seed % 3
    states = eigenstates(Problem(fdloc.Potential(values, shape), 1), 4)
    assert states.route == "windows"
    assert error(states.eigenvalues, oracle.eigenvalues(values, 1, 4, shape), values.min()) < 1e-8


@pytest.mark.parametrize("shape", [(96, 96), (14, 14, 14), (16, 16, 16)])
def test_narrow_well_that_the_coarse_level_underrates(shape):
    """Beside many wide wells lies a one-cell well, the lowest of all only on the fine mesh."""
    values = np.full(shape, 30.0)
    for k, corner in enumerate(np.ndindex((3, 3) if len(shape) == 2 else (2, 2, 2))):
        values[
            tuple(
                slice(2 + c * (n // 3 + 2), 5 + c * (n // 3 + 2))
                for c, n in zip(corner, shape, strict=True)
            )
        ] = 0.01 * k
    values[(-2,) * len(shape)] = -14 if len(shape) == 2 else -27
    problem = Problem(fdloc.Potential(values, shape), 1)
    exact = oracle.eigenvalues(values, 1, 2, shape)
    coarse = eigenstates(Problem(problem.potential, 0), 8)
    assert (coarse.centres.min(axis=1) < shape[0] - 2).all()
    states = eigenstates(problem, 2)
    assert error(states.eigenvalues, exact, values.min()) < 1e-8
    assert states.centres[0] == pytest.approx(shape[0] - 1.5, abs=0.1)


@pytest.mark.parametrize(("height", "count"), [(0.05, 5), (5, 30), (5, 70)])
def test_single_precision_stays_orthogonal(height, count):
    """A block that loses its orthogonality shows Ritz values below the true ones, or stalls."""
    values = np.random.default_rng(0).uniform(0, height * 48**2, (48, 48))
    states = eigenstates(Problem(values, 2), count)
    exact = oracle.eigenvalues(values, 2, count)
    assert error(states.eigenvalues, exact) < 1e-8
    steps = [step.eigenvalues for step in states.history if step.stage == "global"]
    assert len(steps) < 16 and (steps > exact * (1 - 1e-4)).all()


@pytest.mark.parametrize(
    ("factor", "offset", "length"),
    [(1, 0, 2e-7), (1, 0, 9e7), (1, 1e9, 1), (1, -1e4, 1), (1e3, 0, 1), (1e20, 0, 1)],
)
def test_the_limits_of_single_precision(factor, offset, length):
    """A global solve near the ends of the range in which it begins in single precision."""
    values = np.random.default_rng(0).uniform(0, 1e3, (76, 76))
    values[:, :3] *= factor
    problem = Problem(fdloc.Potential((values + offset) / length**2, length), 1)
    exact = oracle.eigenvalues(values, 1, 4) + offset
    assert error(eigenstates(problem, 4).eigenvalues * length**2, exact, offset) < 1e-8


def test_a_cycle_that_overflows_single_precision():
    values = 3 * np.random.default_rng(0).random(16_000)
    problem = Problem(fdloc.Potential(values, len(values)), 1)
    solution = solve_extended(system_of(problem), Task(2, 1e-8, discretize(problem).scale))
    assert error(solution.values, oracle.eigenvalues(values, 1, 2, values.shape)) < 1e-8


def test_a_start_that_lacks_a_state_is_completed():
    problem, case = load("tensorized-2d")
    system = system_of(problem)
    start = system.vectors(eigenstates(problem, 9)._fields)[[0, 1, 2, 3, 5, 6, 7, 8]]
    solution = solve_extended(system, Task(5, 1e-8, discretize(problem).scale), start.view)
    assert error(solution.values, case["eigenvalues"]) < 1e-8


@pytest.mark.parametrize(
    ("name", "count"),
    [("four-equal-wells", 2), ("four-equal-wells", 6), ("periodic-2d", 2), ("speckle-3d", 3)],
)
def test_certify_with_and_without_a_straddling_cluster(name, count):
    problem, case = load(name)
    states = eigenstates(problem, count, certify=True)
    assert states.certified and error(states.eigenvalues, case["eigenvalues"]) < 1e-8


def test_certify_recovers_missed_states():
    problem, case = load("odd-rectangle")
    system, kept = system_of(problem), [0, 2, 3, 5, 6]
    states = eigenstates(problem, 7)
    fields = system.fields(system.vectors(states._fields)[kept])
    lacking = Solution(states.eigenvalues[kept], np.zeros(5), fields, "windows", True)
    discretization = discretize(problem)
    solution, failure = certified(discretization, Task(5, 1e-8, discretization.scale), lacking)
    assert failure is None and error(solution.values, case["eigenvalues"]) < 1e-8


@pytest.mark.parametrize(
    ("dim", "level", "beta"), [(1, 10, 2), (1, 8, 100), (2, 5, 100), (2, 4, 1e4)]
)
def test_narrow_bands_of_periodic_potentials(dim, level, beta):
    potential = potentials.periodic(dim, level, beta=beta * 4.0**level, period=4)
    states = eigenstates(Problem(potential, 1), 5)
    assert states.route in ("global", "direct")
    assert (
        error(
            states.eigenvalues,
            dense(potential.values, 1)
            if level < 10 and dim * level < 10
            else oracle.eigenvalues(potential.values, 1, 5),
        )
        < 1e-8
    )


def test_a_wide_block_on_the_direct_route():
    values = np.tile([0, 0, 30.0, 30], 150)
    states = eigenstates(Problem(fdloc.Potential(values, 600), 2), 45)
    assert states.route == "direct"
    assert error(states.eigenvalues, oracle.eigenvalues(values, 2, 45, [600])) < 1e-8


@pytest.mark.parametrize("method", ["auto", "slepc"])
def test_every_state_of_a_tiny_problem(method):
    values = np.arange(12.0).reshape(3, 4)
    assert eigenstates(Problem(values, 1), 35, method=method).eigenvalues == pytest.approx(
        dense(values, 1), rel=1e-9
    )


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_units_do_not_matter(unit):
    _, case = load("tensorized-2d")
    problem = Problem(fdloc.Potential(case["values"] / unit**2, lengths=unit), 1)
    for count in (3, 12):
        assert error(eigenstates(problem, count).eigenvalues * unit**2, case["eigenvalues"]) < 1e-8


def test_a_tolerance_out_of_reach_raises_with_the_partial_result():
    problem = Problem(0.0, 7, domain=Box(512))
    with pytest.raises(fdloc.ConvergenceError, match="tol=1e-14") as caught:
        eigenstates(problem, 1, tol=1e-14)
    assert not caught.value.result.converged
    assert caught.value.result.eigenvalues[0] == pytest.approx(np.pi**2, rel=1e-8)


def test_windows_need_neither_firedrake_nor_a_global_grid():
    eigenstates(Problem(np.ones((4, 4))), 1)  # fills the kernel cache
    script = """
import resource, sys, fdloc
resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
states = fdloc.eigenstates(fdloc.Problem(fdloc.potentials.uniform(2, 10, seed=0), 4), 1)
print(states.route, states.problem.unknowns, states.centres.shape)
print({"firedrake", "scipy"} & set(sys.modules))
"""
    done = run("-c", script)
    assert done.stdout == "windows 268402689 (1, 2)\nset()\n", done.stderr


@pytest.mark.parametrize("lengths", [(1, 30), (1000, 1), (1, 40, 7)])
def test_stretched_cells(lengths):
    potential = potentials.uniform(len(lengths), 9 - 2 * len(lengths), seed=0, lengths=lengths)
    exact = oracle.eigenvalues(potential.values, 1, 5, lengths)
    assert error(eigenstates(Problem(potential, 1)).eigenvalues, exact) < 1e-8


def test_a_band_whose_gaps_are_a_millionth():
    potential = potentials.periodic(2, 5, alpha=-100 * 4**5, beta=200 * 4**5)
    states = eigenstates(Problem(potential, 2), 3, certify=True)
    exact = oracle.eigenvalues(potential.values, 2, 3)
    assert error(states.eigenvalues, exact, potential.values.min()) < 1e-8


def test_a_deep_well_is_not_grown_for_the_error_of_its_survey():
    values = np.random.default_rng(0).uniform(1, 5 * 4**8, (256, 256))
    values[100:108, 100:108] = -(4**8)
    states = fdloc.eigenstates(fdloc.Problem(values, 1), 12)
    assert max(states._fields.patches[0].values.shape) < 200
    assert checked_error(states, values) < 1e-8
