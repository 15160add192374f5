import numpy as np
from scipy import special

from grfmpi.base.normal import to_normal


def test_quantiles_are_scipys_far_into_both_tails():
    tail = np.geomspace(1e-16, 0.5, 1500)
    values = np.random.default_rng(0).permutation(np.concatenate([tail, 1 - tail]))
    exact = special.ndtri(values)
    to_normal(values)
    assert np.allclose(values, exact, rtol=1e-13, atol=1e-15)
