"""The strongest global eigensolvers known for this problem, on the oracle's matrices.

Only the eigensolve is timed. The tolerances aim at a relative eigenvalue error of 1e-8.
Krylov-Schur can miss one copy of a repeated eigenvalue, as it does on periodic potentials.
"""

import time
from functools import reduce

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from harness import oracle, tensor
from petsc4py import PETSc
from slepc4py import SLEPc


def _petsc(matrix):
    matrix = matrix.tocsr().sorted_indices()
    csr = (matrix.indptr, matrix.indices, matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)


def _prolongation(cells, natural=False):
    factors, own = [], slice(None) if natural else slice(1, -1)
    for n in cells:
        j = np.arange(n + 1)
        rows = np.r_[2 * j, 2 * j + 1, 2 * j + 2]
        entries = np.repeat([0.5, 1, 0.5], n + 1), (rows, np.tile(j, 3))
        factors.append(sp.csr_matrix(entries)[1:-1][own, own])
    return _petsc(reduce(lambda a, b: sp.kron(a, b, format="csr"), factors))


def _cholmod(eps, prolongations):
    """Krylov-Schur with shift-and-invert."""
    eps.setTarget(0)
    eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
    count = eps.getDimensions()[0]
    eps.setDimensions(count, max(30, 3 * count))
    eps.setTolerances(1e-5)
    eps.getST().setType("sinvert")
    pc = eps.getST().getKSP().getPC()
    pc.setType("cholesky")
    pc.setFactorSolverType("cholmod")


def _davidson(eps, prolongations):
    """Generalized Davidson with geometric multigrid from the ε-mesh."""
    eps.setOptionsPrefix("peer_")
    eps.setType("gd")
    eps.setWhichEigenpairs(eps.Which.SMALLEST_REAL)
    eps.setTolerances(1e-10, 5000)
    eps.getST().setType("precond")
    eps.getST().setPreconditionerMat(eps.getOperators()[0])
    _multigrid(eps.getST().getKSP().getPC(), prolongations)
    eps.setFromOptions()


def _multigrid(pc, prolongations):
    """Geometric multigrid from the ε-mesh, for a PC whose options have the prefix peer_st_."""
    pc.setType("mg")
    pc.setMGLevels(len(prolongations) + 1)
    for level, prolongation in enumerate(prolongations, 1):
        pc.setMGInterpolation(level, prolongation)
    options = PETSc.Options("peer_st_")
    for key, value in {
        "pc_mg_galerkin": "both",
        "mg_levels_pc_type": "jacobi",
        "mg_coarse_pc_type": "jacobi",
        "mg_coarse_ksp_type": "chebyshev",
        "mg_coarse_ksp_max_it": 4,
        "mg_coarse_ksp_convergence_test": "skip",
    }.items():
        options[key] = value


def _primme(A, M, prolongations, count):
    """PRIMME's generalized Davidson, with the same multigrid."""
    import primme

    pc, matrices = PETSc.PC().create(PETSc.COMM_SELF), [_petsc(A), _petsc(M)]
    pc.setOptionsPrefix("peer_st_")
    pc.setOperators(matrices[0])
    _multigrid(pc, prolongations)
    pc.setFromOptions()

    def operator(apply):
        def product(x):
            result = matrices[0].createVecRight()
            apply(PETSc.Vec().createWithArray(np.ravel(x), comm=PETSc.COMM_SELF), result)
            return result.array

        return sla.LinearOperator(A.shape, product, dtype=float)

    a, m, inverse = map(operator, (matrices[0].mult, matrices[1].mult, pc.apply))
    options = {"which": "SA", "method": "PRIMME_DEFAULT_MIN_MATVECS", "return_eigenvectors": False}
    # Its own test is against the norm of A. This one is Kato and Temple's, for a gap like λ/4.
    weight = M.sum() / M.shape[0]

    def converged(value, vector, residual):
        return residual < 5e-5 * value * weight**0.5

    return lambda: primme.eigsh(a, count, m, OPinv=inverse, convtest=converged, **options)


def _slepc(configure, A, M, prolongations, count):
    A, M = _petsc(A), _petsc(M)
    A.setOption(A.Option.SPD, True)
    eps = SLEPc.EPS().create(PETSc.COMM_SELF)
    eps.setOperators(A, M)
    eps.setProblemType(eps.ProblemType.GHEP)
    eps.setDimensions(count)
    eps.getST().getKSP().setType("preonly")
    configure(eps, prolongations)

    def run():
        eps.solve()
        return [eps.getEigenvalue(i).real for i in range(eps.getConverged())]

    return run


def _eigsh(A, M, count):
    """ARPACK with shift-and-invert. SuperLU's symmetric mode is quicker than the default."""

    def run():
        inverse = sla.LinearOperator(A.shape, oracle.factor(A).solve, dtype=float)
        room = max(30, 2 * count + 1)
        return sla.eigsh(
            A, count, M, 0, OPinv=inverse, ncv=room, tol=1e-5, return_eigenvectors=False
        )

    return run


