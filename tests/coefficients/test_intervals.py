"""Interval bounds of random expressions hold for values that NumPy and Firedrake compute."""

import operator

import firedrake as fd
import numpy as np
import pytest
import ufl
from reference import InNumpy

from fdloc import Box, Problem, count_states, eigenstates, potentials
from fdloc.coefficients.formulas.intervals import enclosure
from fdloc.coefficients.formulas.programs import IN_NUMPY
from fdloc.coefficients.formulas.rule import gauss_rule
from fdloc.coefficients.formulas.sampling import stand_in
from fdloc.coefficients.formulas.tracing import IN_UFL, traced

UNARY = ["sqrt", "exp", "ln", "cos", "sin", "tan", "cosh", "sinh", "tanh"]
UNARY += ["acos", "asin", "atan", "erf"]
BINARY = ["atan2", "min_value", "max_value"]
ARITHMETIC = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow]
COMPARISONS = [operator.lt, operator.le, operator.gt, operator.ge]
SPECIAL = [0.0, 1.0, -1.0, 2.0, 0.5, np.pi, -np.pi, np.pi / 2, 1.5 * np.pi, 100 * np.pi]


def number(random):
    """Often a zero, a crest or a pole of some function."""
    if random.random() < 0.6:
        return random.choice(SPECIAL)
    return random.normal() * 10.0 ** random.choice([0, 0, 0, 1, -9, 9])


def condition(m, x, constant, random, depth):
    kind = random.integers(9 if depth else 6)
    if kind >= 6:
        first, second = (condition(m, x, constant, random, depth - 1) for _ in range(2))
        return (m.And(first, second), m.Or(first, second), m.Not(first))[kind - 6]
    first, second = (expression(m, x, constant, random, depth) for _ in range(2))
    unequal = np.not_equal if isinstance(m, InNumpy) else m.ne
    return [*COMPARISONS, m.eq, unequal][kind](first, second)


def expression(m, x, constant, random, depth):
    """A random expression in UFL or in NumPy, which is the same for equal generators."""
    if not depth:
        return x[int(random.integers(2))] if random.random() < 0.6 else constant(number(random))

    def operand():
        return expression(m, x, constant, random, random.integers(depth))

    kind = random.integers(12)
    if kind < 4:
        return getattr(m, random.choice(UNARY))(operand())
    if kind < 7:
        return ARITHMETIC[random.integers(5)](operand(), operand())
    if kind == 7:
        return getattr(m, random.choice(BINARY))(operand(), operand())
    if kind == 8:
        return operand() ** float(random.choice([2, 3, 4, -1, -2, 0.5, -1.5]))
    if kind == 9:
        return getattr(m, f"bessel_{random.choice(['J', 'Y'])}")(
            int(random.integers(-2, 4)), operand()
        )
    if kind == 10:
        return abs(-operand())  # UFL makes a circle of abs(abs(x))
    return m.conditional(condition(m, x, constant, random, depth - 1), operand(), operand())


def test_bounds_hold_for_sampled_values():
    random, x = np.random.default_rng(0), ufl.SpatialCoordinate(stand_in(2))
    anchors = np.array([[number(random) for _ in range(150)] for _ in range(2)])
    widths = random.choice([0, 1e-16, 1e-12, 1e-3, 0.3, 5], anchors.shape)
    lows = anchors - random.choice([0, 0.5, 1], anchors.shape) * widths
    highs = lows + widths
    shares = random.choice([0, 0, 0.5, 1, 1, *random.random(8)], (2, 30, 150))
    points = np.clip(lows[:, None] + shares * widths[:, None], lows[:, None], highs[:, None])
    used, finite = set(), []

    def constant(value):
        """A number that seems to vary, so that arithmetic on it is left to the intervals."""
        return ufl.conditional(x[0] < 1e300, fd.Constant(value), 0)

    for seed in range(1500):
        in_ufl = expression(ufl, x, constant, np.random.default_rng(seed), 4)
        with np.errstate(all="ignore"):
            values = expression(InNumpy(), points, np.float64, np.random.default_rng(seed), 4)
        ((program, parameters),) = traced([in_ufl], x)
        low, high = enclosure(program, [*zip(lows, highs, strict=True)], parameters[0])
        assert not np.any((values < low) | (values > high)), (seed, str(in_ufl))
        known = np.isfinite(low) & np.isfinite(high)
        finite.append(np.mean(known) / max(np.isfinite(values).mean(), 0.5))
        used |= {step.name for step in program}
    assert used >= set(IN_UFL) and {*IN_UFL, "table"} == set(IN_NUMPY)
    assert np.mean(finite) > 0.7


