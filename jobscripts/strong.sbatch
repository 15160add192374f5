#!/bin/bash
#SBATCH --job-name=grfmpi-strong
#SBATCH --open-mode=append
#SBATCH --time=01:00:00
#SBATCH --exclusive
#
# Strong scaling: one problem on 1, 2, 4, ... of the job's tasks. Arguments go to `grfmpi scaling`, and win.
#
#   sbatch --ntasks=128 jobscripts/strong.sbatch --domain sphere:8,sphere:9
. "${GRFMPI_JOBSCRIPTS:-jobscripts}/common.sh" || exit

grfmpi scaling --launcher "$GRFMPI_LAUNCHER" --ranks "$(ranks_by_factor 2)" --domain sphere:8 \
    -o strong.png --table strong.csv "$@"
