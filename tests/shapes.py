"""Seeded point sets that are hard in different ways."""

import numpy as np

import grfmpi


def torus(around=120, across=55):
    u, v = (a.ravel() for a in np.meshgrid(*(np.arange(n) * 2 * np.pi / n for n in (around, across))))
    ring = 1 + 0.35 * np.cos(v)
    return grfmpi.points(np.column_stack([ring * np.cos(u), ring * np.sin(u), 0.35 * np.sin(v)]))


def clusters(count=6000, seed=1):
    rng = np.random.default_rng(seed)
    centres, widths, which = rng.random((12, 2)), 10 ** rng.uniform(-3, -1, 12), rng.integers(12, size=count)
    return grfmpi.points(centres[which] + widths[which, None] * rng.normal(size=(count, 2)))


def line(count=6000):
    return grfmpi.points(np.random.default_rng(2).random(count)[:, None] * [0.6, 0.8])


def square_with_hole(count, seed=3):
    points = np.random.default_rng(seed).random((2 * count, 2))
    return points[np.linalg.norm(points - 0.5, axis=1) > 0.2][:count]
