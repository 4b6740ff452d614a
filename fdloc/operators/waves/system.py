"""The operator in a basis of waves, by collocation: Δ acts on amplitudes, and V on point values.

A vector holds a function's values at the points, times the root of a point's volume. So M is the
identity, and solvers see points of unit volume, for which `strength` converts an interaction. One
rank holds it all.
"""

import math
import sys
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fdloc.coefficients.on_box import thinned
from fdloc.linalg.pencil import Preconditioner
from fdloc.operators.waves.basis import PERIODIC, Basis
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address, load

_BATCH = 2**17  # points that are transformed in one call
_USUAL_RISES = 10  # times the lower quartile of V over its minimum: where a wall is taken to begin


@cache
def _kernels(dtype: type) -> Any:
    return load(Path(__file__).with_name("pointwise.c"), {"add_potential": "lppdpp"}, dtype)


def below_walls(potential: Array) -> Array:
    """The rise of a potential over its minimum, without the steep walls that would outweigh it."""
    floor = potential.min()
    lower_quartile = np.quantile(thinned(potential), 0.25)
    return np.asarray(np.minimum(potential - floor, _USUAL_RISES * (lower_quartile - floor)))


def variation_energy(basis: Basis, factors: Array, potential: Array) -> float:
    """The kinetic energy of a wave that varies as fast as the potential does."""
    deviations = below_walls(potential)
    deviations -= deviations.mean()
    size = np.abs(deviations).max()
    if size == 0:
        return 0.0
    deviations /= size
    energy = 0.0
    for axis, spacing in enumerate(basis.box.spacing):
        energy += factors[axis] / spacing**2 * np.square(np.diff(deviations, axis=axis)).mean()
    return float(energy / np.square(deviations).mean())


class WaveSystem:
    """A `GlobalSystem` for −Σcᵢ∂ᵢ² + V, where `factors` has the cᵢ and `potential` V at the points.

    `height` is a guess at how far the lowest states lie above the potential's minimum.

    Attributes
    ----------
    symbol
        The kinetic energy of each amplitude of a real function.
    """

    comm = MPI.COMM_SELF
    couplings = sys.maxsize  # so that no solver ever turns to factorizing these full matrices

    def __init__(
        self,
        basis: Basis,
        factors: Array,
        potential: Array,
        height: float,
        dtype: type = np.float64,
    ) -> None:
        self.basis = basis
        self.factors = factors
        self.potential = potential
        self.height = height
        self.dtype = dtype
        self.dim = basis.dim
        self.size = self.unknowns = basis.size
        self.lumped_mass: Array = np.ones(())
        self.free: Array = np.ones(basis.size, bool)
        self.floor = float(potential.min())
        self.symbol = basis.symbol(factors.tolist(), real=True)
        self._kinetic = self._multiplier(self.symbol)
        self._potential: Array = np.array(potential, dtype).ravel()

    def functions(self, x: Block) -> Array:
        """The values at the points of the functions with these vectors."""
        return x.reshape(-1, *self.basis.shape) / math.sqrt(self.basis.volume)

    def strength(self, delta: float) -> float:
        """The factor on `interaction` that stands for the term δ|u|²u."""
        return delta / self.basis.volume

    def prolong(self, coarser: "WaveSystem", x: Block) -> Block:
        """Carry a block over from a system with any other numbers of points."""
        moved = coarser.basis.resampled(x.reshape(-1, *coarser.basis.shape), self.basis.shape)
        return moved.reshape(len(x), -1) * math.sqrt(coarser.size / self.size)

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        ax, mx = out or (np.empty_like(x), np.empty_like(x))
        self.residuals(x, np.zeros(len(x)), ax)
        mx[...] = x
        return ax, mx

    def residuals(self, x: Block, values: Array, out: Block) -> None:
        add_potential = _kernels(self.dtype).add_potential
        potential = address(self._potential)
        for batch in self._batches(len(x)):
            rows = np.require(x[batch], self.dtype, ["C", "W"])
            kinetic = self._multiplied(self._kinetic, rows)
            for k, (value, image) in enumerate(
                zip(values[batch].tolist(), out[batch], strict=True)
            ):
                add_potential(
                    self.size,
                    address(kinetic[k]),
                    potential,
                    value,
                    address(rows[k]),
                    address(image),
                )

    def interaction(self, state: Array, x: Block) -> Block:
        result = x * state
        result *= state
        return result

    def preconditioner(
        self, shift: float, density: Array | None = None, spare: Preconditioner | None = None
    ) -> Preconditioner:
        """S(K + c)⁻¹S, where K is the kinetic term, and the function S is small where V is high.

        States follow a potential of the height V and the wavenumber q by the share V/q², and feel
        an effective one of V²/q². So for a weak potential S is near one, and c is small.
        """
        lowest = float(self.symbol.flat[0])
        height = max(shift - self.floor - lowest, self.height)
        variation = self._variation
        effective = height * (height / (height + variation))
        raised = self._potential if density is None else self._potential + density
        raised = (raised - raised.min()) / (height + variation / 2)
        damping = (1 / np.sqrt(1 + raised)).astype(self.dtype, copy=False)
        inverse = self._multiplier(1 / (self.symbol - lowest + effective))

        def precondition(b: Block, out: Block | None = None) -> Block:
            out = np.empty_like(b) if out is None else out
            for batch in self._batches(len(b)):
                np.multiply(self._multiplied(inverse, damping * b[batch]), damping, out=out[batch])
            return out

        return precondition

    def coarser(self) -> None:
        """None, as the search for a resolution supplies the coarse starts."""

    def band_preconditioner(self, cycle: Preconditioner, lowest: Array, gap: float) -> None:
        """None: the `preconditioner` allows for a narrow band already."""

    def single(self) -> "WaveSystem | None":
        top = float(self.symbol.max())
        # These limits are absolute because the range of the number format is. They only decide
        # whether a solver may take its first steps in single precision.
        if self.dtype is np.float32 or not 1e-8 < self.height <= top < 1e10:
            return None
        if abs(self.floor) > 10 * top or self.potential.max() > 1e3 * top:
            return None
        return WaveSystem(self.basis, self.factors, self.potential, self.height, np.float32)

    def rounding(self, values: Array) -> Array:
        return np.asarray(np.finfo(self.dtype).eps * (float(self.symbol.max()) + np.abs(values)))

    def rows(self) -> tuple[Any, Any]:
        """The matrices, which are full."""
        identity: Block = np.eye(self.size, dtype=self.dtype)
        return sparse.csr_array(self.apply(identity)[0]), sparse.csr_array(identity)

    @cached_property
    def _variation(self) -> float:
        return variation_energy(self.basis, self.factors, self.potential)

    def _multiplier(self, symbol: Array) -> Array:
        """A factor for each real number in the amplitudes, which spares a complex product."""
        repeats = 2 if PERIODIC in self.basis.ends else 1
        return np.repeat(symbol.astype(self.dtype), repeats, axis=-1)

    def _batches(self, count: int) -> list[slice]:
        """Slices over some rows: large enough to spare calls, and small enough for the cache."""
        step = max(_BATCH // self.size, 1)
        return [slice(first, first + step) for first in range(0, count, step)]

    def _multiplied(self, multiplier: Array, x: Block) -> Block:
        """A block with each of its amplitudes multiplied by a factor."""
        amplitudes = self.basis.forward(x.reshape(-1, *self.basis.shape))
        numbers: Array = amplitudes.view(self.dtype)
        numbers *= multiplier
        return self.basis.inverse(amplitudes, real=True, overwrite=True).reshape(x.shape)
