"""Wave packets in smooth speckles: `evolve(continuum=True)` against a page of split steps.

    python benchmarks/packets.py [CASE ...] [--alone] [--scale S]

The peer is `fourier.py`, handed the cheapest scheme, grid and step that a search finds for it.
fdloc gets only `tol`, and is timed with its search and its estimate. Both are held against a run of
the peer on a finer grid with shorter steps. Each ends with the packet as values on a grid of its
own. fdloc interpolates those to finite elements on first use, which is not timed. The case
"chaotic" takes minutes, and runs only if it is named.
"""

import argparse
import math
import sys
import time
from typing import NamedTuple

import fourier
import numpy as np
import scipy.fft as fft
import ufl

import fdloc
from fdloc.fields.extension import values_on_axes
from fdloc.results.result import fields_of


class Setting(NamedTuple):
    """The peer's scheme, its points for each unit of length, and its steps for each of time."""

    scheme: str
    density: float
    rate: float


class Case(NamedTuple):
    """A packet in a speckle with σ = 1. The reference lies on a box of the side `reach`."""

    dim: int
    side: int
    reach: int
    duration: float
    delta: float
    tol: float
    target: float
    seed: int
    guess: Setting  # from which the search for the best begins


CASES = {
    "interacting": Case(2, 96, 96, 16, 50, 1e-4, 1.5, 1, Setting("fourth", 2.2, 8)),
    "linear": Case(2, 200, 200, 20, 0, 1e-4, 0.7, 1, Setting("fourth", 2.1, 6.5)),
    "wide": Case(2, 720, 100, 3, 50, 1e-4, 5, 1, Setting("fourth", 2.2, 8)),
    "released": Case(1, 5120, 5120, 2500, 16 / 3, 1e-2, 1, 1, Setting("fourth", 0.85, 0.9)),
    # The demo's other draw, in which a burst of instability makes fdloc start again
    "chaotic": Case(1, 5120, 5120, 2500, 16 / 3, 1e-2, 1, 0, Setting("fourth", 1.0, 1.3)),
}


def packet(x, functions):
    """The real and the imaginary part of a normalized Gaussian with the wavenumber 1.5."""
    envelope = functions.exp(-(x[0] ** 2 + x[1] ** 2) / 16) / math.sqrt(8 * math.pi)
    return envelope * functions.cos(1.5 * x[0]), envelope * functions.sin(1.5 * x[0])


class Race:
    """One case, as fdloc and as the peer take it."""

    def __init__(self, case):
        self.case = case
        place = {"lengths": case.side, "origin": -case.side / 2, "correlation_length": 1}
        mean = 2 if case.dim == 2 else 0.06
        cells = (case.side,) * case.dim
        self.speckle = fdloc.potentials.speckle(
            case.dim, cells=cells, seed=case.seed, mean=mean, smooth=True, **place
        )
        self.initial = (lambda x: packet(x, ufl)[0], lambda x: packet(x, ufl)[1])
        if case.dim == 1:  # the cloud of demos/released_condensate.py
            box = fdloc.Box(128, lengths=160, origin=-80)
            trap = fdloc.Problem(lambda x: 0.1 * (x[0] / 40) ** 2, domain=box)
            self.initial = fdloc.ground_state(trap, case.delta, continuum=True)

    def own(self):
        """fdloc's evolution."""
        case = self.case
        problem = fdloc.Problem(self.speckle, boundary="periodic")
        options = {"delta": case.delta, "tol": case.tol, "continuum": True}
        return fdloc.evolve(problem, self.initial, case.duration, **options)

    def inputs(self, side, density):
        """V and the start on the peer's grid for a box with this side, about the middle."""
        count = fft.next_fast_len(math.ceil(side * density))
        axes = [side * (np.arange(count) / count - 0.5)] * self.case.dim
        potential = trigonometric(self.speckle.values, self.case.side, axes).real
        if self.case.dim == 1:
            return potential, values_on_axes(fields_of(self.initial), 0, axes).astype(complex)
        real, imaginary = packet(np.ix_(*axes), np)
        return potential, real + 1j * imaginary

    def peer(self, side, setting):
        """The peer's last state, its seconds, and the sum of the points over its transforms."""
        potential, u = self.inputs(side, setting.density)
        steps = math.ceil(setting.rate * self.case.duration)
        start = time.perf_counter()
        case = self.case
        u = fourier.evolve(potential, side, u, case.duration, steps, case.delta, setting.scheme)
        seconds = time.perf_counter() - start
        return u, seconds, 2 * u.size * steps * len(fourier.SCHEMES[setting.scheme][1])

    def reference(self):
        """The last state on a fine grid, and that grid's axes."""
        _, density, rate = self.case.guess
        u, _, _ = self.peer(self.case.reach, Setting("fourth", 1.3 * density, 2.5 * rate))
        return u, [self.case.reach * (np.arange(len(u)) / len(u) - 0.5)] * self.case.dim

    def search(self, reference, axes):
        """The cheapest setting that meets the error, within some percent."""
        case = self.case

        def holds(setting):
            u, _, _ = self.peer(case.reach, setting)
            return distance(trigonometric(u, case.reach, axes), reference) <= case.tol

        best = case.guess
        while not holds(best):
            best = best._replace(density=1.06 * best.density, rate=1.2 * best.rate)
            if best.rate > 2 * case.guess.rate:
                raise SystemExit("the peer does not converge to the reference")
        for name, factor in (("rate", 0.85), ("density", 0.95), ("rate", 0.93)):
            while True:
                trial = best._replace(**{name: factor * getattr(best, name)})
                if trial.rate * case.duration < 1 or not holds(trial):
                    break
                best = trial
        while True:
            stages = best.rate * len(fourier.SCHEMES[best.scheme][1])
            trial = best._replace(scheme="strang", rate=0.9 * stages)
            if trial.rate * case.duration < 1 or not holds(trial):
                return best
            best = trial


