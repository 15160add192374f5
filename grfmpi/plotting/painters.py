"""Ways to paint a field into Matplotlib's axes, one for each kind of domain."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from grfmpi.base.arrays import Floats
from grfmpi.domains.grid import longitude_bounds
from grfmpi.domains.mesh import area_vectors
from grfmpi.domains.scattered import lonlat
from grfmpi.io.sites import Sites

_BACKGROUND = "#dfe2e6"
_MAP_COLUMNS = 900
_MOST_DOTS_IN_SPACE = 60_000
_EMPTIEST_LATTICE = 8  # nodes for each point


class Painter(ABC):
    """Paints fields on one set of sites, in axes of this `projection` whose height over width is `shape`."""

    projection: str | None = None
    shape = 0.85

    def __init__(self, sites: Sites) -> None:
        self.sites = sites

    @abstractmethod
    def paint(self, axes: Any, values: Floats, **colours: Any) -> ScalarMappable | None:
        """Paint with the `cmap` and `norm` in `colours`, and return what a colour bar needs, if one is due."""


def painter_for(sites: Sites) -> Painter:
    """The painter that suits `sites`."""
    domain, dimension = sites.domain, sites.domain.points.shape[1]
    if sites.geographic:
        lon, lat = sites.coordinates().values()
        wide = np.ptp(longitude_bounds(lon)) > 200 and np.ptp(lat) > 80
        return WorldMap(sites) if wide or domain.kind in ("sphere", "cells") else Plane(sites)
    if dimension == 1:
        return Graph(sites)
    if dimension == 3:
        return Space(sites)
    return Loop(sites) if domain.kind == "curve" else Plane(sites)


def _dot_area(count: int, total: float = 60_000) -> float:
    return float(np.clip(total / count, 1.2, 45))


def _lattice(x: Floats, y: Floats, values: Floats) -> tuple[Floats, Floats, Floats] | None:
    """The axes and the image of points that fill much of a grid, in any order and with gaps."""
    (across, column), (up, row) = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
    if min(len(across), len(up)) < 2 or len(across) * len(up) > min(_EMPTIEST_LATTICE, len(x) ** 0.4) * len(x):
        return None
    image = np.full((len(up), len(across)), np.nan)
    image[row, column] = values
    return across, up, image


class WorldMap(Painter):
    """Mollweide's map, which keeps areas."""

    projection, shape = "mollweide", 0.52

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        self._lon, self._lat = sites.coordinates().values()
        self._nearest = None
        if sites.domain.kind in ("sphere", "cells") or sites.grid is not None:
            from scipy.spatial import cKDTree

            self._edges = np.linspace(-180, 180, _MAP_COLUMNS + 1), np.linspace(-90, 90, _MAP_COLUMNS // 2 + 1)
            lon, lat = np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in self._edges))
            pixels = lonlat(lon.ravel(), lat.ravel(), radius=sites.domain.radius or 1.0).points
            self._outside = np.zeros(lon.shape, bool)
            if sites.grid is not None:
                (west, east), margin = longitude_bounds(self._lon), 360 / max(sites.grid)
                self._outside = np.mod(lon - west + margin, 360) > east - west + 2 * margin
                self._outside |= (lat < self._lat.min() - margin / 2) | (lat > self._lat.max() + margin / 2)
            self._nearest = np.zeros(lon.shape, int)
            tree = cKDTree(sites.domain.points, balanced_tree=False)
            self._nearest[~self._outside] = tree.query(pixels[~self._outside.ravel()])[1]

    def paint(self, axes: Any, values: Floats, **colours: Any) -> ScalarMappable:
        axes.set_facecolor(_BACKGROUND)
        if self._nearest is None:
            east, north = np.radians(np.mod(self._lon + 180, 360) - 180), np.radians(self._lat)
            area = _dot_area(len(values), 45_000)
            painted = axes.scatter(east, north, area, values, linewidths=0, rasterized=True, **colours)
        else:
            image: Any = np.ma.masked_array(values[self._nearest], self._outside)
            painted = axes.pcolormesh(*map(np.radians, self._edges), image, rasterized=True, **colours)
        axes.set_longitude_grid(60)
        axes.set_latitude_grid(30)
        axes.set_longitude_grid_ends(90)
        axes.tick_params(labelsize=7, labelcolor="0.2")
        for label in axes.get_xticklabels():  # these lie on the field, which may be dark
            label.set_path_effects([withStroke(linewidth=1.5, foreground="white", alpha=0.7)])
        axes.grid(color="0.2", alpha=0.3, linewidth=0.4)
        return painted  # type: ignore[no-any-return]


