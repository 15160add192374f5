"""When a command that takes --resume saves, stops, goes on, or refuses to. Everything here is collective."""

import signal
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from grfmpi.base.checkpoints import State, Stopped, keeping_checkpoints
from grfmpi.base.checks import InputError, warn
from grfmpi.base.record import Record
from grfmpi.cli.options.declarations import Outcome, ResumeOptions
from grfmpi.cli.options.parsing import Request
from grfmpi.cli.runtime.checkpoints.folder import CheckpointFolder
from grfmpi.cli.runtime.checkpoints.identity import differences, identity_of
from grfmpi.cli.runtime.signals import listener
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.stack import Comm
from grfmpi.parallel.streams import agreed_seed

# Between two checkpoints a run works this many times as long as the last one took, within these bounds.
_WORK_PER_SAVE = 50
_LEAST_SECONDS, _MOST_SECONDS = 5.0, 600.0
_NO_EFFECT = ("output", "config", "report", "resume")


class ResumableRun:
    """One start of a command, from the checkpoint of an earlier start if there is one. It is the run's `Keeper`."""

    def __init__(self, request: Request, settings: ResumeOptions, comm: Comm) -> None:
        self._settings, self._comm, self._checkpoints = settings, comm, CheckpointFolder(settings["output"])
        self._options = {option.name: option for option in settings.declared() if option.name not in _NO_EFFECT}
        self._identity = on_first_rank(comm, lambda: identity_of(request, list(self._options.values()), settings))
        self._header: dict[str, Any] | None = None
        self._saved: str | None = None
        self._due = time.monotonic() + _LEAST_SECONDS

    def complete(self, work: Callable[[], Outcome], retell: Callable[[Outcome], object]) -> Outcome:
        """Do the `work`, which writes the output; or if that is there already, `retell` how it went."""
        comm, checkpoints, settings = self._comm, self._checkpoints, self._settings
        with checkpoints.claimed(comm):
            self._header = on_first_rank(comm, checkpoints.header)
            if self._header:
                self._take_up(self._header)
            elif settings.resume and (receipt := on_first_rank(comm, checkpoints.receipt)):
                self._require_same(receipt["identity"], f"the finished {settings['output']}", "leave out --resume")
                retell(Outcome(**receipt["outcome"]))
                return Outcome(f"Nothing to do: {settings['output']} is complete.")
            if "seed" in self._options:
                values = self._identity["settings"]
                values["seed"] = agreed_seed(comm, values["seed"])
                settings.set_default("seed", values["seed"])
            outcome = self._supervise(work)
            receipt = {"identity": self._identity, "outcome": asdict(outcome)} if settings.resume else None
            on_first_rank(comm, lambda: checkpoints.finish(receipt))
        resumed = f" It went on from {self._header['done']}." if self._header else ""
        return Outcome(outcome.summary + resumed, outcome.report)

    def _take_up(self, header: Mapping[str, Any]) -> None:
        folder = self._checkpoints.path
        if not self._settings.resume:
            raise InputError(
                f"{folder} holds an unfinished run, with {header['done']}. "
                "Pass --resume to go on with it, or remove that folder to start again."
            )
        self._require_same(header["identity"], str(folder), "remove that folder")
        self._saved = header["done"]

    def _require_same(self, then: Mapping[str, Any], what: str, way_out: str) -> None:
        now = self._identity
        if "seed" in self._options and now["settings"]["seed"] is None:
            now["settings"]["seed"] = then["settings"].get("seed")
        if changes := list(differences(then, now, self._options)):
            raise InputError(f"Cannot resume {what}: {'; '.join(changes)}. Undo that, or {way_out} to start again.")

    def _supervise(self, work: Callable[[], Outcome]) -> Outcome:
        try:
            with keeping_checkpoints(self):
                return work()
        except InputError as error:
            if self._saved is None or "start again" in str(error).lower():
                raise
            raise InputError(f"{error} {self._kept()}") from None
        finally:
            listener.patient = False

    def _kept(self) -> str:
        return f"{self._checkpoints.path} keeps {self._saved}; run the same command with --resume to go on."

    def partial_output(self) -> Path:
        return self._checkpoints.fields

    def recall(self) -> Record | None:
        return self._checkpoints.read(self._header, self._comm) if self._header else None

    def offer(self, done: str, state: State) -> None:
        listener.patient = True
        # A signal may reach only some ranks, and their clocks differ.
        signalled, due = sum_over_ranks(self._comm, [int(listener.heard != 0), int(time.monotonic() >= self._due)])
        if signalled:
            self._save(done, state)
            raise Stopped(
                f"stopped by {signal.Signals(max(self._comm.allgather(listener.heard))).name}. {self._kept()}"
            )
        if due:
            start = time.monotonic()
            try:
                self._save(done, state)
            except InputError as error:  # the output's own room may be reserved already
                warn(f"{error} The run goes on without this checkpoint.")
            pause = min(max(_WORK_PER_SAVE * (time.monotonic() - start), _LEAST_SECONDS), _MOST_SECONDS)
            self._due = time.monotonic() + pause

    def _save(self, done: str, state: State) -> None:
        self._checkpoints.save({"identity": self._identity, "done": done}, state(), self._comm)
        self._saved = done
