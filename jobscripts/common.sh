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

# The scripts name no size, since theirs would beat a user's --nodes. SLURM_NTASKS is then unset, but a list such as
# 48(x2),16 has the tasks on each node.
tasks=${SLURM_NTASKS:-}
if [[ -z $tasks ]]; then
    tasks=${SLURM_TASKS_PER_NODE:-1}
    tasks=${tasks//(x/*(}
    tasks=$((${tasks//,/+}))
fi

# Runs a grfmpi command on all the job's ranks, passes the warning on to them, and returns its exit status.
launch() {
    local child status terminated=
    if [[ -n $warned ]]; then
        echo "The time is nearly up, so grfmpi $1 is not started. Submit the job again." >&2
        return 75
    fi
    # A shell acts on signals only while it waits for a command in the background.
    "${launcher[@]}" -n "$tasks" grfmpi "$@" &
    child=$!
    trap 'warned=yes; kill -USR1 "$child" 2>/dev/null || true' USR1
    trap 'terminated=yes; warned=yes; kill -USR1 "$child" 2>/dev/null || true' TERM
    while kill -0 "$child" 2>/dev/null; do
        wait "$child" || true
    done
    wait "$child" && status=0 || status=$?
    # After a SIGTERM of its own, Open MPI's mpiexec ends with 1, whatever the ranks say.
    [[ -z $terminated || $status == 0 ]] || status=75
    trap 'warned=yes' USR1
    trap - TERM
    return "$status"
}

# Prints the ranks of a scaling study: 1, $1, $1², ... below the job's ranks, and then those.
ranks_by_factor() {
    local ranks
    for ((ranks = 1; ranks < tasks; ranks *= $1)); do
        printf '%s,' "$ranks"
    done
    echo "$tasks"
}
