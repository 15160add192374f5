"""Every test marked `parallel` runs again under mpiexec."""

import pytest
from ranks import TESTS, run_python


@pytest.mark.timeout(900)
@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests_pass(ranks, monkeypatch):
    monkeypatch.setenv("GRFMPI_TEST_MACHINES", "two" * (ranks == 3))
    options = ["-m", "parallel", "-x", "-q", "-p", "no:cacheprovider"]
    # Under `-m mpi4py`, a rank that fails ends the others, which would else wait for it.
    result = run_python(ranks, "-m", "mpi4py", "-m", "pytest", *options, TESTS, cwd=TESTS.parent, timeout=850)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-3000:]
    assert result.stdout.count(" passed") == ranks
