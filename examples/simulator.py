"""A covariance from a simulator that is cheap on few points and dear on many. Run it alone or under mpiexec."""

import numpy as np
from mpi4py import MPI

import grfmpi

WAVES = 200


def draw(points, count, seed):
    """Sums of random waves, twice as strong at the north pole as at the equator; shape (count, len(points))."""
    rng = np.random.default_rng(seed)
    fields = np.empty((count, len(points)))
    for field in fields:
        # Cauchy's distribution of frequencies gives the correlation exp(-r).
        frequencies = rng.standard_normal((3, WAVES)) / np.abs(rng.standard_normal(WAVES))
        field[:] = np.cos(points @ frequencies + rng.uniform(0, 2 * np.pi, WAVES)).sum(axis=1)
    return np.sqrt(2 / WAVES) * fields * 2 ** points[:, 2]


sphere = grfmpi.sphere(4)
cov = grfmpi.estimate(sphere, draw, counts=100, centred=True, seed=1)

truth = draw(sphere.points, 1, 0)[0]
seen = np.arange(0, len(sphere), 7)
prediction = grfmpi.krige(cov, grfmpi.points(sphere.points[seen]), truth[seen], at=sphere, mean=0.0).mean

if MPI.COMM_WORLD.rank == 0:
    report = cov.report
    print(f"drew {report['counts']} samples on {report['resolutions']} points")
    print(f"nu {report['nu']:.2f}, statistical error {report['error']:.2f}")
    print(f"kriging misses {np.std(prediction - truth) / np.std(truth):.2f} of the field's spread")
