"""Fisher scoring, within bounds and a trust region."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.inference.fitting.likelihood import Evaluation, Likelihood

_WIDEST, _NARROWEST = 1.5, 1e-4  # steps, in the logarithms
_LEAST_DAMPING = 1e-3  # keeps still what the data say nothing about
_MEMORY, _NEARBY = 12, 0.7  # how many earlier steps correct the curvature, and from how far

Steps = list[tuple[Evaluation, Evaluation]]


@dataclass(frozen=True)
class Optimum:
    """Where Fisher scoring ended. `shortfall` is the gain in log-likelihood that a further step promised there."""

    best: Evaluation
    shortfall: float
    gain: float


def fisher_scoring(
    likelihood: Likelihood,
    start: Floats,
    bounds: Floats,
    tolerance: float,
    most_steps: int,
    steps: Steps,
    evaluated: Callable[[Evaluation], object],
) -> Optimum:
    """Step from `start` until a step promises less than `tolerance`. Collective.

    `bounds` has a row of lowest and one of highest values. `evaluated` gets the best point after each evaluation.
    `steps` holds the latest steps, which may be on another approximation of this likelihood, and is kept up to date.
    """
    first = here = likelihood(start)
    evaluated(here)
    radius = _WIDEST
    for steps_left in range(most_steps, -1, -1):
        quadratic = _QuadraticModel(likelihood, here, steps, bounds)
        shortfall, (vector, promised, stride) = likelihood.comm.bcast(
            (quadratic.step(_WIDEST)[1], quadratic.step(radius))
        )
        if shortfall < tolerance or radius < _NARROWEST or not steps_left:
            break
        trial = likelihood(vector)
        achieved = (trial.loglik - here.loglik) / max(promised, 1e-300)
        radius = stride / 3 if achieved < 0.1 else min(_WIDEST, max(radius, 2 * stride)) if achieved > 0.6 else radius
        if math.isfinite(trial.loglik):
            steps[:] = [*steps[1 - _MEMORY :], (here, trial)]
        here = trial if achieved > 0 else here
        evaluated(here)
    return Optimum(here, shortfall, here.loglik - first.loglik)


class _QuadraticModel:
    """A quadratic model about one evaluation, in the logarithms of the free entries, and in radians.

    The nugget is first raised by the variance under which it would drown, so that it can reach zero and leave it.
    """

    def __init__(self, likelihood: Likelihood, here: Evaluation, steps: Steps, bounds: Floats) -> None:
        self._vector, self._free = here.vector, likelihood.parameters.free
        self._is_nugget = likelihood.parameters.names[self._free] == "nugget"
        self._is_angle = likelihood.parameters.names[self._free] == "angles"
        self._offset, self._bounds = np.zeros(len(here.score)), bounds[:, self._free]
        if self._free[-1] and not likelihood.data.needs_nugget:
            total = here.vector[likelihood.parameters.names == "variance"].sum() + likelihood.data.mean_noise
            square = max(2 * here.information[-1, -1] / likelihood.data.count, (total + here.vector[-1]) ** -2)
            drowning = square**-0.5
            self._offset[-1] = max(drowning - here.vector[-1], 1e-3 * drowning)
        self._origin, units = self._place(here)
        self._score, self._curvature = units * here.score, np.outer(units, units) * here.information
        for before, after in steps:
            (start, start_units), (end, end_units) = self._place(before), self._place(after)
            if np.abs([start - self._origin, end - self._origin]).max(initial=0.0) < _NEARBY:
                self._match_secant(end - start, start_units * before.score - end_units * after.score)

    def _place(self, point: Evaluation) -> tuple[Floats, Floats]:
        """A point's coordinates, and the factors that turn its score into one by those."""
        values = point.vector[self._free]
        return self._coordinates(values), np.where(self._is_nugget, values + self._offset, 1.0)

    def _coordinates(self, values: Floats) -> Floats:
        return np.log(values + self._offset, out=np.radians(values), where=~self._is_angle)

    def _match_secant(self, step: Floats, change: Floats) -> None:
        """Where the model does not suit the data, the information is not the curvature. A BFGS update mends that."""
        expected = self._curvature @ step
        if 0.1 * (step @ expected) < step @ change < 30 * (step @ expected):
            self._curvature += np.outer(change, change) / (step @ change)
            self._curvature -= np.outer(expected, expected) / (step @ expected)

    def step(self, radius: float) -> tuple[Floats, float, float]:
        """The best vector within `radius`, the gain that it promises, and the size of the step."""
        low, high = self._coordinates(self._bounds) - self._origin
        low, high, damping = np.minimum(low, 0), np.maximum(high, 0), _LEAST_DAMPING
        while True:
            step = _bounded_newton(self._score, self._curvature + damping * np.eye(len(low)), low, high)
            if not (stride := np.abs(step).max(initial=0.0)) > radius:
                break
            damping *= 2
        vector = self._vector.copy()
        end = self._origin + step
        moved = np.clip(np.where(self._is_angle, np.degrees(end), np.exp(end) - self._offset), *self._bounds)
        vector[self._free] = np.where(step <= low, self._bounds[0], np.where(step >= high, self._bounds[1], moved))
        return vector, float(step @ (self._score - self._curvature @ step / 2)), float(stride)


def _bounded_newton(score: Floats, curvature: Floats, low: Floats, high: Floats) -> Floats:
    """Go towards the maximum of the quadratic. Each entry that meets a bound stays there, and the rest go on."""
    step, moving = np.zeros(len(score)), ~((low >= 0) & (score < 0) | (high <= 0) & (score > 0))
    while moving.any():
        way = np.zeros(len(score))
        way[moving] = np.linalg.lstsq(curvature[np.ix_(moving, moving)], (score - curvature @ step)[moving], 1e-15)[0]
        limits = np.where(way > 0, high, low)
        room = np.divide(limits - step, way, out=np.full(len(way), np.inf), where=way != 0)
        if not room[blocked := room.argmin()] < 1:
            return step + way
        step += room[blocked] * way
        step[blocked], moving[blocked] = limits[blocked], False
    return step
