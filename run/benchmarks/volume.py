"""The Whittle–Matérn model on growing cubes of tetrahedra with a turned tensor: iterations, memory and errors."""

import json
from collections.abc import Iterator

from common import Row, timed_python

# Memory is counted from after a tiny run, which loads all libraries. It includes the mesh.
_ON_A_CUBE = """
import itertools, json, sys, warnings
import numpy as np
import grfmpi
from grfmpi.models.axes import rotation
from grfmpi.parallel.memory import peak_megabytes

warnings.filterwarnings("ignore", "The mesh is too coarse")
turn = rotation([30, 20, -40], 3)
tensor, kappa = turn @ np.diag([1.4, 1.0, 0.7]) ** 2 @ turn.T, 14.0

def figures(side, rescaled):
    corner = np.arange(side**3).reshape((side,) * 3)[:-1, :-1, :-1].reshape(-1, 1)
    cells = np.vstack([corner + np.cumsum([0, *steps]) for steps in itertools.permutations([1, side, side**2])])
    cube = grfmpi.mesh(np.indices((side,) * 3).reshape(3, -1).T / (side - 1), cells)
    model = grfmpi.WhittleMatern(kappa, 1.0 if rescaled else 1.5, variance=rescaled, diffusion=tensor)
    cov = grfmpi.compress(model, cube)
    cov.sample(seed=1)
    if rescaled:
        units = np.arange(len(cube))[:, None] == np.random.default_rng(0).integers(len(cube), size=6)
        error = np.abs(np.square(cov.root_transpose(units)).sum(axis=0) - 1).max()
    else:
        offsets = cube.points - 0.5
        z = kappa * np.sqrt(np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(tensor), offsets))
        exact, near = (1 + z) * np.exp(-z) / (32 * np.pi * kappa**3 * np.linalg.det(tensor) ** 0.5), z < 0.2 * kappa
        error = np.linalg.norm((cov.apply(z == 0) - exact)[near]) / np.linalg.norm(exact[near])
    return cov.report | {"true_error": error, "mb": peak_megabytes()}

rescaled = float(sys.argv[2]) or None
before, after = figures(5, rescaled), figures(int(sys.argv[1]), rescaled)
print(json.dumps(after | {"kilobytes": 1e3 * (after["mb"] - before["mb"]) / after["points"]}))
"""


def rows(quick: bool) -> Iterator[Row]:
    for rescaled in (0, 1):
        for side in (9,) if quick else (31, 51, 79):
            report = json.loads(timed_python(1, "-c", _ON_A_CUBE, side, rescaled)[1])
            seconds, case = report["seconds"], f"Whittle–Matérn, cube of {side**3:,} vertices"
            ours = f"{report['iterations']} iterations, {report['kilobytes']:.1f} kB per vertex"
            if rescaled:
                stated = f"{report['variance_error']:.1%} at most, {report.get('variance_rms_error', 0):.1%} rms"
                ratio = f"rescaling takes {seconds['variance'] / seconds['sample']:.0f} times a first sample"
                accuracy = f"{report['true_error']:.1%} off at 6 vertices; stated: {stated}"
                yield Row(f"{case}, ν = ½, rescaled", f"{seconds['variance']:.1f} s, {ours}", "", ratio, accuracy)
            else:
                yield Row(
                    f"{case}, ν = 3/2", ours, "the free-space Matérn", "", f"a column is {report['true_error']:.1%} off"
                )
