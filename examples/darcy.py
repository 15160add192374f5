"""The mean flux through a square of log-normal permeability, by multilevel Monte Carlo.

PETSc solves −∇·(k ∇p) = 0 on its own partition, with p = 1 on the left, p = 0 on the right and no flow elsewhere.
Groups of two ranks share each solve, and the groups share the samples.
"""

import time

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import grfmpi

MODEL = grfmpi.Matern(nu=1.5, length=0.3, variance=1.0)  # of log k
CELLS, COUNTS, PLAIN_COUNT = [4, 8, 16, 32], [1200, 200, 50, 20], 200

world = MPI.COMM_WORLD
group, groups = world.Split(world.rank // 2), (world.size + 1) // 2


class Darcy:
    """Finite volumes around the nodes of a grid. The pressure is unknown at all but the left and right ones."""

    def __init__(self, cells):
        grid = PETSc.DMDA().create(sizes=(cells - 1, cells + 1), stencil_width=1, stencil_type="star", comm=group)
        (left, right), (bottom, top) = grid.getRanges()
        # The permeability is needed at this rank's nodes and at a ring of ghosts, which other ranks pass too.
        j, i = np.mgrid[bottom - 1 : top + 1, left : right + 2]
        self.points = np.column_stack([i.ravel(), j.clip(0, cells).ravel()]) / cells
        self.shape, i, j = i.shape, i[1:-1, 1:-1], j[1:-1, 1:-1]
        width = np.where((j == 0) | (j == cells), 0.5, 1.0)
        self.faces = np.stack([width, width, j > 0, j < cells], axis=-1)  # west, east, south, north
        self.inlet = i == 1
        around = np.stack([i - 1, i + 1, i, i, i], axis=-1), np.stack([j, j, j - 1, j + 1, j], axis=-1)
        inside = (around[0] > 0) & (around[0] < cells) & (around[1] >= 0) & (around[1] <= cells)
        natural = np.where(inside, around[1] * (cells - 1) + around[0] - 1, -1).astype(PETSc.IntType)
        self.columns = grid.getAO().app2petsc(natural.ravel()).reshape(-1, 5)  # PETSc skips the negative ones
        self.matrix, self.solver = grid.createMatrix(), PETSc.KSP().create(group)
        self.pressure, self.load = self.matrix.createVecs()
        self.solver.setOperators(self.matrix)
        self.solver.setType("cg")
        self.solver.setTolerances(rtol=1e-8)
        self.solver.setFromOptions()

    def flux(self, log_permeability):
        f = log_permeability.reshape(self.shape)
        beside = np.stack([f[1:-1, :-2], f[1:-1, 2:], f[:-2, 1:-1], f[2:, 1:-1]], axis=-1)
        links = self.faces * np.exp((f[1:-1, 1:-1, None] + beside) / 2)
        stencils = np.concatenate([-links, links.sum(axis=-1, keepdims=True)], axis=-1)
        self.matrix.setValuesRCV(self.columns[:, 4:], self.columns, stencils.reshape(-1, 5))
        self.matrix.assemble()
        self.load.array[:] = (self.inlet * links[..., 0]).ravel()
        self.solver.solve(self.load, self.pressure)
        return self.load.sum() - self.load.dot(self.pressure)


def moments(problems, count, seed):
    """The mean and the variance of the first problem's flux less the second's, and the seconds that they took."""
    # Every coarse node is a fine node too. Repeated points get one value, and that couples the two fields.
    cov = grfmpi.compress(
        MODEL, grfmpi.points(np.vstack([p.points for p in problems]), local=True, comm=group), comm=group
    )
    start, sums = time.perf_counter(), np.zeros(2)
    first, last = (count * number // groups for number in (world.rank // 2, world.rank // 2 + 1))
    for field in cov.sample(last - first, seed=seed, first=first, local=True):
        parts = np.split(field, [len(problems[0].points)])
        value = sum(sign * problem.flux(part) for sign, problem, part in zip((1, -1), problems, parts, strict=False))
        sums += [value, value**2]
    mean, square = world.allreduce(sums * (group.rank == 0)) / count
    return mean, (square - mean**2) * count / (count - 1), time.perf_counter() - start


levels = [Darcy(cells) for cells in CELLS]
pairs = [levels[:1], *zip(levels[1:], levels, strict=False)]
means, variances, seconds = np.transpose([moments(pair, COUNTS[level], seed=level) for level, pair in enumerate(pairs)])
estimate, error = means.sum(), np.sqrt(np.sum(variances / COUNTS))
work = sum(count * sum(problem.load.size for problem in pair) for count, pair in zip(COUNTS, pairs, strict=True))

plain, plain_variance, plain_seconds = moments(levels[-1:], PLAIN_COUNT, seed=len(CELLS))
plain_error, plain_work = np.sqrt(plain_variance / PLAIN_COUNT), PLAIN_COUNT * levels[-1].load.size

if world.rank == 0:
    for cells, count, mean, variance in zip(CELLS, COUNTS, means, variances, strict=True):
        print(f"{cells:3} cells across: {count:5} samples, mean {mean:+.4f}, variance {variance:.1e}")
    print(f"multilevel: {estimate:.3f} ± {error:.3f} from {work:,} unknowns, in {seconds.sum():.2f} s")
    print(f"plain:      {plain:.3f} ± {plain_error:.3f} from {plain_work:,} unknowns, in {plain_seconds:.2f} s")
