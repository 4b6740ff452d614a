"""Scalar UFL expressions that describe a diffusion which may be a symmetric matrix.

Whatever can evaluate or bound a scalar formula can thus check and bound a matrix. Each function
also takes a scalar, which stands for that multiple of the identity.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import ufl

_ASYMMETRY = 1e-12  # of the trace: what rounding may leave in a product such as R·D·Rᵀ


def is_matrix(expression: Any) -> bool:
    """Whether a coefficient's expression is a matrix, and not a scalar or a number."""
    return bool(getattr(expression, "ufl_shape", ()))


def summed(parts: Sequence[Any]) -> Any:
    """The sum of some scalars and matrices."""
    matrix = next((each for each in parts if is_matrix(each)), None)
    if matrix is not None:
        identity = ufl.Identity(matrix.ufl_shape[0])
        parts = [each if is_matrix(each) else each * identity for each in parts]
    return sum(parts[1:], parts[0])


def mean_eigenvalue(a: Any) -> Any:
    """The mean of the eigenvalues."""
    if not is_matrix(a):
        return a
    dim = a.ufl_shape[0]
    return sum(a[i, i] for i in range(dim)) / dim


def geometric_mean_eigenvalue(a: Any) -> Any:
    """The scalar diffusion for which Weyl's law counts as many states."""
    if not is_matrix(a):
        return a
    mean = mean_eigenvalue(a)
    return mean * ufl.det(a / mean) ** (1 / a.ufl_shape[0])


def largest_eigenvalue(a: Any) -> Any:
    """The largest eigenvalue of a symmetric positive definite matrix."""
    if not is_matrix(a):
        return a
    mean = mean_eigenvalue(a)
    return mean * _largest_of_normalized(a / mean)


def least_eigenvalue(a: Any) -> Any:
    """The least eigenvalue, or −1 where a matrix is not symmetric and positive definite."""
    if not is_matrix(a):
        return a
    dim = a.ufl_shape[0]
    mean = mean_eigenvalue(a)
    b = a / mean  # whose powers cannot overflow, whatever the unit of a is
    is_good = ufl.gt(mean, 0)
    for size in range(1, dim + 1):  # Sylvester's criterion
        corner = ufl.as_matrix([[b[i, j] for j in range(size)] for i in range(size)])
        is_good = ufl.And(is_good, ufl.gt(ufl.det(corner), 0))
    for i, j in itertools.combinations(range(dim), 2):
        is_good = ufl.And(is_good, ufl.le(abs(b[i, j] - b[j, i]), dim * _ASYMMETRY))
    # By way of the inverse, a small eigenvalue is no difference of large numbers.
    return ufl.conditional(is_good, mean / largest_eigenvalue(ufl.inv(b)), -1.0)


def mixed_entries(a: Any) -> Any:
    """A positive scalar in which a kink or a step of any entry shows.

    It is the sum of the diffusions along some directions that have no symmetry. So it changes even
    if the matrix only turns, which leaves the eigenvalues as they are.
    """
    if not is_matrix(a):
        return a
    dim = a.ufl_shape[0]
    directions = ((1.0, 1.0, 0.4), (1.3, 0.0, 0.9), (0.0, 0.3, 1.1))
    vectors = [ufl.as_vector(direction[:dim]) for direction in directions]
    return sum(ufl.dot(vector, a * vector) for vector in vectors)


def _largest_of_normalized(b: Any) -> Any:
    """The largest eigenvalue of a symmetric matrix whose eigenvalues have the mean 1."""
    dim = b.ufl_shape[0]
    if dim == 1:
        return ufl.as_ufl(1.0)
    deviation = b - ufl.Identity(dim)
    squares = ufl.inner(deviation, deviation)
    if dim == 2:
        return 1 + ufl.sqrt(squares / 2)
    # This is the trigonometric solution of the characteristic cubic.
    radius = ufl.sqrt(squares / 6)
    cosine = ufl.det(deviation) / (2 * ufl.max_value(radius, math.ulp(1.0)) ** 3)
    angle = ufl.acos(ufl.min_value(ufl.max_value(cosine, -1.0), 1.0))
    return 1 + 2 * radius * ufl.cos(angle / 3)
