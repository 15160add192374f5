"""How the Galerkin assembly on a curve grows when the nodes grow 16-fold. At most 25-fold counts as near-linear."""

import json
from collections.abc import Iterator

from common import Row, timed_python

PROGRAM = """
import json, sys, grfmpi
for level in [7, *map(int, sys.argv[1:])]:  # the first loads the compiled code
    report = grfmpi.compress(grfmpi.Matern(0.5), grfmpi.curve(level), wavelets=(2, 6)).report
    print(json.dumps(report))
"""


def rows(quick: bool) -> Iterator[Row]:
    low, high = (6, 10) if quick else (12, 16)
    _, small, large = map(json.loads, timed_python(1, "-c", PROGRAM, low, high)[1].splitlines())
    accuracy = f"error {large['error']:.1e}"
    for what, unit, measure in [
        ("assembly", "{:.2f} s", lambda report: report["seconds"]["entries"]),
        ("all of compress", "{:.2f} s", lambda report: sum(report["seconds"].values())),
        ("a-priori entries", "{:,.0f}", lambda report: report["a_priori_nnz_per_row"] * report["points"]),
        ("entries kept", "{:,.0f}", lambda report: report["nnz_per_row"] * report["points"]),
    ]:
        ours, peer = measure(large), measure(small)
        growth = f"{ours / peer:.1f}-fold"
        yield Row(
            f"curve:{high}, ν = 1/2, {what}", unit.format(ours), f"curve:{low}: {unit.format(peer)}", growth, accuracy
        )
