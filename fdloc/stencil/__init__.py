"""Matrix-free operators and multigrid for cell values on a box, or on a window of one."""

from .lattice import Lattice, Window, volume
from .system import StencilSystem

__all__ = ["Lattice", "StencilSystem", "Window", "volume"]
