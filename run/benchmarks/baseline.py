"""Set-up and samples on one rank, in process: against the baseline release, and against what the machine can do."""

from collections.abc import Iterator
from statistics import median

from common import BASELINE, ROOT, Row, baseline_source, in_process, missing_baseline, timed_python

_MACHINE = """
import timeit
import numpy as np
square, stream = np.ones((2000, 2000)), np.ones(2**27)
def best(work):
    return min(timeit.repeat(work, number=1, repeat=5))
print(2 * 2000**3 / best(lambda: square @ square), stream.nbytes / best(lambda: stream @ stream))
"""
_CASES = [
    ("sphere(7)", 0.5, 1),
    ("sphere(7)", 1.5, 0.3),
    ("sphere(7)", 2.5, 0.3),
    ("grid(46, 46, 46)", 0.5, 0.2),
    ("grid(46, 46, 46)", 1.5, 0.2),
]


def rows(quick: bool) -> Iterator[Row]:
    """Medians of three runs, in which the two versions take turns."""
    if missing := missing_baseline("set-up and samples"):
        yield missing
        return
    flops, bandwidth = map(float, timed_python(1, "-c", _MACHINE)[1].split())
    yield Row(
        "this machine, one core", "", f"dgemm {flops / 1e9:.0f} Gflop/s; reads {bandwidth / 1e9:.0f} GB/s", "", ""
    )
    for domain, nu, length in [("sphere(3)", 0.5, 1)] if quick else _CASES:
        turns = [[in_process(domain, nu, length, source) for source in (ROOT, baseline_source())] for _ in range(3)]
        new, old = (
            runs[0] | {key: median(run[key] for run in runs) for key in ("set-up", "sample")}
            for runs in zip(*turns, strict=True)
        )
        # The least that a sample must move: T in single precision, once for 16 samples; its noise, and its values.
        moved = new["points"] * (4 * new["numbers_per_point"] / 16 + 3 * 8)
        yield Row(
            f"{domain}, ν = {nu}, ℓ = {length}",
            f"{new['set-up']:.2f} s, {sum(new['flops_by_rank']) / new['set-up'] / flops:.0%} of dgemm; "
            f"{1e3 * new['sample']:.2f} ms, {moved / new['sample'] / bandwidth:.0%} of the bandwidth",
            f"{BASELINE}: {old['set-up']:.1f} s; {1e3 * old['sample']:.0f} ms",
            f"{old['set-up'] / new['set-up']:.1f} and {old['sample'] / new['sample']:.1f} times as fast",
            f"error {new['error']:.1e}, distortion {new['distortion']:.3f}; the baseline's error {old['error']:.1e}",
        )
