"""The convergence of the contour integral for √R, with the bound on the spectrum exact and off by 2."""

from pathlib import Path

import numpy as np

from experiments._common import CASES, as_scipy, on_papers_curve, picture, print_table, short
from grfmpi.base.arrays import Floats
from grfmpi.linalg.contour import SquareRoot, quadrature

NODES = np.arange(1, 41)
TARGET = 1e-12
LOWER_BOUNDS = {"exact": 1.0, "halved": 0.5, "doubled": 2.0}


def run(quick: bool, folder: Path) -> None:
    rows = []
    with picture(folder / "root.png", 2) as panels:
        for axes, (nu, pair) in zip(panels, CASES, strict=True):
            for level, style in zip((6, 7) if quick else (8, 10), ("o", "-"), strict=True):
                cov = on_papers_curve(nu, pair, level)
                values, vectors = np.linalg.eigh(as_scipy(cov.whitened).toarray())
                rows.append([nu, 2**level, short(values[-1] / values[0])])
                for colour, (name, factor) in enumerate(LOWER_BOUNDS.items()):
                    errors = np.array([rule_error(values, factor, nodes) for nodes in NODES])
                    rows[-1].append(
                        NODES[errors <= TARGET][0] if errors.min() <= TARGET else f"{short(errors[-1])} at 40"
                    )
                    axes.semilogy(NODES, errors, style, color=f"C{colour}", ms=3, label=f"{name}, p = {2**level}")
                # The sampler's own root, on the sparse matrix, against the dense one.
                block = np.random.default_rng(0).standard_normal((2**level, 16))
                exact = vectors * np.sqrt(values) @ (vectors.T @ block)
                root = SquareRoot(cov.whitened, cov.report["spectrum"], TARGET)
                error = np.linalg.norm(root.times(block) - exact) / np.linalg.norm(exact)
                rows[-1].append(f"{short(error)} with {root.nodes}")
            axes.set(xlabel="nodes", ylabel="relative error in the 2-norm", title=f"ν = {nu}, {pair}")
            axes.legend()
        title = f"Nodes for an error of {TARGET:g}, by the lower bound. The paper has machine precision with 40."
        print_table(title, ["ν", "p", "condition", *LOWER_BOUNDS, "the sampler's error"], rows)


def rule_error(eigenvalues: Floats, factor: float, nodes: int) -> float:
    """‖√R - Σ weight R (R + shift)⁻¹‖ / ‖√R‖ in the 2-norm, which the eigenvalues give."""
    shifts, weights = quadrature(factor * eigenvalues[0], eigenvalues[-1], nodes)
    rule = eigenvalues * (weights / (eigenvalues[:, None] + shifts)).sum(axis=1)
    return float(np.abs(rule - np.sqrt(eigenvalues)).max() / np.sqrt(eigenvalues[-1]))
