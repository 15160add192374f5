"""A field on a knotted tube, whose correlation length grows from left to right. Writes knot.obj and knot.png."""

import matplotlib.pyplot as plt
import meshio
import numpy as np
from mpi4py import MPI

import grfmpi

along, around = 720, 56
i, j = np.divmod(np.arange(along * around), around)
t, angle = 2 * np.pi * i / along, 2 * np.pi * j[:, None] / around
centre = np.column_stack([np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)])
tangent = np.roll(centre, -around, axis=0) - np.roll(centre, around, axis=0)
sideways = np.cross(tangent, [0, 0, 1])
across = [v / np.linalg.norm(v, axis=1, keepdims=True) for v in (sideways, np.cross(tangent, sideways))]
vertices = centre + 0.45 * (np.cos(angle) * across[0] + np.sin(angle) * across[1])
quads = np.column_stack([(i + a) % along * around + (j + b) % around for a, b in [(0, 0), (1, 0), (1, 1), (0, 1)]])
if MPI.COMM_WORLD.rank == 0:
    meshio.write_points_cells("knot.obj", vertices, [("quad", quads)])
MPI.COMM_WORLD.Barrier()

knot = grfmpi.read_mesh("knot.obj")
model = grfmpi.WhittleMatern.from_matern(nu=1.0, length=lambda x: 0.45 * 1.45 ** x[:, 0], variance=1.0)
field = grfmpi.compress(model, knot).sample(seed=4)[0]

# Seen from above: the highest triangles are drawn last, and the steep ones darker.
x, y, z = knot.points.T
triangles = knot.triangles[np.argsort(z[knot.triangles].mean(axis=1))]
normals = np.cross(*(knot.points[triangles[:, k]] - knot.points[triangles[:, 0]] for k in (1, 2)))
light = 0.45 + 0.55 * np.sqrt(np.abs(normals[:, 2]) / np.linalg.norm(normals, axis=1))
scale = plt.cm.ScalarMappable(plt.Normalize(-3, 3), "RdBu_r")
colours = scale.to_rgba(field[triangles].mean(axis=1))[:, :3] * light[:, None]
figure, axes = plt.subplots(figsize=(5.6, 4.6), layout="constrained")
faces = axes.tripcolor(x, y, triangles, facecolors=light, antialiased=False)
faces.set(array=None, facecolor=colours)
axes.set(aspect="equal")
axes.axis("off")
figure.colorbar(scale, ax=axes, shrink=0.6)
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("knot.png", dpi=90)
    print(f"the field on {len(knot):,} vertices has the standard deviation {field.std():.2f}")
