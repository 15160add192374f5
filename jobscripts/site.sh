# All that depends on your cluster. Edit it once. Then, in bash or zsh:
#
#   . jobscripts/site.sh
#   sbatch --ntasks=64 jobscripts/sample.sbatch --domain sphere:9 --samples 1000 -o field.h5
#
# sbatch reads the first two settings, and each job sources this file again. What the environment sets wins.
# shellcheck shell=bash

: "${SBATCH_ACCOUNT:=}"          # as in ${SBATCH_ACCOUNT:=myproject}; empty: your default account
: "${SBATCH_PARTITION:=}"        # empty: the default partition
: "${GRFMPI_MODULES:=}"          # for `module load`, as in "gcc openmpi petsc slepc python"
: "${GRFMPI_LAUNCHER:=mpiexec}"  # or "srun --mpi=pmix"; it is given -n RANKS

GRFMPI_JOBSCRIPTS=$(cd "$(dirname "${BASH_SOURCE[0]:-$0}")" && pwd)
: "${GRFMPI_VENV:=$GRFMPI_JOBSCRIPTS/../.venv}"  # if there is none, jobs take the grfmpi on the PATH

export GRFMPI_JOBSCRIPTS
[ -z "$SBATCH_ACCOUNT" ] || export SBATCH_ACCOUNT
[ -z "$SBATCH_PARTITION" ] || export SBATCH_PARTITION
