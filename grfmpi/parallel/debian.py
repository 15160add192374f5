"""Finding Debian's and Ubuntu's builds of petsc4py and slepc4py. Nothing here starts MPI."""

import sys
from importlib.util import find_spec
from pathlib import Path


def find_packaged_stack() -> None:
    """Put the system's real-valued builds on the path, unless this Python already has others.

    Their packages leave them off it until PETSc's development files are installed too.
    """
    for library in ("petsc", "slepc"):
        if find_spec(f"{library}4py") is None:
            folders = sorted(Path(f"/usr/lib/{library}dir").glob(f"{library}[0-9].*/*-real/lib/python3/dist-packages"))
            sys.path += map(str, folders[-1:])
