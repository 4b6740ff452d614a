"""Coefficients on a tensor grid of points, against the same arithmetic in NumPy."""

import firedrake as fd
import numpy as np
import pytest
from interpolation import interpolant

from fdloc import Box, Potential, Problem
from fdloc.coefficients import pointwise

RANDOM = np.random.default_rng(0)
SAMPLES = RANDOM.random((6, 5))
CELLS = RANDOM.random((2, 3))
AXES = [RANDOM.random(7), RANDOM.random(4)]


def coefficient(potential, **options):
    return Problem(potential, **options).terms.potential


def test_a_sum_of_products_follows_its_constants():
    ramp = fd.Constant(0.0)
    centre = fd.Constant(0.5)
    samples = Potential.from_samples(SAMPLES, interpolation="fourier")
    potential = ramp * (samples + CELLS) * (lambda x: fd.exp(-((x[0] - centre) ** 2))) + samples - 3
    grid = pointwise.OnGrid(coefficient(potential + (lambda x: ramp * x[1])), AXES)
    x, y = np.ix_(*AXES)
    smooth = interpolant(SAMPLES, "fourier")(AXES)
    steps = CELLS[(2 * x).astype(int), (3 * y).astype(int)]
    for height, place in [(0, 0.5), (1, 0.5), (2, 0.5), (2, 0.5), (2, 0.1), (-1, 0.1), (0, 0.5)]:
        ramp.assign(height)
        centre.assign(place)
        right = height * ((smooth + steps) * np.exp(-((x - place) ** 2)) + y) + smooth - 3
        assert np.abs(grid.values() - right).max() < 1e-12


def test_many_narrow_terms():
    centres = np.linspace(0, 1, 40)

    def bumps(x, exp):
        return sum(exp(-900 * ((x[0] - c) ** 2 + (x[1] - c * c / 2 - 0.1) ** 2)) for c in centres)

    axes = [np.linspace(0, 1, 50)] * 2
    values = pointwise.values_on_grid(
        coefficient(lambda x: bumps(x, fd.exp), domain=Box((4, 4))), axes
    )
    assert np.abs(values - bumps(np.ix_(*axes), np.exp)).max() < 1e-13


def test_what_may_be_smooth_and_what_has_a_band():
    waves = Potential.from_samples(SAMPLES, 2 * np.pi, interpolation="fourier")
    spline = Potential.from_samples(SAMPLES, 2 * np.pi)
    assert pointwise.band(coefficient(2 * waves + 1)) == pytest.approx((3, 2))
    assert pointwise.band(coefficient(3, domain=Box(4))) == (0,)
    for smooth in (spline, waves + spline, waves * (lambda x: x[0])):
        assert pointwise.may_be_smooth(coefficient(smooth))
        assert pointwise.band(coefficient(smooth)) is None
    assert pointwise.band(coefficient(waves, domain=Box((4, 4), 3))) is None
    for rough in (
        waves + CELLS,
        Potential(CELLS) * (lambda x: x[0]),
        Potential.from_samples(SAMPLES, interpolation="linear"),
        spline + (lambda x: fd.conditional(x[0] < 1, np.inf, 0)),
    ):
        assert not pointwise.may_be_smooth(coefficient(rough))
