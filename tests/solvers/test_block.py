import firedrake as fd
import numpy as np
import oracle
import pytest
import scipy.linalg
from reference import error, load, system_of

from fdloc import Problem, eigenstates, potentials, starts


@pytest.mark.parametrize("name", ["uniform-2d", "checkerboard-2d", "tensorized-2d"])
def test_defaults_give_upper_bounds_that_post_steps_improve(name):
    problem, case = load(name)
    states, exact = eigenstates(problem, method="block"), case["eigenvalues"][:5]
    assert (states.eigenvalues >= exact).all() and error(states.eigenvalues, exact) < 2e-2
    assert not states.converged
    steps = [(step.stage, step.size) for step in states.history]
    assert steps == [("pre", 793), ("pre", 158), ("pre", 31)] + [("post", 10)] * 5
    longer = eigenstates(problem, method="block", post_steps=10)
    assert error(longer.eigenvalues, exact) < 0.7 * error(states.eigenvalues, exact)


@pytest.mark.parametrize("pre_iteration", ["pcg", "lopcg"])
def test_against_the_listing_with_one_dense_vector_for_each_hat(pre_iteration):
    potential, count = potentials.uniform(2, 5, seed=3), 2
    problem = Problem(potential, 1)
    A, M = oracle.discretize(potential.values, 1)[:2]
    system = system_of(problem)
    cycle = system.local_cycle()

    def T(r):
        padded = np.zeros((1, system.size))
        padded[0, system.free] = r
        return cycle(padded)[0, system.free]

    def pcg(b, steps):
        x, r, p = 0, b, T(b)
        for _ in range(steps):
            rho = r @ T(r)
            step = rho / (p @ A @ p)
            x, r = x + step * p, r - step * (A @ p)
            p = T(r) + (r @ T(r)) / rho * p
        return x

    def ritz(basis):
        basis = np.array([x / np.linalg.norm(x) for x in basis])
        return scipy.linalg.eigh(basis @ A @ basis.T, basis @ M @ basis.T)[1].T @ basis

    def energy(x):
        return (x @ A @ x) / (x @ M @ x)

    def improved(x, *past):
        return (
            pcg(M @ x, 1)
            if pre_iteration == "pcg"
            else ritz([x, T(A @ x - energy(x) * (M @ x)), *past[:1]])[0]
        )

    hats = (1 - np.abs(np.arange(1, 64) / 4 - np.arange(1, 16)[:, None])).clip(0)
    paths = [[(np.outer(a, b).ravel() - 0.5).clip(0)] for a in hats for b in hats]
    for _ in range(3):
        paths = sorted(
            ([improved(*path), *path] for path in paths), key=lambda path: energy(path[0])
        )
        paths = paths[: max(len(paths) // 5, 3 * count)]
    phi = [path[0] for path in paths]
    for _ in range(5):
        phi = ritz([pcg(M @ x, 3) for x in phi])[: max(len(phi) // 5, 2 * count)]
    states = eigenstates(problem, count, method="block", pre_iteration=pre_iteration)
    assert states.eigenvalues == pytest.approx([energy(x) for x in phi[:count]], rel=1e-9)


@pytest.fixture(scope="module")
def checkerboard():
    potential = potentials.checkerboard(2, 6, seed=1)
    return Problem(potential, 1), oracle.eigenvalues(potential.values, 1, 3)


@pytest.mark.parametrize(
    "options",
    [
        {"start": starts.hats(truncation=0)},
        {"start": starts.landscape_peaks()},
        {"start": starts.landscape_peaks(30, power=3)},
        {"start": starts.random_peaks()},
        {"start": starts.largest_valleys()},
        {"hat_level": 6, "keep_ratio": 0.3},
        {"energy_margin": 0.5},
        {"cutoff": 1e-3},
    ],
    ids=str,
)
def test_starts_and_variants(checkerboard, options):
    problem, exact = checkerboard
    states = eigenstates(problem, 3, method="block", post_steps=10, **options)
    assert states.route == "block"
    assert (states.eigenvalues >= exact).all() and error(states.eigenvalues, exact) < 2e-3


def test_a_users_functions(checkerboard):
    problem, exact = checkerboard
    states = eigenstates(problem, 2)
    x, y = states.centres[1]
    bump = lambda p: fd.max_value(1 - 900 * ((p[0] - x) ** 2 + (p[1] - y) ** 2), 0)  # noqa: E731
    start = starts.functions([states.functions[0], bump, states.functions[0]])
    assert error(eigenstates(problem, 2, method="block", start=start).eigenvalues, exact) < 2e-3


def test_cutoff_keeps_states_local():
    problem = Problem(potentials.checkerboard(1, 10, seed=0), 1)
    plain, cut = (
        eigenstates(problem, 3, method="block", post_steps=2, cutoff=c, start=starts.hats(9))
        for c in (0, 1e-2)
    )
    assert np.count_nonzero(cut.array(1)) <= np.count_nonzero(plain.array(1)) < 1000
    assert cut.eigenvalues == pytest.approx(plain.eigenvalues, rel=1e-3)


def test_selection_by_energy_detects_a_periodic_potential():
    potential = potentials.periodic(1, 8)
    states = eigenstates(Problem(potential, 1), method="block", energy_margin=0.2)
    assert states.route == "block (not localized)" and states.history[2].size == 63
    assert error(states.eigenvalues, oracle.eigenvalues(potential.values, 1, 5)) < 1e-3


def test_callback_sees_each_step(checkerboard):
    seen = []
    eigenstates(
        checkerboard[0],
        1,
        method="block",
        post_steps=1,
        callback=lambda step, picture: seen.append((step.size, (picture > 0).mean())),
    )
    assert [size for size, _ in seen] == [192, 38, 7, 2]
    assert seen[0][1] > seen[2][1] > 0


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"keep_ratio": 0}, ValueError, "keep_ratio"),
        ({"pre_steps": -1}, ValueError, "pre_steps"),
        ({"hat_level": 9}, ValueError, "hat_level"),
        ({"hat_level": 1}, ValueError, "fewer than count"),
        ({"postSteps": 1}, TypeError, "post_steps"),
        ({"certify": True}, ValueError, "certify"),
    ],
)
def test_bad_settings(checkerboard, options, kind, words):
    with pytest.raises(kind, match=words):
        eigenstates(checkerboard[0], method="block", **options)
