"""A map with standard deviations from noisy boreholes, by ordinary kriging."""

import numpy as np
from mpi4py import MPI

import grfmpi

model = grfmpi.Matern(nu=1.5, length=120.0, variance=9.0)
rng = np.random.default_rng(1)
places = rng.uniform(0, 1000, (1200, 2))  # metres
truth = 50 + grfmpi.compress(model, grfmpi.points(places)).sample(seed=1)[0]
boreholes, targets = grfmpi.points(places[:400]), grfmpi.points(places[400:])
depths = truth[:400] + rng.normal(0, 0.5, 400)

result = grfmpi.krige(model, boreholes, depths, at=targets, nugget=0.5**2)  # the constant mean is estimated

coverage = np.mean(np.abs(result.mean - truth[400:]) < 1.96 * result.sd)
if MPI.COMM_WORLD.rank == 0:
    print(f"mean {result.coefficients[0]:.1f}; the 95 % intervals hold {coverage:.0%} of the true values")
