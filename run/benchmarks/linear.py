"""The covariance as an operator: its errors against dense algebra, and its cost beside a product."""

import json
from collections.abc import Iterator

from common import Row, timed_python

_ERRORS = """
import json, sys
import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist
import grfmpi

random = np.random.default_rng(0)
places = random.random((int(sys.argv[1]), 2))
cov = grfmpi.compress(grfmpi.Matern(0.5, 0.2), grfmpi.points(places))
noise, v = random.standard_normal((2, len(places)))
back, product, solution, logdet = cov.root_transpose(v), cov.apply(v), cov.solve(v), cov.logdet()
errors = {"adjoint": abs(v @ cov.root(noise) / (back @ noise) - 1)}

def distance(ours, exact):
    return np.linalg.norm(ours - exact) / np.linalg.norm(exact)

errors |= {"S Sᵀ": distance(cov.root(back), product), "solve of apply": distance(cov.solve(product), v)}
if cov.layout.comm.rank == 0:
    factor = linalg.cho_factor(np.exp(-cdist(places, places) / 0.2), overwrite_a=True)
    errors["solve against dense"] = distance(solution, linalg.cho_solve(factor, v))
    errors["logdet per point"] = abs(logdet - 2 * np.log(factor[0].diagonal()).sum()) / len(places)
    print(json.dumps(errors))
"""
_COSTS = """
import json, sys, time
import numpy as np
import grfmpi

cov = grfmpi.compress(grfmpi.Matern(float(sys.argv[2]), 0.3), grfmpi.sphere(int(sys.argv[1])))
v, seconds = cov.operator.createVecRight(), {}
v.setRandom()
for _ in range(6):
    for name in ("apply", "root", "root_transpose", "solve"):
        start = time.perf_counter()
        getattr(cov, name)(v)
        seconds.setdefault(name, []).append(time.perf_counter() - start)
print(json.dumps({name: np.median(times[1:]) for name, times in seconds.items()}))
"""


def rows(quick: bool) -> Iterator[Row]:
    size, level = (600, 3) if quick else (5000, 8)
    for ranks in (1,) if quick else (1, 2, 3):
        errors = json.loads(timed_python(ranks, "-c", _ERRORS, size)[1])
        found = "; ".join(f"{name} {error:.0e}" for name, error in errors.items())
        yield Row(f"operator, {size:,} points in a square, ν = ½, {ranks} rank(s)", "", "dense algebra", "", found)
    for nu in (0.5, 1.5):
        seconds = json.loads(timed_python(1, "-c", _COSTS, level, nu)[1])
        product = seconds.pop("apply")
        ratios = ", ".join(f"{name} {each / product:.1f}" for name, each in seconds.items())
        yield Row(f"operator, sphere:{level}, ν = {nu}", f"apply {1e3 * product:.0f} ms", "apply", ratios, "")
