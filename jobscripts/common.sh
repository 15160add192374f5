# What every job script starts with. The settings are in site.sh.
# shellcheck shell=bash

. "$(dirname "${BASH_SOURCE[0]}")/site.sh"

# The warning of the time limit comes to this shell alone, and would end it.
warned=
trap 'warned=yes' USR1

if [[ -n $GRFMPI_MODULES ]]; then
    # shellcheck disable=SC2086
    module load $GRFMPI_MODULES || exit
fi
set -euo pipefail
[[ ! -d $GRFMPI_VENV ]] || export PATH=$GRFMPI_VENV/bin:$PATH
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
read -ra launcher <<<"$GRFMPI_LAUNCHER"

# Runs a grfmpi command on all the job's ranks, passes the warning on to them, and returns its exit status.
launch() {
    local child status
    if [[ -n $warned ]]; then
        echo "The time is nearly up, so grfmpi $1 is not started. Submit the job again." >&2
        return 75
    fi
    # A shell acts on signals only while it waits for a command in the background.
    "${launcher[@]}" -n "${SLURM_NTASKS:-1}" grfmpi "$@" &
    child=$!
    trap 'warned=yes; kill -USR1 "$child" 2>/dev/null || true' USR1
    trap : TERM # the ranks get their own from SLURM, and need a moment to save
    while kill -0 "$child" 2>/dev/null; do
        wait "$child" || true
    done
    wait "$child" && status=0 || status=$?
    trap 'warned=yes' USR1
    trap - TERM
    return "$status"
}

# Prints the ranks of a scaling study: 1, $1, $1², ... below the job's ranks, and then those.
ranks_by_factor() {
    local ranks all=${SLURM_NTASKS:-1}
    for ((ranks = 1; ranks < all; ranks *= $1)); do
        printf '%s,' "$ranks"
    done
    echo "$all"
}
