"""Firedrake's assembled matrices as a `System`, for formulas and for users' meshes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fdloc.linalg.factor import ldlt
from fdloc.linalg.matrices import scipy_rows, submatrix
from fdloc.linalg.pencil import Pencil, Preconditioner
from fdloc.model import forms
from fdloc.model.fields import Fields
from fdloc.model.hierarchy import prolongations
from fdloc.model.model import Model
from fdloc.model.scale import Scale
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.backend import PETSc, fd
from fdloc.systems.levels import CYCLES, MatrixLevel, matrix_levels

_DIRECT = {1: 10**8, 2: 10**6, 3: 30_000}  # ε-level unknowns up to which a factorization is cheap


class AssembledSystem(Pencil):
    """A and M on the unknowns of the problem's Firedrake space, distributed as its mesh is."""

    def __init__(self, model: Model, scale: Scale) -> None:
        self.comm, self.dim, self.unknowns = model.comm, model.dim, model.unknowns
        size = 120 * 3**self.dim * self.unknowns / self.comm.size
        memory.require(size, f"assembling {self.unknowns:,} unknowns with Firedrake")
        self._mesh, self._scale, space = model.discrete, scale, model.discrete.space
        self.floor = self._scale.floor
        self._inner = self._mesh.inner
        self.size = int(self._inner.sum())
        self.free = np.ones(self.size, bool)
        self._a, self._m = self._assembled(self._mesh.stiffness), self._assembled(self._mesh.mass)
        self._x, self._y = self._a.createVecs()
        self._state, self._factor = fd.Function(space), fd.Function(space)
        self._test, self._trial = self._mesh.mass.arguments()
        self.lumped_mass = fd.assemble(self._test * fd.dx).dat.data_ro[self._inner]

    def coordinates(self) -> Array:
        return self._mesh.coordinates[self._inner]

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        out = out or (np.empty_like(x), np.empty_like(x))
        for k, row in enumerate(x):
            self._x.array[:] = row
            for matrix, images in zip((self._a, self._m), out, strict=True):
                matrix.mult(self._x, self._y)
                images[k] = self._y.array_r
        return out

    @cached_property
    def _interaction(self) -> Any:
        return forms.interaction(self._state, self._factor, self._test, 1)

    def interaction(self, state: Array, x: Block) -> Block:
        self._state.dat.data[self._inner] = state
        result = np.empty_like(x)
        for row, image in zip(x, result, strict=True):
            self._factor.dat.data[self._inner] = row
            image[:] = fd.assemble(self._interaction).dat.data_ro[self._inner]
        return result

    def local_cycle(self, shift: float = 0.0, density: Array | None = None) -> Preconditioner:
        return self._cycle(matrix_levels(self._shifted(shift, density), self._prolongations))

    def preconditioner(
        self, shift: float, density: Array | None = None, spare: Preconditioner | None = None
    ) -> Preconditioner:
        """The cycle with a solve on the ε-level, which needs a shift below its spectrum."""
        lowest = self.floor - self._scale.least
        coarsest = self._prolongations[-1].size[1] if self._prolongations else self.unknowns
        if coarsest > _DIRECT[self.dim]:
            levels = matrix_levels(self._shifted(lowest, density), self._prolongations)
            solver = PETSc.PC().create(self._a.comm)
            solver.setOperators(levels[-1].matrix)
            solver.setType("gamg")
        else:
            for retreat in (0.0, 0.02, 0.1, 0.4, 1.0):
                tried = lowest + (1 - retreat) * (shift - self.floor)
                levels = matrix_levels(self._shifted(tried, density), self._prolongations)
                solver = ldlt(levels[-1].matrix)
                if solver.getFactorMatrix().getMumpsInfog(12) == 0:
                    break
        levels[-1].solver = solver.apply
        return self._cycle(levels)

    def coarser(self) -> None:
        return None

    def single(self) -> None:
        return None

    def prolong(self, coarser: Any, x: Block) -> Block:
        raise TypeError("an assembled system has no coarser system")

    def rows(self) -> tuple[Any, Any]:
        return scipy_rows(self._a), scipy_rows(self._m)

    def fields(self, x: Block) -> Fields:
        functions = [fd.Function(self._mesh.space) for _ in x]
        for function, row in zip(functions, x, strict=True):
            function.dat.data[self._inner] = row
        return self._mesh.fields(functions)

    def vectors(self, fields: Fields) -> Block:
        return np.array([each.dat.data_ro[self._inner] for each in self._mesh.functions(fields)])

    @cached_property
    def _prolongations(self) -> list[Any]:
        return prolongations(self._mesh.space, self._inner)

    def _assembled(self, form: Any) -> Any:
        return submatrix(fd.assemble(form, mat_type="aij").petscmat, self._inner, self._inner)

    def _shifted(self, shift: float, density: Array | None) -> Any:
        PETSc.garbage_cleanup(self._a.comm)  # the parallel matrices of earlier cycles
        matrix = self._a.copy()
        matrix.axpy(-shift, self._m)
        if density is not None:
            self._state.dat.data[self._inner] = density
            matrix.axpy(1.0, self._assembled(forms.mass(self._state * self._trial, self._test)))
        return matrix

    def _cycle(self, levels: Sequence[MatrixLevel]) -> Preconditioner:
        def precondition(b: Block, out: Block | None = None) -> Block:
            out = np.empty_like(b) if out is None else out
            for row, image in zip(b, out, strict=True):
                self._x.array[:] = row
                image[:] = CYCLES["v"](levels, self._x).array_r
            return out

        return precondition
