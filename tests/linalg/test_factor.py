"""Inertia counts where MUMPS needs help."""

import numpy as np
import pytest
from mpi4py import MPI
from reference import laplace, system_of
from scipy import sparse

from fdloc import Problem, eigenstates
from fdloc.linalg.factor import Factor, ldlt, petsc_matrix, solve_block
from fdloc.runtime.backend import PETSc


@pytest.mark.parametrize("method", ["auto", "slepc"])
@pytest.mark.parametrize(("cells", "count"), [((64,), 1), ((64,), 2), ((1024,), 1), ((8, 8), 1)])
def test_a_zero_eigenvalue_is_certified(cells, count, method):
    problem = Problem(np.zeros(cells), 2, boundary="periodic")
    states = eigenstates(problem, count, method=method, certify=True)
    exact = laplace([4 * n for n in cells], [1] * len(cells), count, periodic=True)
    assert states.certified and states.eigenvalues == pytest.approx(exact, rel=1e-8, abs=1e-8)


def test_an_eigenvalue_at_the_shift_is_counted_apart():
    factor = Factor(system_of(Problem(np.zeros(64), 2, boundary="periodic")), 0.0)
    assert (factor.below, factor.at) == (0, 1)


def test_delayed_pivots_get_more_workspace():
    """No entry of the tiny diagonal can be a pivot, so a sparse analysis meets a dense front."""
    n, random = 400, np.random.default_rng(0)
    border, corner = sparse.csr_array(random.uniform(1, 2, (3, n))), sparse.eye_array(3)
    rows = sparse.block_array([[1e-9 * sparse.eye_array(n), border.T], [border, corner]]).tocsr()
    factor = (pc := ldlt(petsc_matrix(rows, MPI.COMM_SELF))).getFactorMatrix()
    assert factor.getMumpsIcntl(14) > 50 and factor.getMumpsInfog(12) == 3
    x = random.normal(size=n + 3)
    assert solve_block(pc, (rows @ x)[None])[0] == pytest.approx(x, abs=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_users_mumps_options_do_not_spoil_the_inertia():
    system, options = system_of(Problem(np.zeros((8, 8, 8)), 1)), PETSc.Options()
    exact = np.count_nonzero(laplace([16] * 3, [1] * 3, 15**3) < 3000)
    try:
        options["mat_mumps_icntl_13"] = 0
        assert Factor(system, 3000).below == exact
        options["fdloc_factor_mat_mumps_icntl_13"] = 0
        with pytest.raises(ValueError, match="icntl_13 must be 1"):
            Factor(system, 3000)
    finally:
        del options["mat_mumps_icntl_13"], options["fdloc_factor_mat_mumps_icntl_13"]
