"""All that long loops know of checkpoints. The command line keeps them, in cli/runtime/checkpoints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from grfmpi.base.record import Record

State = Callable[[], Record]
"""Gives what a loop needs to go on, on any number of ranks. Collective."""


class Stopped(Exception):
    """The run has saved its work, and ends on all ranks because a signal asked it to."""


class Keeper(Protocol):
    """What keeps the checkpoints of a run."""

    def partial_output(self) -> Path: ...

    def recall(self) -> Record | None: ...

    def offer(self, done: str, state: State) -> None: ...


_keepers: list[Keeper] = []


@contextmanager
def keeping_checkpoints(keeper: Keeper) -> Iterator[None]:
    """Within the block, the functions below go to `keeper`. Elsewhere they do nothing."""
    _keepers.append(keeper)
    try:
        yield
    finally:
        _keepers.pop()


def partial_output() -> Path | None:
    """The file in which a series of fields may grow so that it outlives a stop, or None if the run keeps nothing."""
    return _keepers[-1].partial_output() if _keepers else None


def recalled() -> Record | None:
    """The state from which this run is to go on, or None if it starts afresh. Collective."""
    return _keepers[-1].recall() if _keepers else None


def checkpoint(done: str, state: State) -> None:
    """Mark a place where the run may be saved, and may end with `Stopped`. Collective on all the run's ranks.

    `done` tells the user how far it has come, as in "32 of 100 samples". `state` is called only to save.
    """
    if _keepers:
        _keepers[-1].offer(done, state)
