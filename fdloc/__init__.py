"""Localized eigenstates of random Schrödinger operators.

The names in ``__all__`` are the public interface. They load on first use, because importing
Firedrake takes seconds and much of fdloc runs without it.
"""

from importlib import import_module
from typing import Any

from . import launch

__version__ = "0.1.0"

_HOMES = {
    "Box": "box",
    "ConvergenceError": "errors",
    "Eigenstates": "results",
    "GroundState": "results",
    "LocalMultigridPC": "pc",
    "Potential": "potential",
    "Problem": "problem",
    "eigenstates": "eigen",
    "ensemble": "ensembles",
    "ground_state": "condensate",
    "landscape": "landscapes",
    "load": "files.storage",
    "read_potential": "files.readers",
}
_MODULES = ["landscapes", "plots", "potentials", "starts"]

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    with launch.explaining_missing():
        if name in _MODULES:
            return import_module(f"{__name__}.{name}")
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


if not launch.is_command():
    launch.prepare_ranks()
