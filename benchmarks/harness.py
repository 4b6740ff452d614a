"""What the benchmarks share: the cases, and measurements in fresh processes."""

import importlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "tests")]
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
oracle, tensor = map(importlib.import_module, ("oracle", "tensor"))


def case(name):
    """The arrays of a stored case, or of a periodic or weakly disordered one at level 7.

    "medium" is `uniform-2d` with a random a and ρ, whose `options` go to `Problem`.
    """
    if name.startswith("medium"):
        random, values = np.random.default_rng(0), case("uniform-2d")["values"]
        a, rho = random.uniform(0.5, 2, values.shape), random.uniform(1, 3, values.shape)
        options = {"diffusion": a, "weight": rho, "boundary": name.partition("-")[2] or "dirichlet"}
        return {"values": values, "refinements": 2, "options": options}
    if name == "periodic":
        low = np.arange(128) % 4 < 2
        return {"values": np.where(np.outer(low, low), 1.0, 5.0 * 128**2), "refinements": 2}
    if name == "weak":
        values = np.random.default_rng(0).uniform(0, 0.05 * 128**2, (128, 128))
        return {"values": values, "refinements": 2}
    folder = "tests" if (ROOT / f"tests/cases/{name}.npz").exists() else "benchmarks"
    stored = dict(np.load(ROOT / folder / "cases" / f"{name}.npz"))
    return stored | {"refinements": int(stored["refinements"])}


def timed(function, repeats=1):
    """A function's result, and the median of the seconds it takes on the slowest rank."""
    from mpi4py import MPI

    times = []
    for _ in range(repeats):
        MPI.COMM_WORLD.Barrier()
        start = time.perf_counter()
        result = function()
        times.append(MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
    return result, float(np.median(times))


def warm_up(dim):
    """Load fdloc's modules and kernels, on a problem too small to leave anything else behind."""
    import fdloc

    problem = fdloc.Problem(fdloc.potentials.checkerboard(dim, 12 // dim, seed=0), 1)
    fdloc.eigenstates(problem, 1)
    fdloc.ground_state(problem, 1.0)


def isolated(function, *arguments, ranks=1):
    """Call a benchmark's function in a fresh process, and add its peak memory in GB.

    Returns None if the process is ended by the alarm that it set.
    """
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    call = json.dumps([Path(function.__code__.co_filename).stem, function.__name__, arguments])
    run = subprocess.run(
        [*launcher, sys.executable, __file__, call], stdout=subprocess.PIPE, check=False
    )
    if run.returncode == -signal.SIGALRM:
        return None
    run.check_returncode()
    return json.loads(run.stdout.splitlines()[-1])


def row(*cells):
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    """Begin a Markdown table."""
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


if __name__ == "__main__":
    script, name, arguments = json.loads(sys.argv.pop())
    found = getattr(importlib.import_module(script), name)(*arguments)
    if os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", "0")) == "0":
        # getrusage would also report the peak of the parent process.
        peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6
        print(json.dumps(found | {"gb": peak}, default=lambda array: array.tolist()))
