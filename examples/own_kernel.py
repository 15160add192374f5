"""A covariance function of your own: here the correlation length grows fourfold from west to east."""

import numpy as np
from mpi4py import MPI
from scipy.spatial.distance import cdist

import grfmpi


def kernel(x, y):
    """An exponential kernel in warped coordinates, which is positive definite whatever the warp."""
    return np.exp(-cdist(warped(x), warped(y)))


def warped(points):
    return 10 * points / (1 + points[:, :1])


square = grfmpi.points(np.mgrid[0:1:40j, 0:1:40j].reshape(2, -1).T)
cov = grfmpi.compress(grfmpi.Kernel(kernel, nu=0.5), square)
fields = cov.sample(100, seed=1).reshape(100, 40, 40)

# The mean square of a step eastwards is inversely proportional to the correlation length that way.
steps = np.mean(np.diff(fields[:, :, :5], axis=1) ** 2, axis=(0, 2))
ratio = steps[:2].mean() / steps[-2:].mean()
if MPI.COMM_WORLD.rank == 0:
    print(f"measured error {cov.report['error']:.1e}; the west is {ratio:.1f} times as rough as the east")
