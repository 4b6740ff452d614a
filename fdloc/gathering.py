"""Send each rank's result to all, with no limit on the size of its arrays and no copy of them.

mpi4py's `pkl5` can do the same, but takes more rounds of messages, which tell in a short solve.
"""

import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from .parallel import together

R = TypeVar("R")

_TAG = 31_020  # far from the tags of a user's own messages
_LARGE = 2**14  # bytes, from which an array is worth a message of its own
_MOST = 2**30  # bytes in a message, since MPI counts in 32 bits


def gathered(comm: MPI.Comm, function: Callable[[], R]) -> list[R]:
    """What a function gives on each rank, in the order of the ranks. An exception reaches all."""
    with together(comm) as headers:
        own = function()
        text, arrays = _packed(own)
        headers.append((text, [len(array) for array in arrays]))
    requests, arrived = list[MPI.Request](), {}
    for rank, (_, sizes) in enumerate(headers):
        if rank != comm.rank:
            arrived[rank] = [np.empty(size, np.uint8) for size in sizes]
            requests += [comm.Irecv(piece, rank, _TAG) for piece in _pieces(arrived[rank])]
            requests += [comm.Isend(piece, rank, _TAG) for piece in _pieces(arrays)]
    MPI.Request.Waitall(requests)
    return [
        pickle.loads(text, buffers=arrived[rank]) if rank in arrived else own
        for rank, (text, _) in enumerate(headers)
    ]


def _packed(value: object) -> tuple[bytes, list[memoryview]]:
    """A pickle, and the memory of the large arrays that it leaves out."""
    arrays = []

    def include(buffer: pickle.PickleBuffer) -> bool:
        memory = buffer.raw()
        if len(memory) >= _LARGE:
            arrays.append(memory)
        return len(memory) < _LARGE

    return pickle.dumps(value, 5, buffer_callback=include), arrays


def _pieces(buffers: Sequence[Any]) -> list[Any]:
    return [each[k : k + _MOST] for each in buffers for k in range(0, len(each), _MOST)]
