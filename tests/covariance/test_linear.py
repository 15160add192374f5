"""The root, its transpose, the inverse and the log-determinant of every kind of covariance."""

import numpy as np
import pytest
from curves import ellipse
from dense import covariance, matrix_of, relative_error
from surfaces import block_of_tetrahedra, sheet

import grfmpi
from grfmpi import Matern, WhittleMatern
from grfmpi.linalg.krylov import trace_of_log
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.methods.spde import determinant
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI, PETSc

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")

PLACES = np.random.default_rng(0).random((700, 2))
ENSEMBLE = np.random.default_rng(0).standard_normal((40, 64)).cumsum(axis=1)


def kappa(points):
    return 3 + points[:, 0]


KINDS = {
    "blocks": lambda **on: grfmpi.compress(Matern(0.5, 0.3), grfmpi.points(PLACES), **on),
    "splines": lambda **on: grfmpi.compress(Matern(1.5, 0.5), grfmpi.curve(6), **on),
    "series": lambda **on: grfmpi.compress(WhittleMatern(3, 0.7), grfmpi.curve(5, gamma=ellipse), **on),
    "coloured": lambda **on: grfmpi.compress(WhittleMatern(kappa, 1), grfmpi.curve(5, gamma=ellipse), **on),
    "fractional": lambda **on: grfmpi.compress(WhittleMatern(kappa, 0.8, variance=2), sheet(9, 8), **on),
    "volume": lambda **on: grfmpi.compress(WhittleMatern(3, 1), block_of_tetrahedra(4), **on),
    "hidden nodes": lambda **on: grfmpi.compress(
        WhittleMatern(lambda x: 1, 1), grfmpi.lonlat(*80 * PLACES[:12].T), **on
    ),
    "sum": lambda **on: grfmpi.compress(WhittleMatern(3, 1) + Matern(0.5, 0.3, 0.1), sheet(7, 6), **on),
    "estimate": lambda **on: grfmpi.estimate(grfmpi.points(np.arange(64)), ENSEMBLE, **on),
    "estimate on a curve": lambda **on: grfmpi.estimate(grfmpi.curve(6), ENSEMBLE - ENSEMBLE[:, ::-1] / 2, **on),
}

ON_RANKS = ["blocks", "coloured", "fractional", "sum", "estimate"]


def vector(values, local_size=PETSc.DECIDE):
    result = PETSc.Vec().createMPI((local_size, len(values)))
    result.array[:] = values[slice(*result.getOwnershipRange())]
    return result


def gathered(vector):
    return np.concatenate(MPI.COMM_WORLD.allgather(vector.array_r.copy()))


@pytest.mark.filterwarnings("ignore::grfmpi.FieldWarning")
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.parallel] * (kind in ON_RANKS)) for kind in KINDS]
)
def test_every_kind_agrees_with_its_dense_matrix(kind, comm):
    cov, random = KINDS[kind](), np.random.default_rng(1)
    size = len(cov.domain)
    noise, v = random.standard_normal((cov.noise_size, 2)), random.standard_normal((size, 2))
    field, back = cov.root(noise), cov.root_transpose(v)
    assert v.T @ field == pytest.approx(back.T @ noise, abs=1e-9 * np.linalg.norm(back))
    dense = matrix_of(cov)
    assert relative_error(cov.root(back), dense @ v) < 1e-3
    assert relative_error(cov.solve(dense @ v), v) < 1e-5
    assert abs(cov.logdet() - np.linalg.slogdet(dense)[1]) <= cov.report["logdet_error"] + 1e-6 < 2e-3 * size
    if comm.size > 1:
        assert relative_error(KINDS[kind](comm=MPI.COMM_SELF).root(noise), field) < 1e-4


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["blocks", "sum"])
def test_vectors_give_what_arrays_give(kind, comm):
    cov, random = KINDS[kind](), np.random.default_rng(2)
    noise, v = random.standard_normal(cov.noise_size), random.standard_normal(len(cov.domain))
    own, result = cov.operator.createVecs()
    own.array[:] = v[cov.owned]
    cov.operator.multTranspose(own, result)
    assert result.array == pytest.approx(cov.apply(v)[cov.owned])
    assert cov.solve(own).array == pytest.approx(cov.solve(v)[cov.owned], rel=1e-4, abs=1e-4)
    assert cov.root_transpose(own).dot(vector(noise)) == pytest.approx(cov.root_transpose(v) @ noise)
    lopsided = vector(noise, len(noise) * (comm.rank == comm.size - 1))
    assert cov.root(lopsided, out=result) is result
    assert result.array == pytest.approx(cov.root(noise)[cov.owned])
    assert gathered(cov.root_transpose(own, out=lopsided)) == pytest.approx(cov.root_transpose(v))


