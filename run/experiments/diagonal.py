"""The decay of the diagonal in wavelet coordinates, for ν = 1/2, 3/2 and 5/2."""

from pathlib import Path

import numpy as np

from experiments._common import on_papers_curve, picture, print_table

# ν, wavelets, level and the paper's jump. For ν = 5/2, cancellation takes the levels beyond 9.
CASES = [(0.5, (2, 6), 12, 4), (1.5, (2, 8), 12, 16), (2.5, (2, 10), 9, 64)]


def run(quick: bool, folder: Path) -> None:
    rows = []
    with picture(folder / "diagonal.png", 1) as (axes,):
        for nu, pair, level, jump in CASES:
            wavelets = on_papers_curve(nu, pair, 8 if quick else level).wavelets
            diagonal = wavelets.scales**-2
            means = np.array([part.mean() for part in np.split(diagonal, wavelets.ends[:-1])[1:]])
            jumps = ", ".join(f"{ratio:.2f}" for ratio in means[:-1] / means[1:])
            rows.append([nu, pair, f"{wavelets.basis.coarsest} to {wavelets.basis.level - 1}", jumps, jump])
            axes.loglog(np.arange(len(diagonal)) + 1, diagonal, label=f"ν = {nu}")
        axes.set(xlabel="index", ylabel="diagonal entry")
        axes.legend()
        print_table(
            "Ratios of the levels' mean diagonal entries.", ["ν", "wavelets", "levels", "ours", "the paper's"], rows
        )
