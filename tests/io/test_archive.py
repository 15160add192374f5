import h5py
import numpy as np
import pytest

from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.domains.mesh import mesh
from grfmpi.domains.sphere import sphere
from grfmpi.io import hdf5
from grfmpi.io.archive import read_covariance, write_covariance
from grfmpi.parallel.stack import MPI

VALUES = np.random.default_rng(0).normal(size=(1000, 3))
SQUARE = mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])


def record_on(comm):
    # Uneven runs, and rank 1 holds nothing.
    cuts = [0, *([10] * (comm.size - 1)), len(VALUES)]
    run = slice(cuts[comm.rank], cuts[comm.rank + 1])
    spread = {"R/values": VALUES[run], "R/rows": np.arange(1000, dtype=np.int32)[run], "none": np.empty(0)}
    whole = {"ends": np.array([3, 9]), "flags": np.array([True, False])}
    return Record({"form": "wavelet", "report": {"error": np.float64(1e-4), "name": "é"}}, whole, spread)


@pytest.mark.parallel
@pytest.mark.parametrize("parallel_hdf5", [True, False])
def test_a_record_comes_back_on_any_number_of_ranks(comm, shared_path, monkeypatch, parallel_hdf5):
    monkeypatch.setattr(hdf5, "_SLAB_BYTES", 1000)
    if not parallel_hdf5:
        monkeypatch.setattr(h5py, "get_config", lambda: type("Serial", (), {"mpi": False}))
    write_covariance(shared_path / "cov.h5", SQUARE, record_on(comm), comm)
    for readers in (comm, MPI.COMM_SELF):
        domain, record = read_covariance(shared_path / "cov.h5", readers)
        assert np.array_equal(np.vstack(readers.allgather(record.distributed["R/values"])), VALUES)
        assert np.array_equal(VALUES[record.distributed["R/rows"]], record.distributed["R/values"])
        assert record.distributed["R/rows"].dtype == np.int32 and not len(record.distributed["none"])
        assert record.attributes["report"] == {"error": 1e-4, "name": "é"}
        assert record.replicated["flags"].tolist() == [True, False]
        assert domain.kind == "mesh" and domain.radius is None
        assert np.array_equal(domain.triangles, SQUARE.triangles) and np.array_equal(domain.weights, SQUARE.weights)
    assert [file.name for file in shared_path.iterdir()] == ["cov.h5"]


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[data.index(VALUES[500].tobytes())] ^= 1
    file.write_bytes(data)


def set_attribute(name, value):
    def change(file):
        with h5py.File(file, "r+") as stored:
            stored.attrs[name] = value

    return change


@pytest.mark.parallel
@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda file: file.unlink(), "no such file"),
        (lambda file: file.write_bytes(b""), "empty"),
        (lambda file: file.write_text("x,y\n"), "not an HDF5 file"),
        (lambda file: file.write_bytes(file.read_bytes()[:9000]), "cut short"),
        (lambda file: h5py.File(file, "w").close(), "not a covariance file"),
        (flip_a_bit, "R/values does not match its checksum"),
        (set_attribute("format_version", 3), "newer grfmpi"),
        (set_attribute("content", "samples"), "holds samples"),
        (set_attribute("header", "{}"), "header does not match"),
    ],
)
def test_a_spoilt_file_is_refused_on_all_ranks(comm, shared_path, spoil, message):
    write_covariance(shared_path / "cov.h5", sphere(1), record_on(comm), comm)
    if comm.rank == 0:
        spoil(shared_path / "cov.h5")
    with pytest.raises(InputError, match=message):
        read_covariance(shared_path / "cov.h5", comm)
