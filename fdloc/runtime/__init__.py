"""Ranks, memory, files, compiled kernels and argument checks. It knows no mathematics."""
