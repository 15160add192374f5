"""The curve, and the finger pattern of the a-priori compression at p = 4096."""

from pathlib import Path

from experiments._common import CASES, as_scipy, on_papers_curve, picture, print_table, show_pattern

PAPER_PERCENT = {0.5: 5.0, 1.5: 6.8}


def run(quick: bool, folder: Path) -> None:
    level, rows = 8 if quick else 12, []
    with picture(folder / "pattern.png", 3) as (outline, *panels):
        for axes, (nu, pair) in zip(panels, CASES, strict=True):
            cov = on_papers_curve(nu, pair, level)
            percent = f"{100 * cov.report['nnz_per_row'] / 2**level:.1f}"
            show_pattern(axes, as_scipy(cov.whitened), f"ν = {nu}, {pair}: {percent} %")
            rows.append([nu, pair, percent, PAPER_PERCENT[nu]])
        outline.fill(*cov.domain.points.T, fill=False)
        outline.set(aspect="equal", title="the curve")
        print_table("Nonzeros, in per cent.", ["ν", "wavelets", f"ours, p = {2**level}", "the paper's, p = 4096"], rows)
