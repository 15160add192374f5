import shlex

import pytest

from grfmpi.cli.main import main
from grfmpi.parallel import stack  # noqa: F401  (main would else start PETSc with one test's options)


@pytest.fixture
def grfmpi(comm, shared_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder, and gives all that the ranks printed."""
    monkeypatch.chdir(shared_path)

    def run(line, status=0):
        comm.Barrier()
        found = main(shlex.split(line))
        said = "".join(comm.allgather("".join(capsys.readouterr())))
        assert found == status, said
        return said

    return run


@pytest.fixture
def write(comm, shared_path):
    """Writes a text file once for all ranks."""

    def write_text(name, text, encoding="utf-8"):
        comm.Barrier()
        if comm.rank == 0:
            (shared_path / name).write_text(text, encoding=encoding)
        comm.Barrier()

    return write_text
