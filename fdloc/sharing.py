"""Share a list of independent pieces of work among the ranks."""

import math
from array import array
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import TypeVar

from mpi4py import MPI

from .gathering import gathered

T = TypeVar("T")
R = TypeVar("R")

_TAG = 31_010  # far from the tags of a user's own messages
_DONE = -1
_TEAM = 8  # ranks that draw on one list of work


def balance(comm: MPI.Comm, costs: Sequence[float]) -> list[int]:
    """This rank's items, when the costliest is always given to the least loaded rank."""
    loads, mine = [0.0] * comm.size, []
    for index in sorted(range(len(costs)), key=lambda i: -costs[i]):
        rank = loads.index(min(loads))
        loads[rank] += costs[index]
        if rank == comm.rank:
            mine.append(index)
    return mine


def _claimed(comm: MPI.Comm, costs: Sequence[float]) -> Generator[int, None, None]:
    """The items that this rank takes, costliest first, whenever it is free for another.

    The ranks of a small team tell each other what they have taken. Two may take an item at the same
    moment, which only wastes time. Closing the generator is collective.
    """
    teams = math.ceil(comm.size / _TEAM)
    team = range(comm.rank % teams, comm.size, teams)
    items = sorted(range(len(costs)), key=lambda i: -costs[i])[team.start :: teams]
    mates = [rank for rank in team if rank != comm.rank]
    inbox = {rank: array("q", [0]) for rank in mates}
    news = {rank: comm.Irecv(inbox[rank], rank, _TAG) for rank in mates}
    taken, sent = set[int](), list[MPI.Request]()

    def tell(index: int) -> None:
        sent.extend(comm.Isend(array("q", [index]), rank, _TAG) for rank in mates)

    def listen(arrived: Callable[[MPI.Request], object]) -> None:
        for rank in mates:
            while news[rank] and arrived(news[rank]):
                if (index := inbox[rank][0]) != _DONE:
                    taken.add(index)
                    news[rank] = comm.Irecv(inbox[rank], rank, _TAG)

    try:
        yield from items[team.index(comm.rank) :][:1]
        for index in items[len(team) :]:
            listen(MPI.Request.Test)
            if index not in taken:
                tell(index)
                yield index
    finally:
        tell(_DONE)
        listen(MPI.Request.Wait)
        MPI.Request.Waitall(sent)


def shared_map(
    comm: MPI.Comm, function: Callable[[T], R], items: Sequence[T], costs: Sequence[float]
) -> list[R]:
    """``map(function, items)`` on every rank, with the work shared. So is an exception."""
    if comm.size == 1:
        return [function(item) for item in items]

    def take_part() -> dict[int, R]:
        # Closed before the ranks compare errors, so a failure leaves no message open.
        with closing(_claimed(comm, costs)) as indices:
            return {index: function(items[index]) for index in indices}

    results = {k: result for part in gathered(comm, take_part) for k, result in part.items()}
    return [results[index] for index in range(len(items))]
