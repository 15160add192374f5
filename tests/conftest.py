import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "parallel: also run on 2 and 3 ranks, by test_ranks.py")


def pytest_collection_modifyitems(items):
    """The runs under mpiexec take longest, so they start first."""
    items.sort(key=lambda item: item.path.name != "test_ranks.py")


def pytest_sessionstart(session):
    """If asked, the even ranks pose as one machine and the odd ones as another, and share even tiny arrays."""
    if os.environ.get("GRFMPI_TEST_MACHINES"):
        from grfmpi.parallel import sharing

        sharing._LEAST_BYTES, sharing.same_machine = 1, lambda comm: comm.Split(comm.rank % 2)


@pytest.fixture
def comm():
    from grfmpi.parallel.stack import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm, tmp_path):
    """A temporary folder that is the same on all ranks."""
    return comm.bcast(tmp_path)


@pytest.fixture
def public_data():
    """The folder of the public data sets, which are not part of the project."""
    folder = Path(os.environ.get("GRFMPI_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "jason3.csv").exists():
        pytest.skip("the public data sets are missing; set GRFMPI_DATA to their folder")
    return folder
