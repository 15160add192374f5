"""The stated errors against those found in another way: on columns and sets of points that are chosen here."""

import json
from collections.abc import Iterator

from common import Row, public_data, timed_python

_PROBED = """
import json, sys, time, warnings
import numpy as np
from scipy import linalg
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
import grfmpi

shape, size, cases = json.loads(sys.argv[1])
random = np.random.default_rng(7)
if shape == "sphere":
    domain = grfmpi.sphere(size)
elif shape == "clusters":
    centres, widths, which = random.random((30, 2)), 10 ** random.uniform(-2.5, -1, 30), random.integers(30, size=size)
    domain = grfmpi.points(centres[which] + widths[which, None] * random.normal(size=(size, 2)))
elif shape == "tracks":
    domain = grfmpi.lonlat(*np.loadtxt(size, delimiter=",", skiprows=1)[:, :2].T)
else:
    domain = grfmpi.points(random.random((size, 2 if shape == "square" else 3)))
places, count = domain.points, len(domain)
tree, trial = cKDTree(places), places[random.integers(count, size=500)]
spacing = tree.query(trial, 20)[0][:, -1]
centres = trial[spacing.argmin()], trial[spacing.argmax()], places[places.sum(axis=1).argmin()], trial[0]
scales = [400, 400 * 6, 400 * 40, count]
sets = [random.choice(tree.query(centre, min(reach, count))[1], 400, False) for centre in centres for reach in scales]

def distortion(cov, roots):
    "The largest Ritz value of inv(L) K̃ inv(L)' - I on each set, after twelve steps. Each set is one column."
    bases, images = [random.normal(size=(400, 1)) for _ in sets], [np.empty((400, 0)) for _ in sets]
    for _ in range(12):
        bases, block = [np.linalg.qr(basis)[0] for basis in bases], np.zeros((count, len(sets)))
        for i, (rows, root) in enumerate(zip(sets, roots)):
            block[rows, i] = linalg.solve_triangular(root.T, bases[i][:, -1])
        block = cov.apply(block)
        for i, (rows, root) in enumerate(zip(sets, roots)):
            image = linalg.solve_triangular(root, block[rows, i], lower=True) - bases[i][:, -1]
            bases[i], images[i] = (np.column_stack([old, image]) for old in (bases[i], images[i]))
    return max(np.abs(linalg.eigvalsh(basis[:, :-1].T @ image)).max() for basis, image in zip(bases, images))

for nu, length in cases:
    def kernel(rows, chosen):
        z = np.sqrt(2 * nu) * cdist(places[rows], places[chosen]) / length
        return np.polyval({0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}[nu], z) * np.exp(-z)

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        start = time.perf_counter()
        cov = grfmpi.compress(grfmpi.Matern(nu, length), domain)
        seconds = time.perf_counter() - start
    chosen, units = random.choice(count, 48, False), np.zeros((count, 48))
    units[chosen, np.arange(48)], exact = 1, kernel(slice(None), chosen)
    error = np.linalg.norm(cov.apply(units) - exact) / np.linalg.norm(exact)
    jitter = cov.report["floor"] * np.eye(400)
    found = distortion(cov, [np.linalg.cholesky(kernel(rows, rows) + jitter) for rows in sets])
    warned = any(issubclass(each.category, grfmpi.FieldWarning) for each in said)
    print(json.dumps(cov.report | {"true_error": error, "found": found, "set-up": seconds, "warned": warned}))
    del cov
"""
_ALL = [(nu, length) for nu in (0.5, 1.5, 2.5) for length in (0.02, 0.3, 2)]
_FEW = [(0.5, 0.02), (1.5, 2), (2.5, 0.3)]
_SMALL = [("sphere", 6), ("square", 20_000), ("cube", 20_000), ("clusters", 20_000)]
_LARGE = [("sphere", 8), ("square", 400_000), ("cube", 100_000), ("clusters", 400_000)]


def rows(quick: bool) -> Iterator[Row]:
    """The sets have 400 points: at the densest place, the thinnest, an edge and anywhere, each at four scales."""
    data = public_data()
    small = _SMALL + ([("tracks", str(data / "jason3.csv"))] if data else [])
    runs = [(*each, _ALL) for each in small] + [(*each, _FEW) for each in _LARGE]
    for shape, size, cases in [("square", 1000, _FEW)] if quick else runs:
        lines = timed_python(1, "-c", _PROBED, json.dumps([shape, size, cases]))[1].splitlines()
        for (nu, length), report in zip(cases, map(json.loads, lines), strict=True):
            yield Row(
                f"{shape}, {report['points']:,} points, ν = {nu}, ℓ = {length}",
                f"{report['set-up']:.1f} s, {report['numbers_per_point']:.0f} numbers per point",
                "dense algebra",
                f"the stated distortion is {report['distortion'] / report['found']:.2f} of that found",
                f"error {report['true_error']:.1e}, stated {report['error']:.1e}; distortion {report['found']:.3f}, "
                f"stated {report['distortion']:.3f}{', with a warning' * report['warned']}",
            )