class Plane(Painter):
    """A flat mesh, a grid or scattered points; also a region of the globe, in longitude and latitude."""

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        self._x, self._y = sites.coordinates().values()
        self._stretch = 1.0
        if sites.geographic:
            west = longitude_bounds(self._x)[0]
            self._x = self._x - 360 * np.floor((self._x - west) / 360 + 1e-9)
            self._stretch = 1 / max(np.cos(np.radians(self._y.mean())), 0.2)
        natural = self._stretch * np.ptp(self._y) / np.ptp(self._x) if np.ptp(self._x) else np.inf
        self._to_scale, self.shape = 0.15 < natural < 6, float(np.clip(natural, 0.35, 1.1))

    def paint(self, axes: Any, values: Floats, **colours: Any) -> ScalarMappable:
        x, y, triangles = self._x, self._y, self.sites.domain.triangles
        if triangles is not None:
            painted = axes.tripcolor(x, y, triangles, values, shading="gouraud", rasterized=True, **colours)
            axes.margins(0)
        elif lattice := _lattice(x, y, values):
            painted = axes.pcolormesh(*lattice, shading="nearest", rasterized=True, **colours)
        else:
            painted = axes.scatter(x, y, _dot_area(len(x), 110_000), values, linewidths=0, rasterized=True, **colours)
        axes.set(facecolor=_BACKGROUND, aspect=self._stretch if self._to_scale else "auto")
        for label, name in zip((axes.set_xlabel, axes.set_ylabel), self.sites.coordinates(), strict=True):
            label(name, parse_math=False)
        return painted  # type: ignore[no-any-return]


class Loop(Painter):
    """A closed curve in the plane, as a coloured band."""

    def paint(self, axes: Any, values: Floats, **colours: Any) -> ScalarMappable:
        nodes = self.sites.domain.points
        halfway = (nodes + np.roll(nodes, 1, axis=0)) / 2
        pieces: Any = np.stack([halfway, nodes, np.roll(halfway, -1, axis=0)], axis=1)
        axes.fill(*nodes.T, facecolor=_BACKGROUND, edgecolor="0.35", linewidth=13.5, joinstyle="round")
        band = LineCollection(pieces, array=values, linewidths=12, capstyle="round", rasterized=True, **colours)
        axes.add_collection(band)
        axes.set(aspect=1, xlabel="x", ylabel="y")
        axes.margins(0.08)
        return band


class Graph(Painter):
    """Values over one coordinate."""

    shape = 0.5

    def paint(self, axes: Any, values: Floats, **colours: Any) -> None:
        ((name, x),) = self.sites.coordinates().items()
        order = np.argsort(x)
        axes.plot(x[order], values[order], ".-" if len(x) < 200 else "-", color="#20639b", linewidth=1)
        axes.set_xlabel(name, parse_math=False)
        axes.grid(alpha=0.3)


class Space(Painter):
    """A lit surface, or a cloud of points."""

    projection = "3d"

    def paint(self, axes: Any, values: Floats, **colours: Any) -> ScalarMappable:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        points, triangles = self.sites.domain.points, self.sites.domain.triangles
        if triangles is None:
            shown = np.random.default_rng(0).permutation(len(points))[:_MOST_DOTS_IN_SPACE]
            area = _dot_area(len(shown))
            axes.scatter(*points[shown].T, s=area, c=values[shown], linewidths=0, depthshade=False, **colours)
        else:
            normals = area_vectors(points, triangles)
            facing = np.abs(normals @ [0.25, -0.55, 0.8]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
            faces = colormaps[colours["cmap"]](colours["norm"](values[triangles].mean(axis=1)))[:, :3]
            faces = np.clip(faces * (0.62 + 0.38 * facing[:, None]), 0, 1)
            # Edges in the faces' colours close the hairlines between them.
            surface = Poly3DCollection(points[triangles], facecolors=faces, edgecolors=faces, linewidths=0.3)
            surface.set_rasterized(True)
            axes.add_collection3d(surface)
            axes.set_axis_off()
        centre, sides = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0)
        sides = np.maximum(sides, (sides.max() or 1) / 20)
        for limit, middle, side in zip((axes.set_xlim, axes.set_ylim, axes.set_zlim), centre, sides, strict=True):
            limit(middle - side / 2, middle + side / 2)
        axes.set_box_aspect(sides, zoom=1 if triangles is None else 1.25)
        return ScalarMappable(colours["norm"], colours["cmap"])
