"""Where sampling by a Cholesky factor overtakes the contour integral."""

import json
import math
from collections.abc import Iterator

from common import Row, missing_peer, timed_python

PROGRAM = """
import json, sys, time, grfmpi
kind, level, nu, count = sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4])
grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(1)).sample(method="cholesky")  # loads the compiled code
cov = grfmpi.compress(grfmpi.Matern(nu, 0.3), getattr(grfmpi, kind)(level))
each = {}
for method in ("contour", "cholesky"):
    cov.sample(16, seed=0, method=method)
    start = time.perf_counter()
    for block in cov.draws(method).blocks(count, 1):
        pass
    each[method] = (time.perf_counter() - start) / count
print(json.dumps(cov.report | {"seconds": cov.report["seconds"] | each}))
"""
CASES = [("curve", 14, 0.5), ("curve", 12, 1.5), ("sphere", 5, 0.5), ("sphere", 5, 1.5), ("sphere", 7, 0.5)]


def rows(quick: bool) -> Iterator[Row]:
    if missing := missing_peer("Cholesky sampling", "sksparse"):
        yield missing
        return
    for kind, level, nu in [("curve", 7, 0.5), ("sphere", 2, 0.5)] if quick else CASES:
        report = json.loads(timed_python(1, "-c", PROGRAM, kind, level, nu, 256)[1])
        factor, cholesky, contour = (report["seconds"][stage] for stage in ("factor", "cholesky", "contour"))
        verdict = (
            f"pays from {math.ceil(factor / (contour - cholesky)):,} samples" if contour > cholesky else "never pays"
        )
        yield Row(
            f"Cholesky sample, {kind}:{level}, ν = {nu}",
            f"{1e3 * cholesky:.2f} ms, after {factor:.2f} s",
            f"contour: {1e3 * contour:.2f} ms",
            f"{contour / cholesky:.1f} times as fast; {verdict}",
            f"error {report['error']:.1e}; "
            f"{report['factor_nnz_per_row']:.0f} nonzeros per row in L, {report['nnz_per_row']:.0f} in R",
        )
