"""The smooth speckle, against sums of plane waves and the statistics of a laser speckle."""

import itertools

import numpy as np
import pytest

import fdloc
from fdloc import Box, Problem, eigenstates
from fdloc.cli.arguments import parse
from fdloc.cli.commands import COMMANDS
from fdloc.potentials import speckle


def at(samples, axes):
    """The trigonometric interpolant of Fourier samples on a grid, by plain sums."""
    values = np.fft.fftn(samples.values, norm="forward")
    for x, start, length in zip(axes, samples.box.origin, samples.box.lengths, strict=True):
        modes = np.fft.fftfreq(len(values), 1 / len(values))
        values = np.tensordot(
            values, np.exp(2j * np.pi * np.outer(modes, x - start) / length), (0, 0)
        )
    return values.real


def middles(box):
    return [(x[1:] + x[:-1]) / 2 for x in box.nodes()]


@pytest.mark.parametrize(
    "options",
    [
        {"dim": 1, "level": 6, "mean": -2, "lengths": 3e-9, "origin": 1e-9},
        {"dim": 2, "level": (4, 3), "alpha": -1, "beta": 4},
        {"dim": 2, "cells": (15, 8), "lengths": (15, 8), "correlation_length": 0.35, "mean": 1},
        {"dim": 3, "cells": (6, 9, 5), "correlation_length": (0.1, 0.05, 7)},
    ],
)
def test_the_staircase_has_the_smooth_values_of_the_cells_middles(options):
    """With σ = 0.35ε, the cells hold the field's waves but not those of the intensity."""
    steps = speckle(seed=3, **options)
    smooth = speckle(seed=3, smooth=True, **options)
    assert smooth.box == steps.box and smooth.source == steps.source | {"smooth": True}
    scale = np.abs(steps.values).max()
    assert at(smooth, middles(steps.box)) == pytest.approx(steps.values, abs=1e-12 * scale)


@pytest.mark.parametrize("cells", [1, 4, 11, 64])
def test_the_intensity_is_not_aliased_on_any_cells(cells):
    smooth = speckle(1, cells=cells, seed=1, mean=1, correlation_length=1, lengths=64, smooth=True)
    values = at(smooth, [np.arange(512) / 8])
    amplitudes = np.abs(np.fft.rfft(values, norm="forward"))
    # The field has the modes up to 64/2π, which is 10.2.
    assert amplitudes[:21].min() > 1e-3 and amplitudes[21:].max() < 1e-14
    assert values.min() > 0 and values.mean() == pytest.approx(1)


def test_the_smooth_speckle_is_exponential_with_the_correlation_of_a_slit():
    smooth = speckle(1, cells=7, seed=0, mean=3, correlation_length=1, lengths=2**17, smooth=True)
    values = smooth.values / 3
    assert values.var() == pytest.approx(1, rel=0.06)
    assert (values > 2).mean() == pytest.approx(np.exp(-2), rel=0.06)
    lags = np.arange(8)
    found = [np.mean(values * np.roll(values, lag)) for lag in lags]
    distances = lags * 2**17 / len(values)
    assert found == pytest.approx(1 + np.sinc(distances / np.pi) ** 2, abs=0.04)


@pytest.mark.parametrize("smooth", [False, True])
def test_each_axis_has_its_correlation_length(smooth):
    """For waves that fill an ellipse, the intensity has ⟨(∂V)²⟩ = mean²/2σ² along each axis."""
    sigmas = (1, 3)
    options = {"cells": (400, 300), "lengths": (400, 900), "correlation_length": sigmas}
    values = speckle(2, seed=0, mean=1, smooth=smooth, **options).values
    power = np.abs(np.fft.fft2(values, norm="forward")) ** 2
    for axis, (n, length) in enumerate(zip(values.shape, options["lengths"], strict=True)):
        k = 2 * np.pi * np.fft.fftfreq(n, length / n)
        assert power.sum(1 - axis) @ k**2 == pytest.approx(0.5 / sigmas[axis] ** 2, rel=0.06)


def test_released_draws_stay():
    assert speckle(2, 3, seed=5).values[[0, 3], [1, 6]] == pytest.approx(
        [20.4425904981, 56.9408957285]
    )
    coarse = speckle(1, 3, seed=5, mean=2, correlation_length=0.01)
    assert coarse.values[[0, 5]] == pytest.approx([0.216621864568, 0.347410466774])


