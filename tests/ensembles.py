"""Samples of a known covariance, drawn with dense matrices."""

from functools import cache

import dense
import numpy as np
from scipy import linalg

import grfmpi
from grfmpi.parallel.stack import MPI

MODEL = grfmpi.Matern(0.5, 1.0)


def gaussian(matrix, count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, len(matrix))) @ linalg.cholesky(matrix)


def draw(points, count, seed):
    return gaussian(dense.covariance(MODEL, points), count, seed)


@cache
def hat_averages(size):
    curve = grfmpi.curve(size.bit_length() - 1)
    return grfmpi.compress(MODEL, curve, tol=1e-6, comm=MPI.COMM_SELF).apply(np.eye(size))


def draw_averages(points, count, seed):
    return gaussian(hat_averages(len(points)), count, seed)
