#!/bin/bash
#SBATCH --job-name=grfmpi-array
#SBATCH --open-mode=append
#SBATCH --time=01:00:00
#SBATCH --array=0-9
#SBATCH --signal=B:USR1@120
#
# A job array of independent samples. Task k writes PREFIX-k.h5, with the COUNT samples of the series SEED from
# k * COUNT on, so together the files hold what one long run would give. Submit it again to finish stopped tasks.
#
#   sbatch --ntasks=16 --array=0-99 jobscripts/array.sbatch PREFIX COUNT SEED --covariance cov.h5
. "${GRFMPI_JOBSCRIPTS:-jobscripts}/common.sh" || exit

if (($# < 4)) || [[ ! $2 =~ ^[1-9][0-9]*$ ]]; then
    echo "array.sbatch takes PREFIX COUNT SEED, and then the options of grfmpi sample." >&2
    exit 2
fi
prefix=$1 count=$2 seed=$3 task=$SLURM_ARRAY_TASK_ID
launch sample --resume "${@:4}" --seed "$seed" --first $((task * count)) --samples "$count" -o "$prefix-$task.h5"
