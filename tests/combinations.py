"""Random combinations of fdloc's features, judged by inertia counts on separate matrices.

A draw is made on cells with sides near 1. fdloc gets it in other units and with another zero of
energy. The reference never sees those, so it rounds no worse for them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import odd
import oracle
import scipy.linalg
import scipy.sparse as sp
import tensor
from dense_dynamics import unknowns
from interpolation import interpolant
from mpi4py import MPI

import fdloc
from fdloc.localization.routing import BY_COST, Routing

TASKS = ("lowest", "below", "certified", "near", "count_states", "slepc", "ground state")
TASK_SHARES = (0.38, 0.17, 0.12, 0.12, 0.08, 0.05, 0.08)
SHAPES = ("line", "strip", "square", "bar", "cube")
SHAPE_SHARES = (0.42, 0.2, 0.26, 0.06, 0.06)
COUNTS = (1, 2, 3, 5, 12, 20, 25, 40, 100, 300)
COUNT_SHARES = (0.14, 0.1, 0.12, 0.2, 0.12, 0.1, 0.1, 0.07, 0.035, 0.015)
TOLERANCES = (1e-3, 1e-5, 1e-6, 1e-8, 1e-8, 1e-8, 1e-10, 1e-12)
OFFSETS = (0, 0, 0, 0, 3, -3, 1e3, -1e3, 1e6, -1e6)
# How a draw is solved. Forced windows and local counts reach that code on small boxes.
WAYS = ("as a user's", "forced windows", "Firedrake backend")
WAY_SHARES = (0.55, 0.4, 0.05)
EPSILON = np.finfo(float).eps


@dataclass(frozen=True)
class Table:
    """Samples on a box, or with "steps" its cell values. Their function stays within [0, 1]."""

    values: np.ndarray
    interpolation: str
    lengths: np.ndarray

    def at(self, x):
        if self.interpolation != "steps":
            return interpolant(self.values, self.interpolation, self.lengths)(x)
        sides = self.lengths / self.values.shape
        return self.values[
            tuple((each / side).astype(int) for each, side in zip(x, sides, strict=True))
        ]

    def for_fdloc(self, box):
        if self.interpolation == "steps":
            return fdloc.Potential(self.values, box.lengths)
        return fdloc.Potential.from_samples(
            self.values, box.lengths, interpolation=self.interpolation
        )


@dataclass(frozen=True)
class Field:
    """Cell values, plus amplitude·table·sin²(wave·x). The table or the wave may be missing."""

    cells: np.ndarray
    amplitude: float = 0.0
    wave: tuple = ()
    table: Table | None = None

    def formula(self, x):
        values = self.amplitude * (self.table.at(x) if self.table else 1)
        if not self.wave:
            return values
        return values * np.sin(sum(k * x[axis] for axis, k in enumerate(self.wave))) ** 2

    def for_reference(self):
        return self.cells, self.formula if self.amplitude else None

    def for_fdloc(self, factor, box, length_unit):
        """The field times a factor, on a box whose lengths are multiples of `length_unit`."""
        if not self.amplitude and self.cells.min() == self.cells.max():
            return factor * float(self.cells.flat[0])
        cells = fdloc.Potential(factor * self.cells, box.lengths)
        if not self.amplitude:
            return cells
        if not self.wave:
            return cells + factor * self.amplitude * self.table.for_fdloc(box)
        from firedrake import Constant, sin

        amplitude = Constant(factor * self.amplitude)
        wave = [Constant(k / length_unit) for k in self.wave]

        def formula(x):
            return amplitude * sin(sum(k * x[a] for a, k in enumerate(wave))) ** 2

        return cells + (self.table.for_fdloc(box) * formula if self.table else formula)


@dataclass(frozen=True)
class Units:
    """fdloc's eigenvalues are energy·(λ + offset), for the reference's λ."""

    length: float = 1.0
    energy: float = 1.0
    weight: float = 1.0
    offset: float = 0.0

    def to_fdloc(self, value):
        return self.energy * (value + self.offset)

    def to_reference(self, value):
        return value / self.energy - self.offset


@dataclass(frozen=True)
class Draw:
    """A problem in the reference's units, and what is asked of it."""

    seed: int
    task: str
    way: str
    shape: str
    count: int
    tol: float
    degree: int
    refinements: int
    lengths: np.ndarray
    boundary: tuple
    potential: Field
    diffusion: Field
    weight: Field
    units: Units
    anisotropy: tuple
    dense: bool = False
    """Whether to count in the whole spectrum, and not by a factorization."""

    def __str__(self):
        return (
            f"seed {self.seed}: {self.task}, {self.way}, count={self.count}, tol={self.tol:g}, "
            f"{self.potential.cells.shape} cells, degree={self.degree}, "
            f"refinements={self.refinements}, {self.boundary}, offset {self.units.offset:g}, "
            f"anisotropy={self.anisotropy}"
        )

    @property
    def routing(self):
        if self.way == "forced windows":
            return Routing(windows=True, local_counts=True)
        return BY_COST

    def problem(self):
        units = self.units
        box = fdloc.Box(self.potential.cells.shape, units.length * self.lengths)
        energy_density = units.energy * units.weight
        potential = self.potential.for_fdloc(energy_density, box, units.length)
        if units.offset:
            shift = self.weight.for_fdloc(energy_density * units.offset, box, units.length)
            potential = potential + shift
        diffusion_unit = energy_density * units.length**2
        anisotropy = np.array(self.anisotropy)
        if np.ptp(anisotropy) and self.seed % 2:  # the anisotropy may carry the unit of a
            anisotropy *= diffusion_unit
            diffusion_unit = 1.0
        return fdloc.Problem(
            potential,
            self.refinements,
            degree=self.degree,
            domain=box,
            boundary=self.boundary,
            diffusion=self.diffusion.for_fdloc(diffusion_unit, box, units.length),
            anisotropy=anisotropy,
            weight=self.weight.for_fdloc(units.weight, box, units.length),
            backend="firedrake" if self.way == "Firedrake backend" else "auto",
            comm=MPI.COMM_SELF,
        )

    def discretized(self, **options):
        values, formula = self.potential.for_reference()
        return tensor.discretize(
            values,
            self.degree,
            self.refinements,
            self.lengths,
            formula=formula,
            boundary=self.boundary,
            diffusion=self.diffusion.for_reference(),
            weight=self.weight.for_reference(),
            anisotropy=self.anisotropy,
            **options,
        )

    @cached_property
    def pencil(self):
        return self.discretized()[:2]

    @cached_property
    def floor(self):
        """A lower bound for V/ρ. All amplitudes are positive."""
        values = self.potential.cells
        weights = np.where(values < 0, self.weight.cells, self.weight.cells + self.weight.amplitude)
        return float(np.min(values / weights))

    @cached_property
    def spectrum(self):
        A, M = self.pencil
        return scipy.linalg.eigvalsh(A.toarray(), M.toarray())

    def count_below(self, energy):
        if self.dense:
            return int(self.spectrum.searchsorted(energy))
        A, M = self.pencil
        return negative_pivots(A - energy * M)

    def energy_above(self, count, random):
        """An energy with `count` to twice as many states below it, or just above a cluster."""
        return odd.energy_with(self.count_below, self.floor, count, random)

    def scale(self, value):
        """The most that `tol` can be relative to, as docs/method.md defines it."""
        least = 1e-3 * np.max((self.diffusion.cells + self.diffusion.amplitude) / self.weight.cells)
        height = value + self.units.offset - min(self.floor + self.units.offset, 0)
        return max(height, least * min(self.anisotropy) / self.lengths.max() ** 2)

    @cached_property
    def rounding(self):
        """What the reference's factorization, and adding the offset, can move an eigenvalue by."""
        spacing = self.lengths / self.potential.cells.shape / (self.degree**2 << self.refinements)
        kinetic = np.max((self.diffusion.cells + self.diffusion.amplitude) / self.weight.cells)
        return (
            8
            * EPSILON
            * (kinetic * np.dot(self.anisotropy, spacing**-2.0) + abs(self.units.offset))
        )

    def slack(self, value):
        return self.tol * self.scale(value) + self.rounding


