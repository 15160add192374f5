#!/bin/bash
#SBATCH --job-name=grfmpi-krige
#SBATCH --open-mode=append
#SBATCH --time=01:00:00
#
# Predicts a field from observations. The arguments are those of `grfmpi krige`.
#
#   sbatch --ntasks=16 jobscripts/krige.sbatch obs.csv --value windspeed --config model.toml --at sphere:9 --sd -o map.h5
. "${GRFMPI_JOBSCRIPTS:-jobscripts}/common.sh" || exit

launch krige "$@"
