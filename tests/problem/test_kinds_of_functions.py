"""Coefficients from components, mixed functions, the space "R" and symmetric tensors."""

import firedrake as fd
import numpy as np
import pytest
import tensor

from fdloc import Problem, count_states, eigenstates
from fdloc.localization.routing import Routing

WINDOWS = Routing(windows=True)
VALUES = np.random.default_rng(0).uniform(0, 40, 400)


def on_cells(mesh, values):
    """A function with the values of unit cells."""
    middles = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    middles.interpolate(fd.SpatialCoordinate(mesh))
    places = middles.dat.data_ro.reshape(-1, values.ndim).astype(int)
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    function.dat.data[:] = values[tuple(places.T)]
    return function


def as_component(function):
    vector = fd.Function(fd.VectorFunctionSpace(function.function_space().mesh(), "DG", 0, dim=2))
    vector.dat.data[:, 1] = function.dat.data_ro
    return vector.sub(1)


def in_mixed_function(function):
    space = function.function_space()
    mixed = fd.Function(fd.FunctionSpace(space.mesh(), "CG", 1) * space)
    mixed.sub(1).assign(function)
    return fd.split(mixed)[1]


def with_real_factors(function):
    reals = fd.FunctionSpace(function.function_space().mesh(), "R", 0)
    return fd.Function(reals, val=4) * function / 4


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("given", "route"),
    [(as_component, "windows"), (in_mixed_function, "global"), (with_real_factors, "windows")],
)
def test_a_potential_from_any_kind_of_function(given, route):
    mesh = fd.IntervalMesh(len(VALUES), len(VALUES))
    problem = Problem(given(on_cells(mesh, VALUES)), 2, domain=mesh)
    A, M, *_ = tensor.discretize(VALUES, 1, 2, VALUES.shape)
    expected = tensor.lowest(A, M, 3, 0)
    assert count_states(problem, expected * (1 + 1e-6)).tolist() == [1, 2, 3]
    states = eigenstates(problem, 3, _routing=WINDOWS)
    assert states.route == route
    assert states.eigenvalues == pytest.approx(expected, rel=1e-8)
    u = states.functions[0]
    assert fd.assemble(states.problem.stiffness(u, u)) == pytest.approx(expected[0], rel=1e-8)


def test_functions_without_point_values_are_refused():
    mesh = fd.IntervalMesh(8, 8)
    at_points = fd.Function(fd.FunctionSpace(mesh, "Quadrature", 2))
    with pytest.raises(ValueError, match="only at quadrature points"):
        eigenstates(Problem(at_points, domain=mesh))
    dual = fd.Cofunction(fd.FunctionSpace(mesh, "DG", 0).dual())
    with pytest.raises(TypeError, match="got a Cofunction"):
        eigenstates(Problem(dual, domain=mesh))


def test_a_symmetric_tensor_function_takes_windows():
    values = np.random.default_rng(1).uniform(20, 60, (32, 32))
    values[5:7, 10:12] = values[20:23, 20:22] = 0
    mesh = fd.RectangleMesh(32, 32, 32, 32)
    potential = on_cells(mesh, values)
    diffusion = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0, symmetry=True))
    diffusion.interpolate(fd.as_matrix([[1 + potential / 40, 0.5], [0.5, 0.7]]))
    problem = Problem(potential, 1, domain=mesh, diffusion=diffusion)
    states = eigenstates(problem, 2, _routing=WINDOWS)
    assert states.route == "windows"
    expected = eigenstates(problem, 2, method="slepc").eigenvalues
    assert states.eigenvalues == pytest.approx(expected, rel=2e-8)
