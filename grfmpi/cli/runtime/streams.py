"""Writing to standard output and error, whose reader may have gone, as `head` does. Nothing here needs MPI."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO


@contextmanager
def unless_closed(stream: TextIO) -> Iterator[None]:
    """If the block finds the pipe closed, the run goes on, and all later text is dropped."""
    try:
        yield
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def say(stream: TextIO, text: str) -> None:
    """Print at once."""
    with unless_closed(stream):
        print(text, file=stream, flush=True)
