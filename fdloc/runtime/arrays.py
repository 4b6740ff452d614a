"""Type names for NumPy arrays."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

Block: TypeAlias = NDArray[Any]
"""Coefficient vectors as the rows of a C-contiguous array of shape (vectors, entries)."""
