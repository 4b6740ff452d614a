"""`continuum=True` in plane waves, for smooth potentials."""
