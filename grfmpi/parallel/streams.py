"""Random numbers keyed by (seed, stream, sample number, index), so that no rank count changes them."""

import secrets
from enum import IntEnum

import numpy as np

from grfmpi.base.arrays import Floats, Indices, aligned_empty
from grfmpi.base.checks import whole_number
from grfmpi.base.compiled import compiled_exactly
from grfmpi.base.normal import to_normal
from grfmpi.parallel.stack import Comm

_GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)


class Stream(IntEnum):
    """Independent uses of one seed."""

    FIELD = 0
    OBSERVATION_NOISE = 1
    PROBE = 2
    MODES = 3
    TREND = 4


def agreed_seed(comm: Comm, seed: int | None) -> int:
    """The user's seed, or a fresh one that all ranks share. Collective."""
    if seed is None:
        return int(comm.bcast(secrets.randbits(48)))
    return whole_number("seed", seed)


@compiled_exactly
def _scramble(bits: np.uint64) -> np.uint64:
    """The output function of SplitMix64, a bijection in which every bit moves every other."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled_exactly
def _fill_uniform(seed: int, stream: int, first: int, indices: Indices, values: Floats) -> None:
    count = values.shape[1]
    base = _scramble(_scramble(np.uint64(seed) + _GOLDEN_STEP) + np.uint64(stream))
    keys = np.empty(count, np.uint64)
    for sample in range(count):
        keys[sample] = _scramble(base + _GOLDEN_STEP * (np.uint64(first) + np.uint64(sample)))
    for row in range(len(indices)):
        counter = _scramble(_GOLDEN_STEP * np.uint64(indices[row] + 1))
        for sample in range(count):
            bits = _scramble(_scramble(keys[sample] ^ counter) + keys[sample])
            values[row, sample] = (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


def uniform(seed: int, indices: Indices, first: int = 0, count: int = 1, stream: Stream = Stream.FIELD) -> Floats:
    """Uniform numbers in (0, 1), shape (len(indices), count), for the samples from `first` on."""
    values = aligned_empty((len(indices), int(count)))
    _fill_uniform(int(seed), int(stream), int(first), np.ascontiguousarray(indices, np.int64), values)
    return values


def white_noise(seed: int, indices: Indices, first: int = 0, count: int = 1, stream: Stream = Stream.FIELD) -> Floats:
    """Standard normal numbers, laid out as those of `uniform`."""
    values = uniform(seed, indices, first, count, stream)
    to_normal(values.reshape(-1))
    return values
