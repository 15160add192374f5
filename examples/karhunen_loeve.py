"""A field from a few random numbers: the truncated Karhunen–Loève expansion."""

import numpy as np
from mpi4py import MPI

import grfmpi

globe = grfmpi.sphere(3)
modes = grfmpi.compress(grfmpi.Matern(nu=1.5, length=0.7), globe).modes(25)

# Any 25 standard normal numbers will do, such as the nodes of a quadrature rule.
numbers = np.random.default_rng(1).standard_normal((2000, 25))
fields = numbers * np.sqrt(modes.eigenvalues) @ modes.modes

variance = np.average(fields.var(axis=0), weights=globe.weights)
if MPI.COMM_WORLD.rank == 0:
    print(f"25 modes hold {modes.share:.1%} of the variance; the fields have {variance:.1%}")
