"""The routes to a Gross–Pitaevskii ground state."""
