"""Transforms that make skewed values Gaussian, and normal distributions taken back to the data's units."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, one_of

_NODES = np.linspace(-6, 6, 241)  # the trapezoidal rule; Gauss's gains nothing on a function with kinks
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class ValueTransform(ABC):
    """A rising map from the data's units to the Gaussian field's. `mean` and `sd` below are the field's."""

    @abstractmethod
    def forward(self, values: Floats) -> Floats:
        """The field's values for these data."""

    @abstractmethod
    def back(self, field: Floats) -> Floats:
        """The data for these values of the field."""

    @abstractmethod
    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The mean and the sd in the data's units."""

    @abstractmethod
    def crps(self, values: Floats, mean: Floats, sd: Floats) -> Floats:
        """The continuous ranked probability score of each prediction, in the data's units."""

    def quantile(self, level: float, mean: Floats, sd: Floats) -> Floats:
        """The quantile in the data's units."""
        return self.back(mean + special.ndtri(level) * sd)


class Untransformed(ValueTransform):
    """The data are Gaussian as they are."""

    def forward(self, values: Floats) -> Floats:
        return values

    def back(self, field: Floats) -> Floats:
        return field

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        return mean, sd

    def crps(self, values: Floats, mean: Floats, sd: Floats) -> Floats:
        misses = np.abs(values - mean)
        z = np.minimum(misses / np.maximum(sd, 1e-150), 40.0)
        density = math.sqrt(2) * np.exp(-(z**2) / 2)
        return np.asarray(misses * special.erf(z / math.sqrt(2)) + sd * (density - 1) / math.sqrt(math.pi))


class Logarithm(ValueTransform):
    """The natural logarithm."""

    def forward(self, values: Floats) -> Floats:
        return np.asarray(np.log(values))

    def back(self, field: Floats) -> Floats:
        _require_range(field)
        return np.asarray(np.exp(field))

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        return self.back(mean + sd**2 / 2), self.back(mean + sd**2) * np.sqrt(-np.expm1(-(sd**2)))

    def crps(self, values: Floats, mean: Floats, sd: Floats) -> Floats:
        z = (np.log(values) - mean) / np.maximum(sd, 1e-150)
        below = special.ndtr(z - sd) - special.ndtr(-sd / math.sqrt(2))
        return np.asarray(values * (2 * special.ndtr(z) - 1) - 2 * self.back(mean + sd**2 / 2) * below)


class NormalScore(ValueTransform):
    """The standard normal quantile of each value's rank. The way back is linear between the data, and stays in
    their range."""

    def __init__(self, values: Floats) -> None:
        self._sorted = np.sort(values)
        self._scores = special.ndtri((np.arange(len(values)) + 0.5) / len(values))

    def forward(self, values: Floats) -> Floats:
        # Equal values share the score of their middle rank.
        distinct, firsts, counts = np.unique(self._sorted, return_index=True, return_counts=True)
        return np.asarray(np.interp(values, distinct, special.ndtri((firsts + counts / 2) / len(self._sorted))))

    def back(self, field: Floats) -> Floats:
        return np.asarray(np.interp(field, self._scores, self._sorted))

    def _at_nodes(self, mean: Floats, sd: Floats) -> Iterator[tuple[slice, Floats]]:
        for start in range(0, len(mean), 4096):
            part = slice(start, start + 4096)
            yield part, self.back(mean[part, None] + sd[part, None] * _NODES)

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        first, second = np.empty((2, len(mean)))
        for part, table in self._at_nodes(mean, sd):
            middle = table[:, len(_NODES) // 2, None]  # so that a certain value comes back as it is
            shift = (table - middle) @ _WEIGHTS
            first[part], second[part] = middle[:, 0] + shift, (table - middle - shift[:, None]) ** 2 @ _WEIGHTS
        return first, np.sqrt(second)

    def crps(self, values: Floats, mean: Floats, sd: Floats) -> Floats:
        scores = np.empty(len(mean))
        for part, table in self._at_nodes(mean, sd):
            excess = table - values[part, None]
            scores[part] = 2 * (excess * ((excess > 0) - special.ndtr(_NODES))) @ _WEIGHTS
        return scores


def value_transform(name: str | None, values: Floats) -> ValueTransform:
    """The transform of this name, for these observed `values`."""
    if name is None:
        return Untransformed()
    require_transformable(name, values, lambda row: f"values[{row}]")
    return Logarithm() if name == "log" else NormalScore(values)


def require_transformable(name: str, values: Floats, place: Callable[[int], str]) -> None:
    """Refuse values that the transform cannot take. `place` words a row for the message."""
    if one_of("transform", name, ("log", "normal-score")) == "log" and (wrong := np.flatnonzero(values <= 0)).size:
        others = f", like {len(wrong) - 1:,} more" * (len(wrong) > 1)
        raise InputError(
            f"{place(int(wrong[0]))} is {values[wrong[0]]:g}, and has no logarithm{others}. "
            "Take the normal-score transform, or put a detection limit in the place of zeros."
        )


def _require_range(exponents: Floats) -> None:
    if exponents.max(initial=0.0) > 700:
        raise InputError(
            f"The log-normal field would reach exp({exponents.max():.4g}), beyond any number. "
            "With the log transform, the variance, the nugget and the mean describe the logarithms."
        )
