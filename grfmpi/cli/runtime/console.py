"""Warnings, progress bars and summaries for the terminal."""

import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from grfmpi.base.checks import FieldWarning
from grfmpi.cli.runtime.streams import say, unless_closed
from grfmpi.parallel.monitor import Advance, showing_progress

_QUIET_SECONDS = 2.0


@contextmanager
def speaking(aloud: bool) -> Iterator[None]:
    """In the block, show each warning once and progress on long work, or if not `aloud` nothing."""
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if aloud and str(message) not in said:
            said.add(str(message))
            say(sys.stderr, f"grfmpi: warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("always", FieldWarning)
        warnings.showwarning = show
        if aloud:
            with showing_progress(_bar):
                yield
        else:
            yield


@contextmanager
def _bar(label: str, total: float | None) -> Iterator[Advance]:
    start, done = time.monotonic(), 0.0
    bars: list[Any] = []

    def advance(amount: float) -> None:
        nonlocal done
        done += amount
        with unless_closed(sys.stderr):
            show()

    def show() -> None:
        if not bars and time.monotonic() - start > _QUIET_SECONDS and done != total:
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left" if total else "{desc}: {n:.0f}"
            pause = 0.2 if sys.stderr.isatty() else 2.0  # under mpiexec it is a pipe, and often a log
            bars.append(tqdm(desc=label, total=total, initial=done, bar_format=layout, mininterval=pause, ncols=72))
        elif bars:
            bars[0].update(min(done, total or done) - bars[0].n)

    try:
        yield advance
    finally:
        for bar in bars:
            with unless_closed(sys.stderr):
                bar.close()


def counted(count: int, noun: str) -> str:
    """As in "1 point" and "1,024 points"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def whether_saved(output: str | None) -> str:
    """The last sentence of a command whose -o is optional."""
    return f"Wrote {output}." if output else "It was not saved: pass -o FILE."


def accuracy(report: Mapping[str, Any]) -> str:
    """A sentence on the measured error and the size of a covariance, with a space before it; or nothing."""
    if "error_by_level" in report:
        return f" Covariance: estimated, with statistical error {report['error']:.1e}."
    parts = [f"measured error {report['error']:.1e}"] if report.get("error") else []
    if report.get("distortion"):
        parts.append(f"distortion {report['distortion']:.2g}")
    if report.get("variance_rms_error"):
        parts.append(f"variances within {report['variance_error']:.1%} ({report['variance_rms_error']:.1%} rms)")
    if report.get("numbers_per_point"):  # block wavelets hold nearly all, and R is close to diagonal
        parts.append(f"{report['numbers_per_point']:.0f} numbers per point")
    elif report.get("nnz_per_row") is not None:
        parts.append(counted(round(report["nnz_per_row"]), "nonzero") + " per row")
    return f" Covariance: {', '.join(parts)}." if parts else ""
