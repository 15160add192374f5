"""Maximising the likelihood: from samples of blocks to all, and from few neighbours to many."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checkpoints import checkpoint, recalled
from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.inference.fitting.guesses import Guesses, Metric
from grfmpi.inference.fitting.likelihood import Evaluation, Likelihood
from grfmpi.inference.fitting.measurements import Measurements
from grfmpi.inference.fitting.parameters import Parameters
from grfmpi.inference.fitting.scoring import Optimum, Steps, fisher_scoring
from grfmpi.inference.fitting.vecchia import LARGEST_BLOCK, VecchiaOrder
from grfmpi.models.axes import along_axes
from grfmpi.parallel.exchange import share_of
from grfmpi.parallel.monitor import Advance, Stopwatch, progress
from grfmpi.parallel.replicated import replicate
from grfmpi.parallel.stack import Comm

_PILOT_BLOCKS, _SAMPLED_BLOCKS = 24, 128  # per tier
_MOST_STEPS, _MOST_METRICS = 60, 4
_ROUGH, _FINE_PER_PLACE = 0.03, 2e-7  # gains in log-likelihood at which scoring stops; few places make steps cheap
_SETTLED_GAIN, _SETTLED_LOGLIK = 0.05, 0.2  # changes that make still more neighbours needless
_MOST_PEAKS, _RIPPLE = 3, 3.0  # how many other local maxima are tried, and from how far below
_MOST_WORK = 2e6  # places times width², unless the width is 2


@dataclass
class State:
    """All that the optimiser knows. It can go on from a copy of this, on any number of ranks.

    Attributes:
        vector: the best parameters so far; None until a start is found.
        metric: the unit of each axis in the search for neighbours.
        angles: those by which these axes are turned.
        width: that of the blocks whose likelihood it maximises; 0 while they are a sample.
        narrower_loglik: the maximum at the width before.
        steps: the latest pairs of evaluations, which correct the curvature.
        evaluations: how often a likelihood and its score were computed.
    """

    vector: Floats | None = None
    metric: Floats | None = None
    width: int = 0
    narrower_loglik: float = math.inf
    steps: Steps = field(default_factory=list)
    evaluations: int = 0
    angles: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def at_start(cls) -> "State":
        """That of the checkpoint from which this run goes on, or else a fresh one. Collective."""
        if (record := recalled()) is None:
            return cls()
        values = dict(record.attributes)
        steps = [(Evaluation(**_arrays(one)), Evaluation(**_arrays(other))) for one, other in values.pop("steps")]
        return cls(**_arrays(values), steps=steps)

    def as_record(self) -> Record:
        """For a checkpoint."""
        return Record(asdict(self))


def _arrays(values: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value, float) if isinstance(value, list) else value for name, value in values.items()}


@dataclass(frozen=True)
class Maximum:
    """The last optimum. `loglik_error` is the change that its wider blocks made, or 0 if it was exact."""

    optimum: Optimum
    bounds: Floats
    exact: bool
    loglik_error: float
    neighbours: float
    information: Floats


def _best_of(likelihood: Likelihood, vectors: list[Floats]) -> Floats:
    return max((likelihood(vector, derivatives=False) for vector in vectors), key=lambda point: point.loglik).vector


class Optimiser:
    """Finds the maximum. All methods are collective."""

    def __init__(
        self, data: Measurements, parameters: Parameters, guesses: Guesses, state: State, comm: Comm, watch: Stopwatch
    ) -> None:
        self.state, self._data, self._parameters, self._guesses = state, data, parameters, guesses
        self._comm, self._watch, self._metric = comm, watch, Metric(np.empty(0), np.empty(0))
        self._order_by(guesses.metric)
        self._spacings = self._order.spacings() / guesses.metric.units.max()  # in extents
        self._bounds = guesses.bounds(self._spacings)

    def run(self) -> Maximum:
        """Go on from where the state stands."""
        state = self.state
        if state.vector is None or state.metric is None:
            with progress("fit, starting values, steps", None) as advance:
                state.vector, (state.metric, state.angles) = self._start(advance), self._metric
        self._order_by(Metric(state.metric, state.angles))
        if not state.width and self._order.size > 200 * _SAMPLED_BLOCKS:
            self._advance(self._likelihood(1, _SAMPLED_BLOCKS), "a sample", 10 * _ROUGH)
        state.width = max(state.width, 1)
        while True:
            exact, likelihood = self._order.is_exact(state.width), self._likelihood(state.width)
            sizes = self._comm.allreduce(sum(len(block.rows) * block.own for block in likelihood.blocks))
            neighbours = sizes / self._order.size
            last = exact or (state.width > 1 and self._order.size * (2 * state.width) ** 2 > _MOST_WORK)
            tolerance = min(_FINE_PER_PLACE * self._order.size, _ROUGH) if last or state.width > 1 else _ROUGH
            optimum = self._advance(likelihood, "exact" if exact else f"{neighbours:.0f} points per block", tolerance)
            if state.width == 1 or (last and self._order.size <= LARGEST_BLOCK):
                optimum = self._among_other_ranges(likelihood, optimum, tolerance)
            change = abs(optimum.best.loglik - state.narrower_loglik)
            if last or (change < _SETTLED_LOGLIK and optimum.gain < _SETTLED_GAIN):
                error = 0.0 if exact else change
                return self._finished(
                    Maximum(optimum, self._bounds, exact, error, neighbours, optimum.best.information)
                )
            state.width, state.narrower_loglik = 2 * state.width, optimum.best.loglik

    def _finished(self, maximum: Maximum) -> Maximum:
        """With few places, one factorisation of all gives the exact value."""
        if maximum.exact or self._order.size > LARGEST_BLOCK:
            return maximum
        likelihood = self._likelihood(LARGEST_BLOCK)
        with self._watch.stage("likelihood"):
            best = likelihood(maximum.optimum.best.vector, derivatives=False)
        if not math.isfinite(best.loglik):
            return maximum
        return replace(maximum, optimum=replace(maximum.optimum, best=best), exact=True, loglik_error=0.0)

    def _order_by(self, metric: Metric) -> None:
        metric = Metric(metric.units / metric.units.max(), metric.angles)
        if all(map(np.array_equal, metric, self._metric)):
            return
        self._metric, places, comm = metric, self._data.places, self._comm
        with self._watch.stage("neighbours"):
            own = places.coordinates(share_of(comm, len(places)))
            positions = along_axes(own, metric.angles.tolist(), places.points.shape[1]) / metric.units
            self._order = VecchiaOrder(replicate(comm, positions), comm)

    def _likelihood(self, width: int, most_per_tier: int | None = None) -> Likelihood:
        with self._watch.stage("neighbours"):
            return Likelihood(self._data, self._parameters, self._order.blocks(width, most_per_tier), self._comm)

    def _start(self, advance: Advance) -> Floats:
        """Score from the best guess of each group on a few blocks; then find the metric that suits the winner."""

        def count(_: Evaluation) -> None:
            self.state.evaluations += 1
            advance(1)

        def optimum_from(vector: Floats) -> Evaluation:
            with self._watch.stage("start"):
                return fisher_scoring(pilot, vector, self._bounds, tolerance, _MOST_STEPS, self.state.steps, count).best

        # The smaller the sample's share, the less its maximum says about that of all.
        tolerance = _ROUGH * max(1.0, self._order.size / (200 * _PILOT_BLOCKS))
        pilot, optima = self._likelihood(1, _PILOT_BLOCKS), []
        for group in self._guesses.starts(self._spacings):
            with self._watch.stage("start"):
                guess = _best_of(pilot, group)
                for number in range(len(self._parameters.terms)):
                    if len(trials := self._guesses.turned(guess, number)) > 1:
                        guess = _best_of(pilot, trials)
            optima.append(optimum_from(guess))
        # The first of the near-equals wins, lest rounding choose.
        best = next(best for best in optima if best.loglik >= max(other.loglik for other in optima) - _ROUGH)
        for _ in range(_MOST_METRICS):
            metric = self._guesses.metric_at(best.vector)
            if self._order.is_exact(1) or metric.distortion_from(self._metric, self._data.places.points.shape[1]) < 1.9:
                break
            self._order_by(metric)
            pilot = self._likelihood(1, _PILOT_BLOCKS)
            best = optimum_from(best.vector)
        return best.vector

    def _among_other_ranges(self, likelihood: Likelihood, optimum: Optimum, tolerance: float) -> Optimum:
        """Where the likelihood ripples along a term's length, also score from the highest other peaks."""
        for number, term in enumerate(self._parameters.terms):
            if not term.is_multimodal or not self._parameters.free[self._parameters.of(number, "length")].any():
                continue
            with self._watch.stage("likelihood"):
                trials = self._guesses.other_ranges(optimum.best.vector, number)
                scan = [likelihood(np.clip(vector, *self._bounds), derivatives=False) for vector in trials]
            heights = np.pad([point.loglik for point in scan], 1, constant_values=-np.inf)
            peaks = [i for i in np.argsort(-heights[1:-1]) if heights[i + 1] > max(heights[i], heights[i + 2])]
            for peak in peaks[:_MOST_PEAKS]:
                if scan[peak].loglik > optimum.best.loglik - _RIPPLE:
                    self.state.vector = scan[peak].vector
                    other = self._advance(likelihood, "another range", tolerance)
                    if (gain := other.best.loglik - optimum.best.loglik) > _SETTLED_GAIN:
                        optimum = replace(other, gain=optimum.gain + gain)
            self.state.vector = optimum.best.vector
        return optimum

    def _advance(self, likelihood: Likelihood, label: str, tolerance: float) -> Optimum:
        """Maximise `likelihood`, and keep the state up to date."""

        def record(best: Evaluation) -> None:
            self.state.vector, self.state.evaluations = best.vector, self.state.evaluations + 1
            advance(1)
            checkpoint(f"{self.state.evaluations} steps of the fit", self.state.as_record)

        assert self.state.vector is not None
        with self._watch.stage("likelihood"), progress(f"fit, {label}, steps", None) as advance:
            optimum = fisher_scoring(
                likelihood, self.state.vector, self._bounds, tolerance, _MOST_STEPS, self.state.steps, record
            )
        if not math.isfinite(optimum.best.loglik):
            raise InputError("The observations' covariance is singular to rounding. Fit a nugget, or a smaller nu.")
        return optimum