def test_the_inverse_and_the_determinant_are_near_the_kernels_own():
    cov, exact = KINDS["blocks"](), covariance(Matern(0.5, 0.3), PLACES)
    v = np.random.default_rng(3).standard_normal(len(PLACES))
    assert relative_error(cov.solve(v), np.linalg.solve(exact, v)) < 0.05
    assert abs(cov.logdet() - np.linalg.slogdet(exact)[1]) < 1e-3 * len(PLACES)


@pytest.mark.parametrize(
    "model", [Matern(0.5, 0.3), WhittleMatern(3, 0.8), WhittleMatern(3, 1) + Matern(0.5, 0.3)], ids=repr
)
def test_repeated_points_count_once(model):
    square = sheet(4, 4)
    origin = square.triangles.ravel()
    cov = grfmpi.compress(model, grfmpi.mesh(square.points[origin], np.arange(len(origin)).reshape(-1, 3)))
    v, firsts = np.cos(origin), np.unique(origin, return_index=True)[1]
    assert relative_error(cov.apply(cov.solve(v)), v) < 1e-6
    with pytest.warns(grfmpi.FieldWarning, match="38 of the points repeat"):
        value = cov.logdet()
    assert (
        abs(value - np.linalg.slogdet(matrix_of(cov)[np.ix_(firsts, firsts)])[1]) <= cov.report["logdet_error"] + 1e-6
    )
    with pytest.raises(ValueError, match="no solution"):
        cov.solve(np.arange(len(origin)))


@pytest.mark.parallel
def test_probes_keep_their_stated_error(comm, monkeypatch):
    size = 3000
    rows, layout = np.arange(size * (comm.rank == 0)), Layout.in_runs(comm, size)
    entries = np.tile(rows, 2), np.concatenate([rows, (rows + 1) % size]), np.repeat([2.1, -1.0], len(rows))
    ring = SparseMatrix.from_entries(layout, entries, mirror=True)
    value, error = trace_of_log(layout, ring.times, 5e-3)
    assert abs(value - np.log(2.1 - 2 * np.cos(2 * np.pi * np.arange(size) / size)).sum()) < error < 6e-3 * size
    exact = KINDS["volume"]().logdet()
    monkeypatch.setattr(determinant, "_LARGEST_SEPARATOR", 0)
    assert abs((cov := KINDS["volume"]()).logdet() - exact) < cov.report["logdet_error"] < 0.01


def test_an_indefinite_estimate_says_why_it_has_no_root():
    cov = grfmpi.estimate(grfmpi.points(np.arange(64)), ENSEMBLE[:5], repair=False)
    for call in (cov.root, cov.root_transpose, cov.solve, lambda _: cov.logdet()):
        with pytest.raises(ValueError, match="not positive definite"):
            call(np.ones(64))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cov: cov.root(np.ones(3)), r"noise must have shape \(64,\)"),
        (lambda cov: cov.root(vector(np.ones(3))), "64 rows in all, not 3"),
        (lambda cov: cov.root(vector(np.append(np.ones(63), np.nan))), "finite"),
        (lambda cov: cov.solve(vector(np.ones(300))), "cov.owned has"),
        (lambda cov: cov.solve(PETSc.Vec()), "has been created"),
        (lambda cov: cov.apply(np.ones(64), out=np.ones(64)), "only when v is a PETSc.Vec"),
        (lambda cov: cov.root(vector(np.ones(64)), out=vector(np.ones(300))), "out has"),
    ],
)
def test_bad_arguments_are_refused_on_all_ranks(call, message):
    with pytest.raises(ValueError, match=message):
        call(KINDS["volume"]())
