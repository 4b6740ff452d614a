"""The paper's locality-preserving multigrid cycle as a PETSc preconditioner."""

from typing import Any

import numpy as np

from fdloc.fem.hierarchy import restricted, whole_prolongations
from fdloc.linalg.matrices import scipy_rows, submatrix
from fdloc.operators.assembled.levels import CYCLES, Galerkin, MatrixCycle
from fdloc.runtime import backend, checks
from fdloc.runtime.backend import PETSc, fd
from fdloc.runtime.parallel import private

UNCONSTRAINED = "fdloc_unconstrained"
"""The attribute under which a PETSc matrix may carry itself without its Dirichlet conditions.

The damping then also counts the couplings to those nodes, as that of the stencil kernels does. So
Algorithm 1 takes the same steps on both backends.
"""


class LocalMultigridPC(fd.PCBase):
    """One V-cycle down to the coarsest mesh of a hierarchy, where it does a single Jacobi step.

    Each finer level gets one damped Jacobi step before and one after. Nothing is solved directly,
    so a support grows by less than three layers of coarse cells. For a symmetric positive definite
    form on a Lagrange space, scalar or vector, the cycle is symmetric positive definite too. It is
    optimal if the form has a zeroth-order term of at least about 1/ε² on coarse cells of size ε.

    Select it with ``{"pc_type": "python", "pc_python_type": "fdloc.LocalMultigridPC"}``.

    PETSc options
    -------------
    localmg_cycle : "v" (the default) or "bpx"
        "bpx" adds the levels' Jacobi steps up: cheaper for each step, but more steps.
    """

    _prefix = "localmg_"

    def initialize(self, pc: Any) -> None:
        options = PETSc.Options((pc.getOptionsPrefix() or "") + self._prefix)
        self._cycle = checks.choice("localmg_cycle", options.getString("cycle", "v"), CYCLES)
        space = backend.space_of(pc)
        if space is None:
            raise ValueError(
                "LocalMultigridPC cannot tell its function space V: add pc.setDM(V.dm) before the "
                "solve, which for an EPS is eps.getST().getKSP().getPC().setDM(V.dm)"
            )
        element = space.ufl_element()
        scalar = element.sub_elements[0] if space.value_shape and element.sub_elements else element
        families = {each.family() for each in getattr(scalar, "factor_elements", [scalar])}
        if len(space) > 1 or not families <= {"Lagrange", "Q"}:
            raise ValueError(f"LocalMultigridPC needs one continuous Lagrange space, got {element}")
        self._space, self._places = backend.unrestricted(space)
        self._whole_prolongations = whole_prolongations(self._space)
        self._free: Any = None
        self.update(pc)

    def update(self, pc: Any) -> None:
        matrix = pc.getOperators()[1]
        if matrix.getType() == "python":
            context = matrix.getPythonContext()
            matrix = fd.assemble(context.a, bcs=context.bcs, mat_type="aij").petscmat
        elif "baij" in matrix.getType():
            matrix = matrix.convert("aij", PETSc.Mat())
        self._diagonal = matrix.getDiagonal().array.copy()
        comm = private(self._space.mesh().comm)
        if comm.allreduce(not (self._diagonal > 0).all()):
            raise ValueError(
                "LocalMultigridPC needs a positive definite form, but its diagonal is not positive"
            )
        # Firedrake turns the rows of Dirichlet nodes into rows of the identity.
        free = abs(scipy_rows(matrix)).sum(axis=1) > self._diagonal
        if comm.allreduce(not np.array_equal(free, self._free)):
            self._free = free
            self._prolongations = restricted(self._whole_prolongations, self._places[free])
        finest = Galerkin([submatrix(matrix, free, free)], lambda: self._prolongations, comm)
        self._precondition = MatrixCycle(finest, kind=self._cycle)
        entries = [stage.rows[0].data for stage in finest.stages()]
        unconstrained = matrix.getAttr(UNCONSTRAINED)
        whole_rows = None if unconstrained is None else self._whole_rows(unconstrained)
        self._precondition.load(entries, damping_rows=whole_rows)
        self._levels = self._precondition.levels

    def _whole_rows(self, unconstrained: Any) -> list[Any]:
        """On each level, this rank's rows of the unknowns, with the columns of all nodes."""
        everywhere = np.ones(len(self._free), bool)
        rows = submatrix(unconstrained, self._free, everywhere)
        result = [scipy_rows(rows)]
        levels = zip(self._prolongations, self._whole_prolongations, strict=False)
        for of_unknowns, of_all in levels:
            rows = of_unknowns.transposeMatMult(rows.matMult(of_all))
            result.append(scipy_rows(rows))
        return result

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        y.array[:] = x.array_r / self._diagonal
        y.array[self._free] = self._precondition(x.array_r[self._free][None])[0]

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        self.apply(pc, x, y)

    def view(self, pc: Any, viewer: Any = None) -> None:
        super().view(pc, viewer)
        if self.initialized and viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            sizes = ", ".join(str(level.matrix.size[0]) for level in self._levels)
            viewer.printfASCII(
                f"{self._cycle} cycle with damped Jacobi on levels of {sizes} unknowns\n"
            )
