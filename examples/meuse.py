"""The textbook Meuse study: zinc in a flood plain, with a logarithm, a spherical model and leave-one-out scores.

    python examples/meuse.py meuse.txt

The table is not ours. It comes with scikit-gstat: github.com/mmaelicke/scikit-gstat. On the command line:

    grfmpi krige meuse.txt --value zinc --transform log --kernel spherical --variance 0.59 --length 874 \
        --nugget 0.04 --holdout loo --plot loo.png
"""

import sys

import numpy as np
from mpi4py import MPI

import grfmpi

if len(sys.argv) != 2:
    sys.exit(__doc__)
x, y, zinc = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=(0, 1, 5), unpack=True)

model = grfmpi.Spherical(length=874, variance=0.59)  # of log(zinc), as is the nugget
nodes = grfmpi.grid((60, 80), extent=(x.min(), x.max(), y.min(), y.max()))
result = grfmpi.krige(model, grfmpi.points(np.column_stack([x, y])), zinc, at=nodes, nugget=0.04, transform="log")

scores = result.leave_one_out().scores
logs, surely_high = scores["transformed"], np.mean(result.quantile(0.05) > 500)
if MPI.COMM_WORLD.rank == 0:
    print(
        f"leave-one-out RMSE {logs['rmse']:.5f} and MAE {logs['mae']:.5f} in log(zinc); RMSE {scores['rmse']:.0f} ppm"
    )
    print(f"at {surely_high:.1%} of the nodes, zinc is above 500 ppm with 95 % probability")
