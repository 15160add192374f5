"""Ways to paint a field into Matplotlib's axes, one for each kind of domain."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from grfmpi.base.arrays import Floats, Indices
from grfmpi.domains.chart import NodeGrid
from grfmpi.domains.grid import longitude_bounds
from grfmpi.domains.lattice import cell_edges, eastward, unwrapped
from grfmpi.domains.mesh import area_vectors
from grfmpi.domains.scattered import lonlat
from grfmpi.domains.solids import outer_faces
from grfmpi.io.rasters.sampling import cells_at
from grfmpi.io.sites import Sites

View = tuple[float, float]
"""The azimuth from which a surface is seen, anticlockwise from x, and the elevation, in degrees."""

_BACKGROUND = "#b8bcc2"
_MAP_COLUMNS = 900
_MOST_DOTS_IN_SPACE = 60_000
_FEWEST_MODEL_CELLS = 2500  # an unstructured grid with fewer is more likely a list of stations
_VIEW = (-60.0, 30.0)


class Painter(ABC):
    """Paints fields on one set of sites, in axes of this `projection` whose height over width is `shape`."""

    projection: str | None = None
    shape = 0.85

    def __init__(self, sites: Sites) -> None:
        self.sites = sites

    @abstractmethod
    def paint(self, axes: Any, values: Floats, **colours: Any) -> ScalarMappable | None:
        """Paint with the `cmap` and `norm` in `colours`, and return what a colour bar needs, if one is due."""

    def axis_label(self, name: str) -> str:
        """A coordinate's name, with its units unless that holds them."""
        units = self.sites.chart.units_of(name)
        units = {"degrees_east": "°E", "degrees_north": "°N"}.get(units, units)
        return name if not units or name.rstrip(")]").endswith(units) else f"{name} ({units})"


def painter_for(sites: Sites, view: View | None = None) -> Painter:
    """The painter that suits `sites`."""
    domain, places = sites.domain, sites.places()
    if sites.in_degrees:
        lon, lat = places.values()
        wide = np.ptp(longitude_bounds(lon)) > 200 and np.ptp(lat) > 80
        return WorldMap(sites) if wide or domain.kind in ("sphere", "cells") else Plane(sites)
    if len(places) == 1:
        return Graph(sites)
    if len(places) == 3:
        return Space(sites, view or _VIEW)
    return Loop(sites) if domain.kind == "curve" else Plane(sites)


def _dot_area(count: int, total: float = 60_000) -> float:
    return float(np.clip(total / count, 1.2, 45))


def _flat_grid(sites: Sites) -> NodeGrid | None:
    """The sites' grid, if it has cells with an area."""
    grid = sites.node_grid()
    return grid if grid is not None and len(grid.shape) == 2 and min(grid.shape) > 1 else None


def _mark_stations(axes: Any, x: Floats, y: Floats) -> None:
    area = float(np.clip(2500 / max(len(x), 1), 1, 14))
    axes.scatter(x, y, area, "white", edgecolors="black", linewidths=area**0.5 / 6, label="stations", zorder=3)


