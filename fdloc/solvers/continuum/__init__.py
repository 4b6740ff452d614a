"""Tolerances that refer to the differential equation."""