def negative_pivots(matrix):
    return int(np.sum(oracle.factor(matrix).U.diagonal() < 0))


def _cells(shape, size, random):
    """The numbers of cells along each axis, about `size` in all."""
    thin = [int(n) for n in random.choice([1, 2, 3, 4, 8], 2)]
    if shape == "line":
        cells = [size]
    elif shape == "strip":
        cells = [size / thin[0], thin[0]]
    elif shape == "bar":
        cells = [size / thin[0] / min(thin[1], 3), thin[0], min(thin[1], 3)]
    else:
        dim = 2 if shape == "square" else 3
        cells = size ** (1 / dim) * random.uniform(0.7, 1.4, dim)
    return tuple(max(round(float(n)), 1) for n in random.permutation(cells))


def _coefficient(cells, random, smooth):
    """An a or a ρ: constant, rough, two materials, or with a formula."""
    kind = random.integers(5)
    contrast = random.choice([2.0, 4, 4, 30, 1000])
    shares = random.random(cells)
    if kind < 2:
        shares = np.zeros(cells)
    elif kind == 2:
        shares = 1.0 * (shares < random.choice([0.1, 0.5, 0.9]))
    values = contrast ** (shares - np.median(shares))
    if smooth and random.random() < 0.4:
        return Field(values, random.uniform(0.2, 2), tuple(random.uniform(0.05, 2, len(cells))))
    return Field(values)


