"""The discretisation error of the Whittle–Matérn model on meshes, and its matrices on a curve. Nothing is timed."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
from common import Row
from scipy import sparse
from scipy.spatial import ConvexHull


def rows(quick: bool) -> Iterator[Row]:
    warnings.filterwarnings("ignore", "The mesh is too coarse")  # coarse meshes are the point here
    for vertices in (250,) if quick else (250, 1_000, 4_000, 16_000):
        errors = ", ".join(f"{sphere_error(vertices, beta):.1e}" for beta in (0.75, 1, 1.5))
        yield Row(f"sphere of {vertices:,} vertices, β = 0.75, 1, 1.5", "16 columns", "Legendre series", "", errors)
    for steps in (4,) if quick else (4, 16):
        errors = ", ".join(f"{variance_error(steps, nu):+.1%}" for nu in (0.25, 0.5, 1, 2))
        yield Row(f"square, step length / {steps}, ν = 0.25, 0.5, 1, 2", "variance", "Matérn's", "", errors)
    for beta in (0.5, 1):
        for level in (6,) if quick else (6, 9, 12):
            yield circle_row(beta, level)


def sphere_error(vertices: int, beta: float) -> float:
    """With κ = 3, on the unit sphere, triangulated between the points of a Fibonacci spiral."""
    import grfmpi
    from grfmpi.domains.mesh import mesh

    z, angles = 1 - (2 * np.arange(vertices) + 1) / vertices, np.pi * (3 - math.sqrt(5)) * np.arange(vertices)
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z])
    picks, model = np.linspace(3, vertices - 4, 16).astype(int), grfmpi.WhittleMatern(3, beta)
    cov = grfmpi.compress(model, mesh(points, ConvexHull(points).simplices), tol=1e-5)
    exact = model.on(grfmpi.points(points)).block(np.arange(vertices), picks)
    return float(np.linalg.norm(cov.apply(np.arange(vertices)[:, None] == picks) - exact) / np.linalg.norm(exact))


def variance_error(steps: int, nu: float) -> float:
    """At the centre of a square that is ten correlation lengths wide."""
    import grfmpi
    from grfmpi.domains.grid import grid_triangles
    from grfmpi.domains.mesh import mesh

    side, kappa, beta = 10 * steps + 1, math.sqrt(2 * nu), (nu + 1) / 2
    square = mesh(np.indices((side, side)).reshape(2, -1).T / steps, grid_triangles(side, side))
    centre = np.arange(side**2) == side**2 // 2
    variance = grfmpi.compress(grfmpi.WhittleMatern(kappa, beta), square, tol=1e-5).apply(centre) @ centre
    return float(variance * 4 * math.pi * nu * kappa ** (2 * nu) - 1)


def circle_row(beta: float, level: int) -> Row:
    import grfmpi
    from grfmpi.linalg.matrix import SparseMatrix
    from grfmpi.linalg.spectrum import extreme_eigenvalues
    from grfmpi.parallel.layout import Layout

    circle = grfmpi.curve(level, gamma=lambda t: [np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
    cov = grfmpi.compress(grfmpi.WhittleMatern(3, beta), circle)
    layout = Layout.in_runs(cov.layout.comm, len(circle))
    held = cov.coloured.colouring.matrix.petsc, cov.precision, cov.matrix
    matrices = [sparse.csr_matrix(matrix.getValuesCSR()[::-1]) for matrix in held]
    spectra = [extreme_eigenvalues(SparseMatrix(layout, matrix), 0.01) for matrix in matrices]
    conditions = ", ".join(f"{high / low:.2g}" for low, high in spectra)
    nonzeros = ", ".join(f"{matrix.nnz / len(circle):.0f}" for matrix in matrices[1:])
    ours = f"condition of A, P, C: {conditions}; nonzeros per row of P, C: {nonzeros}"
    error = f"operator_error {cov.report['operator_error']:.0e}"
    return Row(f"circle of {len(circle):,} nodes, β = {beta}", ours, "", "", error)
