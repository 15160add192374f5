"""The entry point. It understands the command line first, and starts MPI and PETSc only to run it."""

import gc
import io
import os
import signal
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout, suppress
from glob import glob
from types import ModuleType

from grfmpi.cli.options.parsing import Request, UsageError, find_commands, parse
from grfmpi.cli.runtime.signals import WARNINGS, listener, listening
from grfmpi.cli.runtime.streams import say
from grfmpi.io.locks import do_without_hdf5_locks

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_NETWORK_DEVICES = ("/sys/class/infiniband/*", "/dev/hfi*", "/dev/ipath*", "/dev/cxi*")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default this program's, and return its exit status. Collective."""
    if arguments is None:
        for number in WARNINGS:  # so that one which comes while MPI shuts down does not spoil the exit status
            signal.signal(number, signal.SIG_IGN)
    listener.heard = 0
    with listening(*WARNINGS):
        status = _main(list(sys.argv[1:] if arguments is None else arguments))
    if arguments is None:
        gc.freeze()  # a last search for garbage would only delay the exit
    return status


def _main(words: list[str]) -> int:
    start = time.monotonic()
    rank = next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), None)
    commands = find_commands()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may have no κ, or no letter of a file's name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with redirect_stdout(printed := io.StringIO()):
            request = parse(words or ["--help"], commands)
    except SystemExit:
        if rank in (None, "0"):
            say(sys.stdout, printed.getvalue().rstrip())
        return 0
    except UsageError as error:
        return _refuse(error, rank)
    if getattr(request.command, "WITHOUT_MPI", False):
        return _run_without_mpi(request, commands, rank)
    if "petsc4py.PETSc" not in sys.modules:
        _use_one_thread()
        _skip_absent_networks()
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")  # with no mpiexec, no daemon: we spawn no ranks
        do_without_hdf5_locks()
        gc.disable()  # imports make many objects and no garbage
        try:
            _start_petsc(request.petsc_words)
        except ImportError as error:
            return _refuse(error, rank)
        finally:
            gc.freeze()
            gc.set_threshold(100_000)  # most imports are still to come
            gc.enable()
    from grfmpi.cli.runtime.running import run_request

    return run_request(request, commands, start)


def _run_without_mpi(request: Request, commands: Mapping[str, ModuleType], rank: str | None) -> int:
    """For a command that launches others: a process that has started MPI cannot, and a login node may not start it."""
    from grfmpi.base.checks import InputError
    from grfmpi.cli.runtime.preparing import check_outputs, read_config, settings_of

    try:
        if rank is not None:
            raise InputError(f"{request.name} launches its own runs. Start it without mpiexec or srun.")
        settings = settings_of(request, read_config(request), commands)
        check_outputs(settings)
        with listening(signal.SIGTERM):
            say(sys.stdout, request.command.run(settings, request.petsc_words).summary)
    except InputError as error:
        return _refuse(error, rank)
    except KeyboardInterrupt:
        return 130
    return 0


def _use_one_thread() -> None:
    """The ranks are the parallelism; a BLAS that started one thread per core on each would slow them all."""
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))


def _skip_absent_networks() -> None:
    """Open MPI takes a quarter of a second to load drivers, even for a job on one machine with no fast network."""
    size, here = (os.environ.get(f"OMPI_COMM_WORLD_{name}") for name in ("SIZE", "LOCAL_SIZE"))
    alone = size == here if size else not any(name in os.environ for name in _RANK_VARIABLES)
    if alone and not any(map(glob, _NETWORK_DEVICES)) and "OMPI_MCA_pml" not in os.environ:
        os.environ.setdefault("OMPI_MCA_mtl", "^psm,psm2,ofi")


def _start_petsc(words: list[str]) -> None:
    from grfmpi.parallel.starting import start_stack

    start_stack(words)
    import grfmpi.cli.runtime.running  # noqa: F401


def _refuse(error: Exception, rank: str | None) -> int:
    if rank in (None, "0"):
        say(sys.stderr, f"grfmpi: error: {error}")
    if rank is not None:
        # The first rank to exit makes mpiexec end the rest, perhaps before rank 0 has spoken.
        with suppress(ImportError):
            from mpi4py import MPI

            MPI.COMM_WORLD.Barrier()
    return 2
