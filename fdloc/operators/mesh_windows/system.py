"""The operators on a window of a mesh, assembled from the forms on that window's ε-cells alone."""

from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.scale import Scale
from fdloc.fields.parts import values_on_part
from fdloc.fields.protocol import Fields
from fdloc.linalg.matrices import petsc_rows
from fdloc.linalg.pencil import Preconditioner
from fdloc.operators.assembled.levels import Galerkin
from fdloc.operators.assembled.system import MatrixSystem, lumped, require_stack, trusted_row_sums
from fdloc.operators.mesh_windows.extension import CellFunctions
from fdloc.operators.mesh_windows.shared import Shared
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block


class WindowSystem(MatrixSystem):
    """A and M for the functions that vanish outside some ε-cells, held by one rank.

    One more layer of cells is assembled, as the masses and the hard walls on the rim need it.

    Attributes
    ----------
    part
        The cells with that layer.
    masses
        The lumped mass of each node of the part.
    inside, rim
        The numbers in the part of the unknowns, and of the whole domain's unknowns on the rim.
    """

    def __init__(self, shared: Shared, cells: Array, scale: Scale) -> None:
        self._forms = shared.forms
        domain = shared.domain
        element = domain.element
        nodes = len(cells) * (element.degree << domain.refinements) ** domain.dim
        memory.require(120 * element.couplings * nodes, f"assembling a window of {nodes:,} nodes")
        require_stack(element, domain.numbering.template.child_nodes.shape[2])
        self.part = part = domain.numbering.part(domain.coarse_mesh.grown(cells))
        matrices = shared.store.matrices(part)
        in_window = np.isin(part.cells, cells, assume_unique=True)
        held = np.zeros(part.size, bool)
        held[part.nodes[in_window]] = True
        beyond = np.zeros(part.size, bool)
        beyond[part.nodes[~in_window]] = True
        self.inside = np.flatnonzero(~matrices.fixed & ~beyond)
        self.rim = np.flatnonzero(~matrices.fixed & held & beyond)
        self._rim_rows = [_block(each, self.rim, self.inside) for each in _pencil(matrices)]

        self.masses = np.asarray(matrices.mass.sum(axis=1))
        if element.degree > 1:
            self.masses = lumped(matrices.mass.diagonal(), self.masses, MPI.COMM_SELF)
        stiffness, mass = (_block(each, self.inside, self.inside) for each in _pencil(matrices))
        is_constrained = np.ones(part.size)
        is_constrained[self.inside] = 0
        row_sums = (matrices.row_sums - matrices.stiffness @ is_constrained)[self.inside]
        pencil = [petsc_rows(each, len(self.inside), MPI.COMM_SELF) for each in (stiffness, mass)]
        # A bound method would tie this system into a cycle, and keep its matrices alive.
        inside = self.inside
        refinements = domain.refinements
        stage = Galerkin(pencil, lambda: _prolongations(part, inside, refinements), MPI.COMM_SELF)
        row_sums = trusted_row_sums(stiffness, row_sums)
        super().__init__(stage, self.masses[inside], element, scale, row_sums)

    def preconditioner(
        self, shift: float, density: Array | None = None, spare: Preconditioner | None = None
    ) -> Preconditioner:
        if not self.size:  # hard walls fill the window
            return lambda b, out=None: b
        return super().preconditioner(shift, density, spare)

    def interaction(self, state: Array, x: Block) -> Block:
        (weight,) = self._on_part(state[None])
        images = [self._forms.cubic(self.part, weight, row) for row in self._on_part(x)]
        return np.array(images)[:, self.inside]

    def patch(self, x: Block) -> CellFunctions:
        """The functions with these coefficients."""
        return CellFunctions(self.part.cells, self._on_part(x))

    def vectors(self, fields: Fields, least: float = 0.0) -> Block:
        """Cut functions to the window, and drop those whose L² norm there is below `least`."""
        if not len(fields):
            return np.zeros((0, self.size))
        x = np.ascontiguousarray(values_on_part(self.part, fields)[:, self.inside])
        return x[x**2 @ self.lumped_mass >= least**2]

    def extended(self, functions: CellFunctions, values: Array) -> Array:
        """x, Mx and r = Ax − θMx of some pairs of this system, on all nodes of the part."""
        x = np.ascontiguousarray(functions.values[:, self.inside])
        ax, mx = map(self._on_part, self.apply(x))
        for image, rows in zip((ax, mx), self._rim_rows, strict=True):
            image[:, self.rim] = (rows @ x.T).T
        return np.array([functions.values, mx, ax - values[:, None] * mx])

    def _on_part(self, x: Block) -> Array:
        values = np.zeros((len(x), self.part.size))
        values[:, self.inside] = x
        return values


def _pencil(matrices: Any) -> tuple[Any, Any]:
    return matrices.stiffness, matrices.mass


def _block(matrix: Any, rows: Array, columns: Array) -> Any:
    """Some rows and columns of a CSR matrix, with any zeros that it stores."""
    return matrix[rows][:, columns]


def _prolongations(part: Any, free: Array, refinements: int) -> list[Any]:
    """The prolongations from the ε-level up to a part, finest first, between free nodes only.

    A coarse node is constrained if its basis function is not zero at a constrained fine one.
    """
    result = []
    for _ in range(refinements):
        coarser = part.coarser()
        matrix = part.interpolation(coarser)
        is_constrained = np.ones(part.size)
        is_constrained[free] = 0
        coarse_free = np.flatnonzero(is_constrained @ abs(matrix) == 0)
        if not len(coarse_free):
            break
        rows = _block(matrix, free, coarse_free)
        result.append(petsc_rows(rows, len(coarse_free), MPI.COMM_SELF))
        part = coarser
        free = coarse_free
    return result