def on_matrices(name, A, M, prolongations, count):
    """The function that finds the eigenvalues of a positive pencil. Prolongations ascend."""
    if name == "eigsh":
        return _eigsh(A, M, count)
    if name == "primme":
        return _primme(A, M, prolongations, count)
    return _slepc({"cholmod": _cholmod, "davidson": _davidson}[name], A, M, prolongations, count)


def inside(A, M, energy, count):
    """The function that finds the eigenvalues nearest to an energy, with MUMPS' LDLᵀ."""

    def configure(eps, prolongations):
        _cholmod(eps, prolongations)
        eps.setTarget(energy)
        eps.setDimensions(count, max(30, 2 * count))
        eps.getOperators()[0].setOption(PETSc.Mat.Option.SPD, False)
        eps.getST().getKSP().getPC().setFactorSolverType("mumps")

    PETSc.Options()["st_mat_mumps_icntl_7"] = 2  # the ordering that is quickest in 2D

    run = _slepc(configure, A, M, [], count)
    return lambda: sorted(run(), key=lambda value: abs(value - energy))[:count]


def slicing(A, M, low, high):
    """The function that finds all eigenvalues in a range, by SLEPc's spectrum slicing."""

    def configure(eps, prolongations):
        eps.setOptionsPrefix("slicing_")
        for matrix in eps.getOperators():
            matrix.setOption(PETSc.Mat.Option.SPD, False)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        eps.setInterval(low, high)
        eps.setWhichEigenpairs(eps.Which.ALL)
        eps.setTolerances(1e-5)
        eps.getST().setType("sinvert")
        options = PETSc.Options("slicing_")
        options["st_ksp_type"] = "preonly"
        options["st_pc_type"] = "cholesky"
        if A.nnz > 3 * A.shape[0]:  # on a line, PETSc's own factorization is the quicker
            options["st_pc_factor_mat_solver_type"] = "mumps"
            options["st_mat_mumps_icntl_7"] = 2
            options["st_mat_mumps_icntl_13"] = 1
        options["eps_krylovschur_nev"] = 40
        eps.setFromOptions()

    return _slepc(configure, A, M, [], 1)


def inertia(matrix):
    """The function that counts a matrix' negative eigenvalues."""
    pc, matrix = PETSc.PC().create(PETSc.COMM_SELF), _petsc(matrix)
    matrix.setOption(matrix.Option.SYMMETRIC, True)
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    PETSc.Options()["mat_mumps_icntl_7"] = 2

    def run():
        pc.setUp()
        return pc.getFactorMatrix().getMumpsInfog(12)

    return run


def cholesky(matrix):
    """The function that solves for each row of a block, with CHOLMOD."""
    pc, matrix = PETSc.PC().create(PETSc.COMM_SELF), _petsc(matrix)
    matrix.setOption(matrix.Option.SPD, True)
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("cholmod")
    pc.setUp()

    def solve(block):
        result = np.empty_like(block)
        pc.matApply(
            *(
                PETSc.Mat().createDense(each.shape[::-1], array=each.ravel())
                for each in (block, result)
            )
        )
        return result

    return solve


def prepare(name, values, refinements, count, formula=None, **more):
    """The same for cell values on the unit box, plus a formula in NumPy, or a, ρ and a boundary."""
    if more:
        A, M = tensor.discretize(values, 1, refinements, **more)[:2]
    elif formula is None:
        A, M = oracle.discretize(values, refinements)[:2]
    else:
        A, M = oracle.assemble(values, refinements, formula=formula)[:2]
    cells = ([n * 2**level for n in values.shape] for level in range(refinements))
    natural = more.get("boundary") == "neumann"
    return on_matrices(name, A, M, [_prolongation(each, natural) for each in cells], count)


def inverse_iteration(values, refinements, delta):
    """The paper's nonlinear inverse iteration with CHOLMOD, which keeps its symbolic analysis.

    Yields each step's energy and the seconds spent in factorizations and solves so far.
    """
    A, M, sample, measure = oracle.discretize(values, refinements, points=3)
    pc, seconds, u = PETSc.PC().create(PETSc.COMM_SELF), 0.0, np.ones(A.shape[0])
    matrix = _petsc(A + sample.T @ sample)
    matrix.setOption(matrix.Option.SPD, True)
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("cholmod")
    b, x = matrix.createVecs()
    while True:
        u /= np.sqrt(u @ (M @ u))
        density = (sample @ u) ** 2
        yield u @ (A @ u) / 2 + delta / 4 * measure @ density**2, seconds
        linearized = _petsc(A + delta * sample.T @ sp.diags(measure * density) @ sample)
        linearized.copy(matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        linearized.destroy()
        b.array[:] = M @ u
        start = time.perf_counter()
        pc.setUp()
        pc.apply(b, x)
        seconds += time.perf_counter() - start
        u = x.array.copy()
