"""The paper's solves on Firedrake's matrices, by PETSc's CG with `LocalMultigridPC`."""

from typing import Any

import numpy as np

from fdloc.operators.assembled.pc import UNCONSTRAINED, LocalMultigridPC
from fdloc.operators.local_inverse import Parts
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.backend import PETSc, dm_of, fd
from fdloc.runtime.errors import ConvergenceError

_MAX_STEPS = 20_000


class PetscInverse:
    """The `LocalInverse` of a UFL form. PETSc options with the prefix ``-fdloc_local_`` reach it.

    Parameters
    ----------
    form
        The bilinear form of A − shift·M.
    interaction
        Gives the bilinear form of N(u) for a function u.
    unknown
        A mask of this rank's nodes that are unknowns. Blocks have an entry for each of those.
    """

    def __init__(self, form: Any, interaction: Any, unknown: Array) -> None:
        space = form.arguments()[0].function_space()
        self._unknown = unknown
        self._state = fd.Function(space)
        self._interaction = interaction(self._state)
        self._interaction_matrix: Any = None
        self._linear_matrix = fd.assemble(form, mat_type="aij").petscmat
        self._matrix = self._linear_matrix.copy()
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._fix_nodes()
        self._matrix.setAttr(UNCONSTRAINED, self._linear_matrix)
        self._x, self._b = self._matrix.createVecs()

        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOptionsPrefix("fdloc_local_")
        self._ksp.setOperators(self._matrix)
        self._ksp.setType(PETSc.KSP.Type.CG)
        pc = self._ksp.getPC()
        pc.setDM(dm_of(space))
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(LocalMultigridPC())
        self._ksp.setFromOptions()

    def linearize(self, delta: float, state: Array) -> None:
        self._state.dat.data[self._unknown] = state
        self._interaction_matrix = fd.assemble(
            self._interaction, mat_type="aij", tensor=self._interaction_matrix
        )
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        self._linear_matrix.copy(self._matrix, same)
        self._matrix.setAttr(UNCONSTRAINED, None)  # which lacks the new term
        subset = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN  # a form on facets has more entries
        self._matrix.axpy(delta, self._interaction_matrix.petscmat, subset)
        self._fix_nodes()

    def cycle(self, b: Block) -> Block:
        self._b.array[self._unknown] = b[0]
        self._ksp.getPC().apply(self._b, self._x)
        return self._x.array_r[self._unknown][None]

    def steps(self, b: Block, count: int, parts: Parts | None = None) -> Block:
        self._ksp.setNormType(PETSc.KSP.NormType.NONE)
        self._ksp.setTolerances(rtol=0, atol=0, max_it=count)
        # One step only scales the cycle's result, so the parts can take that step together.
        if parts is None or count == 1:
            return self._iterate(b)
        x = np.zeros_like(b)
        for number in range(len(parts)):
            x += self._iterate(np.where(parts.labels == number, b, 0.0))
        return x

    def solve(self, b: Block, tol: float) -> Block:
        self._ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self._ksp.setTolerances(rtol=tol, atol=0, divtol=np.inf, max_it=_MAX_STEPS)
        x = self._iterate(b)
        if not self._ksp.is_converged:
            raise ConvergenceError(
                f"PETSc's conjugate gradients did not reach {tol:g}: they stopped after "
                f"{self._ksp.its} steps, with the KSPConvergedReason {self._ksp.reason}"
            )
        return x

    def _iterate(self, b: Block) -> Block:
        self._b.array[self._unknown] = b[0]
        self._ksp.solve(self._b, self._x)
        return self._x.array_r[self._unknown][None]

    def _fix_nodes(self) -> None:
        """Give the nodes on Dirichlet and hard walls rows of the identity, as Firedrake does."""
        first_row = self._matrix.getOwnershipRange()[0]
        rows = first_row + np.flatnonzero(~self._unknown)
        self._matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
