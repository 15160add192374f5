"""Files of each released format keep opening. Never write them anew: add a folder for a new format."""

from pathlib import Path

import numpy as np
import pytest

import grfmpi

KINDS = {
    1: ["lifted", "spline", "elements", "whittle_curve", "coloured", "sum", "regressed", "decorrelated"],
    2: ["block_singles", "block_doubles"],
}


@pytest.mark.parallel
@pytest.mark.parametrize(("version", "kind"), [(version, kind) for version in KINDS for kind in KINDS[version]])
def test_a_stored_covariance_is_the_one_that_was_saved(version, kind):
    folder = Path(__file__).parent / f"format_{version}"
    cov = grfmpi.load(folder / f"{kind}.h5")
    with np.load(folder / "products.npz") as products:
        before_saving = products[kind]
    product = cov.apply(np.cos(np.arange(len(before_saving))))
    assert np.linalg.norm(product - before_saving) < 1e-4 * np.linalg.norm(before_saving)
    assert cov.sample(2, seed=1).shape == (2, len(before_saving))
