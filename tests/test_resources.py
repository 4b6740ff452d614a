"""What a solve does to the process' memory and threads."""

import numpy as np
import pytest
from reference import run

from fdloc import allocation


@pytest.mark.parametrize("shape", [(0, 5), (3, 1001), (3, 2**19 + 1)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_new_arrays_are_zero_and_their_own(shape, dtype):
    first, second = (allocation.zeros(shape, dtype) for _ in range(2))
    first += 1
    assert second.shape == shape and second.dtype == dtype and second.flags.c_contiguous
    assert first.sum(dtype=float) == first.size and not second.any()


def test_threads_are_limited_and_then_restored():
    script = """
from threadpoolctl import threadpool_info, threadpool_limits
from fdloc.parallel import one_thread
counts = lambda: {pool["num_threads"] for pool in threadpool_info()}
threadpool_limits(2)
try:
    with one_thread():
        print(counts())
        raise KeyError
except KeyError:
    print(counts())
"""
    assert run("-c", script).stdout.split() == ["{1}", "{2}"]
