"""The on-disk cache for compiled kernels and their element matrices."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

logger = logging.getLogger(__name__)


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="fdloc-")


def _folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("FDLOC_CACHE_DIR") or Path(home, "fdloc"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(_scratch().name)
    return folder if os.access(folder, os.W_OK) else Path(_scratch().name)


def cached(name: str, key: str, make: Callable[[Path], None]) -> Path:
    """The cached file for `key`, written by `make` if it is missing.

    It appears by an atomic rename, so ranks and other processes may race for it freely.
    """
    path = _folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}-{name}"
    if not path.exists():
        logger.info("compiling kernels (once; they are cached in %s)", path.parent)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            make(Path(scratch, name))
            os.replace(Path(scratch, name), path)
    return path
