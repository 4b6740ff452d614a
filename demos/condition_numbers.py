"""The 1-norm condition number of A grows with ε/h, not with 1/h, once V is of order 1/ε²."""

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import fdloc
from fdloc import plots


def condition(level, refinements, height):
    potential = fdloc.potentials.checkerboard(2, level, seed=0, alpha=0, beta=height * 4**level)
    problem = fdloc.Problem(potential, refinements, comm=fd.COMM_SELF)
    A = sp.csr_array(fd.assemble(problem.stiffness).petscmat.getValuesCSR()[::-1])
    inner = np.setdiff1d(np.arange(A.shape[0]), np.concatenate([bc.nodes for bc in problem.bcs]))
    A = A[inner][:, inner].tocsc()
    solve = sla.splu(
        A, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    ).solve
    return sla.norm(A, 1) * sla.onenormest(
        sla.LinearOperator(A.shape, solve, solve, dtype=float), t=1
    )


def main(levels=(4, 5, 6, 7), refinements=(0, 1, 2, 3)):
    figure, (axes,) = plots.panels(1)
    found = {level: [condition(level, r, 5) for r in refinements] for level in levels}
    for level, numbers in found.items():
        axes.semilogy(
            np.add(level, refinements), numbers, "o-", label=rf"$\ell_\varepsilon$ = {level}"
        )
    fine = range(3, levels[-1] + refinements[-1] + 1)
    found[None] = [condition(3, level - 3, 0) for level in fine]
    axes.semilogy(fine, found[None], "^--", label="$V$ = 0")
    axes.set(xlabel=r"$\ell_h$", ylabel=r"$\|A\|_1 \|A^{-1}\|_1$")
    axes.legend()
    plots.save(figure, "condition_numbers.png")
    return found


if __name__ == "__main__":
    fd.PETSc.Sys.Print(main())