def everything(m, x, which):
    """Each operation in turn, as `which` counts up, so that one kernel serves them all."""
    s, t = x[0], x[1]
    positive = abs(s) + 0.1
    within = s / 8
    choices = [
        *(getattr(m, name)(s) for name in ("exp", "cos", "sin", "tan", "cosh", "sinh", "tanh")),
        *(m.atan(s), m.erf(s), m.acos(within), m.asin(within), m.sqrt(positive), m.ln(positive)),
        *(getattr(m, name)(s, t) for name in BINARY),
        *(s**3, s**-2, positive**-1.5, positive**t, s ** (0 * t + 2), 2**s, s / t, 1 / (s * t)),
        *(m.bessel_J(order, 5 * s) for order in (0, 1, -3, 12)),
        *(m.bessel_Y(order, 5 * positive) for order in (0, 1, -3)),
        m.sin(1e3 * s),
        m.conditional(m.And(m.Or(s < 1, t >= 2), m.Not(m.Or(s <= -3, t > 5))), s, t),
        m.conditional(s > 0, m.ln(s), m.sqrt(-s)),
    ]
    total = 0
    for k, choice in enumerate(choices):
        total = total + m.conditional(m.eq(which, k), choice, 0)
    return total, len(choices)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_each_compiled_operation_is_numpys_and_within_its_bounds():
    box, which = Box((16, 12), (14.2, 11.5), (-7.3, -4.1)), fd.Constant(0)
    problem = Problem(lambda x: everything(ufl, x, which)[0], 0, domain=box)
    cells = np.indices(box.cells).reshape(2, -1).T
    places = cells[:, None] + gauss_rule(problem.domain.element)[0]
    x = np.moveaxis(box.origin + places * box.spacing, -1, 0)
    for k in range(everything(InNumpy(), x, 0)[1]):
        which.assign(k)
        formula = problem.terms.potential.formula(problem.domain.element)
        values = formula.values(cells, 0)
        assert values == pytest.approx(everything(InNumpy(), x, k)[0], rel=1e-8, abs=1e-9), k
        low, high = (each.reshape(-1, 1) for each in formula.bounds((range(16), range(12)), 0))
        assert not np.any((values < low) | (values > high)), k
        assert np.isfinite(low).mean() > 0.4, k


def test_a_pulse_that_is_off_at_a_zero_of_its_sine():
    cells, time = potentials.uniform(1, 12, seed=1, lengths=4096), fd.Constant(0)
    pulsed = Problem(cells + (lambda x: ufl.conditional(ufl.sin(time) > 0, 1 + x[0] / 4096, 0)))
    exact = eigenstates(Problem(cells), 4).eigenvalues
    assert eigenstates(pulsed, 3, certify=True).eigenvalues == pytest.approx(exact[:3], rel=1e-8)
    assert count_states(pulsed, exact[2:].mean()) == 3


def test_a_step_on_a_face_is_no_cut_however_far_from_the_origin():
    box = Box(16, 16, 1e6)
    problem = Problem(lambda x: ufl.conditional(x[0] > 1e6 + 8, 5, 1), 0, domain=box)
    formula = problem.terms.potential.formula(problem.domain.element)
    assert formula.largest_step(np.arange(16)[:, None], 0) == 0