class WorldMap(Painter):
    """Mollweide's map, which keeps areas."""

    projection, shape = "mollweide", 0.52

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        self._lon, self._lat = sites.places().values()
        self._edges = np.linspace(-180, 180, _MAP_COLUMNS + 1), np.linspace(-90, 90, _MAP_COLUMNS // 2 + 1)
        lon, lat = np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in self._edges))
        shown = self._point_at(lon.ravel(), lat.ravel())
        self._shown = None if shown is None else shown.reshape(lon.shape)

    def _point_at(self, lon: Floats, lat: Floats) -> Indices | None:
        """The point whose cell holds each pixel, or -1. None if the points have no cells."""
        from scipy.spatial import cKDTree

        sites, count = self.sites, len(self._lon)
        if (grid := _flat_grid(sites)) is not None:
            point_of = np.full(grid.size + 1, -1)
            point_of[grid.nodes_of(count)] = np.arange(count)
            return point_of[cells_at(grid, list(sites.places()), True, [lon, lat])]
        whole = sites.domain.kind in ("sphere", "cells")
        if not whole and (sites.chart.grid is None or count < _FEWEST_MODEL_CELLS):
            return None
        tree = cKDTree(lonlat(self._lon, self._lat).points, balanced_tree=False)
        reach = np.inf if whole else 1.2 * np.quantile(tree.query(tree.data[:: 1 + count // 5000], 3)[0][:, 2], 0.95)
        nearest = tree.query(lonlat(lon, lat).points, distance_upper_bound=reach)[1]
        return np.where(nearest < count, nearest, -1)

    def paint(self, axes: Any, values: Floats, **colours: Any) -> ScalarMappable:
        axes.set_facecolor(_BACKGROUND)
        if self._shown is None:
            area = _dot_area(len(values), 45_000)
            painted = axes.scatter(
                *_radians(self._lon, self._lat), area, values, linewidths=0, rasterized=True, **colours
            )
        else:
            image: Any = np.ma.masked_array(values[self._shown], self._shown < 0)
            painted = axes.pcolormesh(*map(np.radians, self._edges), image, rasterized=True, **colours)
        if (stations := self.sites.chart.stations) is not None:
            _mark_stations(axes, *_radians(stations[:, 0], stations[:, 1]))
        axes.set_longitude_grid(60)
        axes.set_latitude_grid(30)
        axes.set_longitude_grid_ends(90)
        axes.tick_params(labelsize=7, labelcolor="0.2")
        for label in axes.get_xticklabels():  # these lie on the field, which may be dark
            label.set_path_effects([withStroke(linewidth=1.5, foreground="white", alpha=0.7)])
        axes.grid(color="0.2", alpha=0.3, linewidth=0.4)
        return painted  # type: ignore[no-any-return]


def _radians(lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    return np.radians(np.mod(lon + 180, 360) - 180), np.radians(lat)


class Plane(Painter):
    """A flat mesh, the cells of a grid, or scattered points; also a region of the globe, in longitude and latitude."""

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        self._x, self._y = sites.places().values()
        self._grid, self._stretch = None if sites.domain.triangles is not None else _flat_grid(sites), 1.0
        if sites.in_degrees:
            self._x, self._stretch = eastward(self._x), 1 / max(np.cos(np.radians(self._y.mean())), 0.2)
        self._corners = None if self._grid is None else self._corners_of(self._grid)
        natural = self._stretch * np.ptp(self._y) / np.ptp(self._x) if np.ptp(self._x) else np.inf
        self._to_scale, self.shape = 0.15 < natural < 6, float(np.clip(natural, 0.35, 1.1))

    def _corners_of(self, grid: NodeGrid) -> list[Floats] | None:
        x, y = (grid.coordinates[name] for name in self.sites.places())
        x, y = np.broadcast_arrays(unwrapped(x) if self.sites.in_degrees else x, y)
        # Round a pole, no cut of the longitudes leaves every cell whole.
        torn = self.sites.in_degrees and any(np.abs(np.diff(x, axis=axis)).max() > 180 for axis in (0, 1))
        if torn or x.shape != grid.shape or not np.isfinite(x + y).all():
            return None
        self._x = x.ravel()[grid.nodes_of(len(self._x))]
        return [cell_edges(cell_edges(one, 0), 1) for one in (x, y)]

    def paint(self, axes: Any, values: Floats, **colours: Any) -> ScalarMappable:
        x, y, triangles = self._x, self._y, self.sites.domain.triangles
        if triangles is not None:
            painted = axes.tripcolor(x, y, triangles, values, shading="gouraud", rasterized=True, **colours)
            axes.margins(0)
        elif self._grid is not None and self._corners is not None:
            image = np.full(self._grid.shape, np.nan)
            image.flat[self._grid.nodes_of(len(values))] = values
            painted = axes.pcolormesh(*self._corners, image, shading="flat", rasterized=True, **colours)
        else:
            painted = axes.scatter(x, y, _dot_area(len(x), 110_000), values, linewidths=0, rasterized=True, **colours)
        if (stations := self.sites.chart.stations) is not None:
            limits, middle = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}, (x.min() + x.max()) / 2
            turns = np.round((stations[:, 0] - middle) / 360) * self.sites.in_degrees
            _mark_stations(axes, stations[:, 0] - 360 * turns, stations[:, 1])
            axes.set(**limits)
        axes.set(facecolor=_BACKGROUND, aspect=self._stretch if self._to_scale else "auto")
        axes.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        axes.locator_params("x", nbins=4 if np.abs(x).max() > 1e4 else 7)
        for label, name in zip((axes.set_xlabel, axes.set_ylabel), self.sites.places(), strict=True):
            label(self.axis_label(name), parse_math=False)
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
        ((name, x),) = self.sites.places().items()
        order = np.argsort(x)
        axes.plot(x[order], values[order], ".-" if len(x) < 200 else "-", color="#20639b", linewidth=1)
        if (stations := self.sites.chart.stations) is not None:
            axes.plot(stations[:, 0], 0 * stations[:, 0], "k|", transform=axes.get_xaxis_transform(), markersize=14)
        axes.set_xlabel(self.axis_label(name), parse_math=False)
        axes.grid(alpha=0.3)


class Space(Painter):
    """A lit surface, the outside of a solid, or a cloud of points."""

    projection = "3d"

    def __init__(self, sites: Sites, view: View) -> None:
        super().__init__(sites)
        solids, self._view = sites.domain.tetrahedra, view
        self._triangles = sites.domain.triangles if solids is None else outer_faces(solids)

    def paint(self, axes: Any, values: Floats, **colours: Any) -> ScalarMappable:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        points, triangles = self.sites.domain.points, self._triangles
        axes.view_init(azim=self._view[0], elev=self._view[1])
        if triangles is None:
            shown = np.random.default_rng(0).permutation(len(points))[:_MOST_DOTS_IN_SPACE]
            area = _dot_area(len(shown))
            axes.scatter(*points[shown].T, s=area, c=values[shown], linewidths=0, depthshade=False, **colours)
            for label, name in zip(
                (axes.set_xlabel, axes.set_ylabel, axes.set_zlabel), self.sites.places(), strict=True
            ):
                label(self.axis_label(name), parse_math=False)
        else:
            normals = area_vectors(points, triangles)
            light = lonlat(self._view[0] - 6, min(self._view[1] + 23, 90)).points[0]  # from above the viewer
            facing = np.abs(normals @ light) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
            faces = colormaps[colours["cmap"]](colours["norm"](values[triangles].mean(axis=1)))[:, :3]
            faces = np.clip(faces * (0.62 + 0.38 * facing[:, None]), 0, 1)
            # Edges in the faces' colours close the hairlines between them.
            surface = Poly3DCollection(points[triangles], facecolors=faces, edgecolors=faces, linewidths=0.3)
            surface.set(rasterized=True, clip_on=False)
            axes.add_collection3d(surface)
            axes.set_axis_off()
        centre, sides = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0)
        sides = np.maximum(sides, (sides.max() or 1) / 20)
        for limit, middle, side in zip((axes.set_xlim, axes.set_ylim, axes.set_zlim), centre, sides, strict=True):
            limit(middle - side / 2, middle + side / 2)
        axes.set_box_aspect(sides, zoom=1 if self.sites.domain.triangles is None else 1.25)
        return ScalarMappable(colours["norm"], colours["cmap"])
