"""The global reference: SLEPc's Krylov–Schur with shift-and-invert, on Firedrake's matrices."""

import numpy as np

from ..assembled import AssembledSystem
from ..backend import SLEPc
from ..factor import petsc_matrix, reserve_factor
from ..lobpcg import Lobpcg, reserve
from ..problem import Problem
from ..system import random_block
from .solution import Solution, Task


def solve_with_slepc(problem: Problem, task: Task) -> Solution:
    """The lowest states. PETSc options with the prefix ``fdloc_`` reach the eigensolver.

    Krylov methods can miss a copy of a repeated eigenvalue. So the solve is repeated, with the
    states found so far deflated, until it finds nothing lower than the last wanted one.
    """
    reserve_factor(problem.unknowns, problem.dim, problem.comm)
    system = AssembledSystem(problem)
    reserve(system, task.count + 5)
    if system.unknowns <= 3 * task.count + 40:  # no room for a Krylov space: take all vectors
        block = Lobpcg(system, random_block(system, system.unknowns))
        block.refresh()
        converged = len(block.values) == system.unknowns
    else:
        block, converged = _krylov_schur(system, task)
    wanted = np.argsort(block.values, kind="stable")[: task.count]
    task.record("slepc", block.values[wanted], len(block.values))
    fields = system.fields(block.x[wanted])
    return Solution(block.values[wanted], block.residuals[wanted], fields, "slepc", converged)


def _krylov_schur(system: AssembledSystem, task: Task) -> tuple[Lobpcg, bool]:
    a, m = (petsc_matrix(rows, system.comm) for rows in system.rows())
    eps = SLEPc.EPS().create(system.comm)
    eps.setOptionsPrefix("fdloc_")
    eps.setOperators(a, m)
    eps.setProblemType(eps.ProblemType.GHEP)
    eps.setTarget(task.floor - 100 * task.scale.least)  # min V itself can be an eigenvalue
    eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
    eps.setDimensions(task.count, min(max(30, 3 * task.count), system.unknowns - 2 * task.count))
    eps.setTolerances(min(task.tol, 1e-9), 2000)
    eps.getST().setType("sinvert")
    eps.getST().getKSP().setType("preonly")
    pc = eps.getST().getKSP().getPC()
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    eps.setFromOptions()
    found: list = []
    values: list[float] = []
    try:
        for seed in range(task.count + 1):
            start = a.createVecRight()
            start.array[:] = random_block(system, 1, seed)[0, system.free]
            eps.setInitialSpace([start])
            eps.solve()
            converged = eps.getConverged() >= eps.getDimensions()[0]
            new = [eps.getEigenvalue(i).real for i in range(min(eps.getConverged(), task.count))]
            if values and converged:
                top = np.sort(values)[task.count - 1]
                if min(new) >= top - 0.1 * task.tol * task.scale(top):
                    break
            for index, value in enumerate(new):
                values.append(value)
                found.append(a.createVecRight())
                eps.getEigenvector(index, found[-1])
            if not converged:
                break
            eps.setDimensions(1, min(30, system.unknowns - len(found)))
            eps.setDeflationSpace(found)
    finally:
        eps.destroy()
    x = random_block(system, max(len(found), task.count))
    for row, vector in zip(x, found, strict=False):
        row[system.free] = vector.array_r
    return Lobpcg(system, x), converged
