"""What a solve does to the process' memory and threads."""

from reference import run


def test_threads_are_limited_and_then_restored():
    script = """
from threadpoolctl import threadpool_info, threadpool_limits
from fdloc.runtime.parallel import one_thread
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
