"""Running one command on all ranks: checks before it, one voice during it, and one message if it fails."""

import json
import math
import signal
import sys
import time
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from grfmpi.base.checkpoints import Stopped
from grfmpi.base.checks import InputError
from grfmpi.cli.options.declarations import Outcome, ResumeOptions
from grfmpi.cli.options.parsing import Request
from grfmpi.cli.options.settings import Settings
from grfmpi.cli.runtime.console import speaking
from grfmpi.cli.runtime.preparing import check_outputs, read_config, settings_of
from grfmpi.cli.runtime.signals import STOPPED, listening
from grfmpi.cli.runtime.streams import say
from grfmpi.io.atomic import all_or_none, write_text
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.machines import cores_in_use, timing_compiler
from grfmpi.parallel.memory import peak_megabytes
from grfmpi.parallel.stack import MPI, Comm, PETSc, communicator

_PATIENCE_SECONDS = 30


def run_request(request: Request, commands: Mapping[str, ModuleType], start: float) -> int:
    """Run a command that began at the monotonic time `start`, and return the exit status. Collective."""
    comm = communicator(MPI.COMM_WORLD)
    failures = comm.Dup()  # the command's own collective calls must not be mistaken for this meeting
    try:
        with speaking(comm.rank == 0), listening(signal.SIGTERM):
            outcome = _run(request, commands, comm, start)
    except Stopped as stop:
        return _end(str(stop), STOPPED, failures)
    except InputError as error:
        return _end(f"error: {error}", 2, failures)
    except MemoryError:
        return _end("error: The memory ran out. Ask for less, or use more machines.", 2, failures)
    except PETSc.Error as error:
        if not request.petsc_words:
            raise
        return _end(f"error: PETSc failed with the options {' '.join(request.petsc_words)}: {error}", 2, failures)
    except KeyboardInterrupt:
        if comm.size > 1:
            comm.Abort(130)
        return 130
    finally:
        failures.Free()
    if comm.rank == 0 and outcome.summary:
        say(sys.stdout, outcome.summary)
    return 0


def _run(request: Request, commands: Mapping[str, ModuleType], comm: Comm, start: float) -> Outcome:
    settings = settings_of(request, on_first_rank(comm, lambda: read_config(request)), commands)
    on_first_rank(comm, lambda: check_outputs(settings))

    def work() -> Outcome:
        with all_or_none(comm):
            with timing_compiler(bool(settings.given("report"))) as compiling:
                outcome: Outcome = request.command.run(settings, comm)
            if settings.given("report"):
                outcome.report |= _totals(comm, start, sum(compiling))
            _write_report(settings, outcome, comm)
        return outcome

    if not isinstance(settings, ResumeOptions):
        return work()
    if not settings["output"]:
        if settings.resume:
            raise InputError("--resume needs -o, since checkpoints are kept beside the output.")
        return work()
    from grfmpi.cli.runtime.checkpoints.keeper import ResumableRun

    return ResumableRun(request, settings, comm).complete(work, lambda old: _write_report(settings, old, comm))


def _totals(comm: Comm, start: float, compiling: float) -> dict[str, Any]:
    """What only the end of a command can add to its report."""
    return {
        "total_seconds": comm.allreduce(time.monotonic() - start, MPI.MAX),
        "compile_seconds": comm.allreduce(compiling, MPI.MAX),
        "cores": cores_in_use(comm),
        "peak_mb_by_rank": comm.allgather(round(peak_megabytes(), 1)),
    }


def _write_report(settings: Settings, outcome: Outcome, comm: Comm) -> None:
    if settings.given("report"):
        write_text(settings["report"], json.dumps(_plain(outcome.report), indent=2) + "\n", comm)


def _plain(value: Any) -> Any:
    """`value` in strict JSON's types, which have no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _end(message: str, status: int, comm: MPI.Comm) -> int:
    """Say `message` once. Errors reach all ranks together; should one not, the job ends all the same."""
    line = f"grfmpi: {message}"
    if comm.rank == 0:
        say(sys.stderr, line)
    meeting, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
    while not meeting.Test():
        if time.monotonic() > deadline:
            if comm.rank:
                say(sys.stderr, line)
            comm.Abort(status)
        time.sleep(0.002)
    return status