def _valley(cells, random):
    """The slices of a patch, which is wide enough for states of its own."""
    widest = {1: 400, 2: 14, 3: 5}[max(sum(n > 8 for n in cells), 1)]
    sides = [min(n, int(random.integers(2, widest + 1))) for n in cells]
    starts = [int(random.integers(n - side + 1)) for n, side in zip(cells, sides, strict=True)]
    if random.random() < 0.2:
        starts[random.integers(len(cells))] = 0  # on a wall
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def _unknowns(task, way, shape, count, random):
    """A size that reaches the windows often, and keeps the reference's factorizations cheap."""
    if task in ("slepc", "near") or way == "Firedrake backend":
        return random.choice([600, 3000 if shape in ("line", "strip", "square") else 1000])
    sizes = {
        "line": [500, 20_000, 50_000, 120_000],
        "strip": [1000, 15_000, 40_000],
        "square": [1000, 4000, 12_000, 25_000],
        "bar": [1000, 10_000],
        "cube": [600, 2500],
    }[shape]
    if count >= 100 and shape != "line":
        return 1200
    if count >= 100:
        return random.choice([1200, 150_000])
    if way == "forced windows":
        return {"line": 15_000, "strip": 8000, "square": 9000, "bar": 4000, "cube": 2500}[shape]
    if count >= 20 and shape != "line":
        return random.choice(sizes[:2])
    if task == "ground state":
        return random.choice(sizes[:-1])
    return random.choice(sizes)


def _table(cells, lengths, random):
    """Cell values, or samples whose knots may or may not lie on the faces of the cells."""
    interpolation = str(random.choice(["steps", "linear", "cubic", "fourier", "fourier"]))
    if interpolation == "steps":
        return Table(random.random(cells), interpolation, lengths)
    share = random.choice([1, 1, 0.6, 0.3])
    most = 60 if interpolation == "fourier" else 10**6  # the reference sums its waves one by one
    shape = [min(max(round(share * n), 1), most) + (interpolation != "fourier") for n in cells]
    table = Table(random.random(shape), interpolation, lengths)
    close = table.at(
        [np.linspace(0, length, 8 * n) for length, n in zip(lengths, shape, strict=True)]
    )
    return replace(table, values=0.05 + 0.9 * (table.values - close.min()) / (np.ptp(close) + 1e-3))


def with_tables(case):
    """A draw with samples, or a product with a formula, in V and perhaps in a and ρ."""
    random = np.random.default_rng([case.seed, 25])
    cells = case.potential.cells.shape

    def tabulated(field, amplitude):
        table = _table(cells, case.lengths, random)
        is_product = table.interpolation == "steps" or random.random() < 0.3
        wave = tuple(random.uniform(0.05, 2, len(cells))) if is_product else ()
        return Field(field.cells, amplitude, wave, table)

    potential = tabulated(case.potential, random.choice([1.0, 3, 10, 50]))
    if random.random() < 0.5:
        potential = replace(potential, cells=np.zeros(cells))
    case = replace(case, potential=potential)
    if random.random() < 0.25:
        case = replace(case, diffusion=tabulated(case.diffusion, random.uniform(0.2, 2)))
    if random.random() < 0.25 and case.task != "ground state":
        case = replace(case, weight=tabulated(case.weight, random.uniform(0.2, 2)))
    return case


