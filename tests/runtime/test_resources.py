"""What a process learns of its launch, its memory and its PETSc, and does to its threads."""

import numpy as np
import pytest
from reference import run

from fdloc.runtime import memory
from fdloc.runtime.cgroups import memory_limits
from fdloc.runtime.launch import tasks_on_node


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


def process_with(tmp_path, groups, mounts, limits):
    """A folder like /proc/self, with control groups mounted in `tmp_path`."""
    (tmp_path / "cgroup").write_text(groups)
    lines = (f"30 20 0:9 {top} {tmp_path}/{at} rw - {kind} none rw\n" for top, at, kind in mounts)
    (tmp_path / "mountinfo").write_text("".join(lines))
    for name, text in limits.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    return tmp_path


@pytest.mark.parametrize(
    ("groups", "mounts", "limits"),
    [
        (
            "0::/slurm/job_7/step_0/task_1\n",
            [("/", "v2", "cgroup2"), ("/", "disk", "ext4")],
            {
                "v2/slurm/job_7/step_0/task_1/memory.max": "max",
                "v2/slurm/job_7/memory.max": 4000,
                "v2/slurm/job_8/memory.max": 10,
            },
        ),
        (
            "5:cpu:/other\n4:hugetlb,memory:/slurm/job_7/step_0\n0::/\n",
            [("/", "cpu", "cgroup"), ("/", "v1", "cgroup"), ("/", "v2", "cgroup2")],
            {
                "v1/slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
                "v1/slurm/job_7/memory.limit_in_bytes": 4000,
                "v1/other/memory.limit_in_bytes": 10,
            },
        ),
        (
            "4:memory:/docker/abc\n",
            [("/docker/abc", "v1", "cgroup")],
            {"v1/memory.limit_in_bytes": 4000},
        ),
        ("0::/\n", [("/", r"a\040b", "cgroup2")], {"a b/memory.max": 4000}),
    ],
)
def test_the_limit_of_a_job_or_container_is_found(tmp_path, groups, mounts, limits):
    assert min(memory_limits(process_with(tmp_path, groups, mounts, limits)).values()) == 4000


def test_a_system_without_control_groups(tmp_path):
    assert memory_limits(tmp_path) == {}


@pytest.mark.parametrize(("node", "tasks"), [(0, 4), (1, 4), (2, 3), (3, 16), (4, 1)])
def test_slurm_tells_the_tasks_on_a_node(monkeypatch, node, tasks):
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4(x2),3,16")
    monkeypatch.setenv("SLURM_NODEID", str(node))
    assert tasks_on_node() == tasks


def test_a_launch_that_sets_only_pmix_rank():
    script = """
import os, sys
for name in [name for name in os.environ if name.startswith(("OMPI_COMM_WORLD", "PMI_"))]:
    del os.environ[name]
import fdloc
from fdloc.runtime import launch, memory
assert "firedrake" in sys.modules
if launch.launched_rank():  # which would hang, were Firedrake's import still to come
    from mpi4py import MPI
    fdloc.Problem([1, 2], comm=MPI.COMM_SELF).mesh
    print(memory.capacity())
"""
    done = run("-c", script, ranks=2)
    assert float(done.stdout or 0) == memory.capacity() / 2, done.stderr


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_builds_of_petsc_are_refused(scalar):
    from fdloc.runtime.backend import require_real_doubles

    with pytest.raises(ImportError, match=f"{scalar.__name__}.*--with-scalar-type=real"):
        require_real_doubles(scalar)
