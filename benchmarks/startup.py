"""The whole command's time with cold and warm kernel caches, beside Firedrake's import."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from harness import ROOT, header, row


def seconds(arguments, environment, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments], env=environment, cwd=ROOT, check=True, capture_output=True
        )
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main():
    firedrake = seconds(["-c", "import firedrake"], os.environ, 5)
    header(
        "command",
        "cold cache",
        "warm cache",
        f"warm, against `import firedrake` ({firedrake:.2g} s)",
    )
    for command in (
        "--version",
        "solve --dim 2 --level 7",
        "solve --dim 3 --level 5 --refinements 1 --potential speckle",
    ):
        with tempfile.TemporaryDirectory() as folder:
            caches = (
                "FDLOC_CACHE_DIR",
                "PYOP2_CACHE_DIR",
                "FIREDRAKE_TSFC_KERNEL_CACHE_DIR",
                "XDG_CACHE_HOME",
            )
            environment = os.environ | {name: os.path.join(folder, name) for name in caches}
            cold, warm = (
                seconds(["-m", "fdloc", *command.split()], environment, n) for n in (1, 5)
            )
        row(f"`fdloc {command}`", f"{cold:.2g} s", f"{warm:.2g} s", f"{warm / firedrake:.2f}×")


if __name__ == "__main__":
    main()
