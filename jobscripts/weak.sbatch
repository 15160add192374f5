#!/bin/bash
#SBATCH --job-name=grfmpi-weak
#SBATCH --open-mode=append
#SBATCH --time=01:00:00
#SBATCH --exclusive
#
# Weak scaling: on 1, 4, 16, ... of the job's tasks, with the sphere one level finer each time. Arguments go to
# `grfmpi scaling`, and win.
#
#   sbatch --ntasks=256 jobscripts/weak.sbatch --domain sphere:7
. "${GRFMPI_JOBSCRIPTS:-jobscripts}/common.sh" || exit

grfmpi scaling --weak --launcher "$GRFMPI_LAUNCHER" --ranks "$(ranks_by_factor 4)" --domain sphere:7 \
    -o weak.png --table weak.csv "$@"
