"""Fields on the globe with a correlation length of 2,000 km, and the measured error of their covariance."""

import numpy as np
from mpi4py import MPI

import grfmpi

globe = grfmpi.sphere(4, radius=6371)
cov = grfmpi.compress(grfmpi.Matern(nu=0.5, length=2000, variance=4.0), globe)
fields = cov.sample(200, seed=1)  # shape (200, 1536)

variance = np.average(np.mean(fields**2, axis=0), weights=globe.weights)
if MPI.COMM_WORLD.rank == 0:
    print(f"measured error {cov.report['error']:.1e}; the samples have the variance {variance:.2f}")
