"""Samples against the specialists, on one core and in process: ducc0 on the sphere, and gaussianfft on grids."""

import math
from collections.abc import Iterator
from typing import Any

from common import Row, in_process, missing_peer, timed_python

# Each prints its seconds per sample, and by how much the variance of the difference between neighbours is off.
_DUCC = """
import sys, time, numpy as np, ducc0, grfmpi
points, (nu, length, allowed) = grfmpi.sphere(int(sys.argv[1])).points, map(float, sys.argv[2:])

def kernel(chord):
    z = np.sqrt(2 * nu) * chord / length
    return (1 + z * (nu > 1)) * np.exp(-z)

nodes, weights = np.polynomial.legendre.leggauss(4000)
chords, weights, spacing = nodes + 1, weights * (nodes + 1), np.sqrt(4 * np.pi / len(points))  # no kink in the chord
legendre = np.polynomial.legendre.legvander(1 - np.append(chords, [0, spacing]) ** 2 / 2, 2000)
spectrum = np.abs(2 * np.pi * (weights * kernel(chords)) @ legendre[:-2])
series = np.cumsum(legendre * spectrum * (2 * np.arange(2001) + 1) / (4 * np.pi), axis=1)
errors = np.sqrt(weights @ (series[:-2] - kernel(chords)[:, None]) ** 2 / (weights @ kernel(chords) ** 2))
misses = np.abs((series[-2] - series[-1]) / (1 - kernel(spacing)) - 1)
degree = np.flatnonzero((errors <= 1e-3) & (misses <= allowed))[0]
degrees, rng = np.concatenate([np.arange(order, degree + 1) for order in range(degree + 1)]), np.random.default_rng(0)
places = np.column_stack([np.arccos(points[:, 2]), np.arctan2(points[:, 1], points[:, 0]) % (2 * np.pi)])
scales, start = np.sqrt(spectrum[degrees] / 2), time.perf_counter()
for _ in range(20):
    harmonics = rng.standard_normal(2 * len(degrees)).view(complex) * scales
    harmonics[: degree + 1] = harmonics[: degree + 1].real * 2**0.5
    ducc0.sht.synthesis_general(alm=harmonics[None], spin=0, lmax=degree, loc=places, epsilon=1e-5)
print((time.perf_counter() - start) / 20, misses[degree], degree)
"""
_GAUSSIANFFT = """
import sys, time, numpy as np, gaussianfft
shape, (nu, length) = eval(sys.argv[1]), map(float, sys.argv[2:])
name, lengths = ("matern32", 4.744 / 3**0.5) if nu > 1 else ("exponential", 3)  # in its range
variogram, step = gaussianfft.variogram(name, *[lengths * length] * 3), 1 / (shape[0] - 1)
z = np.sqrt(2 * nu) * step / length
correlation = (1 + z * (nu > 1)) * np.exp(-z)
assert abs(variogram.corr(step) - correlation) < 1e-6
gaussianfft.seed(1)
start = time.perf_counter()
fields = [gaussianfft.simulate(variogram, *(each for size in shape for each in (size, step))) for _ in range(40)]
seconds = (time.perf_counter() - start) / 40
# The third difference stands for the finest patterns. Unlike the first, 40 samples settle its variance.
weights, lags = np.array([1, -3, 3, -1]), z * np.abs(np.arange(4) - np.arange(4)[:, None])
exact = weights @ ((1 + lags * (nu > 1)) * np.exp(-lags)) @ weights
print(seconds, abs(np.mean(np.diff(np.reshape(fields, (40, *shape[::-1])), 3) ** 2) / exact - 1))
"""


def _row(case: str, ours: dict[str, Any], peer: str, seconds: float, accuracy: str) -> Row:
    saved = seconds - ours["sample"]
    verdict = f"we win from {math.ceil(ours['set-up'] / saved):,} samples" if saved > 0 else "we never win"
    return Row(
        case,
        f"{1e3 * ours['sample']:.1f} ms, after {ours['set-up']:.1f} s",
        f"{peer}: {1e3 * seconds:.1f} ms",
        f"{seconds / ours['sample']:.2g} times as fast; {verdict}",
        f"distortion {ours['distortion']:.3f}; {accuracy}",
    )


def _on_the_sphere(level: int) -> Iterator[Row]:
    for nu, length in ((0.5, 1), (1.5, 0.3)):
        ours, case = in_process(f"sphere({level})", nu, length), f"sphere({level}), ν = {nu}, ℓ = {length}"
        # The least degree that meets our tolerance, and the least that also gets neighbours right to 10 %.
        for allowed in (math.inf, 0.1):
            seconds, miss, degree = map(float, timed_python(1, "-c", _DUCC, level, nu, length, allowed)[1].split())
            accuracy = f"their differences between neighbours have a variance {miss:.0%} off"
            yield _row(case, ours, f"ducc0 to degree {degree:.0f}", seconds, accuracy)


def _on_grids(shapes: list[tuple[int, ...]]) -> Iterator[Row]:
    for shape in shapes:
        for nu in (0.5, 1.5):
            printed = timed_python(1, "-c", _GAUSSIANFFT, shape, nu, 0.2)[1]
            seconds, miss = map(float, printed.splitlines()[-1].split())
            ours, accuracy = (
                in_process(f"grid{shape}", nu, 0.2),
                f"their third differences have a variance {miss:.1%} off",
            )
            yield _row(f"grid{shape}, ν = {nu}, ℓ = 0.2", ours, "gaussianfft", seconds, accuracy)


def rows(quick: bool) -> Iterator[Row]:
    missing = missing_peer("the sphere", "ducc0")
    yield from [missing] if missing else _on_the_sphere(3 if quick else 7)
    missing = missing_peer("grids", "gaussianfft")
    yield from [missing] if missing else _on_grids([(20, 20)] if quick else [(316, 316), (46, 46, 46)])
