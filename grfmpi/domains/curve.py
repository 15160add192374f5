"""Smooth closed curves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, finite_array, whole_number
from grfmpi.base.compiled import compiled
from grfmpi.domains.cells import gauss_rule
from grfmpi.domains.domain import Domain
from grfmpi.parallel.memory import require_room_for_domain

_SAMPLE_COUNTS = [2**power for power in range(8, 19, 2)]
_NEGLIGIBLE = 3e-14  # a Fourier coefficient, relative to the curve's size
_TAYLOR_TERMS = 14
_FINE_LEVEL = 12
_SPEED_SAMPLES = 2**12
_PAPER_SINES = (1.4, 1.1, 0.14, 0.56, 2.2)
_PAPER_COSINES = (-0.57, -1.5, -1.2, -1.5, 0.89)
_PAPER_DIAMETER = 100.0522


def papers_curve(t: Floats) -> Floats:
    """The boundary that Harbrecht, Herrmann, Kirchner and Schwab use, scaled to unit diameter."""
    angles = 2 * np.pi * np.outer(t, np.arange(1, 6))
    radius = 50 + (np.sin(angles) @ _PAPER_SINES + np.cos(angles) @ _PAPER_COSINES) / 100
    return np.column_stack([np.cos(angles[:, 0]), np.sin(angles[:, 0])]) * (radius / _PAPER_DIAMETER)[:, None]


@compiled
def _sum_taylor_series(table: Floats, t: Floats, points: Floats, speeds: Floats) -> None:
    pieces, dimension, terms = table.shape
    for i in range(len(t)):
        nearest = np.rint(t[i] * pieces)
        piece, step, square = np.int64(nearest) % pieces, t[i] * pieces - nearest, 0.0
        for axis in range(dimension):
            value, derivative = 0.0, 0.0
            for term in range(terms - 1, -1, -1):
                derivative = derivative * step + value
                value = value * step + table[piece, axis, term]
            points[i, axis] = value
            square += derivative * derivative
        speeds[i] = pieces * math.sqrt(square)


class Path:
    """The trigonometric interpolant of a closed curve, as short Taylor series that are quick to sum.

    Attributes:
        bandwidth: the highest frequency that matters to the curve's shape.
    """

    def __init__(self, samples: Floats) -> None:
        """`samples`: (n, dim) points at t = 0, 1/n, ..., with n even or 1."""
        spectrum = np.fft.rfft(samples, axis=0, norm="forward")
        spectrum[max(1, len(samples) // 2) :] /= 2  # the highest frequency stands for its negative too
        sizes = np.abs(spectrum).max(axis=1)
        spectrum = spectrum[: np.flatnonzero(sizes >= 2e-16 * sizes.max()).max() + 1]
        pieces = max(256, 2 ** math.ceil(math.log2(3 * len(spectrum))))
        step = 2j * np.pi * np.arange(len(spectrum))[:, None] / pieces
        terms = [spectrum * step**term / math.factorial(term) for term in range(_TAYLOR_TERMS)]
        self._table = np.ascontiguousarray(np.fft.irfft(np.stack(terms, axis=2), pieces, axis=0, norm="forward"))
        # A sharp bend shows in the speed, even where the coordinates are plain sines.
        speeds = np.abs(np.fft.rfft(self.at(np.arange(_SPEED_SAMPLES) / _SPEED_SAMPLES)[1]))
        self.bandwidth = max(
            int(np.flatnonzero(sizes >= 1e-6 * sizes[1:].max(initial=0)).max()),
            int(np.flatnonzero(speeds >= 1e-6 * speeds[0]).max()),
        )

    def at(self, t: Floats) -> tuple[Floats, Floats]:
        """The points, shape (t.size, dim), and the speeds |γ'|, in the shape of t. Any real t will do."""
        points, speeds = np.empty((t.size, self._table.shape[1])), np.empty(t.shape)
        _sum_taylor_series(self._table, np.ascontiguousarray(t, np.float64).ravel(), points, speeds.reshape(-1))
        return points, speeds

    def hat_lengths(self, level: int) -> Floats:
        """The integral of each node's hat function over the arc length."""
        x, weights = gauss_rule(4, 2 ** max(0, _FINE_LEVEL - level))
        lengths = self.at((np.arange(2**level)[:, None] + x) / 2**level)[1] * weights / 2**level
        return np.asarray(lengths @ (1 - x) + np.roll(lengths @ x, 1))


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Domain):
    """The nodes of a closed curve, with the `path` that runs through them."""

    path: Path | None = None


