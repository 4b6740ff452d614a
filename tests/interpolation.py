"""Reference interpolants of samples, from SciPy's splines and from plain sums of waves."""

import numpy as np
from scipy.interpolate import make_interp_spline


def interpolant(values, interpolation, lengths=1.0, origin=0.0, coordinates=None):
    """The function of an open grid that interpolates some samples on a box."""
    lengths = np.broadcast_to(lengths, values.ndim)
    origin = np.broadcast_to(origin, values.ndim)

    def function(x):
        result = values
        for axis, count in enumerate(values.shape):
            points = np.ravel(x[axis])
            if interpolation == "fourier":
                result = _waves(result, axis, (points - origin[axis]) / lengths[axis])
                continue
            nodes = origin[axis] + np.linspace(0, lengths[axis], count)
            if coordinates is not None:
                nodes = coordinates[axis]
            degree = 1 if interpolation == "linear" else min(count - 1, 3)
            result = make_interp_spline(nodes, result, degree, axis=axis)(points)
        return result

    return function


def _waves(values, axis, shares):
    """The trigonometric interpolant along one axis. As its real part, the top mode is a cosine."""
    count = values.shape[axis]
    waves = np.exp(2j * np.pi * np.outer(shares, np.fft.fftfreq(count, 1 / count)))
    amplitudes = np.fft.fft(values, axis=axis) / count
    return np.moveaxis(np.tensordot(waves, amplitudes, (1, axis)).real, 0, axis)


def speckle(shape, band, random):
    """Samples with the mean 1 of a speckle, whose waves turn by up to `band` between samples."""
    wavenumbers = np.ix_(*(2 * np.pi * np.fft.fftfreq(n) for n in shape))
    aperture = sum(k**2 for k in wavenumbers) <= (band / 2) ** 2
    field = np.fft.ifftn(aperture * (random.normal(size=shape) + 1j * random.normal(size=shape)))
    return np.abs(field) ** 2 / np.mean(np.abs(field) ** 2)
