"""Small MPI helpers."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from threadpoolctl import ThreadpoolController

from .arrays import Array

T = TypeVar("T")
R = TypeVar("R")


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


def _portable(error: Exception | None) -> Exception | None:
    """The exception, or its text if it would not survive the way to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the body, which must not communicate, raises on any."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = comm.allgather(_portable(failure)) if comm.size > 1 else []
    for found in (failure, *failures):
        if found is not None:
            raise found


def on_first_rank(comm: MPI.Comm, function: Callable[[], R]) -> R:
    """Call a function on rank 0 alone, and give its result or its exception to every rank."""
    with together(comm):
        result = function() if comm.rank == 0 else None
    return comm.bcast(result)


def balance(comm: MPI.Comm, costs: Sequence[float]) -> list[int]:
    """This rank's items, when the costliest is always given to the least loaded rank."""
    loads, mine = [0.0] * comm.size, []
    for index in sorted(range(len(costs)), key=lambda i: -costs[i]):
        rank = loads.index(min(loads))
        loads[rank] += costs[index]
        if rank == comm.rank:
            mine.append(index)
    return mine


def shared_map(
    comm: MPI.Comm, function: Callable[[T], R], items: Sequence[T], costs: Sequence[float]
) -> list[R]:
    """``map(function, items)`` on every rank, with each item computed by one rank only."""
    with together(comm):
        mine = {index: function(items[index]) for index in balance(comm, costs)}
    if comm.size > 1:
        for part in pkl5.Intracomm(comm).allgather(mine):
            mine.update(part)
    return [mine[index] for index in range(len(items))]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS from starting threads, which would fight the other ranks for their cores."""
    return _thread_pools().limit(limits=1)
