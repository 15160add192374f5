import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from grfmpi.parallel.streams import Stream, white_noise


@given(st.integers(0, 2**63 - 1), st.integers(0, 2**40), st.lists(st.integers(0, 99), min_size=1))
def test_a_number_depends_on_its_keys_alone(seed, first, indices):
    whole = white_noise(seed, np.arange(100), first, 5)
    assert np.array_equal(white_noise(seed, np.array(indices), first + 2, 2), whole[indices, 2:4])


def test_noise_is_normal_and_uncorrelated_along_every_key():
    indices = np.arange(2000)
    noise = white_noise(1, indices, 0, 200)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    others = [
        white_noise(2, indices, 0, 200),
        white_noise(1, indices + 1, 0, 200),
        white_noise(1, indices, 1, 200),
        white_noise(1, indices, 0, 200, Stream.PROBE),
    ]
    assert max(abs(np.mean(noise * other)) for other in others) < 4 / np.sqrt(noise.size)
