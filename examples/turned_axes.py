"""Anisotropy along turned axes: fit its direction and lengths, and krige with it."""

import numpy as np
from mpi4py import MPI

import grfmpi

holes = grfmpi.points(np.random.default_rng(1).uniform(0, 1000, (280, 2)))
seam = grfmpi.Matern(nu=1.5, length=(400, 80), angles=30)  # an azimuth of 60°
grades = grfmpi.compress(seam, holes).sample(seed=1)[0]

fitted = grfmpi.fit(grfmpi.Matern(nu=1.5), holes, grades, free=("length", "variance", "nugget", "angles"))
nodes = grfmpi.grid((50, 50), extent=(0, 1000, 0, 1000))
image = grfmpi.krige(fitted.model, holes, grades, at=nodes, nugget=fitted.nugget).mean.reshape(50, 50)

(angle,), (error,) = fitted.report["angles"], fitted.report["standard_errors"]["angles"]
if MPI.COMM_WORLD.rank == 0:
    print(
        f"angle {angle:.1f}° ± {error:.1f}°, lengths {np.round(fitted.model.length)}, highest grade {image.max():.2f}"
    )
