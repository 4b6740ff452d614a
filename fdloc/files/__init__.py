"""Potentials from files, and results to and from files."""
