"""Lazy potentials against whole draws, and the parts of any potential."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import fdloc
from fdloc import Box, Potential, Problem, potentials
from fdloc.coefficients.lazy.inspection import lazy_open_nodes
from fdloc.coefficients.walls import open_nodes
from fdloc.geometry.boundary import Boundary

FAMILIES = ["uniform", "checkerboard", "tensorized", "periodic"]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("level", [(11,), (9, 5), (3, 6, 4)])
def test_a_lazy_draw_is_the_whole_draw_however_it_is_indexed(family, level):
    options = {"seed": 7, "alpha": -0.3, "beta": 17.1}
    whole = getattr(potentials, family)(len(level), level, **options)
    lazy = getattr(potentials, family)(len(level), level, lazy=True, **options)
    random = np.random.default_rng(0)
    shape = whole.values.shape
    for _ in range(5):
        block = tuple(slice(*sorted(random.choice(n + 1, 2, replace=False))) for n in shape)
        grid = np.ix_(*(random.integers(-n, n, 9) for n in shape))
        points = tuple(random.integers(n, size=20) for n in shape)
        assert np.array_equal(lazy.part(block).values, whole.values[block])
        assert np.array_equal(lazy.held[grid], whole.values[grid])
        assert np.array_equal(lazy.held[points], whole.values[points])
    assert np.array_equal(lazy.values, whole.values)
    assert (lazy.box, lazy.source) == (whole.box, whole.source)


def test_cells_beyond_32_bits_continue_numpys_stream():
    lazy = potentials.uniform(2, 17, seed=3, alpha=0, beta=1, lazy=True)
    generator = np.random.PCG64(3).advance(100_000 * 2**17 + 5)
    part = lazy.part(np.s_[100_000:100_001, 5:9])
    assert np.array_equal(part.values[0], np.random.Generator(generator).random(4))
    assert part.box == Box((1, 4), (2**-17, 2**-15), (100_000 / 2**17, 5 / 2**17))


def test_what_cannot_be_held_is_refused_with_advice():
    lazy = potentials.uniform(2, 20, seed=3, lazy=True)
    with pytest.raises(MemoryError, match="potential.part"):
        _ = lazy.values
    with pytest.raises(MemoryError, match="lazy=True"):
        potentials.uniform(2, 20, seed=3)
    with pytest.raises(ValueError, match="at most 2..40 cells"):
        potentials.uniform(2, 40, seed=3, lazy=True)
    with pytest.raises(ValueError, match="bumps is a formula"):
        potentials.bumps(2, 4, seed=3, lazy=True)
    with pytest.raises(TypeError, match="lazy must be"):
        potentials.uniform(2, 4, seed=3, lazy="yes")
    assert Problem(lazy).unknowns == (2**22 - 1) ** 2
    corner = np.s_[:3, :3]
    inner = lazy.part(np.s_[1000:, 7:]).part(corner)
    assert np.array_equal(inner.values, lazy.part(np.s_[1000:1003, 7:10]).values)


def test_arithmetic_stays_lazy_and_agrees_with_whole_draws():
    def combined(lazy):
        fine = potentials.uniform(2, 5, seed=1, lazy=lazy)
        coarse = potentials.checkerboard(2, 3, seed=2, lazy=lazy)
        return (3 - 2 * fine + coarse / 4).scaled(-1, 2) - 0.5

    lazy = combined(True)
    assert not isinstance(lazy.held, np.ndarray)
    for each in (lazy, copy.deepcopy(lazy), pickle.loads(pickle.dumps(lazy))):
        np.testing.assert_allclose(each.values, combined(False).values, atol=1e-14)
    np.testing.assert_allclose((lazy + np.ones((32, 32))).values, lazy.values + 1)


@pytest.mark.parametrize(
    ("slices", "error"),
    [(3, TypeError), (np.s_[::2], ValueError), (np.s_[4:4], ValueError), (np.s_[:0.5], TypeError)],
)
def test_bad_slices_are_refused(slices, error):
    with pytest.raises(error, match="slices must"):
        Potential(np.ones((8, 8))).part(slices)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_product_of_two_potentials_is_refused_in_a_few_words(lazy):
    potential = potentials.uniform(2, 3, seed=1, lazy=lazy)
    with pytest.raises(TypeError, match="or a formula, got another potential"):
        potential * potential
    with pytest.raises(TypeError, match="or a formula, got an array"):
        potential * np.ones((8, 8))


def test_a_part_of_samples_is_the_same_function(tmp_path):
    x = np.linspace(-4, 4, 17)
    part = (2 * Potential.from_samples(x**2, 8, -4).part(np.s_[4:14]) + 1).part(np.s_[:])
    assert part.box == Box(10, 5, -2)
    alone = Potential.from_samples(2 * x[4:15] ** 2 + 1, 5, -2)
    found = fdloc.eigenstates(Problem(part), 2)
    expected = fdloc.eigenstates(Problem(alone), 2).eigenvalues
    np.testing.assert_allclose(found.eigenvalues, expected, rtol=1e-9)
    found.save(tmp_path / "part.h5")
    again = fdloc.eigenstates(fdloc.load(tmp_path / "part.h5").problem, 2)
    np.testing.assert_allclose(again.eigenvalues, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "boundary", ["dirichlet", "neumann", "periodic", [("neumann", "dirichlet"), "periodic"]]
)
def test_open_nodes_are_counted_tile_by_tile(boundary):
    lazy = potentials.uniform(2, (9, 9), seed=1, alpha=0, beta=1, lazy=True).held
    conditions = Boundary.of_box(boundary, 2)
    found = lazy_open_nodes(lazy, 0.8, 3, conditions)
    assert found == open_nodes(lazy.whole >= 0.8, 3, conditions)


def speckle(dim, cells, **options):
    options = {"seed": 2, "mean": 1, "correlation_length": 1, "smooth": True} | options
    return potentials.speckle(dim, cells=cells, lengths=cells, lazy=True, **options)


@pytest.mark.parametrize(("dim", "cells"), [(1, 2**19), (2, 768)])
def test_a_lazy_speckle_has_the_published_statistics(dim, cells):
    values = speckle(dim, cells).values
    assert values.mean() == pytest.approx(1, abs=0.015)
    for height in (0.5, 1, 3):
        assert np.mean(values > height) == pytest.approx(np.exp(-height), abs=0.006)
    values = values / values.mean()
    for s in (1, 2, 3, 4, 6):
        field = np.sinc(s / np.pi) if dim == 1 else 2 * special.j1(s) / s
        assert np.mean(values * np.roll(values, s, 0)) == pytest.approx(1 + field**2, abs=0.02)


def test_a_lazy_speckle_is_periodic_and_continuous_across_its_patches():
    table = speckle(2, 700).table
    y = np.linspace(0, 700, 50)
    for x in (0, 256, 512):
        sides = table.at(*np.ix_([x - 1e-11, x + 1e-11], y))
        np.testing.assert_allclose(sides[0], sides[1], atol=1e-6)
        assert np.ptp(sides[0]) > 1


def test_a_lazy_speckle_is_the_same_for_any_tiling_and_within_its_bounds():
    potential = speckle(2, 700, mean=-2)
    block = potential.part(np.s_[250:262, 500:520])
    assert np.allclose(block.values, speckle(2, 700, mean=-2).values[250:262, 500:520], atol=1e-13)
    x, y = np.ix_(np.arange(250.0, 262), np.arange(500.0, 520))
    low, high = potential.table.bounds((x, x + 1), (y, y + 1))
    for dx, dy in np.random.default_rng(0).random((10, 2)):
        values = potential.table.at(*np.broadcast_arrays(x + dx, y + dy))
        assert (low <= values).all()
        assert (values <= high).all()
    assert (high - low).mean() < 4
    staircase = speckle(2, 700, mean=-2, smooth=False).part(np.s_[250:262, 500:520])
    np.testing.assert_allclose(staircase.values, potential.table.at(x + 0.5, y + 0.5), atol=1e-12)


def test_a_stored_recipe_still_gives_its_potential():
    stored = fdloc.load(Path(__file__).parents[1] / "format-4" / "lazy.h5")
    again = fdloc.eigenstates(stored.problem, 2)
    np.testing.assert_allclose(again.eigenvalues, stored.eigenvalues, rtol=1e-7)
