"""`continuum=True` on random smooth potentials: the true error must never exceed `tol`.

Usage: python benchmarks/smooth_draws.py [DRAWS [FIRST SEED]]

The draws have one to three axes, every kind of wall, formulas and samples, steep steps and narrow
wells, odd units and offsets, and ask for eigenstates or a condensate. The true values come from
dense spectral elements on a line, which serve sums of potentials along the axes too, and from
`fourier.py` on a very fine grid.
"""

import itertools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
import ufl

sys.path.insert(0, str(Path(__file__).parents[1]))

import fdloc
from benchmarks import fourier
from fdloc.coefficients.pointwise import values_on_grid

WALLS = ("periodic", "dirichlet", "neumann", ("dirichlet", "neumann"), ("neumann", "dirichlet"))
SIDE = 12.0  # of the box, before the units change


class Draw(NamedTuple):
    """A problem, its interaction, and its true eigenvalues or twice its condensate's energy."""

    name: str
    problem: fdloc.Problem
    delta: float
    exact: np.ndarray


class Units(NamedTuple):
    """The units of length, of energy and of ρ, and the offset of V/ρ in units of energy."""

    length: float
    energy: float
    weight: float
    offset: float

    def problem(self, potential, **options):
        diffusion = self.energy * self.weight * self.length**2
        return fdloc.Problem(potential, diffusion=diffusion, weight=self.weight, **options)

    def potential(self, values):
        return self.energy * self.weight * (values + self.offset)

    def energies(self, values):
        return self.energy * (np.asarray(values) + self.offset)

    def delta(self, delta, dim):
        return delta * self.energy * self.length**dim


def line_matrices(potential, walls, cells=60, degree=10):
    """The symmetric matrix of −u″ + Vu on [0, SIDE] by spectral elements, and the nodes' masses."""
    legendre = np.polynomial.legendre.Legendre.basis(degree)
    nodes = np.r_[-1, legendre.deriv().roots().real, 1]
    heights = legendre(nodes)
    slopes = heights[:, None] / heights / (nodes[:, None] - nodes + np.eye(degree + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    half = SIDE / cells / 2
    weights = 2 * half / (degree * (degree + 1) * heights**2)
    size = cells * degree + (walls != "periodic")
    matrix = np.zeros((size, size))
    masses = np.zeros(size)
    for cell in range(cells):
        own = (cell * degree + np.arange(degree + 1)) % size
        values = potential((2 * cell + 1 + nodes) * half)
        matrix[np.ix_(own, own)] += slopes.T * weights @ slopes / half**2
        matrix[own, own] += weights * values
        masses[own] += weights
    lower, upper = (walls, walls) if isinstance(walls, str) else walls
    free = slice(int(lower == "dirichlet"), size - int(upper == "dirichlet"))
    roots = np.sqrt(masses[free])
    return matrix[free, free] / roots / roots[:, None], masses[free]


def line_eigenvalues(potential, walls, count):
    matrix, _ = line_matrices(potential, walls)
    vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, count - 1))[1]
    return np.sum(vectors * (matrix @ vectors), axis=0)


def line_condensate(potential, walls, delta):
    """Twice the ground state's energy, by inverse iteration and then Newton's method."""
    matrix, masses = line_matrices(potential, walls)
    lowest = line_eigenvalues(potential, walls, 1)[0]
    u = np.sqrt(masses / masses.sum())
    for step in itertools.count():
        felt = delta * u**2 / masses
        residual = matrix @ u + felt * u
        mu = u @ residual
        residual -= mu * u
        if np.linalg.norm(residual) < 1e-8 * (mu - lowest + 1):
            assert u.min() > -1e-8
            return mu - felt @ u**2 / 2
        # The shift rises to that of Newton's method, as far as the matrix stays positive.
        shift = mu - (mu - lowest + 1) * 0.8**step
        while True:
            try:
                factor = scipy.linalg.cho_factor(matrix + np.diag(3 * felt - shift))
                break
            except np.linalg.LinAlgError:
                shift = (shift + lowest - 1e-3) / 2
        gradient, normal = scipy.linalg.cho_solve(factor, np.c_[residual, u]).T
        u = np.abs(u - gradient + normal * (u @ gradient) / (u @ normal))
        u /= np.linalg.norm(u)


