"""File systems that have no locks, as many clusters' do. HDF5 would open no file there. Nothing here needs MPI."""

import fcntl
import os
from typing import IO, Any


def do_without_hdf5_locks() -> None:
    """Ask this of every HDF5 library that is yet to be loaded, such as NetCDF's, unless the user has chosen."""
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")


def is_being_written(stream: IO[Any]) -> bool:
    """Whether another program holds the writer's lock on an open file. Where there are no locks, HDF5 is told so."""
    try:
        fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        do_without_hdf5_locks()
    return False
