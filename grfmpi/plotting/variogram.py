"""The picture of empirical and fitted variograms."""

from typing import Any

from matplotlib.figure import Figure

from grfmpi.inference.fitting.variogram import Variograms


def draw_variograms(curves: Variograms, title: str, dated: bool) -> Figure:
    """All directions on linear axes, and on logarithmic ones, which show the short distances that rule the likelihood.

    Further panels show single directions, and height and time. Dots are the data, and lines the model.
    """
    count = 2 + bool(curves.directions) + len(curves.steps)
    rows, columns = (1, count) if count < 4 else (2, (count + 1) // 2)
    figure = Figure((5 * columns, 4.2 * rows), layout="constrained")
    panels: list[Any] = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    (linear, logarithmic, *others), (distance, empirical, fitted) = panels, curves.overall
    for axes in panels:
        axes.set(xlabel="straight-line distance", ylabel="semivariance")
        axes.grid(alpha=0.3)
    for axes in (linear, logarithmic):
        axes.plot(distance, fitted, color="C1", label="fitted model, with its noise")
        axes.plot(distance, empirical, "o", color="C0", markersize=4, label="data less their trend")
        axes.set(title="all directions")
    linear.legend(loc="lower right")
    if (empirical > 0).any():
        logarithmic.set(xscale="log", yscale="log")
    if curves.directions:
        axes = others.pop(0)
        for number, (name, (distance, empirical, fitted)) in enumerate(curves.directions.items()):
            axes.plot(distance, fitted, color=f"C{number}", label=name)
            axes.plot(distance, empirical, "os^v"[number], color=f"C{number}", markersize=4)
        axes.set(title="by direction")
        axes.legend(loc="lower right")
    for axes, (name, (distance, empirical, fitted)) in zip(others, curves.steps.items(), strict=True):
        axes.plot(distance, fitted, color="C1")
        axes.plot(distance, empirical, "o", color="C0", markersize=4)
        axes.set(title=f"along {name}", xlabel=f"{name} lag" + " in days" * (dated and name == "time"))
    for axes in panels[:1] + panels[2:]:
        axes.set(xlim=(0, None), ylim=(0, None))
    figure.suptitle(title, parse_math=False)
    return figure
