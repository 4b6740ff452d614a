"""Starting subspaces for the block iteration: ``eigenstates(..., method="block", start=...)``."""

from fdloc.solvers.block.starts import (
    Start,
    functions,
    hats,
    landscape_peaks,
    largest_valleys,
    random_peaks,
)

__all__ = ["Start", "functions", "hats", "landscape_peaks", "largest_valleys", "random_peaks"]
