"""Evolutions and densities from dense matrices, and the way between arrays and their unknowns."""

import numpy as np
import scipy.integrate
import scipy.linalg
import tensor


def unknowns(problem, array, values=None):
    """The values at the unknowns, of an array of `Problem.array`. `values` may have hard walls."""
    degree, per_cell = problem.degree, problem.degree << problem.refinements
    free = np.ones(array.shape, bool)
    for cell in np.argwhere(values == np.inf) if values is not None else ():
        free[tuple(slice(k * per_cell, (k + 1) * per_cell + 1) for k in cell)] = False
    for low, high in problem.domain.boundary.ends:
        if degree > 2:
            even = np.linspace(1e-14, 1, degree + 1)
            to_nodes = np.linalg.inv(tensor.nodal_functions(np.arange(2.0), degree, even))
            cells = np.arange(0, len(array) - 1, degree)[:, None] + np.arange(degree + 1)
            nodal = np.einsum("ij,cj...->ci...", to_nodes, array[cells])
            array = np.concatenate([nodal[:, :-1].reshape(-1, *array.shape[1:]), array[-1:]])
        if low == "periodic":
            free[0] &= free[-1]
        own = slice(1 if low == "dirichlet" else 0, None if high == "neumann" else -1)
        array, free = np.moveaxis(array[own], 0, -1), np.moveaxis(free[own], 0, -1)
    return array[free]


def linear(A, M, u, times):
    """exp(−iM⁻¹At)u, in a row for each time."""
    values, vectors = scipy.linalg.eigh(A.toarray(), M.toarray())
    return np.exp(-1j * np.outer(times, values)) * (vectors.T @ (M @ u)) @ vectors.T


def nonlinear(A, M, sample, measure, delta, u, times):
    """The same with the cubic term, by Dormand and Prince's scheme in the interaction picture."""
    values, vectors = scipy.linalg.eigh(A.toarray(), M.toarray())
    modes = sample @ vectors

    def slope(t, c):
        at_points = modes @ ((phases := np.exp(-1j * values * t)) * c)
        return -1j * delta * ((measure * np.abs(at_points) ** 2 * at_points) @ modes) / phases

    start = vectors.T @ (M @ u) + 0j
    found = scipy.integrate.solve_ivp(
        slope, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-13
    )
    return np.exp(-1j * np.outer(times, values)) * found.y.T @ vectors.T


def distance(M, u, exact):
    """The relative error in L²."""
    return np.sqrt(np.vdot(u - exact, M @ (u - exact)).real / np.vdot(exact, M @ exact).real)


def density(A, M, energies, resolution, state=None):
    """A spectral density."""
    values, vectors = scipy.linalg.eigh(A.toarray(), M.toarray())
    weights = np.ones(len(values)) if state is None else np.abs(vectors.T @ (M @ state)) ** 2
    z = np.subtract.outer(energies, values) / resolution
    return np.exp(-z * z / 2) @ weights / (np.sqrt(2 * np.pi) * resolution)
