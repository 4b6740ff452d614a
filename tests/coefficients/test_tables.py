"""The values, bounds and features of samples, against SciPy's splines and sums of waves."""

import numpy as np
import pytest
from interpolation import interpolant, speckle

from fdloc import Box, Potential
from fdloc.coefficients.potential import INTERPOLATIONS, SampledPotential

SHAPES = [(2,), (3,), (4,), (31,), (9, 6), (2, 40), (5, 4, 7)]


def drawn(shape, interpolation, seed=0):
    """Samples in odd units with an offset, their reference, and the size of their variation."""
    random = np.random.default_rng([seed, *shape])
    length, size = 10 ** random.uniform(-30, 30, 2)
    lengths = length * random.uniform(1, 3, len(shape))
    origin = length * random.uniform(-3, 3, len(shape))
    values = size * (random.normal(size=shape) + random.choice([0, 10]))
    potential = Potential.from_samples(values, lengths, origin, interpolation=interpolation)
    return potential, interpolant(values, interpolation, lengths, origin), size


def axes_in(box, shares):
    return [start + length * shares for start, length in zip(box.origin, box.lengths, strict=True)]


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("shape", SHAPES)
def test_values_on_grids_and_at_scattered_points(shape, interpolation):
    potential, reference, size = drawn(shape, interpolation)
    scattered = np.r_[0, 1, np.random.default_rng(1).random(9)]
    for shares in (
        scattered,
        (np.arange(3) + 0.3) / 3,
        np.arange(12) / 12,
        np.linspace(0.4, 0.45, 5),
    ):
        axes = axes_in(potential.box, shares)
        for x in (np.ix_(*axes), np.meshgrid(*axes, indexing="ij")):
            assert np.abs(potential.table.at(*x) - reference(axes)).max() < 1e-12 * size


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_graded_coordinates(interpolation):
    random = np.random.default_rng(2)
    coordinates = [np.geomspace(1, 100, 12), np.r_[0, np.sort(random.random(5)), 1]]
    values = random.random((12, 7))
    box = Box((8, 3), (99, 1), (1, 0))
    table = SampledPotential(values, box, interpolation, coordinates).table
    axes = axes_in(box, np.linspace(0, 1, 300))
    right = interpolant(values, interpolation, coordinates=coordinates)(axes)
    assert np.abs(table.at(*np.ix_(*axes)) - right).max() < 1e-12 * np.abs(right).max()


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("cells", [None, 1, 3, 11])
def test_bounds_hold_on_any_cells_and_are_tight(shape, interpolation, cells):
    potential, reference, _ = drawn(shape, interpolation, seed=3)
    own = potential.box
    box = Box([cells] * own.dim if cells else own.cells, own.lengths, own.origin)
    per_cell = {1: 200, 2: 24, 3: 7}[box.dim]
    inside = np.linspace(1e-9, 1 - 1e-9, per_cell)
    points = [faces[:-1, None] + np.outer(np.diff(faces), inside) for faces in box.nodes()]
    values = reference(points).reshape([n for count in box.cells for n in (count, per_cell)])
    within = tuple(range(1, 2 * box.dim, 2))
    starts = [each[:, 0] for each in points]
    ends = [each[:, -1] for each in points]

    def scattered(*axes):
        return np.meshgrid(*axes, indexing="ij")

    for grid in (scattered, np.ix_):
        low, high = potential.table.bounds(*zip(grid(*starts), grid(*ends), strict=True))
        assert (low <= values.min(within)).all() and (high >= values.max(within)).all()
    if cells is None:
        assert np.mean(values.min(within) - low) < 0.2 * np.ptp(values)


def test_the_bounds_of_a_speckle_give_away_little_of_its_wells():
    values = speckle((32, 32), 2, np.random.default_rng(4))
    table = Potential.from_samples(values, 32, interpolation="fourier").table
    starts = np.ix_(np.arange(32), np.arange(32))
    low, _ = table.bounds(*((each + 1e-9, each + 1 - 1e-9) for each in starts))
    points = np.add.outer(np.arange(32), np.linspace(0, 1, 12))
    minima = interpolant(values, "fourier", 32)([points] * 2).reshape(32, 12, 32, 12).min((1, 3))
    assert np.mean(minima - low) < 0.05


def test_a_spline_is_bounded_where_it_overshoots():
    table = Potential.from_samples([0, 0, 0, 0, 1, 0, 0, 0, 0], 8).table
    low, _ = table.bounds((np.array([2.0]), np.array([3.0])))
    assert -0.3 < low[0] < table.at(np.linspace(2, 3, 99)).min() < -0.1


def test_modes_at_the_level_of_rounding_are_not_in_the_band():
    x = np.arange(64) / 64
    values = 1e3 + np.add.outer(np.cos(6 * np.pi * x), 1e-8 * np.sin(10 * np.pi * x))
    band = Potential.from_samples(values, 2 * np.pi, interpolation="fourier").table.band
    assert band == pytest.approx((3, 5))


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_only_a_knot_inside_a_region_is_a_feature(interpolation):
    table = Potential.from_samples(
        [0, 0, 0, 0, 1, 0, 0, 0, 0], 8, interpolation=interpolation
    ).table
    features = table.features([(np.array([3.001, 3.5]), np.array([3.999, 4.5]))], points=5)
    assert features[0] == 0 < features[1]
    assert table.has_knots_inside(Box(3, 8)) and not table.has_knots_inside(Box(16, 8))