def curve(level: int, *, gamma: Callable[[Any], Any] | None = None) -> Domain:
    """The 2**level nodes gamma(i / 2**level) of a smooth closed curve, weighted by arc length.

    Args:
        level: sets the number of nodes.
        gamma: maps an array of m parameters in [0, 1) to points, shape (m, dim) or (dim, m), with dim 2 or 3.
            A function of one number serves too. The default is the paper's curve, of diameter 1.

    Example:
        >>> circle = grfmpi.curve(6, gamma=lambda t: [np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
        >>> len(circle), round(float(circle.weights.sum() / np.pi), 6)
        (64, 2.0)
    """
    level = whole_number("level", level, most=30)
    require_room_for_domain(2**level, f"curve:{level}", "Take a lower level.")
    if gamma is not None and not callable(gamma):
        raise InputError(f"gamma must be a function from [0, 1) to points, not {type(gamma).__name__}.")
    points_at = papers_curve if gamma is None else _on_arrays(gamma)
    path = _resolved(points_at)
    return Curve(points_at(np.arange(2**level) / 2**level), path.hat_lengths(level), "curve", path=path)


def path_of(domain: Domain) -> Path:
    """The path of a curve. One that came from a file has only its nodes, so they are interpolated."""
    return domain.path if isinstance(domain, Curve) and domain.path is not None else Path(domain.points)


def level_of(domain: Domain) -> int:
    """The level of a curve."""
    return len(domain).bit_length() - 1


def _on_arrays(gamma: Callable[[Any], Any]) -> Callable[[Floats], Floats]:
    """The user's function as one from (m,) to (m, dim), whichever way it was written."""

    def one_by_one(t: Floats) -> Any:
        return [np.ravel(gamma(float(value))) for value in t]

    def arranged(evaluate: Callable[[Floats], Any], t: Floats) -> Floats:
        padded = np.resize(t, max(len(t), 4))  # with fewer parameters, (m, dim) could pass for (dim, m)
        points = finite_array("gamma(t)", evaluate(padded))
        points = points if points.shape[:1] == padded.shape else points.T
        if points.shape not in [(len(padded), 2), (len(padded), 3)]:
            raise InputError(f"gamma must give 2 or 3 coordinates for each of {len(padded)} t, not {points.shape}.")
        return np.array(points[: len(t)], order="C")

    def points_at(t: Floats) -> Floats:
        try:
            return arranged(gamma, t)
        except Exception as on_array:
            try:
                return arranged(one_by_one, t)
            except InputError:
                raise
            except Exception as error:
                if isinstance(on_array, InputError):
                    raise on_array from None
                raise InputError(f"gamma failed with {type(error).__name__}: {error}") from error

    return points_at


def _resolved(points_at: Callable[[Floats], Floats]) -> Path:
    """The path, from as many samples as its Fourier series needs."""
    between = np.arange(1, 33) * (math.sqrt(5) - 1) / 2 % 1  # these expose a frequency that the samples alias
    for count in _SAMPLE_COUNTS:
        samples = points_at(np.arange(count) / count)
        size, spectrum = np.abs(samples).max(), np.abs(np.fft.rfft(samples, axis=0, norm="forward"))
        if np.ptp(samples, axis=0).max() <= 1e-9 * size:
            raise InputError("gamma gives the same point for every t; it must trace a curve as t runs over [0, 1).")
        if spectrum[count // 4 :].max() <= _NEGLIGIBLE * size:
            path = Path(samples)
            if np.abs(path.at(between)[0] - points_at(between)).max() <= 1e-8 * size:
                return path
    steps = np.linalg.norm(samples - np.roll(samples, 1, axis=0), axis=1)
    if steps[0] > 10 * steps[1:].max():
        raise InputError(
            f"gamma is not closed: it ends {steps[0]:.3g} away from its start. "
            "Its period must be 1, so write cos(2πt) for cos(t)."
        )
    raise InputError(
        "gamma is not smooth: it has a corner, a jump or noise. Spline wavelets need a smooth closed curve; "
        "for any other, pass its points to grfmpi.points."
    )
