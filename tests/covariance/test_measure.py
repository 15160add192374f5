import numpy as np

from grfmpi.covariance.measure import column_error
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI


def test_the_bound_allows_for_the_choice_of_columns():
    random, layout = np.random.default_rng(0), Layout.in_runs(MPI.COMM_SELF, 400)
    misses, exact = 1e-3 * random.uniform(0, 2, 400), np.eye(400)
    true, found = np.sqrt(np.mean(misses**2)), []
    for _ in range(200):
        picks = random.choice(400, 64, replace=False)
        found.append(column_error(lambda v: (1 + misses[:, None]) * v, layout, lambda some: exact[:, some], picks))
    errors, bounds = np.transpose(found)
    assert 0.35 < np.mean(errors < true) < 0.65
    assert np.mean(bounds < true) <= 0.02
    assert bounds.max() < 1.5 * true
