"""The picture of a cross-validation."""

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from grfmpi.base.arrays import Floats

_MOST_DOTS, _QUANTILES = 20_000, 1000


def draw_validation(observed: Floats, predicted: Floats, standardised: Floats, title: str) -> Figure:
    """Predicted against observed, and the standardised residuals beside the standard normal distribution."""
    known = np.isfinite(predicted)
    observed, predicted, standardised = observed[known], predicted[known], standardised[known]
    figure = Figure((13, 4.2), layout="constrained")
    pairs, histogram, quantiles = figure.subplots(1, 3)  # type: ignore[misc]

    shown = np.random.default_rng(0).permutation(len(observed))[:_MOST_DOTS]
    size = float(np.clip(60 / np.sqrt(len(shown)), 1, 4))
    pairs.plot(observed[shown], predicted[shown], "o", markersize=size, markeredgewidth=0, rasterized=True)
    ends = [min(observed.min(), predicted.min()), max(observed.max(), predicted.max())]
    pairs.plot(ends, ends, color="C1")
    pairs.set(xlabel="observed", ylabel="predicted")

    reach = max(4.0, float(np.quantile(np.abs(standardised), 0.995)))
    bins, z = int(np.clip(np.sqrt(len(observed)), 10, 40)) * 2, np.linspace(-reach, reach, 400)
    histogram.hist(standardised.clip(-reach, reach), bins, (-reach, reach), density=True)
    histogram.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color="C1", label="standard normal")
    histogram.set(xlabel=f"standardised residual: mean {standardised.mean():.2f}, sd {standardised.std():.2f}")
    histogram.set(ylabel="density")
    histogram.legend(loc="upper right")

    expected = special.ndtri((np.arange(len(observed)) + 0.5) / len(observed))
    ranks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _QUANTILES)))
    quantiles.plot(expected[ranks], np.sort(standardised)[ranks], "o", markersize=3)
    quantiles.plot(expected[[0, -1]], expected[[0, -1]], color="C1")
    quantiles.set(xlabel="normal quantile", ylabel="standardised residual")
    for axes in (pairs, histogram, quantiles):
        axes.grid(alpha=0.3)
    figure.suptitle(title, parse_math=False)
    return figure
