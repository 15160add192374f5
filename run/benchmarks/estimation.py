"""Estimation from an ensemble's file: its memory, and two ranks against one."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import Row, timed_grfmpi


def rows(quick: bool) -> Iterator[Row]:
    level, count = (3, 20) if quick else (7, 200)
    with tempfile.TemporaryDirectory() as folder:
        small, ensemble = Path(folder, "small.h5"), Path(folder, "ensemble.h5")
        timed_grfmpi(1, "sample", "--domain", "sphere:2", "--samples", 20, "-o", small)
        timed_grfmpi(1, "estimate", small)  # compiles the loops
        timed_grfmpi(2, "sample", "--domain", f"sphere:{level}", "--samples", count, "--seed", 1, "-o", ensemble)
        (alone, one), (shared, two) = (
            min((timed_grfmpi(ranks, "estimate", ensemble) for _ in range(1 if quick else 2)), key=lambda run: run[0])
            for ranks in (1, 2)
        )
    work_alone, work_shared = (max(report["seconds_by_rank"]) for report in (one, two))
    memory_alone, memory_shared = (sum(report["peak_mb_by_rank"]) / 1e3 for report in (one, two))
    yield Row(
        f"estimate, {count} samples on sphere:{level}, 2 ranks",
        f"{work_shared:.1f} s ({shared:.1f} s with start-up), {memory_shared:.2f} GB in all",
        f"1 rank: {work_alone:.1f} s ({alone:.1f} s), {memory_alone:.2f} GB",
        f"{work_alone / work_shared:.2f} times as fast ({alone / shared:.2f})",
        f"statistical error {two['error']:.3f}, on 1 rank {one['error']:.3f}; ν = {two['nu']:.2f} for 0.5",
    )
