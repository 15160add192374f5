#!/bin/bash
#SBATCH --job-name=grfmpi-sample
#SBATCH --open-mode=append
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#
# Draws samples. The arguments are those of `grfmpi sample`. Two minutes before the time limit the job saves its
# work and ends with status 75; submit it again, with any number of tasks, and it goes on.
#
#   sbatch --ntasks=16 jobscripts/sample.sbatch --domain sphere:9 --length 0.3 --samples 1000 --seed 1 -o field.h5
. "${GRFMPI_JOBSCRIPTS:-jobscripts}/common.sh" || exit

launch sample --resume "$@"
