"""Unitary Fourier, sine and cosine transforms, which keep single precision.

They come from ducc0 if that is installed, and else from SciPy. Both run the same algorithms, but
ducc0's wheels use the processor's widest vectors, which makes them two to three times as fast.
ducc0 is under the GPL, so fdloc does not require it.

With `overwrite`, a transform may use up its input.
"""

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import fft

from fdloc.runtime.arrays import Array

_UNITARY = 1  # ducc0's number for the factor 1/√n
_INVERSE_TYPE = {2: 3, 4: 4}


class SciPyTransforms:
    """The transforms of `scipy.fft`."""

    def complex(self, x: Array, axes: Sequence[int], forward: bool, overwrite: bool) -> Array:
        """The Fourier transform of complex values along some axes, or its inverse."""
        transform = fft.fftn if forward else fft.ifftn
        return np.asarray(transform(x, None, axes, "ortho", overwrite))

    def from_real(self, x: Array, axes: Sequence[int]) -> Array:
        """The transform of real values, with only the wavenumbers k ≥ 0 along the last axis."""
        return np.asarray(fft.rfftn(x, None, axes, "ortho"))

    def to_real(self, x: Array, axes: Sequence[int], count: int, overwrite: bool) -> Array:
        """The inverse of `from_real`, for `count` points along the last of the axes."""
        shape = [*(x.shape[axis] for axis in axes[:-1]), count]
        return np.asarray(fft.irfftn(x, shape, axes, "ortho", overwrite))

    def standing(self, x: Array, name: str, kind: int, axis: int, forward: bool) -> Array:
        """The transform "dct" or "dst" of the type 2 or 4 along one axis, or its inverse."""
        transform = getattr(fft, name)
        return np.asarray(
            transform(x, kind if forward else _INVERSE_TYPE[kind], None, axis, "ortho")
        )


class DuccTransforms(SciPyTransforms):
    """The same transforms by ducc0."""

    def __init__(self) -> None:
        self._fft: Any = import_module("ducc0").fft

    def complex(self, x: Array, axes: Sequence[int], forward: bool, overwrite: bool) -> Array:
        if x.dtype.kind != "c":
            return super().complex(x, axes, forward, overwrite)
        out = x if overwrite and x.flags.writeable else None
        return self._fft.c2c(x, axes, forward, _UNITARY, out)

    def from_real(self, x: Array, axes: Sequence[int]) -> Array:
        return self._fft.r2c(x, axes, True, _UNITARY)

    def to_real(self, x: Array, axes: Sequence[int], count: int, overwrite: bool) -> Array:
        overwrite = overwrite and x.flags.writeable
        return self._fft.c2r(x, axes, count, False, _UNITARY, allow_overwriting_input=overwrite)

    def standing(self, x: Array, name: str, kind: int, axis: int, forward: bool) -> Array:
        transform = getattr(self._fft, name)
        kind = kind if forward else _INVERSE_TYPE[kind]
        if x.dtype.kind != "c":
            return transform(x, kind, [axis], _UNITARY)
        # The real and the imaginary parts become one more axis.
        parts = np.ascontiguousarray(x)[..., None].view(x.real.dtype)
        result = transform(parts, kind, [axis % x.ndim], _UNITARY)
        return np.ascontiguousarray(result).view(x.dtype)[..., 0]


FASTEST = DuccTransforms() if find_spec("ducc0") else SciPyTransforms()
