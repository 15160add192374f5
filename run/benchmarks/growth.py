"""How time and memory grow with the points, and fall with the ranks: set-up and one sample, ν = ½ and length 1."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from common import Row, timed_grfmpi

_REPEATS = 3


def _sample(ranks: int, level: int) -> tuple[float, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        options = ("--domain", f"sphere:{level}", "--nu", 0.5, "--length", 1, "-o", Path(folder, "field.h5"))
        return timed_grfmpi(ranks, "sample", *options)


def _accuracy(report: dict[str, Any]) -> str:
    return f"error {report['error']:.1e} with {report['nnz_per_row']:.0f} entries a row"


def rows(quick: bool) -> Iterator[Row]:
    """Whole commands, against ourselves. The two smaller sizes are medians of three runs."""
    base = 2 if quick else 7
    smallest = median(_sample(2, base)[0] for _ in range(_REPEATS))
    # One and two ranks take turns, because a shared machine's speed drifts.
    pairs = [(_sample(1, base + 1), _sample(2, base + 1)) for _ in range(_REPEATS)]
    alone, shared = (median(seconds for seconds, _ in runs) for runs in zip(*pairs, strict=True))
    report = pairs[0][1][1]
    peer, ratio = f"one rank, {alone:.1f} s", f"{alone / shared:.2f} times as fast"
    yield Row(f"sphere:{base + 1}, two ranks", f"{shared:.1f} s", peer, ratio, _accuracy(report))
    for level in (base + 2, base + 3):
        seconds, report = _sample(2, level)
        megabytes = sum(report["peak_mb_by_rank"])
        ours = f"{seconds:.1f} s, {megabytes / 1e3:.1f} GB in all, {1e3 * megabytes / report['points']:.1f} kB a point"
        ratio = f"{seconds / smallest:.1f} times as long, for {4 ** (level - base)} times the points"
        yield Row(f"sphere:{level}, two ranks", ours, f"sphere:{base}, {smallest:.1f} s", ratio, _accuracy(report))
