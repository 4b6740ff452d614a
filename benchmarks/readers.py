"""Reading text tables of 2.6 million values, beside np.loadtxt."""

import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from harness import header, row

import fdloc

SIDE = 1620


def tables():
    """Each table's name, numbers, format and separator."""
    values = np.random.default_rng(0).uniform(0, 4096, (SIDE, SIDE))
    x, y = np.indices((935, 935)).reshape(2, -1) / 8
    yield "matrix", values, "%.18e", " "
    yield "matrix, CSV", values, "%.6g", ","
    yield "matrix of integers", values, "%d", "\t"
    yield "one column", values.ravel(), "%.6g", " "
    yield "one row", values.reshape(1, -1), "%.6g", " "
    yield "x V", np.column_stack([np.arange(SIDE**2 // 2), values.ravel()[::2]]), "%.8g", " "
    yield "x y V", np.column_stack([x, y, values.flat[: len(x)]]), "%.6g", " "


def main():
    header("table", "`read_potential`", "`np.loadtxt`", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "V.txt")
        for name, values, form, separator in tables():
            np.savetxt(path, values, form, separator)
            load = partial(np.loadtxt, delimiter=separator.strip() or None)
            own, peer = (
                min(timeit.repeat(partial(read, path), number=1, repeat=3))
                for read in (fdloc.read_potential, load)
            )
            row(name, f"{own:.2g} s", f"{peer:.2g} s", f"{own / peer:.2f}×")


if __name__ == "__main__":
    main()
