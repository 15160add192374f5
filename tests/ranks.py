"""Running programs on several ranks from a test, with a time-out."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

TESTS = Path(__file__).parent

# Open MPI's settings for containers with few cores; other MPIs ignore them.
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def python_command(ranks, *arguments):
    """The command that runs Python with `arguments`, under mpiexec if `ranks` is above one."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def environment():
    """The environment for such a command. Its Python can import the tests' helpers."""
    path = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    return {**os.environ, **ENVIRONMENT, "PYTHONPATH": path}


def run_python(ranks, *arguments, timeout=240, cwd=None):
    """The finished process. A hang ends in TimeoutExpired, and leaves no rank behind."""
    command = python_command(ranks, *arguments)
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(), cwd=cwd, text=True, start_new_session=True, **pipes) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except BaseException:
            os.killpg(process.pid, signal.SIGTERM)
            raise
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def run_script(ranks, source, *arguments, **options):
    """Run Python source that must succeed, and return what it printed."""
    result = run_python(ranks, "-c", textwrap.dedent(source), *arguments, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def run_grfmpi(ranks, *arguments, **options):
    """The finished process of one command."""
    return run_python(ranks, "-m", "grfmpi", *arguments, **options)
