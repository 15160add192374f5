"""Kriging from 32 local averages at p = 512, and the sparse factors of its matrix."""

from pathlib import Path

import numpy as np

import grfmpi
from experiments._common import as_scipy, on_papers_curve, picture, print_table, short, show_pattern
from grfmpi.domains.curve import path_of
from grfmpi.domains.footprint import footprint_matrix
from grfmpi.methods.splines.entries import exact_column
from grfmpi.methods.splines.quadrature import Quadrature

LEVEL, OBSERVATIONS, RADIUS, NUGGET = 9, 32, 0.02, 1e-4


def run(quick: bool, folder: Path) -> None:
    domain, model = grfmpi.curve(LEVEL), grfmpi.Matern(0.5)
    nodes, centres = range(len(domain)), np.arange(OBSERVATIONS) * len(domain) // OBSERVATIONS
    observe = footprint_matrix(domain, domain.points[centres], RADIUS)
    tapered = on_papers_curve(0.5, (2, 6), LEVEL)
    truth = tapered.sample(seed=1)[0]
    data = observe @ truth + np.sqrt(NUGGET) * np.random.default_rng(1).standard_normal(OBSERVATIONS)

    quadrature = Quadrature(model, path_of(domain), tapered.wavelets.basis, LEVEL + 1, 6)
    masses = quadrature.masses()
    cross = observe @ ([exact_column(quadrature, node, nodes) for node in nodes] / np.outer(masses, masses))
    dense = cross.T @ np.linalg.solve(observe @ cross.T + NUGGET * np.eye(OBSERVATIONS), data)

    rows = []
    for tol in (1e-3, 1e-6):
        cov = on_papers_curve(0.5, (2, 6), LEVEL, tol=tol)
        result = grfmpi.krige(cov, domain, data, observe=observe, nugget=NUGGET, mean=0.0, tol=tol)
        error = np.linalg.norm(result.mean - dense) / np.linalg.norm(dense)
        rows.append([short(tol), f"{cov.report['nnz_per_row']:.0f}", result.report["iterations"], short(error)])
    title = f"ν = 0.5, (2, 6), footprints of radius {RADIUS}, nugget {NUGGET:g}. The paper shows only the factors."
    print_table(title, ["tol", "nonzeros per row", "iterations", "distance from the dense formula"], rows)

    with picture(folder / "kriging.png", 4) as (averages, transform, matrix, field):
        show_pattern(averages, observe, "G")
        show_pattern(transform, cov.wavelets.inverse(np.eye(len(domain))), "the inverse transform")
        show_pattern(matrix, as_scipy(tapered.whitened), "the tapered covariance")
        field.plot(truth, color="0.7", label="field")
        field.plot(result.mean, label="prediction")
        field.plot(centres, data, "o", ms=3, label="averages")
        field.set(xlabel="node")
        field.legend()
