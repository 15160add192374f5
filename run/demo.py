"""Sample a field on the sphere, krige it back from noisy observations, and draw it. run/demo starts this."""

import sys

import numpy as np

import grfmpi
from grfmpi.io.atomic import write_on_first_rank
from grfmpi.io.sites import Sites
from grfmpi.parallel.stack import MPI
from grfmpi.plotting.pictures import Panel, draw_panels, save_picture

OBSERVATIONS, NOISE = 2500, 0.2


def main(picture):
    model, globe = grfmpi.Matern(nu=1.0, length=0.4), grfmpi.sphere(6)
    covariance = grfmpi.compress(model, globe)
    truth = covariance.sample(seed=7)[0]

    random = np.random.default_rng(7)  # the same numbers on all ranks
    seen = random.choice(len(globe), OBSERVATIONS, replace=False)
    x, y, z = globe.points[seen].T
    stations = grfmpi.lonlat(np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z)))
    data = truth[seen] + NOISE * random.standard_normal(OBSERVATIONS)

    result = grfmpi.krige(model, stations, data, at=globe, nugget=NOISE**2, mean=0.0)
    mean, sd = result.mean, result.sd

    everywhere, reach = Sites(globe), np.abs(truth).max()
    panels = [
        Panel(f"Truth: a sample on {len(globe):,} points", truth, everywhere, "RdBu_r", (-reach, reach)),
        Panel(f"Data: {OBSERVATIONS:,} noisy observations", data, Sites(stations), "RdBu_r", (-reach, reach)),
        Panel("Prediction: the kriged mean", mean, everywhere, "RdBu_r", (-reach, reach)),
    ]
    write_on_first_rank(picture, MPI.COMM_WORLD, lambda file: save_picture(draw_panels(panels), file, picture))

    if MPI.COMM_WORLD.rank == 0:
        report, misses = covariance.report, mean - truth
        print(f"Covariance: measured error {report['error']:.1e}, distortion {report['distortion']:.2g}.")
        print(f"Prediction: off by {np.sqrt(np.mean(misses**2)):.3f} (rms); it expects {np.sqrt(np.mean(sd**2)):.3f}.")
        print(f"Wrote {picture}")


if __name__ == "__main__":
    main(sys.argv[1])