def draw(seed):
    """A draw, of which some have an anisotropy, unlike walls at the ends of an axis, or samples."""
    case = isotropic_draw(seed)
    random = np.random.default_rng([seed, 24])
    if random.random() < 0.3:
        factors = 5 ** random.uniform(-1, 1, len(case.lengths))
        case = replace(case, anisotropy=tuple(factors.tolist()))
    if random.random() < 0.3:
        boundary = []
        for kind, cells in zip(case.boundary, case.potential.cells.shape, strict=True):
            is_mixed = cells > 1 and random.random() < 0.7
            pair = tuple(random.permutation(["dirichlet", "neumann"]).tolist())
            boundary.append(pair if is_mixed else kind)
        case = replace(case, boundary=tuple(boundary))
    assembled = case.task == "slepc" or case.way == "Firedrake backend"
    if random.random() < 0.2 and (len(case.lengths) == 1 or not assembled):
        case = with_tables(case)
    return case


def isotropic_draw(seed):
    """A draw without an anisotropy, and with one kind of wall for each axis."""
    random = np.random.default_rng([seed, 22])
    task = str(random.choice(TASKS, p=TASK_SHARES))
    shape = str(random.choice(SHAPES, p=SHAPE_SHARES))
    count = int(random.choice(COUNTS, p=COUNT_SHARES))
    way = str(random.choice(WAYS, p=WAY_SHARES))
    if count >= 100 and way == "forced windows":  # a small box has no room for so many
        way = WAYS[0]
    dim = {"line": 1, "strip": 2, "square": 2, "bar": 3, "cube": 3}[shape]
    resolutions = [(1, 0), (1, 0), (1, 0), (1, 1), (2, 0), (1, 1), (1, 2), (3, 0), (2, 1), (5, 0)]
    # Each degree and formula is one more form for Firedrake to compile.
    assembled = task == "slepc" or way == "Firedrake backend"
    choices = 5 if dim == 3 or task == "ground state" or assembled else len(resolutions)
    degree, refinements = resolutions[random.integers(choices)]
    size = _unknowns(task, way, shape, count, random) / (degree << refinements) ** dim
    cells = _cells(shape, size, random)

    # An axis of one or two cells gets Neumann walls. Other kinds would leave it too few nodes.
    kinds = ["dirichlet", "dirichlet", "neumann", "periodic"]
    boundary = tuple(str(random.choice(kinds)) if n > 2 else "neumann" for n in cells)
    lengths = np.array(cells, float)
    if random.random() < 0.2:
        lengths *= random.uniform(0.4, 2.5, dim)

    height = random.choice([1.0, 5, 5, 10, 30, 100])
    values = odd.cell_values(odd.KINDS[random.integers(6)], cells, height, random).copy()
    smooth = random.random() < 0.2 and (dim == 1 or not assembled)
    potential = Field(values)
    if smooth:
        potential = Field(values, random.uniform(0.2, 3), tuple(random.uniform(0.05, 2, dim)))
    diffusion = _coefficient(cells, random, smooth)
    weight = _coefficient(cells, random, smooth)

    # A light valley holds states that are far wider than those of the disorder at their energy.
    for _ in range(random.choice([0, 0, 1, 1, 3])):
        patch = _valley(cells, random)
        values[patch] = height * random.choice([0, 0.05, 0.09, 0.11, 0.2])
        diffusion.cells[patch] = random.choice([1, 1, 10, 30, 100])
        weight.cells[patch] = random.choice([1, 1, 1, 0.1, 3])
    if random.random() < 0.15:
        values[random.random(cells) < random.choice([0.001, 0.05])] = np.inf

    length, energy, density = 10 ** random.uniform(-30, 30, 3)
    if task == "ground state":  # a condensate takes no weight
        weight = Field(np.ones(cells))
        density = 1.0
    units = Units(offset=random.choice(OFFSETS))
    if random.random() < 0.6:
        units = Units(length, energy, density, units.offset)
    tol = float(random.choice(TOLERANCES))
    return Draw(
        seed=seed,
        task=task,
        way=way,
        shape=shape,
        count=count,
        tol=tol,
        degree=degree,
        refinements=refinements,
        lengths=lengths,
        boundary=boundary,
        potential=potential,
        diffusion=diffusion,
        weight=weight,
        units=units,
        anisotropy=(1.0,) * dim,
    )


def _wrong_rank(case, states, random):
    """Which of the first, the last and a random value has no eigenvalue of its rank within tol."""
    values = case.units.to_reference(states.eigenvalues)
    if not len(values):
        return None
    for k in sorted({0, int(random.integers(len(values))), len(values) - 1}):
        slack = case.slack(values[k])
        least = case.count_below(values[k] - slack)
        most = case.count_below(values[k] + slack)
        if not least <= states.indices[k] < most:
            return f"{values[k]!r} has the rank {states.indices[k]}, right {least} to {most - 1}"
    return None


