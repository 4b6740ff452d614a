"""Random wave packets, on which the error of `evolve(continuum=True)` must stay below `tol`.

    python benchmarks/packet_draws.py [COUNT] [FIRST_SEED]

The draws mix steep, narrow and fast features of V, an interaction, walls, a clock, a loss, odd
units and offsets. The references share no code with fdloc. A periodic box takes a Runge–Kutta
method on plane waves, and a line with walls the exponential of a Chebyshev collocation matrix.
"""

import argparse
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft as fft
import ufl
from scipy.integrate import solve_ivp

import fdloc
from fdloc.fields.extension import values_on_axes
from fdloc.results.result import fields_of
from fdloc.runtime.backend import fd

SIDE = {1: 40.0, 2: 18.0}
POINTS = {1: 512, 2: 90}  # of the reference
FEATURES = ("none", "barrier", "spike", "cliff", "lattice", "trap")


@dataclass(frozen=True)
class Draw:
    """A problem in units of order one, and the odd units in which fdloc gets it."""

    dim: int
    boundary: object
    feature: str
    drive: str
    has_loss: bool
    delta: float
    duration: float
    tol: float
    numbers: np.ndarray  # in [0, 1)
    length: float
    energy: float
    weight: float
    offset: float

    @classmethod
    def of(cls, seed):
        """The draw with this seed."""
        random = np.random.default_rng(seed)
        dim = 2 if random.random() < 0.12 else 1
        walls = dim == 1 and random.random() < 0.25
        kinds = ["dirichlet", "neumann", [("neumann", "dirichlet")]]
        odd = random.random() < 0.5
        return cls(
            dim=dim,
            boundary=kinds[random.integers(3)] if walls else "periodic",
            feature=FEATURES[random.integers(6)] if dim == 1 else "none",
            drive="none" if walls else random.choice(["none", "none", "shake", "pulse", "ramp"]),
            has_loss=random.random() < 0.2,
            delta=0.0 if walls else random.choice([0, 0, 3, 15, -2]),
            duration=random.uniform(0.5, 3) / dim**2 * (2 if walls else 1),
            tol=10 ** -random.uniform(2, 5 if walls or dim == 2 else 8),
            numbers=random.random(24),
            length=10 ** random.uniform(-20, 20) if odd else 1.0,
            energy=10 ** random.uniform(-20, 20) if odd else 1.0,
            weight=10 ** random.uniform(-20, 20) if odd else 1.0,
            offset=random.uniform(-1000, 1000) if odd else 0.0,
        )

    def potential(self, x, t, f):
        """V, by the functions of the module `f`."""
        n = self.numbers.tolist()
        wave = 2 * math.pi / SIDE[self.dim]
        if self.drive == "shake":
            x = [x[0] + 0.5 * f.sin((2 + 10 * n[0]) * t), *x[1:]]
        # A periodic stand-in for the distance from a place near the packet
        s = 2 / wave * f.sin(wave * (x[0] - 1 - 3 * n[1]) / 2)
        total = sum(
            2 * n[2 + j] * f.cos(wave * (1 + int(12 * n[6 + j] / self.dim)) * x[j % self.dim] + j)
            for j in range(4)
        )
        if self.feature == "barrier":
            total += 30 * n[10] * f.exp(-((s / (0.3 + 0.4 * n[11])) ** 2))
        elif self.feature == "spike":
            total += 0.3 * n[10] ** 3 * f.exp(-((s / (0.15 + 0.05 * n[11])) ** 2))
        elif self.feature == "cliff":
            total += 8 * n[10] * f.tanh(f.sin(wave * (x[0] - 2)) / wave / (0.4 + n[11]))
        elif self.feature == "lattice":
            total += 3 * n[10] ** 2 * f.cos(wave * int(30 + 50 * n[11]) * x[0])
        elif self.feature == "trap":
            total += 0.5 * n[10] * s**2
        if self.drive == "pulse":
            total += 40 * f.cos(5 * wave * x[0]) * f.exp(-(((t / self.duration - 0.6) / 0.01) ** 2))
        if self.drive == "ramp":
            total *= 1 - abs(t / self.duration - 0.37)
        return total

    def loss(self, x, f):
        """W."""
        return 20 * self.numbers[12].item() * f.sin(math.pi * x[0] / SIDE[self.dim]) ** 8

    def start(self, x, f):
        """The real and the imaginary part of a Gaussian."""
        n = self.numbers.tolist()
        width = (0.6 + n[13]) / self.dim**0.7
        envelope = f.exp(-sum((each + 2 * n[14] - 1) ** 2 for each in x) / (2 * width) ** 2) * 0.6
        k = (6 * n[15] - 2) / self.dim
        return envelope * f.cos(k * x[0]), envelope * f.sin(k * x[0])

    @property
    def times(self):
        """The requested times."""
        return self.duration * np.array([0.3, 1])