def trigonometric(values, side, axes):
    """The interpolant of one period of values about the origin, on another grid."""
    for axis, x in enumerate(axes):
        count = values.shape[axis]
        waves = np.moveaxis(fft.fft(values, axis=axis, norm="forward"), axis, 0)
        numbers = np.rint(fft.fftfreq(count) * count).astype(int)
        if math.isclose(len(x) * (x[1] - x[0]), side):  # whose waves are those of a transform
            padded = np.zeros((len(x), *waves.shape[1:]), complex)
            np.add.at(padded, numbers % len(x), waves)
            lines = fft.ifft(padded, axis=0, norm="forward")
        else:
            lines = np.tensordot(np.exp(2j * np.pi * np.outer(x / side + 0.5, numbers)), waves, 1)
        values = np.moveaxis(lines, 0, axis)
    return values


def distance(u, reference):
    """The relative L² error."""
    return np.linalg.norm(u - reference) / np.linalg.norm(reference)


def report(name, case, alone):
    """Run a case, and print its lines."""
    race = Race(case)
    Race(case._replace(side=160, duration=0.1)).own()  # which compiles and imports
    start = time.perf_counter()
    run = race.own()
    seconds = time.perf_counter() - start
    work = run.parameters["transformed_points"]
    print(f"{name}: fdloc {seconds:.2f} s, {work:.2e} points, estimate {run.errors[-1]:.1e}")
    if alone:
        return
    reference, axes = race.reference()
    real, imaginary = (values_on_axes(fields_of(run), k, axes) for k in (0, 1))
    print(f"  its error {distance(real + 1j * imaginary, reference):.1e}, for tol={case.tol:g}")
    setting = race.search(reference, axes)
    u, peer_seconds, peer_work = race.peer(case.side, setting)
    error = distance(trigonometric(u, case.side, axes), reference)
    print(f"  peer {peer_seconds:.2f} s, {peer_work:.2e} points, error {error:.1e}, with {setting}")
    print(f"  speed-up {peer_seconds / seconds:.2f}×, for a target of {case.target:g}×", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--alone", action="store_true", help="run only fdloc")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the durations")
    arguments = parser.parse_args()
    del sys.argv[1:]  # which PETSc would take for its own
    for name in arguments.cases or [*CASES][:4]:
        case = CASES[name]
        case = case._replace(duration=arguments.scale * case.duration)
        report(name, case, arguments.alone)


if __name__ == "__main__":
    main()
