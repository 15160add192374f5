"""Running one command on all ranks: checks before it, one voice during it, and one message if it fails."""

import json
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np

from grfmpi.cli.common.console import speaking
from grfmpi.cli.common.options import Option, Outcome
from grfmpi.cli.common.parsing import Request
from grfmpi.cli.common.settings import Settings
from grfmpi.files.atomic import all_or_none, write_text
from grfmpi.files.paths import as_path, same_file, sidecar_of, writable
from grfmpi.files.settings import read_settings
from grfmpi.parallel.checks import InputError
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.stack import MPI, Comm, PETSc

_PATIENCE_SECONDS = 30

# PETSc frees its copy of a communicator with the last object on it, and copies it anew, collectively, for the
# next. Ranks whose garbage collectors disagreed about that moment would hang, so one reference stays.
_PETSC_WORLD = PETSc.COMM_WORLD.duplicate()


def run_request(request: Request, commands: Mapping[str, ModuleType]) -> int:
    """Run a command, and return the exit status. Collective."""
    comm = MPI.COMM_WORLD
    failures = comm.Dup()  # the command's own collective calls must not be mistaken for this meeting
    try:
        with speaking(comm.rank == 0), _stopping_cleanly():
            outcome = _run(request, commands, comm)
    except InputError as error:
        return _fail(str(error), failures)
    except MemoryError:
        return _fail("The memory ran out. Ask for less, or use more machines.", failures)
    except PETSc.Error as error:
        if not request.petsc_words:
            raise
        return _fail(f"PETSc failed with the options {' '.join(request.petsc_words)}: {error}", failures)
    except KeyboardInterrupt:
        if comm.size > 1:
            comm.Abort(130)
        return 130
    finally:
        failures.Free()
    if comm.rank == 0 and outcome.summary:
        with suppress(BrokenPipeError):
            print(outcome.summary, flush=True)
    return 0


def _run(request: Request, commands: Mapping[str, ModuleType], comm: Comm) -> Outcome:
    options = request.command.OPTIONS
    all_keys = {option.name for command in commands.values() for option in command.OPTIONS}
    config = on_first_rank(comm, lambda: read_settings(request.typed["config"])) if "config" in request.typed else {}
    settings = Settings(options, request.typed, config, all_keys)
    on_first_rank(comm, lambda: _check_outputs(options, settings))
    with all_or_none(comm):
        outcome: Outcome = request.command.run(settings, comm)
        if settings.given("report"):
            write_text(settings.report, json.dumps(_plain(outcome.report), indent=2) + "\n", comm)
    return outcome


def _check_outputs(options: Sequence[Option], settings: Settings) -> None:
    values = {
        option: getattr(settings, option.name.replace("-", "_")) for option in options if settings.given(option.name)
    }
    inputs = [path for option, value in values.items() if option.is_input for path in np.atleast_1d(value).tolist()]
    outputs: list[Any] = []
    for option, path in values.items():
        if option.extensions is None:
            continue
        extension = as_path(path).suffix.lower()
        if option.extensions and extension not in option.extensions:
            raise InputError(
                f"Cannot write {path}: its extension picks the format, one of {', '.join(option.extensions)}."
            )
        for file in [path, sidecar_of(path)] if extension == ".xdmf" else [path]:
            writable(file, inputs)
            if any(same_file(file, other) for other in outputs):
                raise InputError(f"Cannot write {file}: two outputs have that name. Choose another.")
            outputs.append(file)


def _plain(value: Any) -> Any:
    """`value` in strict JSON's types, which have no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fail(message: str, comm: MPI.Comm) -> int:
    """Say `message` once. Errors reach all ranks together; should one not, the job ends all the same."""
    line = f"grfmpi: error: {message}"
    if comm.rank == 0:
        print(line, file=sys.stderr, flush=True)
    meeting, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
    while not meeting.Test():
        if time.monotonic() > deadline:
            if comm.rank:
                print(line, file=sys.stderr, flush=True)
            comm.Abort(2)
        time.sleep(0.002)
    return 2


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """A batch system's signal to stop acts like Ctrl-C, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
