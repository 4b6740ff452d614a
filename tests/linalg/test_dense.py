"""The products of blocks against NumPy's, on both sides of the switch to BLAS."""

import numpy as np
import pytest

from fdloc.linalg import dense

pytestmark = [
    pytest.mark.parametrize("dtype", [np.float32, np.float64]),
    pytest.mark.parametrize(
        ("m", "n", "size"), [(1, 1, 3), (5, 1, 4099), (7, 5, 999), (70, 9, 5003)]
    ),
]


def blocks(dtype, *shapes):
    random = np.random.default_rng(0)
    return [random.standard_normal(shape).astype(dtype) for shape in shapes]


def close(found, exact, dtype):
    return np.abs(found - exact).max() <= 20 * np.finfo(dtype).eps * np.abs(exact).max()


def test_products(dtype, m, n, size):
    x, y = blocks(dtype, (m, size), (n, size))
    found = dense.products(x, y)
    assert close(found, x.astype(float) @ y.T, dtype)


def test_combine(dtype, m, n, size):
    x, c = blocks(dtype, (m, size), (m, n))
    c[0, 0] = 0.999  # a row that changes little takes another path
    exact = np.vstack([c.T.astype(float) @ x, x[n:]])
    dense.combine(x, c)
    assert close(x, exact, dtype)


def test_add(dtype, m, n, size):
    x, y, c = blocks(dtype, (m, size), (n, size), (n, m))
    exact = -0.5 * y + c.astype(float) @ x
    tiny = np.float64(5e-324)
    before = tiny * 2 > 0  # false once a library built with -ffast-math is loaded
    dense.add(y, c, x, keep=-0.5)
    assert close(y, exact, dtype)
    assert (tiny * 2 > 0) == before
