"""The margins of `continuum=True`: without each, the true error exceeds the estimated one."""

import logging
from math import inf

import numpy as np
import pytest
import scipy.optimize
import tensor
import ufl

from fdloc import Box, Potential, Problem, eigenstates
from fdloc.coefficients.roughness import Roughness
from fdloc.fem.element import Element
from fdloc.localization.routing import ELEMENTS
from fdloc.solvers.continuum.estimates import (
    Outlook,
    QuadratureErrors,
    Stage,
    changes,
    estimated_errors,
)


def check_estimates(problem, exact, tol):
    """Solve in the continuum, and hold the true errors against the estimates."""
    states = eigenstates(problem, len(exact), tol=tol, continuum=True, _routing=ELEMENTS)
    assert (np.abs(states.eigenvalues / exact - 1) <= states.errors).all()
    assert states.errors.max() <= tol


def graded_edges(layers):
    """The edges of cells from 0 to 2, which shrink geometrically towards 1."""
    steps = 0.2 ** np.arange(layers + 1)
    return 1 + np.r_[-steps, 0, steps[::-1]]


def on_graded_cells(values, count, degree, layers):
    """Eigenvalues for 2 × 2 unit cells, on a mesh that is graded towards their common corner."""
    A, M, *_ = tensor.discretize(values, degree, 0, 2, edges=[graded_edges(layers)] * 2)
    return tensor.lowest(A, M, count, 0)


def lowest_in_terraces(values):
    """The ground state's energy for unit cells with these values, mirrored about the first face.

    The last value must be so high that its cell counts as infinitely wide.
    """

    def mismatch(energy):
        state = np.array([1, 0])  # the value and the slope
        for value in values[:-1]:
            k = np.emath.sqrt(energy - value)
            state = np.array([[np.cos(k), np.sin(k) / k], [-k * np.sin(k), np.cos(k)]]) @ state
        return state[1].real + np.sqrt(values[-1] - energy) * state[0].real

    return scipy.optimize.brentq(mismatch, 0.1, (np.pi / 2) ** 2, xtol=1e-15)


class FewResolutions(logging.Handler):
    """Ends a refinement that goes on and on, as soon as it reports one resolution too many."""

    def __init__(self, most):
        super().__init__()
        self.most = most
        self.seen = 0

    def emit(self, record):
        if "estimated error" in record.getMessage():
            self.seen += 1
        assert self.seen <= self.most, record.getMessage()


@pytest.mark.fails_without("ALGEBRAIC_SHARE", 1)
def test_the_discrete_solves_leave_room_for_the_error_of_the_mesh(caplog, monkeypatch):
    counter = FewResolutions(6)
    caplog.set_level(logging.INFO, "fdloc")
    monkeypatch.setattr(logging.getLogger("fdloc"), "handlers", [counter])
    check_estimates(Problem(0, domain=Box(1, np.pi)), [1, 4], 1e-6)
    assert counter.seen > 0


@pytest.mark.fails_without("CORNER_ORDER", inf)
def test_the_corners_of_cell_values():
    values = np.array([[8.0, 0], [0, 8]])
    check_estimates(Problem(Potential(values, 2)), on_graded_cells(values, 2, 8, 2), 1e-6)


@pytest.mark.fails_without("SINGULAR_ORDER", inf)
def test_a_re_entrant_corner():
    values = np.array([[0, 0], [0, inf]])
    problem = Problem(Potential(np.kron(values, np.ones((2, 2))), 2))
    check_estimates(problem, on_graded_cells(values, 1, 5, 4), 1e-2)


def slit_square(edges, degree):
    """The lowest six eigenvalues of a square with a slit from its middle to one side."""
    A, M, *_ = tensor.discretize(np.zeros((2, 2)), degree, 0, 2, edges=[edges, edges])
    nodes = (len(edges) - 1) * degree - 1
    free = np.ones((nodes, nodes), bool)
    free[nodes // 2 :, nodes // 2] = False
    free = free.ravel()
    return tensor.lowest(A[free][:, free], M[free][:, free], 6, 0)


@pytest.mark.fails_without("SINGULAR_SAFETY", 1)
def test_a_slit_whose_order_is_the_assumed_one():
    """A box cannot have a slit, so the estimate is given the reference's discrete values."""
    roughness = Roughness(floor=0, jumps=np.zeros(0), corners=True)
    stages = []
    before = np.zeros(0)
    for cells in (2, 4, 8):
        values = slit_square(np.linspace(0, 2, cells + 1), 4)
        outlook = Outlook(roughness, values[-1], Element(2, 4), 2 / cells)
        moves = changes(before, values, newcomers=False)
        stages.append(Stage(outlook, values, moves, QuadratureErrors(np.zeros(6))))
        before = values
    errors = values - slit_square(graded_edges(6), 6)
    singular = [0, 5]  # the states that grow as the root of the distance from the slit's tip
    assert (errors <= estimated_errors(stages, np.zeros(6)))[singular].all()


@pytest.mark.fails_without("RESOLVED_JUMP", inf)
def test_a_high_wall_is_not_taken_for_a_hard_one():
    values = [0, 1e9]
    problem = Problem(Potential(values[::-1] + values, 4))
    check_estimates(problem, [lowest_in_terraces(values)], 1e-6)


@pytest.mark.fails_without("OPAQUE", 0)
def test_a_high_wall_is_seen_behind_a_low_barrier():
    values = [0, 6, 1e7]
    problem = Problem(Potential(values[::-1] + values, 6))
    check_estimates(problem, [lowest_in_terraces(values)], 1e-7)


@pytest.mark.fails_without("STEEP_FORMULA", inf)
def test_a_smooth_wall_that_is_far_steeper_than_the_cells():
    """No formula says that it jumps. It is so steep and high that it acts as a hard wall."""
    place = 0.35
    problem = Problem(lambda x: 1e10 * (1 - ufl.tanh(1e9 * (x[0] - place))), domain=Box(4))
    check_estimates(problem, [(np.pi / (1 - place)) ** 2], 0.1)
