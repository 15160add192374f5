"""How time and memory grow with the points, and fall with the ranks: set-up and one sample, ν = ½ and length 1."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import Row, timed_grfmpi


def _sample(ranks: int, level: int) -> tuple[float, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        options = ("--domain", f"sphere:{level}", "--nu", 0.5, "--length", 1, "-o", Path(folder, "field.h5"))
        return timed_grfmpi(ranks, "sample", *options)


def _accuracy(report: dict[str, Any]) -> str:
    return f"error {report['error']:.1e} with {report['nnz_per_row']:.0f} entries a row"


def rows(quick: bool) -> Iterator[Row]:
    """Whole commands, against ourselves."""
    base = 2 if quick else 7
    smallest, _ = min((_sample(2, base) for _ in range(2)), key=lambda run: run[0])
    (alone, _), (shared, report) = _sample(1, base + 1), _sample(2, base + 1)
    peer, ratio = f"one rank, {alone:.1f} s", f"{alone / shared:.2f} times as fast"
    yield Row(f"sphere:{base + 1}, two ranks", f"{shared:.1f} s", peer, ratio, _accuracy(report))
    for level in (base + 2, base + 3):
        seconds, report = _sample(2, level)
        megabytes = sum(report["peak_mb_by_rank"])
        ours = f"{seconds:.1f} s, {megabytes / 1e3:.1f} GB in all, {1e3 * megabytes / report['points']:.1f} kB a point"
        ratio = f"{seconds / smallest:.1f} times as long, for {4 ** (level - base)} times the points"
        yield Row(f"sphere:{level}, two ranks", ours, f"sphere:{base}, {smallest:.1f} s", ratio, _accuracy(report))
