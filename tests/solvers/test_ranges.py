"""All states between two energies, against the whole spectrum of separate matrices."""

import numpy as np
import oracle
import pytest
import ranges
import scipy.linalg
import tensor
from mpi4py import MPI
from ranges import UNCOUNTED

import fdloc
from fdloc.localization.routing import Routing

WINDOWS = Routing(windows=True)


def line(cells=600, height=50, seed=0):
    return height * np.random.default_rng(seed).random(cells)


def problem_of(values, refinements=1, **options):
    return fdloc.Problem(fdloc.Potential(values, values.shape), refinements, **options)


def spectrum(values, refinements=1, degree=1, **options):
    A, M, *_ = tensor.discretize(values, degree, refinements, values.shape, **options)
    return scipy.linalg.eigvalsh(A.toarray(), M.toarray())


def within(values, low, high):
    return values[(values >= low) & (values < high)]


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("routing", [WINDOWS, Routing(windows=False)], ids=["sweep", "slices"])
def test_a_range_has_its_eigenvalues_and_ranks(boundary, routing):
    values = line()
    right = spectrum(values, boundary=boundary)
    problem = problem_of(values, boundary=boundary)
    states = fdloc.eigenstates(problem, between=(12, 21), _routing=routing)
    assert states.route == ("windows" if routing.windows else "slepc")
    assert states.certified
    np.testing.assert_allclose(states.eigenvalues, within(right, 12, 21), rtol=1e-9)
    np.testing.assert_allclose(states.eigenvalues, right[states.indices], rtol=1e-9)


@pytest.mark.fails_without("NEW_IN_SWEEP", 1e-30)
@pytest.mark.fails_without("CORE_SHARE", 1.8)  # which asks for most of a state
def test_a_state_on_the_border_of_two_cores_is_found_once():
    half = line(300)
    values = np.concatenate([half, half[::-1]])
    values[298:302] = 5  # a well on the mirror plane
    values[::10] = values[9::10] = 3  # and wells all over, so that some straddle other borders
    states = fdloc.eigenstates(problem_of(values), between=(0, 12), _routing=UNCOUNTED)
    assert states.route == "windows"
    np.testing.assert_allclose(states.eigenvalues, within(spectrum(values), 0, 12), rtol=1e-9)


