"""A model from the data, by maximum likelihood, and universal kriging with it."""

import numpy as np
from mpi4py import MPI

import grfmpi

rng = np.random.default_rng(2)
places = rng.uniform(0, 10, (800, 2))
field = grfmpi.compress(grfmpi.Matern(nu=1.5, length=0.8, variance=2.0), grfmpi.points(places)).sample(seed=2)[0]
values = 0.5 * places[:, 0] + field + rng.normal(0, 0.3, len(places))
train, test = grfmpi.points(places[:600]), grfmpi.points(places[600:])

fitted = grfmpi.fit(grfmpi.Matern(nu=1.5), train, values[:600], trend="linear")  # length, variance and nugget
result = grfmpi.krige(fitted.model, train, values[:600], at=test, nugget=fitted.nugget, trend="linear")

rmse = np.sqrt(np.mean((result.mean - values[600:]) ** 2))
if MPI.COMM_WORLD.rank == 0:
    print(f"{fitted.model}, nugget {fitted.nugget:.3f}; RMSE {rmse:.2f} on held-out data")
