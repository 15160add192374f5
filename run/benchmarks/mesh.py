"""The Whittle–Matérn model on growing meshes: the solver's iterations and the memory."""

import json
from collections.abc import Iterator

from common import Row, timed_python

# Memory is counted from after a tiny run, which loads all libraries.
_SAMPLE_ON_A_TORUS = """
import json, math, sys
import numpy as np
import grfmpi
from grfmpi.domains.mesh import mesh

def report(vertices):
    rows = round(math.sqrt(vertices / 2.5))
    columns = vertices // rows
    i, j = np.divmod(np.arange(rows * columns), rows)
    u, v = 2 * np.pi * i / columns, 2 * np.pi * j / rows
    points = np.column_stack([(1 + 0.4 * np.cos(v)) * np.cos(u), (1 + 0.4 * np.cos(v)) * np.sin(u), 0.4 * np.sin(v)])
    a, b, c, d = ((i + di) % columns * rows + (j + dj) % rows for di, dj in [(0, 0), (1, 0), (1, 1), (0, 1)])
    torus = mesh(points, np.vstack([np.column_stack([a, b, c]), np.column_stack([a, c, d])]))
    covariance = grfmpi.compress(grfmpi.WhittleMatern(lambda x: 3 + x[:, 0], 0.9), torus)
    covariance.sample(seed=1)
    return covariance.report

before = report(300)["peak_mb_by_rank"][0]
after = report(int(sys.argv[1]))
print(json.dumps(after | {"added_mb": after["peak_mb_by_rank"][0] - before}))
"""


def rows(quick: bool) -> Iterator[Row]:
    """One sample with varying κ and β = 0.9, against the smallest mesh."""
    first = None
    for vertices in (4_000, 10_000) if quick else (10_000, 100_000, 1_000_000):
        seconds, output = timed_python(1, "-c", _SAMPLE_ON_A_TORUS, vertices)
        report = json.loads(output)
        iterations, kilobytes = report["iterations"], 1e3 * report["added_mb"] / report["points"]
        first = first or (vertices, iterations, kilobytes)
        yield Row(
            f"Whittle–Matérn, torus of {vertices:,} vertices",
            f"{seconds:.1f} s, {iterations} iterations, {kilobytes:.1f} kB per vertex",
            f"itself on {first[0]:,}",
            f"{iterations / first[1]:.2f} in iterations, {kilobytes / first[2]:.2f} in memory per vertex",
            f"error {report['error']:.1e}",
        )