@pytest.mark.parametrize("period", [12, 20, 45])
def test_the_copies_of_a_tiled_well_are_neither_lost_nor_doubled(period):
    values = np.tile(line(period, 200), 540 // period)
    states = fdloc.eigenstates(problem_of(values), between=(0, 60), _routing=UNCOUNTED)
    np.testing.assert_allclose(states.eigenvalues, within(spectrum(values), 0, 60), rtol=1e-8)
    x = np.array([states.array(k)[1:-1] for k in range(len(states))])
    M = tensor.discretize(values, 1, 1, values.shape)[1]
    np.testing.assert_allclose(x @ (M @ x.T), np.eye(len(x)), atol=1e-7)


@pytest.mark.fails_without("SWEEP_CLUSTER", 0)
def test_more_copies_in_one_core_than_random_starts():
    values = np.full(400, np.inf)
    values[100:140:2] = 0  # twenty equal wells between hard walls
    values[200] = 0
    states = fdloc.eigenstates(
        problem_of(values, 2), between=(1, 20), _routing=Routing(modest_unknowns=0)
    )
    np.testing.assert_allclose(states.eigenvalues, [spectrum(np.zeros(1), 2)[0]] * 21, rtol=1e-9)


@pytest.mark.fails_without("LEAK", 1e9)
def test_extended_states_that_no_window_has_in_the_range():
    # The valley's lowest states are far below those of any window in it.
    values = line(1200)
    values[30:430] = 0
    states = fdloc.eigenstates(problem_of(values), between=(0, 3e-4), _routing=UNCOUNTED)
    right = within(spectrum(values), 0, 3e-4)
    assert len(right) == 2
    np.testing.assert_allclose(states.eigenvalues, right, rtol=1e-8)


def test_a_window_that_goes_around_a_ring():
    values = line(150, 5)
    problem = problem_of(values, boundary="periodic")
    states = fdloc.eigenstates(problem, between=(5, 6), _routing=UNCOUNTED)
    assert states.route == "windows"
    right = within(spectrum(values, boundary="periodic"), 5, 6)
    np.testing.assert_allclose(states.eigenvalues, right, rtol=1e-9)


def test_a_square_with_small_windows():
    values = 300 * np.random.default_rng(1).random((44, 40))
    states = fdloc.eigenstates(problem_of(values, 0), between=(60, 75), _routing=UNCOUNTED)
    assert states.route == "windows"
    np.testing.assert_allclose(states.eigenvalues, within(spectrum(values, 0), 60, 75), rtol=1e-9)


def test_extended_states_are_sliced_past_their_clusters():
    # A periodic square has eigenvalues of multiplicity 4 and 8.
    values = np.zeros((20, 20))
    states = fdloc.eigenstates(problem_of(values, 0, boundary="periodic"), between=(0.05, 7))
    right = spectrum(values, 0, boundary="periodic")
    assert len(states) > 160
    np.testing.assert_allclose(states.eigenvalues, within(right, 0.05, 7), rtol=1e-9)
    assert states.indices[0] == 1


def test_no_ranks_are_claimed_without_a_count(tmp_path):
    states = fdloc.eigenstates(problem_of(line()), between=(12, 14), _routing=UNCOUNTED)
    states.save(tmp_path / "range.h5")
    for each in (states, states[1:3], fdloc.load(tmp_path / "range.h5")):
        assert each.indices is None
        assert not each.certified
    assert "indices" not in repr(states)
    assert "eigenvalue" in states._repr_html_()
    assert states.plot().axes


@pytest.mark.parametrize("wanted", [{"between": (12, 16)}, {"below": 22}, {"count": 3}])
def test_dropped_states_leave_their_observables(wanted, tmp_path):
    problem = problem_of(line(1500))
    kept = fdloc.eigenstates(problem, **wanted)
    dropped = fdloc.eigenstates(problem, keep_states=False, **wanted)
    dropped.save(tmp_path / "rows.h5")
    for each in (dropped, fdloc.load(tmp_path / "rows.h5")):
        np.testing.assert_allclose(each.eigenvalues, kept.eigenvalues, rtol=1e-9)
        np.testing.assert_allclose(each.centres, kept.centres, atol=1e-3)
        np.testing.assert_allclose(
            each[1:].localization_lengths, kept[1:].localization_lengths, 1e-2
        )
        np.testing.assert_array_equal(each.box_limited, kept.box_limited)
        for use in (each.array, each.local, lambda: each.functions, lambda: each.expectation(1)):  # noqa: B023
            with pytest.raises(ValueError, match="keep_states=True"):
                use()
        with pytest.raises(ValueError, match="keep_states=True"):
            fdloc.overlaps(kept, each)
    assert dropped.plot().axes
    assert "localization length" in dropped._repr_html_()


@pytest.mark.parametrize("routing", [WINDOWS, Routing(windows=False)], ids=["sweep", "slices"])
def test_a_state_on_an_end_belongs_to_the_upper_range(routing):
    problem = problem_of(line(300))
    known = fdloc.eigenstates(problem, between=(10, 18))
    for k in range(0, 18, 3):
        low, high = known.eigenvalues[[k, k + 3]]
        states = fdloc.eigenstates(problem, between=(low, high), _routing=routing)
        np.testing.assert_array_equal(states.indices, known.indices[k : k + 3])
        assert states.eigenvalues[0] >= low


@pytest.mark.parametrize("level", [0, 0.3])
@pytest.mark.parametrize("shape", [(8, 8), (11, 11), (33,), (50,)])
def test_a_range_from_the_floor_has_the_constant_state(shape, level):
    problem = problem_of(np.full(shape, level), boundary="periodic")
    assert len(fdloc.eigenstates(problem, between=(level, level + 1e-3))) == 1


def test_a_core_with_very_many_equal_wells_is_halved():
    # Each well of one cell between hard walls has a single unknown, with the eigenvalue 12.
    values = np.tile([0, np.inf], 1000)
    states = fdloc.eigenstates(problem_of(values), between=(11, 13), keep_states=False)
    assert states.route == "windows"
    np.testing.assert_allclose(states.eigenvalues, np.full(1000, 12), rtol=1e-9)
    np.testing.assert_allclose(np.sort(states.centres[:, 0]), np.arange(0.5, 2000, 2), atol=1e-3)


@pytest.mark.parametrize("keep_states", [True, False])
@pytest.mark.parametrize("ends", [(-5, -1), (-5, 0.1), (1e5, 1e300)])
def test_an_empty_range(ends, keep_states):
    states = fdloc.eigenstates(problem_of(line(200)), between=ends, keep_states=keep_states)
    assert len(states) == 0
    assert states.certified
    assert states.centres.shape == (0, 1)
    assert states.plot().axes


@pytest.mark.parametrize("wanted", [{"below": 25}, {"count": 150}, {"count": 40, "near": 18}])
def test_many_states_come_from_a_range(wanted):
    values = line(6000)
    states = fdloc.eigenstates(problem_of(values, 1), **wanted)
    A, M, *_ = tensor.discretize(values, 1, 1, values.shape)

    def count_below(energy):
        return int(np.sum(oracle.factor(A - energy * M).U.diagonal() < 0))

    assert states.route == "windows"
    assert states.certified
    assert len(states) == wanted.get("count") or len(states) == count_below(25)
    for k in (0, 17, -1):
        value = states.eigenvalues[k]
        assert count_below(value * (1 - 1e-9)) == states.indices[k]
        assert count_below(value * (1 + 1e-9)) == states.indices[k] + 1
    if "near" in wanted:
        reach = np.abs(states.eigenvalues - 18).max() * (1 + 1e-6)
        assert count_below(18 + reach) - count_below(18 - reach) == 40


def test_many_states_that_lie_far_apart_take_no_sweep():
    states = fdloc.eigenstates(problem_of(line(30_000), 1), 100)
    assert states.certified
    assert {"seed", "sweep"} & {step.stage for step in states.history} == {"seed"}


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"between": 3}, TypeError, "pair"),
        ({"between": (1, 2, 3)}, TypeError, "pair"),
        ({"between": ("a", 2)}, TypeError, "low end"),
        ({"between": (1, np.nan)}, ValueError, "high end"),
        ({"between": (2, 1)}, ValueError, "low < high"),
        ({"between": (1, 2), "count": 3}, ValueError, "leave out count"),
        ({"between": (1, 2), "below": 3}, ValueError, "leave out below"),
        ({"between": (1, 2), "continuum": True}, ValueError, "choose a degree"),
        ({"between": (1, 2), "method": "block"}, ValueError, "lowest states"),
    ],
)
def test_bad_ranges(options, error, words):
    with pytest.raises(error, match=words):
        fdloc.eigenstates(problem_of(line(20)), **options)


