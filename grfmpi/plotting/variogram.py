"""The picture of an empirical and a fitted variogram."""

from matplotlib.figure import Figure

from grfmpi.base.arrays import Floats


def draw_variogram(distance: Floats, empirical: Floats, fitted: Floats, title: str) -> Figure:
    """On linear axes, and on logarithmic ones, which show the short distances that rule the likelihood."""
    figure = Figure((10.5, 4.2), layout="constrained")
    linear, logarithmic = figure.subplots(1, 2)  # type: ignore[misc]
    for axes in (linear, logarithmic):
        axes.plot(distance, fitted, color="C1", label="fitted model, with its nugget")
        axes.plot(distance, empirical, "o", color="C0", markersize=4, label="empirical, of the residuals")
        axes.set(xlabel="straight-line distance", ylabel="semivariance")
        axes.grid(alpha=0.3)
    linear.set(xlim=(0, None), ylim=(0, None))
    linear.legend(loc="lower right")
    if (empirical > 0).any():
        logarithmic.set(xscale="log", yscale="log")
    figure.suptitle(title, parse_math=False)
    return figure
