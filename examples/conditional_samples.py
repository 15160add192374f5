"""How much of a site lies above a threshold? Conditional samples answer what the smooth kriging map cannot."""

import numpy as np
from mpi4py import MPI

import grfmpi

model, threshold = grfmpi.Matern(nu=0.5, length=0.1), 1.0
site = grfmpi.points(np.mgrid[0:1:40j, 0:1:40j].reshape(2, -1).T)
truth = grfmpi.compress(model, site).sample(seed=3)[0]
seen = np.random.default_rng(3).choice(len(site), 80, replace=False)

result = grfmpi.krige(model, grfmpi.points(site.points[seen]), truth[seen], at=site, mean=0.0)
shares = np.mean(result.sample(200, seed=4) > threshold, axis=1)

by_map, true_share = np.mean(result.mean > threshold), np.mean(truth > threshold)
if MPI.COMM_WORLD.rank == 0:
    print(f"samples: {shares.mean():.1%} ± {shares.std():.1%}; the map: {by_map:.1%}; the truth: {true_share:.1%}")
