"""How time and memory grow with the points, and fall with the ranks: set-up and one sample, ν = ½ and length 1."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from common import Row, timed_grfmpi

_REPEATS = 3


def _sample(ranks: int, level: int) -> tuple[float, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        options = ("--domain", f"sphere:{level}", "--nu", 0.5, "--length", 1, "-o", Path(folder, "field.h5"))
        return timed_grfmpi(ranks, "sample", *options)


def _row(case: str, seconds: float, report: dict[str, Any], peer: str, ratio: str) -> Row:
    megabytes = sum(report["peak_mb_by_rank"])
    ours = f"{seconds:.1f} s, {megabytes / 1e3:.1f} GB in all, {1e3 * megabytes / report['points']:.2f} kB per point"
    return Row(case, ours, peer, ratio, f"error {report['error']:.1e}, distortion {report['distortion']:.3f}")


def _scattered(count: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        np.save(points := Path(folder, "points.npy"), np.random.default_rng(0).random((count, 2)))
        options = ("--domain", points, "--nu", 1.5, "--length", 0.1, "-o", Path(folder, "field.h5"))
        return _row(
            f"{count:,} random points, ν = 3/2, ℓ = 0.1, two ranks", *timed_grfmpi(2, "sample", *options), "", ""
        )


def rows(quick: bool) -> Iterator[Row]:
    """Whole commands, against ourselves. The two smaller spheres are medians of three runs."""
    base = 2 if quick else 7
    smallest = median(_sample(2, base)[0] for _ in range(_REPEATS))
    # One and two ranks take turns, because a shared machine's speed drifts.
    pairs = [(_sample(1, base + 2), _sample(2, base + 2)) for _ in range(_REPEATS)]
    alone, shared = (median(seconds for seconds, _ in runs) for runs in zip(*pairs, strict=True))
    peers = f"one rank, {alone:.1f} s; sphere:{base}, {smallest:.1f} s"
    ratios = f"{alone / shared:.2f} times as fast; {shared / smallest:.1f} times as long, for 16 times the points"
    yield _row(f"sphere:{base + 2}, two ranks", shared, pairs[0][1][1], peers, ratios)
    seconds, report = _sample(2, base + 3)
    ratio = f"{seconds / smallest:.1f} times as long, for 64 times the points"
    yield _row(f"sphere:{base + 3}, two ranks", seconds, report, f"sphere:{base}, {smallest:.1f} s", ratio)
    yield _scattered(1000 if quick else 1_000_000)
