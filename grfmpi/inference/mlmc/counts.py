"""How many samples a simulator is asked for, and at which resolutions."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from grfmpi.base.arrays import Indices
from grfmpi.base.checks import InputError, whole_number
from grfmpi.inference.mlmc.sources import require_enough

_FIRST_TRY = 32
_MOST_GROWTH = 16.0
_MOST_SAMPLES = 10**9
_SMALLEST_TARGET = 1e-4


@dataclass(frozen=True)
class SampleRequest:
    """The user's `counts`: the count on the finest resolution, and those on all or a target, if they were given."""

    finest: int
    by_level: list[int] | None = None
    target: float | None = None


def read_counts(counts: Any) -> SampleRequest:
    """A count on the finest resolution, counts from coarse to fine, or a relative error."""
    if counts is None:
        raise InputError(
            "A simulator needs `counts`: the number of samples on all points, such as 100; "
            "a list of numbers from coarse to fine; or a relative error to reach, such as 0.05."
        )
    if isinstance(counts, list | tuple) or np.ndim(counts):
        by_level = [whole_number(f"counts[{j}]", count, most=_MOST_SAMPLES) for j, count in enumerate(counts)]
        require_enough(by_level[-1] if by_level else 0, "counts, which runs from coarse to fine, asks for")
        return SampleRequest(by_level[-1], by_level)
    if isinstance(counts, numbers.Real) and 0 < float(counts) < 1:
        if float(counts) < _SMALLEST_TARGET:
            raise InputError(f"An error of {counts:g} would take over {_MOST_SAMPLES:.0e} samples. Aim higher.")
        return SampleRequest(_FIRST_TRY, target=float(counts))
    finest = whole_number("counts, unless it is an error below 1,", counts, most=_MOST_SAMPLES)
    require_enough(finest, "counts asks for")
    return SampleRequest(finest)


def resolution_sizes(ends: Indices, dimension: int, request: SampleRequest) -> list[int]:
    """Ends of levels, rising, between which the spacing of the points about halves."""
    halvings = math.floor(math.log2(ends[-1] / ends[0]) / dimension + 0.25)
    wanted = ends[-1] / 2.0 ** (dimension * np.arange(halvings + 1))
    sizes = np.unique(ends[np.abs(np.log(ends / wanted[:, None])).argmin(axis=1)]).tolist()
    if request.by_level is None:
        return list(sizes)
    if len(request.by_level) > len(sizes):
        raise InputError(
            f"counts has {len(request.by_level)} numbers, but this domain has room for {len(sizes)} "
            f"resolution(s), of {', '.join(map(str, sizes))} points. Give fewer."
        )
    return list(sizes[-len(request.by_level) :])


def papers_counts(sizes: list[int], finest: int, smoothness: float, dimension: int) -> list[int]:
    """How many to draw at each resolution, so that M_j ∝ p_j^(-2 (1 + α/n) / 3) samples reach it.

    The bound behind the rule holds for any α up to ν. At n/2 all levels cost the same; a larger α
    would spend without limit on the coarsest.
    """
    power = 2 * (1 + min(smoothness / dimension, 0.5)) / 3
    reached = [math.ceil(finest * (sizes[-1] / size) ** power - 1e-6) for size in sizes]
    return [count - finer for count, finer in zip(reached, [*reached[1:], 0], strict=True)]


def reaching(counts: list[int]) -> Indices:
    """How many samples reach each resolution: its own and all finer ones."""
    return np.cumsum(counts[::-1])[::-1]


def grown_counts(counts: list[int], error: float, target: float) -> list[int]:
    """Counts in the same proportions that should bring `error` down to `target`."""
    # Steps of 2^¼, so that rounding on other ranks cannot move the counts.
    factor = min(2 ** (math.ceil(8 * math.log2(1.03 * error / target)) / 4), _MOST_GROWTH)
    if counts[0] * (error / target) ** 2 > _MOST_SAMPLES:
        raise InputError(f"An error of {target:g} would take over {_MOST_SAMPLES:.0e} samples. Aim higher.")
    return [math.ceil(count * factor) for count in counts]