def test_slepc_checks_a_range_on_the_assembled_matrices():
    values = line(200)
    states = fdloc.eigenstates(problem_of(values), between=(12, 16), method="slepc")
    np.testing.assert_allclose(states.eigenvalues, within(spectrum(values), 12, 16), rtol=1e-9)


def test_an_ensemble_of_ranges(tmp_path):
    def draw(seed):
        return fdloc.Potential(line(200, seed=seed), 200)

    table = fdloc.ensemble(draw, 3, tmp_path / "range.csv", between=(12, 16), refinements=1)
    right = [within(spectrum(line(200, seed=seed)), 12, 16) for seed in range(3)]
    np.testing.assert_allclose(table["eigenvalue"], np.concatenate(right), rtol=1e-9)
    statistics = fdloc.level_statistics(table)
    assert statistics.counts[0] == 0
    assert statistics.counts[-1] == pytest.approx(np.mean([*map(len, right)]))


@pytest.mark.parametrize("seed", [2, 9, 15, 18, 26, 37])
def test_random_ranges(seed):
    case, _ = ranges.draw(seed)
    assert ranges.judge(case) == ("windows", None)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("keep_states", [True, False])
@pytest.mark.parametrize("routing", [WINDOWS, Routing(windows=False)], ids=["sweep", "slices"])
def test_a_range_on_several_ranks(routing, keep_states):
    values = np.tile(line(200), 2)
    states = fdloc.eigenstates(
        problem_of(values), between=(12, 21), keep_states=keep_states, _routing=routing
    )
    np.testing.assert_allclose(states.eigenvalues, within(spectrum(values), 12, 21), rtol=1e-9)
    for other in MPI.COMM_WORLD.allgather(states.centres):
        np.testing.assert_allclose(other, states.centres)
