"""The MPI launch, as the environment tells it before MPI has started."""

import os
import sys
from importlib import import_module


def _first_set(*names: str) -> int | None:
    return next(
        (int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None
    )


def launched_rank() -> int:
    """This process' rank under mpiexec or srun, and 0 without them."""
    return _first_set("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK") or 0


def is_command() -> bool:
    """Whether this is the fdloc command, which must sort its arguments before PETSc starts."""
    program = sys.argv[0] if sys.argv else ""
    return os.path.basename(program) == "fdloc" or (program == "-m" and "fdloc" in sys.orig_argv)


def prepare_ranks(always: bool = False) -> None:
    """Import Firedrake now if there are several ranks.

    Its import is collective over all ranks. Left until one rank happens to need it, it would hang.
    """
    size = _first_set("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS") or 1
    if always or size > 1:
        import_module("fdloc.runtime.backend")
