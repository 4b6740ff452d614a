"""Iterations and factorizations for any symmetric pencil. It knows no Schrödinger operator."""
