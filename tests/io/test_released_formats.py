"""Files of each released format keep opening. Never write them anew: add a folder for a new format."""

from pathlib import Path

import numpy as np
import pytest

import grfmpi

FOLDER = Path(__file__).parent / "format_1"
KINDS = ["lifted", "spline", "elements", "whittle_curve", "coloured", "sum", "regressed", "decorrelated"]


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_covariance_is_the_one_that_was_saved(kind):
    cov = grfmpi.load(FOLDER / f"{kind}.h5")
    with np.load(FOLDER / "products.npz") as products:
        before_saving = products[kind]
    product = cov.apply(np.cos(np.arange(len(before_saving))))
    assert np.linalg.norm(product - before_saving) < 1e-4 * np.linalg.norm(before_saving)
    assert cov.sample(2, seed=1).shape == (2, len(before_saving))
