"""Pictures of fields and of a covariance's pattern. Not collective, and with no window."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.io.archive import covariance_header
from grfmpi.io.exports import UNNAMED
from grfmpi.io.fields import read_fields
from grfmpi.io.hdf5 import reading_hdf5
from grfmpi.io.paths import PathLike, as_path, readable
from grfmpi.io.sites import Coordinates, Sites
from grfmpi.io.stored import is_our_hdf5
from grfmpi.plotting.frames import frames_of
from grfmpi.plotting.painters import View, painter_for

_PANEL_INCHES = 5.6
_BINS = 512
_NONZEROS_PER_SLAB = 2**21


@dataclass(frozen=True)
class Panel:
    """One field in a picture. `colours` names a colour map, which spans `limits`, and `label` its colour bar."""

    title: str
    values: Floats
    sites: Sites
    colours: str
    limits: tuple[float, float]
    label: str = ""


def picture_of(
    path: PathLike,
    coordinates: Coordinates,
    value: str | None,
    insist: bool,
    first: int,
    view: View | None = None,
    marked: Callable[[Sites], Sites] | None = None,
) -> Figure:
    """The pattern of a stored covariance, or the fields that `read_fields` chooses. `marked` may add stations."""
    if is_our_hdf5(readable(path)):
        with reading_hdf5(path) as stored:
            if stored.attrs.get("content") == "covariance":
                return _draw_pattern(stored, path)
    sites = read_fields(path, coordinates, value, insist, first)
    sites = marked(sites) if marked else sites
    frames, names = frames_of(sites, path, sliced=view is None), list(sites.data)
    if len(frames) > 1:  # one sample or mode through all steps says more than a few steps of each
        names = [name for name in names if name in ("mean", "sd")] or names[:1]
    columns = None if len(frames) == 1 else len(frames) if len(frames) < 5 else math.ceil(math.sqrt(1.3 * len(frames)))
    panels: list[Panel | None] = []
    for name in names:
        whole = _panel(name, sites)
        for frame in frames:
            title = ", ".join(filter(None, [whole.title, frame.title]))
            panels.append(replace(whole, title=title, values=whole.values[frame.rows], sites=frame.sites))
        panels += [None] * (-len(panels) % (columns or 1))
    figure = draw_panels(panels, columns, view)
    if heading := _heading(sites, coordinates):
        figure.suptitle(heading, parse_math=False)
    return figure


def save_picture(figure: Figure, file: Path, name: PathLike) -> None:
    """Write `file` in the format that the extension of `name` picks."""
    figure.savefig(file, format=as_path(name).suffix.lower()[1:], dpi=130, bbox_inches="tight")


def _heading(sites: Sites, coordinates: Coordinates) -> str:
    """What the fields are, unless their titles say as much, and which step was selected."""
    what = str(sites.chart.quantity.get("long_name", ""))[:200]
    what = "" if what in sites.data or what.endswith(UNNAMED) else what[:1].upper() + what[1:]
    steps = [f"{name} = {step}" for name, step in coordinates.select.items() if name in sites.selected]
    return ", ".join(filter(None, [what, *steps]))


def _panel(name: str, sites: Sites) -> Panel:
    kind, predicted = name.partition(", ")[0].rpartition("_")[0], "mean" in sites.data
    kin = [
        values
        for other, values in sites.data.items()
        if other.partition(", ")[0] == name.partition(", ")[0] or (kind and other.startswith(kind))
    ]
    if predicted and name != "sd":
        kin = [values for other, values in sites.data.items() if other != "sd"]
    if not any(np.isfinite(values).any() for values in kin):
        raise InputError(f"{name} has no value to draw.")
    known = [values[np.isfinite(values)] for values in kin]
    low, high = (
        min(float(one.min(initial=np.inf)) for one in known),
        max(float(one.max(initial=-np.inf)) for one in known),
    )
    units = str(sites.chart.quantity.get("units", ""))
    title = "standard deviation" if name == "sd" else name.replace("_", " ") if kind in ("sample", "mode") else name
    # A field about zero gets colours that show its sign.
    if kind == "mode" or (kind == "sample" and not predicted and min(-low, high) > 0.1 * max(-low, high)):
        reach = max(-low, high)
        return Panel(title, sites.data[name], sites, "RdBu_r", (-reach, reach), units)
    return Panel(title, sites.data[name], sites, "magma" if name == "sd" else "viridis", (low, high), units)


def draw_panels(panels: Sequence[Panel | None], columns: int | None = None, view: View | None = None) -> Figure:
    """Each field on a world map, a plane, a line or a surface, as suits its sites. None leaves a place empty."""
    columns = columns or (len(panels) if len(panels) < 4 else math.ceil(len(panels) / 2))
    rows, placed = math.ceil(len(panels) / columns), {place: one for place, one in enumerate(panels, 1) if one}
    distinct = {id(panel.sites): panel.sites for panel in placed.values()}
    painters = {key: painter_for(sites, view) for key, sites in distinct.items()}
    width = _PANEL_INCHES * (1.6 if len(panels) == 1 else min(1, 3.6 / columns))
    height = width * 0.85 * next(iter(painters.values())).shape + 0.95
    figure = Figure((columns * width, rows * height), layout="constrained")
    bars: dict[Any, list[Any]] = {}
    for place, panel in placed.items():
        painter = painters[id(panel.sites)]
        axes = figure.add_subplot(rows, columns, place, projection=painter.projection)
        legend = painter.paint(axes, panel.values, cmap=panel.colours, norm=Normalize(*panel.limits))
        axes.set_title(panel.title, parse_math=False)
        if legend is None:
            axes.set_ylabel(panel.label, parse_math=False)
        else:
            bars.setdefault((panel.colours, panel.limits, panel.label), []).append((place, axes, legend))
    for (_, _, label), members in bars.items():
        places, shown, legends = zip(*members, strict=True)
        # Panels share a bar only if no other lies between them.
        together = places[-1] - places[0] < len(places) and (len(bars) == 1 or (places[0] - 1) % columns == 0)
        for group in [list(shown)] if together else [[axes] for axes in shown]:
            bar = figure.colorbar(
                legends[0], ax=group, shrink=0.7, aspect=22 * math.ceil(len(group) / columns), pad=0.03
            )
            bar.set_label(label, parse_math=False)
    return figure


def _draw_pattern(stored: h5py.File, path: PathLike) -> Figure:
    """Where the sparse matrix of an open covariance file has its nonzeros, counted a slab at a time."""
    datasets = covariance_header(stored, path)["checksums"]
    groups = [name.removesuffix("/rows") for name in datasets if name.endswith(("/R/rows", "/A/rows"))]
    if not groups:
        raise InputError(f"{path} holds no sparse matrix to draw. Draw its samples or its modes.")
    group = min(groups, key=lambda name: not name.endswith("R"))
    size = 1 + max((int(rows.max()) for rows, _ in _slabs(stored[group])), default=0)
    bins = min(size, _BINS)
    counts = np.zeros(bins * bins)
    for rows, columns in _slabs(stored[group]):  # files hold the lower triangle
        row, column = rows * bins // size, columns * bins // size
        counts += np.bincount(row * bins + column, minlength=bins * bins)
        counts += np.bincount((column * bins + row)[rows != columns], minlength=bins * bins)
    widths = np.diff(-(-np.arange(bins + 1) * size // bins))
    shares = np.ma.masked_equal(counts.reshape(bins, bins), 0) / np.outer(widths, widths)

    figure = Figure((7.6, 6.6), layout="constrained")
    axes = figure.add_subplot()
    norm = LogNorm(min(shares.min(), 0.1) ** 1.5, 1)
    image = axes.imshow(shares, cmap="YlGnBu", norm=norm, extent=(0, size, size, 0), interpolation="nearest")
    wavelets = group.endswith("R")
    name = "R" if wavelets else "The SPDE operator"
    axes.set_title(f"{name}: {size:,} rows, {counts.sum() / size:.1f} nonzeros per row ({counts.sum() / size**2:.2%})")
    axes.set(xlabel="column" + ", from coarse to fine" * wavelets, ylabel="row")
    if bins < size:
        figure.colorbar(image, shrink=0.7, label="share of nonzeros")
    return figure


def _slabs(group: h5py.Group) -> Any:
    for first in range(0, len(group["rows"]), _NONZEROS_PER_SLAB):
        yield tuple(group[part][first : first + _NONZEROS_PER_SLAB].astype(np.int64) for part in ("rows", "columns"))
