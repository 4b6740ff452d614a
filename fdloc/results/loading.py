"""Saved results of any kind."""

from typing import Any

from mpi4py import MPI

from fdloc.results.density import SpectralDensity
from fdloc.results.evolution import Evolution
from fdloc.results.lyapunov import LyapunovExponents
from fdloc.results.result import Eigenstates, GroundState
from fdloc.runtime.atomic import PathLike

_TYPES = (Eigenstates, GroundState, Evolution, SpectralDensity, LyapunovExponents)
_KINDS = {each._KIND: each for each in _TYPES}  # noqa: SLF001


def load(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """A result that ``save`` wrote, on any number of ranks. Collective."""
    from fdloc.io.storage import read

    problem, fields, numbers = read(path, comm)
    kind = _KINDS[numbers.pop("kind")]
    return kind(problem=problem, _fields=fields, **numbers)
