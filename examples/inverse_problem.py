"""The most probable heat source, given noisy temperatures: a Bayesian inverse problem, optimised over white noise.

The temperature solves u − ε Δu = exp(m), with the prior m = S ξ and standard normal ξ. In terms of ξ the prior's
term is |ξ|² / 2, so no inverse of K is needed.
"""

import numpy as np
from petsc4py import PETSc

import grfmpi

SIDE, EPSILON, NOISE = 24, 2e-3, 0.05

grid = PETSc.DMDA().create(sizes=(SIDE, SIDE), boundary_type=("periodic", "periodic"), stencil_width=1)
(left, right), (bottom, top) = grid.getRanges()
j, i = np.mgrid[bottom:top, left:right].reshape(2, -1)  # this rank's nodes, in the order of its vectors
nodes = grfmpi.points(np.column_stack([i, j]) / SIDE, local=True)
prior = grfmpi.compress(grfmpi.Matern(nu=1.5, length=0.25, variance=0.25), nodes)

around = [(j + dj) % SIDE * SIDE + (i + di) % SIDE for di, dj in [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]]
columns = grid.getAO().app2petsc(np.column_stack(around).astype(PETSc.IntType).ravel()).reshape(-1, 5)
stencil = np.array([1, 0, 0, 0, 0]) + EPSILON * SIDE**2 * np.array([4, -1, -1, -1, -1])
matrix, solver = grid.createMatrix(), PETSc.KSP().create()
matrix.setValuesRCV(columns[:, :1], columns, np.tile(stencil, (len(i), 1)))
matrix.assemble()
solver.setOperators(matrix)
solver.setTolerances(rtol=1e-10)
source, temperature, misfit, adjoint, truth = (grid.createGlobalVec() for _ in range(5))

# Made-up data: a smooth source, and a sensor at every fourth node each way.
is_sensor = (i % 4 == 0) & (j % 4 == 0)
truth.array[:] = np.sin(2 * np.pi * i / SIDE) * np.cos(2 * np.pi * j / SIDE)
source.array[:] = np.exp(truth.array)
solver.solve(source, temperature)
data = temperature.array + NOISE * np.random.default_rng(1).standard_normal((SIDE, SIDE))[j, i]


def objective(_, noise, gradient):
    """Minus the log of ξ's posterior density, times NOISE² for a modest first step; and its gradient."""
    prior.root(noise, out=source).exp()
    solver.solve(source, temperature)
    misfit.array[:] = is_sensor * (temperature.array - data)
    solver.solveTranspose(misfit, adjoint)
    prior.root_transpose(source * adjoint, out=gradient).axpy(NOISE**2, noise)
    return (misfit.dot(misfit) + NOISE**2 * noise.dot(noise)) / 2


noise = PETSc.Vec().createMPI(prior.noise_size)
optimiser = PETSc.TAO().create()
optimiser.setType("lmvm")
optimiser.setObjectiveGradient(objective, noise.duplicate())
optimiser.setTolerances(gatol=0.5 * NOISE**2)
optimiser.solve(noise)

error = (prior.root(noise) - truth).norm() / truth.norm()
PETSc.Sys.Print(f"after {optimiser.getIterationNumber()} iterations the log of the source is off by {error:.1%}")
