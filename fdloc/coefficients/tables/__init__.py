"""Functions that interpolate a table of values: steps, splines and Fourier series."""
