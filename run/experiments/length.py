"""The influence of the correlation length on the a-posteriori compression."""

from pathlib import Path

from experiments._common import CASES, on_papers_curve, picture, print_table

LENGTHS = [1, 0.3, 0.1, 0.03, 0.01]


def run(quick: bool, folder: Path) -> None:
    level = 8 if quick else 12
    with picture(folder / "length.png", 2) as panels:
        for axes, (nu, pair) in zip(panels, CASES, strict=True):
            reports = [on_papers_curve(nu, pair, level, length, tol=1e-3).report for length in LENGTHS]
            before, after = (
                [100 * report[key] / 2**level for report in reports] for key in ("a_priori_nnz_per_row", "nnz_per_row")
            )
            rows = (
                [length, f"{first:.2f}", f"{second:.2f}", f"{first / second:.1f}", f"{report['error']:.0e}"]
                for length, first, second, report in zip(LENGTHS, before, after, reports, strict=True)
            )
            title = (
                f"ν = {nu}, {pair}, p = {2**level}, tol = 1e-3. The paper saves a factor of 2 to 5, more as ℓ falls."
            )
            print_table(title, ["ℓ", "a-priori %", "a-posteriori %", "factor", "error"], rows)
            axes.semilogx(LENGTHS, before, "o-", label="a-priori")
            axes.semilogx(LENGTHS, after, "s-", label="a-posteriori")
            axes.set(xlabel="correlation length", ylabel="nonzeros, %", ylim=(0, None), title=f"ν = {nu}, {pair}")
            axes.legend()
