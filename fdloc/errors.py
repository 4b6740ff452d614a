"""The one exception that fdloc adds to ValueError, TypeError and MemoryError."""

from typing import Any


class ConvergenceError(RuntimeError):
    """An iteration missed its tolerance. ``result`` holds what it had reached."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
