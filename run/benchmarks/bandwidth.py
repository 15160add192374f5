"""The product with R, as a share of what one core can read from memory, and against PETSc's own."""

import json
from collections.abc import Iterator

from common import Row, timed_python

_PRODUCTS = """
import json, sys, timeit
import numpy as np
import grfmpi
from grfmpi.parallel.stack import PETSc

def best(work):
    return min(timeit.repeat(work, number=1, repeat=7))

cov = grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(int(sys.argv[1])))
matrix, rows = cov.whitened, len(cov.owned)
stream = np.ones(256 * rows)
figures = {"read": stream.nbytes / best(lambda: stream @ stream)}
for width in (1, 16):
    block = np.random.default_rng(0).random((rows, width))
    dense = PETSc.Mat().createDense(block.shape, array=np.asfortranarray(block))
    product = matrix.petsc.matMult(dense)
    figures[width] = {
        "ours": best(lambda: matrix.times(block)),
        "petsc": best(lambda: matrix.petsc.matMult(dense, product)),
        "bytes": 12 * matrix.local_nnz + 4 * rows + 2 * block.nbytes,
        "difference": float(np.abs(matrix.times(block) - product.getDenseArray()).max()),
    }
print(json.dumps(figures))
"""


def rows(quick: bool) -> Iterator[Row]:
    """The bytes are the least that a product must move; the bandwidth is that of a long inner product."""
    level = 4 if quick else 8
    figures = json.loads(timed_python(1, "-c", _PRODUCTS, level)[1])
    for width in ("1", "16"):
        run = figures[width]
        rate = run["bytes"] / run["ours"]
        yield Row(
            f"sphere:{level}, R times {width} vector(s)",
            f"{1e3 * run['ours']:.1f} ms, {rate / 1e9:.1f} GB/s",
            f"memory, {figures['read'] / 1e9:.1f} GB/s; PETSc's MatMatMult, {1e3 * run['petsc']:.1f} ms",
            f"{rate / figures['read']:.0%} of the bandwidth; {run['petsc'] / run['ours']:.1f} times as fast",
            f"they differ by {run['difference']:.0e}",
        )
