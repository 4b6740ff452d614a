"""Plane waves, sines and cosines: an accelerator for smooth potentials on a box."""
