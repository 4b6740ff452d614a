"""Localized eigenstates of random Schrödinger operators.

The names in ``__all__`` are the public interface. They load on first use, because importing
Firedrake takes seconds and much of fdloc runs without it.
"""

from contextlib import suppress
from importlib import import_module
from typing import Any

from fdloc.runtime import errors, launch
from fdloc.runtime.version import __version__ as __version__

_HOMES = {
    "Box": "geometry.box",
    "ConvergenceError": "runtime.errors",
    "Eigenstates": "results.result",
    "Evolution": "results.evolution",
    "GroundState": "results.result",
    "LocalMultigridPC": "operators.assembled.pc",
    "LyapunovExponents": "results.lyapunov",
    "Potential": "coefficients.potential",
    "Problem": "problem.problem",
    "SpectralDensity": "results.density",
    "count_states": "solvers.counts",
    "eigenstates": "solvers.eigenstates",
    "ensemble": "solvers.ensembles",
    "ensemble_average": "statistics.averages",
    "evolve": "solvers.dynamics.evolution",
    "ground_state": "solvers.ground_state",
    "landscape": "solvers.landscapes",
    "level_statistics": "statistics.levels",
    "load": "results.loading",
    "lyapunov_exponents": "solvers.lyapunov",
    "overlaps": "results.products",
    "read_ensemble": "io.ensemble_table",
    "read_potential": "io.readers.files",
    "spectral_density": "solvers.dynamics.density",
}
_MODULES = ["landscapes", "plots", "potentials", "starts"]

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    with errors.explaining_missing():
        if name in _MODULES:
            return import_module(f"{__name__}.{name}")
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


if not launch.is_command():
    # This refuses NumPy 1. A missing NumPy is explained when a name is first used.
    with suppress(ModuleNotFoundError):
        import_module("fdloc.runtime.arrays")
    launch.prepare_ranks()
