"""The margins of the windows route, on lines of unit cells with a few wells in a flat barrier.

One guard often catches what another lets through, so most tests take the step that a margin serves.
"""

from math import inf

import numpy as np
import oracle
import pytest
import scipy.linalg
from mpi4py import MPI
from reference import dense

from fdloc import Potential, Problem, eigenstates, ground_state, margins
from fdloc.fields.grid import units
from fdloc.localization.routing import Routing
from fdloc.localization.windows.pool import Pool
from fdloc.localization.windows.states import measure
from fdloc.operators.selection import discretize
from fdloc.solvers.eigen.one_window import Aim, converge, survey
from fdloc.solvers.eigen.solution import Task


class Line:
    """Cell values on a line, with dense solves on its windows as the reference."""

    def __init__(self, values):
        self.values = values
        self.discretization = discretize(Problem(Potential(values, len(values)), 0))
        self.whole = self.discretization.subdomain
        self.eigenvalues = dense(values, 0, values.shape)

    def on(self, cells):
        return self.whole.on((cells,))

    def pairs(self, cells):
        """The eigenvalues on a window, its states as rows, and its mass matrix."""
        A, M, *_ = oracle.discretize(self.values[cells], 0, [len(cells)])
        values, vectors = scipy.linalg.eigh(A.toarray(), M.toarray())
        return values, vectors.T, M

    def aim(self, energy):
        """All states below an energy are wanted."""
        task = Task(1, 1e-8, self.discretization.scale, below=energy)
        height = self.whole.medium.height(energy)
        return Aim(task, energy, height, energy + margins.CLUSTER_GAP * height, False)

    def measured(self, cells, functions, values):
        """Functions on the inner nodes of a window, as a member of a pool."""
        system = self.on(cells).system()
        x = np.zeros((len(values), system.size))
        system.layout.view(x)[system.layout.interior] = functions
        return measure(self.on(cells), system.patch(x), values, np.zeros(len(values)))

    def lowest_state(self, cells):
        values, states, _ = self.pairs(cells)
        return self.measured(cells, states[:1], values[:1])

    def pool(self, *members):
        return Pool(self.whole, members, MPI.COMM_SELF)


def wells(*floors):
    """A barrier of height 1 on 80 cells, with wells of four cells, each as (first cell, value)."""
    values = np.ones(80)
    for first, value in floors:
        values[first : first + 4] = value
    return Line(values)


@pytest.mark.fails_without("WINDOW_LIFT", 1e-4)  # as its multiples also set the deflation
def test_a_survey_finds_a_state_that_the_window_has_raised_above_the_energy():
    line = wells((20, 0), (36, 0.2))
    cells = range(10, 42)
    energy = 1.001 * line.eigenvalues[1]
    raised = line.pairs(cells)[0]
    assert 1.005 * energy < raised[1] < 1.02 * energy
    found = survey(line.on(cells), line.aim(energy), inf)
    assert found.values == pytest.approx(raised[:2], rel=0.01)


@pytest.mark.fails_without("HADAMARD_REACH", 0)
@pytest.mark.parametrize("padding", [1, 2, 4, 8])
def test_no_state_sinks_below_the_bound_from_its_window(padding):
    line = wells((38, 0))
    state = line.lowest_state(range(38 - padding, 42 + padding))
    assert state.lowest[0] <= line.eigenvalues[0] < state.values[0]


@pytest.mark.fails_without("SURVEY_BLOCK", 1)
def test_a_survey_does_not_find_its_only_state_twice():
    """The state lies just below the energy of the probe, and its rough Ritz value just above."""
    line = wells((38, 0))
    cells = range(28, 52)
    exact = line.pairs(cells)[0][0]
    energy = exact * (1 + 1e-7) / (1 + margins.WINDOW_LIFT)
    found = survey(line.on(cells), line.aim(energy), widest=0)
    assert found.values == pytest.approx([exact], rel=0.01)


@pytest.mark.fails_without("SURVEY_RESIDUAL", inf)
def test_a_surveyed_pair_holds_under_a_tenth_of_the_states_beyond_the_energy():
    """The survey starts from a function that fills both wells, and only one is deep enough."""
    line = wells((20, 0), (50, 0.06))
    cells = range(80)
    values, states, M = line.pairs(cells)
    energy = values[1] / 1.1
    found = survey(line.on(cells), line.aim(energy), inf)
    ground = line.pool(found).fields(units([0])).patches[0].values[0]
    assert (ground @ M @ states[0]) ** 2 > 0.9


@pytest.mark.fails_without("NEW_STATE", 0)
def test_a_state_that_two_windows_hold_counts_once():
    line = wells((38, 0))
    tight = line.lowest_state(range(37, 44))
    wide = line.lowest_state(range(33, 47))
    assert line.pool(tight, wide).distinct({}).tolist() == [1]


@pytest.mark.fails_without("SPREAD_STATE", inf)
def test_a_state_that_is_spread_thinly_over_the_pairs_of_a_window_counts():
    """Of three equal wells, two have windows of their own. A third window mixes all three."""
    line = wells((14, 0), (38, 0), (62, 0))
    own_windows = [line.lowest_state(range(first - 13, first + 17)) for first in (14, 38)]
    cells = range(10, 70)
    alone = [wells((first, 0)).pairs(cells) for first in (14, 38, 62)]
    states = np.array([states[0] for _, states, _ in alone])
    # Each row of this rotation has a third of its mass in the last well.
    rotation = scipy.linalg.helmert(3, full=True)[::-1].T
    mixed = line.measured(cells, rotation @ states, line.eigenvalues[:3])
    assert len(line.pool(*own_windows, mixed).distinct({})) == 3


@pytest.mark.fails_without("SAME_STATE", 0)
def test_a_state_is_not_lost_when_its_window_grows_over_a_deeper_well():
    line = wells((30, 0.3), (42, 0))
    pool = line.pool(line.lowest_state(range(26, 38)))
    aim = line.aim(1.01 * line.eigenvalues[1])
    grown = converge(line.on(range(10, 66)), aim, pool.fields(units([0])), pool.fields(units([])))
    assert np.abs(grown.values / line.eigenvalues[1] - 1).min() < 1e-8


DISORDER = 30 * np.random.default_rng(0).random(2000)
ON_WINDOWS = Routing(windows=True, modest_unknowns=0)  # and no count, which would mend a miss


@pytest.mark.fails_without("CLUSTER_GAP", 0)
def test_windows_tell_apart_two_states_on_either_side_of_the_energy():
    """The lowest state has a twin in a copy of its surroundings, a millionth higher."""
    values = np.r_[DISORDER, DISORDER + 1e-6]
    exact = oracle.eigenvalues(values, 0, 2, values.shape)
    problem = Problem(Potential(values, len(values)), 0)
    states = eigenstates(problem, below=exact.mean(), _routing=ON_WINDOWS)
    assert states.route == "windows"
    assert states.eigenvalues == pytest.approx(exact[:1], rel=1e-8)


@pytest.mark.fails_without("CONDENSATE_SCREENING", 0)
def test_a_weak_condensate_takes_few_steps():
    """It takes 17, and 29 if the screening shows no gap above the chemical potential."""
    problem = Problem(Potential(DISORDER, len(DISORDER)), 4)
    state = ground_state(problem, 1e-9, _routing=ON_WINDOWS)
    lowest = oracle.eigenvalues(DISORDER, 4, 1, DISORDER.shape)[0]
    assert state.energy == pytest.approx(lowest / 2, rel=1e-8)
    assert state.route == "windows"
    assert len(state.history) <= 23