def profile(random, steepest):
    """A trap, a lattice, a well and a step along one axis, for NumPy or UFL as the `library`."""
    trap = random.choice([0, 0.3, 2.0]) * random.uniform(0.5, 1)
    lattice = random.uniform(0.01, 1) * random.choice([0.3, 10])
    wavenumber = 2 * np.pi / SIDE * random.integers(1, 1.5 / steepest)
    widths = steepest * 10 ** random.uniform(0, 1, 2)
    depth = random.uniform(0.01, 3) / widths[0]
    step = random.choice([1e-3, 1, 30]) * random.uniform(0.5, 1)
    middle, well, edge, phase = random.uniform(0.2 * SIDE, 0.8 * SIDE, 4)
    numbers = [trap + 1e-9, lattice, wavenumber, depth, step, middle, well, edge, phase, *widths]
    trap, lattice, wavenumber, depth, step, middle, well, edge, phase, *widths = map(float, numbers)

    def potential(x, library=np):
        slab = library.tanh((x - edge) / widths[1]) - library.tanh((x - edge - 1) / widths[1])
        return (
            trap * (x - middle) ** 2
            + lattice * library.cos(wavenumber * x + phase)
            - depth * library.exp(-(((x - well) / widths[0]) ** 2))
            + step * slab
        )

    return potential


def separable(random, units, count, delta):
    dim = 1 if delta else int(random.choice([1, 1, 2, 2, 3]))
    walls = [WALLS[k] for k in random.choice(5, dim, p=[0.35, 0.35, 0.1, 0.1, 0.1])]
    if dim == 3:  # where elements, to which other walls may lead, take too long
        walls = ["dirichlet"] * dim
    profiles = [profile(random, {1: 0.07, 2: 0.2, 3: 0.7}[dim]) for _ in range(dim)]

    def potential(x):
        return units.potential(sum(f(x[i] / units.length, ufl) for i, f in enumerate(profiles)))

    box = fdloc.Box((int(random.integers(5, 14)),) * dim, SIDE * units.length)
    problem = units.problem(potential, domain=box, boundary=walls)
    if delta:
        exact = [line_condensate(profiles[0], walls[0], delta)]
    else:
        lines = [line_eigenvalues(*each, count) for each in zip(profiles, walls, strict=True)]
        exact = np.sort(sum(np.ix_(*lines)), axis=None)[:count]
    return Draw(f"{dim}D formula, {walls}", problem, units.delta(delta, dim), units.energies(exact))


def spline(random, units, count, delta):
    """Cubic samples of noise, which they barely resolve."""
    walls = WALLS[random.integers(5)]
    values = random.choice([1, 30]) * random.uniform(size=random.choice([11, 21, 31]))
    samples = fdloc.Potential.from_samples(units.potential(values), SIDE * units.length)
    plain = fdloc.Problem(fdloc.Potential.from_samples(values, SIDE)).terms.potential

    def potential(x):
        return values_on_grid(plain, [x])

    if delta:
        exact = [line_condensate(potential, walls, delta)]
    else:
        exact = line_eigenvalues(potential, walls, count)
    problem = units.problem(samples, boundary=[walls])
    return Draw(f"1D spline, {walls}", problem, units.delta(delta, 1), units.energies(exact))


