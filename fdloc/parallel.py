"""Small MPI helpers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from .arrays import Array


def total(comm: MPI.Comm, local: Any) -> Array:
    """Sum an array over the ranks."""
    result = np.array(local, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def share(comm: MPI.Comm, count: int, rank: int | None = None) -> range:
    """The contiguous part of ``range(count)`` that falls to a rank, by default this one."""
    rank = comm.rank if rank is None else rank
    return range(count * rank // comm.size, count * (rank + 1) // comm.size)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the body, which must not communicate, raises on any."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = comm.allgather(failure) if comm.size > 1 else []
    for found in (failure, *failures):
        if found is not None:
            raise found
