"""Compress once, and later reduce a long series of samples with no rank holding a whole field. Writes cov.h5."""

import numpy as np
from mpi4py import MPI

import grfmpi

grfmpi.compress(grfmpi.Matern(nu=0.5, length=0.2), grfmpi.sphere(4)).save("cov.h5")

cov = grfmpi.load("cov.h5")  # in another job, on any number of ranks
weights, count, above = cov.domain.weights[cov.owned], 500, 0.0
for first in range(0, count, 100):
    fields = cov.sample(100, seed=1, first=first, local=True)  # this rank's columns, cov.owned
    above += np.sum((fields > 1) @ weights)

share = MPI.COMM_WORLD.allreduce(above) / (count * 4 * np.pi)
if MPI.COMM_WORLD.rank == 0:
    print(f"on average {share:.1%} of the sphere lies above one standard deviation")
