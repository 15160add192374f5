"""Stations that report daily: fit a model in space and time, and fill in a day on which none reported."""

import numpy as np
from mpi4py import MPI

import grfmpi

lon, lat = np.random.default_rng(3).uniform([5, 47], [15, 55], (28, 2)).T
stations = grfmpi.lonlat(lon, lat, radius=6371)
days = np.arange("2024-03-01", "2024-03-12", dtype="datetime64[D]")
weather = grfmpi.Matern(nu=1.5, length=400, variance=9, time_length=4)  # kilometres and days
truth = grfmpi.compress(weather, stations.over(days)).sample(seed=3).reshape(len(days), len(stations))

known = days != np.datetime64("2024-03-06")
observed, values = stations.over(days[known]), truth[known].ravel()
fitted = grfmpi.fit(grfmpi.Matern(nu=1.5), observed, values)  # the time length too
result = grfmpi.krige(fitted.model, observed, values, at=stations.over(days[~known]), nugget=fitted.nugget)

rmse, stated = np.sqrt(np.mean((result.mean - truth[~known]) ** 2)), result.sd.mean()
if MPI.COMM_WORLD.rank == 0:
    print(f"time length {fitted.model.time_length:.1f} days; RMSE {rmse:.2f}, where kriging states {stated:.2f}")
