"""Curves, and the covariances of hat averages on them by other means than the package's."""

import numpy as np
from scipy import linalg


def circle(t):
    return ellipse(t, 1.0)


def ellipse(t, height=0.6):
    return np.column_stack([np.cos(2 * np.pi * t), height * np.sin(2 * np.pi * t)])


def circle_spectrum(profile, size, order=2, samples=2**18):
    """The eigenvalues of K on the unit circle, by frequency, for a kernel that is `profile` of the chord."""
    series = np.fft.fft(profile(2 * np.sin(np.pi * np.arange(samples) / samples))).real / samples
    filtered = series * np.sinc(np.fft.fftfreq(samples, 1 / samples) / size) ** (2 * order)
    return size * filtered.reshape(-1, size).sum(axis=0)


def circle_matrix(profile, size, order=2):
    return linalg.circulant(np.fft.ifft(circle_spectrum(profile, size, order)).real)


def hat_matrix(kernel, gamma, size, samples=1024):
    """K for kernel(x, y) on any curve: the trapezoidal rule on two grids, extrapolated."""

    def trapezoid(count):
        t = np.arange(count) / count
        speeds = np.linalg.norm(gamma(t + 1e-6) - gamma(t - 1e-6), axis=1)
        offsets = (t - np.arange(size)[:, None] / size + 0.5) % 1 - 0.5
        averages = np.maximum(1 - size * np.abs(offsets), 0) * speeds
        averages /= averages.sum(axis=1, keepdims=True)
        return averages @ kernel(gamma(t), gamma(t)) @ averages.T

    return (4 * trapezoid(2 * samples) - trapezoid(samples)) / 3
