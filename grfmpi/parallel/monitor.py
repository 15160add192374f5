"""Timers, progress and the report of a run. The numerics call these and never print."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from grfmpi.base.reports import Report
from grfmpi.parallel.exchange import traffic
from grfmpi.parallel.memory import peak_megabytes
from grfmpi.parallel.stack import Comm, PETSc

Advance = Callable[[float], object]
Display = Callable[[str, float | None], AbstractContextManager[Advance]]

_displays: list[Display] = []


@contextmanager
def showing_progress(display: Display) -> Iterator[None]:
    """Within the block, `progress` goes to `display`."""
    _displays.append(display)
    try:
        yield
    finally:
        _displays.pop()


def progress(label: str, total: float | None) -> AbstractContextManager[Advance]:
    """A context that gives a function to call with each amount of this rank's work done."""
    return _displays[-1](label, total) if _displays else nullcontext(lambda _: None)


@cache
def _petsc_stage(name: str) -> PETSc.LogStage:
    return PETSc.Log.Stage(name)


class Stopwatch:
    """Seconds by stage. The stages also show in PETSc's -log_view, so all ranks must enter each."""

    def __init__(self, seconds: dict[str, float] | None = None) -> None:
        self.seconds = dict(seconds or {})

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the block's time to `name`."""
        start = time.perf_counter()
        _petsc_stage(name).push()
        try:
            yield
        finally:
            _petsc_stage(name).pop()
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start


def make_report(comm: Comm, points: int, watch: Stopwatch, **figures: Any) -> Report:
    """A report with every standard key; what `figures` does not give is None. Collective."""
    report: Report = {"points": points, "ranks": comm.size}
    report |= dict.fromkeys(["error", "distortion", "whitened_error", "nnz_per_row", "nnz_by_rank"])
    report |= dict.fromkeys(["spectrum", "iterations"])
    return report | figures | resources_used(comm, watch)


def resources_used(comm: Comm, watch: Stopwatch) -> Report:
    """The slowest rank's seconds by stage, and each rank's memory and traffic so far. Collective."""
    used = comm.allgather((watch.seconds, round(peak_megabytes(), 1), traffic.messages, traffic.sent_bytes))
    seconds, peaks, messages, sent = zip(*used, strict=True)
    return {
        "seconds": {stage: max(rank.get(stage, 0.0) for rank in seconds) for stage in seconds[0]},
        "seconds_by_rank": [sum(rank.values()) for rank in seconds],
        "peak_mb_by_rank": list(peaks),
        "messages_by_rank": list(messages),
        "sent_bytes_by_rank": list(sent),
    }