def band_limited(random, units, count, delta):
    """Fourier samples of noise, with waves up to the shortest that they can hold."""
    dim = int(random.choice([1, 2, 2, 3]))
    points = int(random.integers(*{1: (9, 40), 2: (5, 16), 3: (3, 6)}[dim]))
    values = random.choice([0.3, 3, 12 / dim**2]) * random.exponential(size=(points,) * dim)
    options = {"interpolation": "fourier"}
    samples = fdloc.Potential.from_samples(units.potential(values), SIDE * units.length, **options)
    plain = fdloc.Problem(fdloc.Potential.from_samples(values, SIDE, **options)).terms.potential
    fine = {1: 256, 2: 72, 3: 30}[dim]
    on_grid = np.array(values_on_grid(plain, [np.arange(fine) * SIDE / fine] * dim))
    lowest = on_grid.min()
    if delta:
        exact = [2 * fourier.ground_state(on_grid - lowest, SIDE, delta, 1e-8)[0] + lowest]
    else:
        exact = fourier.eigenvalues(on_grid, SIDE, count, 1e-6)
    problem = units.problem(samples, boundary="periodic")
    return Draw(f"{dim}D Fourier samples", problem, units.delta(delta, dim), units.energies(exact))


def drawn(seed):
    """The draw of a seed, and its tolerance."""
    random = np.random.default_rng(seed)
    delta = float(10 ** random.uniform(0, 2.5)) if seed % 3 == 2 else 0.0
    length, energy, weight = 10 ** random.uniform(-9, 9, 3) if seed % 2 else np.ones(3)
    offset = float(random.choice([0, 0, -7, 40]))
    units = Units(float(length), float(energy), 1.0 if delta else float(weight), offset)
    family = (separable, separable, band_limited, separable, spline)[seed % 5]
    draw = family(random, units, int(random.integers(1, 7)), delta)
    return draw, float(10 ** random.uniform(-8, -2))


def solved(draw, tol):
    """The result, and the true and the estimated errors over their scale."""
    if draw.delta:
        result = fdloc.ground_state(draw.problem, draw.delta, tol=tol, continuum=True)
        values = np.array([2 * result.energy])
        estimates = np.array([result.error])
    else:
        result = fdloc.eigenstates(draw.problem, len(draw.exact), tol=tol, continuum=True)
        values = result.eigenvalues
        estimates = result.errors
    return result, np.abs(values - draw.exact) / scales(draw, result), estimates


def scales(draw, result):
    """What `tol` is relative to: λ, or λ − min V but at most |λ| plus the kinetic energy."""
    terms = draw.problem.terms
    axes = [
        np.linspace(0, each, {1: 4000, 2: 300, 3: 50}[draw.problem.dim])
        for each in draw.problem.box.lengths
    ]
    floor = values_on_grid(terms.potential, axes).min() / terms.weight.constant
    if floor >= 0:
        return draw.exact
    # Neither ∫Vu² nor the interaction is needed exactly, as they enter only the scale.
    if draw.delta:
        return np.minimum(draw.exact - floor, np.abs(draw.exact) + (draw.exact - floor) / 4)
    values = values_on_grid(terms.potential, result.problem.axes) / terms.weight.constant
    densities = (result.array(k) ** 2 for k in range(len(draw.exact)))
    kinetic = draw.exact - [np.average(values, weights=each) for each in densities]
    return np.minimum(draw.exact - floor, np.abs(draw.exact) + kinetic.clip(min=0))


def main(draws=100, first=0):
    worst = 0.0
    print("| seed | draw | route | tol | true error | estimate |\n|---|---|---|---|---|---|")
    for seed in range(first, first + draws):
        draw, tol = drawn(seed)
        name = draw.name + (", condensate" if draw.delta else "")
        try:
            result, errors, estimates = solved(draw, tol)
        except fdloc.ConvergenceError as error:
            print(f"| {seed} | {name} | refused: {error} | {tol:.0e} | | |", flush=True)
            continue
        worst = max(worst, errors.max() / tol)
        figures = f"{tol:.0e} | {errors.max():.1e} | {estimates.max():.1e}"
        print(f"| {seed} | {name} | {result.route} | {figures} |", flush=True)
    print(f"\nThe largest true error is {worst:.2g} of its tolerance.")
    return int(worst > 1)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
