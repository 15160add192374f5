"""Points of which each rank passes its own."""

import numpy as np
import pytest
from dense import relative_error

import grfmpi
from grfmpi.parallel.stack import MPI, PETSc

pytestmark = pytest.mark.parallel

MODEL, PLACES = grfmpi.Matern(0.5, 0.3), np.random.default_rng(0).random((700, 2))


def uneven_part(comm):
    """On three ranks the middle one is empty, and on two the first."""
    cuts = {1: [0, 700], 2: [0, 0, 700], 3: [0, 90, 90, 700]}[comm.size]
    return slice(*cuts[comm.rank : comm.rank + 2])


def test_uneven_parts_and_an_empty_rank_give_the_field_of_the_whole_domain(comm, shared_path):
    part, whole = uneven_part(comm), grfmpi.compress(MODEL, grfmpi.points(PLACES), comm=MPI.COMM_SELF)
    cov = grfmpi.compress(MODEL, grfmpi.points(PLACES[part].tolist(), local=True))
    fields = whole.sample(3, seed=1)
    assert np.array_equal(cov.owned, np.arange(700)[part])
    assert cov.sample(3, seed=1, local=True) == pytest.approx(fields[:, part], abs=1e-4)
    assert cov.sample(3, seed=1) == pytest.approx(fields, abs=1e-4)
    v = PETSc.Vec().createMPI((len(cov.owned), 700))
    v.array[:] = fields[0, part]
    for name in ("apply", "solve", "root", "root_transpose"):
        exact = getattr(whole, name)(fields[0])
        assert getattr(cov, name)(v).array == pytest.approx(exact[part], abs=1e-4 * np.abs(exact).max())
    assert (cov.operator * v).array == pytest.approx(cov.apply(v).array)
    modes = cov.modes(2)
    assert modes.sample(seed=1, local=True) == pytest.approx(modes.sample(seed=1)[:, part])
    cov.save(shared_path / "cov.h5")
    assert grfmpi.load(shared_path / "cov.h5").sample(seed=1, local=True) == pytest.approx(fields[:1, part], abs=1e-4)


def test_ghosts_get_their_owners_values(comm):
    held = np.arange(50 * comm.rank, 50 * comm.rank + 70) % (50 * comm.size)
    domain = grfmpi.points(PLACES[held], time=held % 3, local=True)
    field = grfmpi.compress(grfmpi.Matern(time_length=1), domain).sample(seed=1, local=True)[0]
    pairs = {pair for pairs in comm.allgather(list(zip(held, field, strict=True))) for pair in pairs}
    assert len(pairs) == len({value for _, value in pairs}) == 50 * comm.size


def test_a_precision_and_conditional_samples_follow_the_split(comm):
    globe = grfmpi.sphere(2).points
    part = slice(*np.array([0, 10, 96, 96] if comm.size > 1 else [0, 96])[comm.rank : comm.rank + 2])
    domain = grfmpi.points(globe[part], local=True)
    ensemble = np.random.default_rng(1).standard_normal((200, 96))
    cov = grfmpi.estimate(domain, ensemble)
    v = cov.operator.createVecRight()
    v.array[:] = ensemble[0, part]
    assert (
        relative_error(np.concatenate(comm.allgather((cov.precision * cov.apply(v)).array.copy())), ensemble[0]) < 1e-8
    )
    result = grfmpi.krige(MODEL, grfmpi.points(globe[:9]), ensemble[0, :9], at=domain)
    assert result.sample(seed=1, local=True) == pytest.approx(result.sample(seed=1)[:, part])


def test_one_ranks_mistake_is_raised_on_all(comm):
    last = comm.rank == comm.size - 1
    with pytest.raises(ValueError, match=f"On rank {comm.size - 1}: coords.* finite"):
        grfmpi.points([np.nan if last else 0.0], local=True)
    with pytest.raises(ValueError, match="No rank has a point"):
        grfmpi.points(np.empty((0, 2)), local=True)
    if comm.size > 1:
        with pytest.raises(ValueError, match="rank 0 has 2 coordinates, and rank . has 3"):
            grfmpi.points(np.ones((1, 2 + last)), local=True)
        with pytest.raises(ValueError, match="the same comm"):
            grfmpi.compress(MODEL, grfmpi.points([comm.rank], local=True), comm=MPI.COMM_SELF).sample(local=True)