def _judge_lowest(case, problem, random, **options):
    count = min(case.count, case.pencil[0].shape[0] // 2)
    states = fdloc.eigenstates(problem, count, tol=case.tol, _routing=case.routing, **options)
    if list(states.indices) != list(range(count)):
        return states.route, f"got the ranks {states.indices}"
    if options.get("certify") and not states.certified:
        return states.route, "the result is not certified"
    return states.route, _wrong_rank(case, states, random)


def _some_energy(case, random):
    return case.energy_above(min(case.count, case.pencil[0].shape[0] // 4), random)


def _judge_below(case, problem, random):
    energy = _some_energy(case, random)
    states = fdloc.eigenstates(
        problem, below=case.units.to_fdloc(energy), tol=case.tol, _routing=case.routing
    )
    least = case.count_below(energy - case.slack(energy))
    most = case.count_below(energy + case.slack(energy))
    if not least <= len(states) <= most:
        return states.route, f"got {len(states)} states, right {least} to {most}"
    return states.route, _wrong_rank(case, states, random)


def _judge_near(case, problem, random):
    energy = _some_energy(case, random)
    energy += (energy - case.floor) * random.choice([0, 0.3, 2])
    count = min(case.count, case.pencil[0].shape[0] // 2)
    states = fdloc.eigenstates(
        problem, count, near=case.units.to_fdloc(energy), tol=case.tol, _routing=case.routing
    )
    if len(states) != count:
        return states.route, f"got {len(states)} states"
    farthest = np.abs(case.units.to_reference(states.eigenvalues) - energy).max()
    reach = farthest - 2 * case.slack(energy + farthest)
    if reach > 0:
        first = case.count_below(energy - reach)
        stop = case.count_below(energy + reach)
        if not set(range(first, stop)) <= set(states.indices):
            return states.route, f"the ranks {first} to {stop - 1} lie nearer than the farthest"
    return states.route, _wrong_rank(case, states, random)


def _judge_count(case, problem, random):
    energy = _some_energy(case, random)
    found = fdloc.count_states(problem, case.units.to_fdloc(energy), _routing=case.routing)
    least = case.count_below(energy - case.rounding)
    most = case.count_below(energy + case.rounding)
    return "count", None if least <= found <= most else f"counted {found}, right {least}"


def _judge_ground_state(case, problem, random):
    """The minimizer is the lowest eigenfunction of the operator linearized at itself."""
    units = case.units
    volume_unit = units.length**problem.dim
    delta = float(random.choice([0, 0.1, 1, 10]))
    state = fdloc.ground_state(
        problem, delta * units.energy * volume_unit, tol=case.tol, _routing=case.routing
    )
    formula = case.potential.amplitude or case.diffusion.amplitude
    A, M, sample, measure = case.discretized(points=None if formula else 2 * case.degree + 1)
    u = unknowns(problem, state.array() * volume_unit**0.5, case.potential.cells)
    density = (sample @ u) ** 2
    energy = (u @ (A @ u) + delta / 2 * measure @ density**2) / 2
    reported = units.to_reference(2 * state.energy) / 2
    if abs(u @ (M @ u) - 1) > 1e-10 or abs(energy - reported) > case.slack(2 * energy):
        return state.route, f"the energy is {reported!r}, but its state's {energy!r}"
    linearized = A + delta * sample.T @ sp.diags(measure * density) @ sample
    chemical_potential = u @ (linearized @ u)
    # The chemical potential's error is of first order in the residual, and the energy's of second.
    slack = case.tol**0.5 * case.scale(chemical_potential) if delta else case.slack(2 * energy)
    if negative_pivots(linearized - (chemical_potential - slack) * M):
        return state.route, "the linearized operator has a lower state"
    return state.route, None


_JUDGES = {
    "lowest": _judge_lowest,
    "below": _judge_below,
    "certified": partial(_judge_lowest, certify=True),
    "near": _judge_near,
    "count_states": _judge_count,
    "slepc": partial(_judge_lowest, method="slepc"),
    "ground state": _judge_ground_state,
}


def judge(case):
    """The route that fdloc took, and what is wrong with its answer, or None. A refusal raises."""
    random = np.random.default_rng([case.seed, 23])
    route, fault = _JUDGES[case.task](case, case.problem(), random)
    if fault and not case.dense and case.pencil[0].shape[0] <= 3000:
        # The factorization does not pivot, and miscounts beside the eigenvalues of a constant V.
        return judge(replace(case, dense=True))
    return route, fault