def evolved(draw):
    """fdloc's evolution, in the draw's odd units."""
    side = SIDE[draw.dim] * draw.length
    box = fdloc.Box((int(8 + 60 * draw.numbers[16]),) * draw.dim, side, -side / 2)
    clock = fd.Constant(0)
    unit = draw.energy * draw.weight  # of V

    def plain(x):
        return [x[axis] / draw.length for axis in range(draw.dim)]

    problem = fdloc.Problem(
        lambda x: unit * (draw.potential(plain(x), clock * draw.energy, ufl) + draw.offset),
        domain=box,
        boundary=draw.boundary,
        diffusion=unit * draw.length**2,
        weight=draw.weight,
    )
    options = {"delta": draw.delta * unit, "tol": draw.tol, "continuum": True}
    if draw.drive != "none":
        options["clock"] = clock
    if draw.has_loss:
        options["loss"] = lambda x: unit * draw.loss(plain(x), ufl)
    initial = [lambda x, k=k: draw.start(plain(x), ufl)[k] for k in (0, 1)]
    return fdloc.evolve(problem, initial, draw.times / draw.energy, **options)


def on_a_ring(draw):
    """The points along each axis, their weights, and the true states at t = 0 and the times."""
    side = SIDE[draw.dim]
    count = POINTS[draw.dim]
    axes = [side * (np.arange(count) / count - 0.5)] * draw.dim
    x = np.ix_(*axes)
    squares = sum(k**2 for k in np.ix_(*[2 * np.pi * fft.fftfreq(count, side / count)] * draw.dim))
    real, imaginary = draw.start(x, np)
    first = real + 1j * imaginary
    absorbing = -1j * draw.loss(x, np) if draw.has_loss else 0
    fixed = draw.potential(x, 0.0, np)

    def slope(t, waves):  # in the interaction picture
        phases = np.exp(-1j * t * squares)
        u = fft.ifftn(phases * waves.reshape(first.shape))
        potential = fixed if draw.drive == "none" else draw.potential(x, t, np)
        felt = potential + absorbing + draw.delta * np.abs(u) ** 2
        return (-1j * fft.fftn(felt * u) / phases).ravel()

    waves = fft.fftn(first).ravel()
    accuracy = 1e-3 * draw.tol
    options = {"rtol": accuracy, "atol": accuracy * np.abs(waves).mean(), "t_eval": draw.times}
    longest = draw.duration / 100
    found = solve_ivp(slope, (0, draw.duration), waves, "DOP853", max_step=longest, **options)
    states = [
        fft.ifftn(np.exp(-1j * t * squares) * each.reshape(first.shape))
        for t, each in zip(draw.times, found.y.T, strict=True)
    ]
    return axes, 1.0, [first, *states]


def between_walls(draw, degree=420):
    """What `on_a_ring` gives, for a line with walls and no interaction or clock."""
    angles = np.pi * np.arange(degree + 1) / degree
    x = -SIDE[1] / 2 * np.cos(angles)
    signs = (-1.0) ** np.arange(degree + 1) * np.r_[2, np.ones(degree - 1), 2]
    derivative = np.outer(signs, 1 / signs) / (x[:, None] - x + np.eye(degree + 1))
    derivative -= np.diag(derivative.sum(axis=1))
    ends = [draw.boundary] * 2 if isinstance(draw.boundary, str) else draw.boundary[0]
    rows = {"neumann": derivative, "dirichlet": np.eye(degree + 1)}
    conditions = np.array([rows[ends[0]][0], rows[ends[1]][-1]])
    # All values, from those at the inner points
    whole = np.eye(degree + 1)[:, 1:-1]
    whole[[0, -1]] = -np.linalg.solve(conditions[:, [0, -1]], conditions[:, 1:-1])
    felt = draw.potential([x], 0.0, np) + (-1j * draw.loss([x], np) if draw.has_loss else 0)
    energies, modes = np.linalg.eig((np.diag(felt) - derivative @ derivative)[1:-1] @ whole)
    real, imaginary = draw.start([x], np)
    first = real + 1j * imaginary
    amplitudes = np.linalg.solve(modes, first[1:-1])
    states = [whole @ (modes @ (np.exp(-1j * t * energies) * amplitudes)) for t in draw.times]
    return [x], np.sin(angles), [first, *states]


def true_errors(draw, run):
    """The relative L² error of an evolution at each of the draw's times."""
    axes, weights, (first, *states) = (on_a_ring if draw.boundary == "periodic" else between_walls)(
        draw
    )
    places = [draw.length * each for each in axes]
    errors = []
    for k, (t, exact) in enumerate(zip(draw.times, states, strict=True)):
        real, imaginary = (values_on_axes(fields_of(run), 2 * k + j, places) for j in (0, 1))
        u = (real + 1j * imaginary) * np.exp(1j * draw.offset * t)
        errors.append(
            np.sum(weights * np.abs(u - exact) ** 2) / np.sum(weights * np.abs(first) ** 2)
        )
    return np.sqrt(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    arguments = parser.parse_args()
    worst = 0.0
    for seed in range(arguments.first, arguments.first + arguments.count):
        draw = Draw.of(seed)
        run = evolved(draw)
        errors = true_errors(draw, run)
        worst = max(worst, errors.max() / draw.tol)
        print(
            f"{seed:3} {draw.dim}D {draw.boundary} {draw.feature} {draw.drive} "
            f"loss={draw.has_loss} δ={draw.delta:g} tol={draw.tol:.0e}: {run.method}, "
            f"{run.parameters.get('transformed_points', 0):.0e} points, error/tol "
            f"{errors.max() / draw.tol:.2f}, error/estimate {(errors / run.errors).max():.2f}",
            flush=True,
        )
    print(f"the largest error is {worst:.2f} of tol")
    if worst > 1:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
