"""The transforms of the plane-wave basis, against closed forms."""

import itertools

import numpy as np
import pytest

from fdloc import Box
from fdloc.operators.waves import conversion
from fdloc.operators.waves.basis import Basis
from fdloc.operators.waves.transforms import DuccTransforms, SciPyTransforms

BOX = Box((5, 3), (3.0, 0.7), (-1.0, 2.0))
# For each kind of axis: an eigenfunction on [0, 1], and its number of half periods.
WAVES = {
    "periodic": (lambda t: np.cos(4 * np.pi * t + 0.3), 4),
    "dirichlet": (lambda t: np.sin(3 * np.pi * t), 3),
    "neumann": (lambda t: np.cos(3 * np.pi * t), 3),
    ("neumann", "dirichlet"): (lambda t: np.cos(2.5 * np.pi * t), 2.5),
    ("dirichlet", "neumann"): (lambda t: np.sin(2.5 * np.pi * t), 2.5),
}
KINDS = [*zip(WAVES, [*WAVES][1:] + ["periodic"], strict=True), ("periodic", "periodic")]


def wave(kinds, points):
    axes = zip(kinds, points, BOX.origin, BOX.lengths, strict=True)
    return np.outer(*(WAVES[kind][0]((x - start) / length) for kind, x, start, length in axes))


@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.parametrize("factor", [1.0, 1 + 2j, np.float32(1)])
def test_the_symbol_gives_the_laplacian(kinds, factor):
    basis = Basis.on(BOX, kinds, (12, 9))
    real = not np.iscomplexobj(factor)
    u = (factor * wave(kinds, basis.points)).astype(type(factor))
    amplitudes = basis.forward(u)
    for power in basis.spectra(amplitudes, real):
        assert power.sum() == pytest.approx(basis.volume * np.sum(abs(u) ** 2), rel=1e-5)
    assert basis.tails(amplitudes, 0.6, real).max() < 1e-12
    amplitudes *= basis.symbol((2.0, 0.5), real)
    image = basis.inverse(amplitudes, real)
    k = np.pi * np.array([WAVES[kind][1] for kind in kinds]) / BOX.lengths
    assert image.dtype == u.dtype
    assert image / (k**2 @ [2.0, 0.5]) == pytest.approx(u, abs=100 * float(np.finfo(u.dtype).eps))


@pytest.mark.parametrize("kinds", KINDS)
def test_resampling_keeps_a_function(kinds):
    basis = Basis.on(BOX, kinds, (12, 8))
    other = basis.with_shape((7, 20))
    moved = basis.resampled(wave(kinds, basis.points), other.shape)
    assert moved == pytest.approx(wave(kinds, other.points), abs=1e-13)
    noise = np.random.default_rng(0).normal(size=basis.shape)
    finer = basis.with_shape((36, 24))
    fine = basis.resampled(noise, finer.shape)
    assert finer.resampled(fine, basis.shape) == pytest.approx(noise)
    assert conversion.evaluated(finer, fine, basis.points) == pytest.approx(noise)


@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.parametrize("error", [1e-2, 1e-9])
def test_elements_hold_a_function_to_the_error_asked_for(kinds, error):
    basis = Basis.on(BOX, kinds, (12, 10))
    u = wave(kinds, basis.points)[None]
    degree, refinements = conversion.holding_resolution(basis, u, BOX, error)
    wraps = tuple(kind == "periodic" for kind in kinds)
    fields = conversion.to_fields(basis, u, BOX.refined(refinements), wraps, degree)
    other = basis.with_shape((101, 67))
    misfit = conversion.from_fields(other, fields)[0] - wave(kinds, other.points)
    assert error / 300 < np.sqrt(other.volume * np.sum(misfit**2)) < error


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_both_libraries_give_the_same_transforms(dtype):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 3, 6, 9)).astype(dtype)
    real.flags.writeable = False
    half = np.fft.rfftn(real, axes=(-2, -1))

    def results(library):
        yield library.from_real(real, (-2, -1))
        yield library.to_real(half.copy(), (-2, -1), 9, True)
        for forward, values in itertools.product((True, False), (real, real + 1j * imaginary)):
            yield library.complex(values.copy(), (-2,), forward, True)
            for name, kind, axis in itertools.product(("dct", "dst"), (2, 4), (-2, -1)):
                yield library.standing(values, name, kind, axis, forward)

    for ducc, scipy in zip(results(DuccTransforms()), results(SciPyTransforms()), strict=True):
        assert ducc.dtype == scipy.dtype
        np.testing.assert_allclose(ducc, scipy, atol=100 * np.finfo(dtype).eps)
