"""Multilevel estimation from a simulator: traffic against the number of samples, and two ranks against one."""

import json
from collections.abc import Iterator
from typing import Any

from common import Row, timed_python

# Each sample is a sum of random waves, so their number sets its cost.
_ESTIMATE = """
import json, sys, time
import numpy as np
import grfmpi
from mpi4py import MPI

level, counts, waves = json.loads(sys.argv[1])

def draw(points, count, seed):
    random, fields = np.random.default_rng(seed), np.empty((count, len(points)))
    for field in fields:
        frequencies = random.standard_normal((3, waves)) / np.abs(random.standard_normal(waves))
        field[:] = np.cos(points @ frequencies + random.uniform(0, 2 * np.pi, waves)).sum(axis=1)
    return np.sqrt(2 / waves) * fields

before = grfmpi.estimate(grfmpi.sphere(3), draw, counts=8, seed=0).report  # loads the compiled loops
start = time.perf_counter()
report = grfmpi.estimate(grfmpi.sphere(level), draw, counts=counts, centred=True, seed=1).report
sent = sum(report["sent_bytes_by_rank"]) - sum(before["sent_bytes_by_rank"])
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({"time": time.perf_counter() - start, "sent": sent, "error": report["error"]}))
"""


def _estimate(ranks: int, level: int, counts: object, waves: int) -> dict[str, Any]:
    return dict(json.loads(timed_python(ranks, "-c", _ESTIMATE, json.dumps([level, counts, waves]))[1]))


def rows(quick: bool) -> Iterator[Row]:
    level, coarse, finest, waves = (3, [20], 10, 20) if quick else (4, [570, 217], 100, 1500)
    few, many = (_estimate(2, level, [*(factor * count for count in coarse), finest], 10) for factor in (1, 100))
    yield Row(
        f"estimate on sphere:{level}, 100 times the coarse samples, 2 ranks",
        f"{many['sent'] / 1e6:.1f} MB sent",
        f"counts {[*coarse, finest]}: {few['sent'] / 1e6:.1f} MB",
        f"{many['sent'] / few['sent']:.2f} times the bytes",
        f"statistical error {many['error']:.3f}, from {few['error']:.3f}",
    )
    one, two = (_estimate(ranks, level, finest, waves) for ranks in (1, 2))
    yield Row(
        f"estimate on sphere:{level}, a simulator of {waves:,} waves, 2 ranks",
        f"{two['time']:.1f} s",
        f"1 rank: {one['time']:.1f} s",
        f"{one['time'] / two['time']:.2f} times as fast",
        f"statistical error {two['error']:.3f}, on 1 rank {one['error']:.3f}",
    )