def test_eigenvalues_are_those_of_the_speckle_and_not_of_its_staircase():
    options = {"seed": 0, "mean": 1, "lengths": 8}
    # The staircase's values give all Fourier coefficients, as the intensity has |k| ≤ 2 < π.
    coefficients = np.zeros((64, 64), complex)
    own = np.r_[0:4, -4:0]
    coefficients[np.ix_(own, own)] = np.fft.fft2(speckle(2, 3, **options).values, norm="forward")
    modes = np.array(list(itertools.product(range(-9, 10), repeat=2)))
    matrix = coefficients[*(modes[:, None] - modes).transpose(2, 0, 1)]
    matrix += np.diag(0.5 * (2 * np.pi / 8) ** 2 * (modes**2).sum(axis=1))
    problem = Problem(speckle(2, 3, smooth=True, **options), diffusion=0.5, boundary="periodic")
    found = eigenstates(problem, 3, tol=1e-6, continuum=True).eigenvalues
    assert found == pytest.approx(np.linalg.eigvalsh(matrix)[:3], rel=1e-6)


def test_an_ensemble_of_smooth_speckles_resumes_and_refuses_other_draws(tmp_path):
    def run(seeds, name="draws.csv", **options):
        def draw(seed):
            return speckle(1, cells=24, seed=seed, mean=1, lengths=24, **options)

        return fdloc.ensemble(draw, seeds, tmp_path / name, count=1, plot=False)

    first = run(2, smooth=True)
    resumed = run(3, smooth=True)
    assert resumed[:2].tolist() == first.tolist()
    assert resumed.tolist() == run(3, "whole.csv", smooth=True).tolist()
    for others in ({}, {"smooth": True, "correlation_length": 1.5}):
        with pytest.raises(ValueError, match="potential"):
            run(4, **others)


def test_cells_and_levels_for_each_axis():
    assert speckle(2, (5, 3), seed=0, lengths=(4, 1)).box == Box((32, 8), (4, 1))
    assert np.array_equal(speckle(2, cells=16, seed=0).values, speckle(2, 4, seed=0).values)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "either a level or cells"),
        ({"level": 3, "cells": 8}, ValueError, "either a level or cells"),
        ({"cells": (8, 8, 8)}, ValueError, "cells needs one entry for each of the 2 axes"),
        ({"cells": (8, 0)}, ValueError, "cells must be at least 1"),
        ({"cells": 10**9}, MemoryError, "speckle"),
        ({"level": 3, "correlation_length": (1, 2, 3)}, ValueError, "correlation_length needs"),
        ({"level": 3, "correlation_length": (0.1, 0)}, ValueError, "must be positive"),
        ({"level": 3, "correlation_length": (1, 2)}, ValueError, "for a grain to fit"),
        ({"level": 3, "correlation_length": 1e-9, "smooth": True}, MemoryError, "smooth speckle"),
        ({"level": 3, "smooth": "no"}, TypeError, "smooth must be True or False"),
        ({"level": 0, "smooth": True}, ValueError, "give it a mean"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        speckle(2, seed=0, **options)


def command(line):
    arguments, _ = parse(line.split())
    return COMMANDS[arguments.command](arguments)[0]


def test_the_command_draws_a_smooth_speckle(tmp_path):
    flags = "--potential speckle --smooth --cells 6 4 --correlation-length 0.1 0.15 --mean 30"
    smooth = speckle(2, cells=(6, 4), seed=2, correlation_length=(0.1, 0.15), mean=30, smooth=True)
    right = eigenstates(Problem(smooth), 1).eigenvalues
    assert command(f"solve {flags} --seed 2 --count 1")["eigenvalues"] == pytest.approx(right)
    command(f"ensemble {flags} --draws 3 --count 1 --output {tmp_path / 'draws.csv'}")
    assert fdloc.read_ensemble(tmp_path / "draws.csv")["eigenvalue_1"][2] == pytest.approx(right[0])
    with pytest.raises(ValueError, match="--level and --cells"):
        command(f"solve {flags} --level 3")
    with pytest.raises(ValueError, match="--smooth needs --potential speckle"):
        command("solve --smooth")
