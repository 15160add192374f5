"""The mean grade of mining blocks, from drill holes in two kinds of rock."""

import numpy as np
from mpi4py import MPI

import grfmpi

model = grfmpi.Exponential(length=60.0, variance=0.25)
holes = np.random.default_rng(3).uniform(0, 400, (300, 2))  # metres
centres = grfmpi.grid((10, 10), extent=(20, 380, 20, 380))


def rock(places):
    return np.where(places[:, 0] < 200, "granite", "schist")  # text makes a covariate a category


grades = 2 + (rock(holes) == "schist") + grfmpi.compress(model, grfmpi.points(holes)).sample(seed=3)[0]

options = {"at": centres, "covariates": rock(holes), "covariates_at": rock(centres.points)}
blocks = grfmpi.krige(model, grfmpi.points(holes), grades, block=(40, 40), **options)
points = grfmpi.krige(model, grfmpi.points(holes), grades, **options)

block_sd, point_sd = blocks.sd.mean(), points.sd.mean()
if MPI.COMM_WORLD.rank == 0:
    print(f"schist adds {blocks.coefficients[1]:.2f}; the sd is {block_sd:.2f} for a block, {point_sd:.2f} for a point")
