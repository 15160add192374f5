"""Pictures of fields and of a covariance's pattern. Not collective, and with no window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.io.archive import covariance_header
from grfmpi.io.hdf5 import reading_hdf5
from grfmpi.io.paths import PathLike, as_path, readable
from grfmpi.io.sites import Coordinates, Sites
from grfmpi.io.stored import is_our_hdf5, read_fields
from grfmpi.plotting.painters import painter_for

_PANEL_INCHES = 5.6
_BINS = 512
_NONZEROS_PER_SLAB = 2**21


@dataclass(frozen=True)
class Panel:
    """One field in a picture. `colours` names a colour map, which spans `limits`."""

    title: str
    values: Floats
    sites: Sites
    colours: str
    limits: tuple[float, float]


def picture_of(path: PathLike, coordinates: Coordinates, value: str | None, insist: bool, first: int) -> Figure:
    """The pattern of a stored covariance, or the fields that `read_fields` chooses."""
    if is_our_hdf5(readable(path)):
        with reading_hdf5(path) as stored:
            if stored.attrs.get("content") == "covariance":
                return _draw_pattern(stored, path)
    sites = read_fields(path, coordinates, value, insist, first)
    return draw_panels([_panel(name, sites) for name in sites.data])


def save_picture(figure: Figure, file: Path, name: PathLike) -> None:
    """Write `file` in the format that the extension of `name` picks."""
    figure.savefig(file, format=as_path(name).suffix.lower()[1:], dpi=130, bbox_inches="tight")


def _panel(name: str, sites: Sites) -> Panel:
    kind, predicted = name.rpartition("_")[0], "mean" in sites.data
    kin = [values for other, values in sites.data.items() if other == name or (kind and other.startswith(kind))]
    if predicted and name != "sd":
        kin = [values for other, values in sites.data.items() if other != "sd"]
    low, high = float(min(map(np.nanmin, kin))), float(max(map(np.nanmax, kin)))
    if kind in ("sample", "mode") and not predicted:
        reach = max(-low, high)
        return Panel(name.replace("_", " "), sites.data[name], sites, "RdBu_r", (-reach, reach))
    title = "standard deviation" if name == "sd" else name.replace("_", " ") if kind == "sample" else name
    return Panel(title, sites.data[name], sites, "magma" if name == "sd" else "viridis", (low, high))


def draw_panels(panels: Sequence[Panel], columns: int | None = None) -> Figure:
    """Each field on a world map, a plane, a line or a surface, as suits its sites."""
    columns = columns or (len(panels) if len(panels) < 4 else math.ceil(len(panels) / 2))
    rows, shared = math.ceil(len(panels) / columns), len({(panel.colours, panel.limits) for panel in panels}) == 1
    distinct = {id(panel.sites): panel.sites for panel in panels}
    painters = {key: painter_for(sites) for key, sites in distinct.items()}
    width = _PANEL_INCHES * (1.6 if len(panels) == 1 else 1)
    height = width * 0.85 * painters[id(panels[0].sites)].shape + 0.5
    figure = Figure((columns * width, rows * height), layout="constrained")
    for place, panel in enumerate(panels, 1):
        painter = painters[id(panel.sites)]
        axes = figure.add_subplot(rows, columns, place, projection=painter.projection)
        legend = painter.paint(axes, panel.values, cmap=panel.colours, norm=Normalize(*panel.limits))
        axes.set_title(panel.title, parse_math=False)
        if legend is not None and (not shared or place == len(panels)):
            figure.colorbar(legend, ax=figure.axes if shared else axes, shrink=0.7, aspect=22 * rows**shared, pad=0.03)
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
