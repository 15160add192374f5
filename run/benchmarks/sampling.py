"""Set-up and samples on the sphere, ν = ½ and length 1, on one core: against FMCA and GSTools."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import Row, missing_peer, timed_grfmpi, timed_python

_FURTHER_SAMPLES = 320

# Each peer prints its figures on its last line. FMCA and GSTools get the same points as we do.
_FMCA = """
import sys, numpy as np, FMCA
points = np.asfortranarray(np.load(sys.argv[1]).T)
tree, kernel = FMCA.SampletTree(points, 3), FMCA.CovarianceKernel("EXPONENTIAL", 1.0)
compressed = FMCA.SampletKernelCompressor(tree, kernel, points, 0.8, 1e-4)
print(compressed.error(), compressed.anz())
"""
_GSTOOLS = """
import sys, time, numpy as np, gstools
points = np.load(sys.argv[1])
field = gstools.SRF(gstools.Exponential(dim=3, len_scale=1.0))
field(points[:10].T, seed=0)
start = time.perf_counter()
for seed in (1, 2, 3):
    field(points.T, seed=seed)
seconds = (time.perf_counter() - start) / 3
# Given its random wave vectors, a sample has the covariance mean(cos(k . (x - y))).
lags = np.subtract(*points[np.random.default_rng(0).integers(len(points), size=(2, 5000))])
exact, given_waves = np.exp(-np.linalg.norm(lags, axis=1)), np.cos(lags @ field.generator._cov_sample).mean(axis=1)
print(seconds, np.linalg.norm(given_waves - exact) / np.linalg.norm(exact))
"""


def _peer(script: str, argument: object) -> tuple[float, ...]:
    seconds, output = timed_python(1, "-c", script, argument)
    return seconds, *map(float, output.splitlines()[-1].split())


def rows(quick: bool) -> Iterator[Row]:
    """Our times are of whole commands, with start-up and the written file."""
    level = 4 if quick else 7
    with tempfile.TemporaryDirectory() as folder:
        points = Path(folder, "points.npy")
        timed_python(1, "-c", f"import numpy, grfmpi; numpy.save({str(points)!r}, grfmpi.sphere({level}).points)")
        command = ("sample", "--domain", f"sphere:{level}", "--nu", 0.5, "--length", 1, "-o", Path(folder, "field.h5"))
        timed_grfmpi(1, *command, "--samples", 17)  # compiles what is not in the cache yet
        first, report = sorted((timed_grfmpi(1, *command) for _ in range(3)), key=lambda run: run[0])[1]
        longer, stages = timed_grfmpi(1, *command, "--samples", 1 + _FURTHER_SAMPLES)
        # At tiny sizes the start-up varies by more than the samples take.
        further = max(longer - first, stages["seconds"]["sample"] - report["seconds"]["sample"]) / _FURTHER_SAMPLES
        ours = f"error {report['error']:.1e}, distortion {report['distortion']:.3f}"

        case = f"sphere:{level}, set-up and a first sample"
        if not (row := missing_peer(case, "FMCA")):
            seconds, error, entries = _peer(_FMCA, points)
            accuracy = f"{ours}; their error {error:.1e}, with {entries:.0f} nonzeros per row"
            peer = f"FMCA's compression, {seconds:.1f} s"
            row = Row(case, f"{first:.1f} s", peer, f"{seconds / first:.1f} times as fast", accuracy)
        yield row

        case = f"sphere:{level}, each further sample"
        if not (row := missing_peer(case, "gstools")):
            _, seconds, error = _peer(_GSTOOLS, points)
            ratio = f"{seconds / further:,.0f} times as fast"
            accuracy = f"{ours}; theirs {error:.1e}, for one draw of its 1,000 waves"
            row = Row(case, f"{1e3 * further:.1f} ms", f"GSTools, {1e3 * seconds:,.0f} ms", ratio, accuracy)
        yield row
