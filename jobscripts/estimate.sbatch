#!/bin/bash
#SBATCH --job-name=grfmpi-estimate
#SBATCH --open-mode=append
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#
# Estimates a covariance by multilevel Monte Carlo. The arguments are those of `grfmpi estimate`. Like sample.sbatch,
# it stops before the time limit, and goes on when it is submitted again.
#
#   sbatch --ntasks=16 jobscripts/estimate.sbatch coarse.h5,medium.h5,fine.h5 -o cov.h5
. "${GRFMPI_JOBSCRIPTS:-jobscripts}/common.sh" || exit

launch estimate --resume "$@"
