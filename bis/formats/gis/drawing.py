"""Maps and charts, drawn with matplotlib."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import colors, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path as Outline
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from bis.stats.arrays import Floats, Mask
from bis.stats.geometry.grid import Grid

matplotlib.rcParams["text.parse_math"] = False  # a user's $ stays a dollar sign
_MOST_CLASSES = 30
_MOST_DOTS, _MOST_NUMBERED, _MOST_NAMED = 200_000, 600, 60
_A4_INCHES = (8.27, 11.69)
_ARROWS = {(False, False): "neither", (False, True): "max", (True, False): "min", (True, True): "both"}
"""The ends of a colour bar that are arrows, by whether values lie below and above it."""


@dataclass(frozen=True)
class Legend:
    """How values become colours: a ramp between two values, or a colour for each class."""

    label: str
    low: float = 0.0
    high: float = 1.0
    ramp: str = "viridis"
    clipped: tuple[bool, bool] = (False, False)
    classes: Mapping[int, str] | None = None
    is_ordered: bool = False
    """Whether the classes take their colours along the ramp."""

    @classmethod
    def for_values(
        cls, values: Floats, label: str | None, classes: Mapping[int, str] | None, may_diverge: bool = True
    ) -> "Legend":
        """Make a legend of classes, or a ramp over the middle 99% of the values.

        The ramp is symmetric around zero if the values lie well on both sides of it.
        """
        values = values[~np.isnan(values)]
        label = "" if label in (None, "1") else str(label)
        if classes is not None:
            codes = sorted({*np.unique(values).astype(int).tolist(), *classes})
            return cls(label, classes={code: classes.get(code, str(code)) for code in codes})
        if not values.size:
            return cls(label)
        low, high = np.quantile(values, [0.005, 0.995]).tolist()
        if not low < high:
            low, high = float(values.min()), float(values.max())
        if low == high:
            high += 1
        diverges = may_diverge and low < 0 < high and min(-low, high) > 0.15 * (high - low)
        if diverges:
            low, high = -max(-low, high), max(-low, high)
        elif values.min() >= 0 and low < 0.1 * high:
            low = 0.0
        clipped = (bool(values.min() < low), bool(values.max() > high))
        return cls(label, low, high, "RdBu_r" if diverges else "viridis", clipped)

    @classmethod
    def covering(cls, legends: Sequence["Legend"]) -> "Legend":
        """One ramp from the lowest end of some ramps to the highest. A legend of classes stays as it is."""
        if any(legend.classes is not None for legend in legends):
            return legends[0]
        lowest, highest = min(legends, key=lambda legend: legend.low), max(legends, key=lambda legend: legend.high)
        ramp = lowest.ramp if len({legend.ramp for legend in legends}) == 1 else cls.ramp
        return cls(lowest.label, lowest.low, highest.high, ramp, (lowest.clipped[0], highest.clipped[1]))

    def colours(self, values: Floats) -> Floats:
        """The RGBA colour, from 0 to 1, of each value. NaN is transparent."""
        if self.classes is None:
            scaled = colors.Normalize(self.low, self.high)(np.ma.masked_invalid(values))
            return np.asarray(matplotlib.colormaps[self.ramp](scaled))
        names = ["Set2"] if len(self.classes) <= 8 else ["tab20", "tab20b", "tab20c"]
        palette = colors.to_rgba_array([colour for name in names for colour in matplotlib.colormaps[name].colors])  # type: ignore[attr-defined]
        if self.is_ordered:
            palette = matplotlib.colormaps[self.ramp](np.linspace(0, 1, len(self.classes)))
        rgba = palette[np.searchsorted(list(self.classes), np.nan_to_num(values)) % len(palette)]
        rgba[np.isnan(values)] = 0
        return rgba

    def draw(self, axes: Axes) -> None:
        """Draw the colour bar, or the list of classes, to the right of the axes."""
        if self.classes is None:
            extend = _ARROWS[self.clipped]
            ramp = ScalarMappable(colors.Normalize(self.low, self.high), self.ramp)
            axes.figure.colorbar(ramp, cax=axes.inset_axes((1.03, 0.1, 0.03, 0.8)), label=self.label, extend=extend)
            return
        shown = list(self.classes)[:_MOST_CLASSES]
        patches = [Patch(color=colour) for colour in self.colours(np.array(shown, float))]
        title = f"first {len(shown)} of {len(self.classes)}" if len(shown) < len(self.classes) else None
        names = [self.classes[code][:48] for code in shown]
        beside: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1.02, 0.5)}
        axes.legend(patches, names, title=title, frameon=False, fontsize=8, **beside)


def _page(title: str, footer: str, size: tuple[float, float]) -> Figure:
    figure = Figure(size, layout="compressed")
    figure.suptitle(title, x=0.012, ha="left", fontsize=14, fontweight="bold", wrap=True)
    figure.supxlabel(footer, x=0.012, ha="left", fontsize=8, color="0.35")
    return figure


def _map_page(bounds: Sequence[float], title: str, footer: str, size: tuple[float, float] | None = None) -> Axes:
    left, bottom, right, top = bounds
    margin = 0.02 * max(right - left, top - bottom) or 50.0
    width, height = right - left + 2 * margin, top - bottom + 2 * margin
    axes = _page(title, footer, size or (9.0, float(np.clip(7 * height / width + 1.3, 3.6, 11)))).add_subplot()
    axes.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin), aspect="equal")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:.0f}"))
        axis.set_major_locator(ticker.MaxNLocator(5))
    axes.tick_params(labelsize=8, colors="0.35")
    _add_scale_bar(axes, width)
    return axes


def _add_scale_bar(axes: Axes, map_width_m: float) -> None:
    """A bar of a round length, up to a quarter of the map's width."""
    power = 10 ** math.floor(math.log10(map_width_m / 4))
    length_m = max(step * power for step in (1, 2, 5) if step * power <= map_width_m / 4)
    text = f"{length_m / 1000:g} km" if length_m >= 1000 else f"{length_m:g} m"
    # It stands above the map's frame, where it covers no data.
    style: dict[str, Any] = {"bbox_to_anchor": (1, 1), "bbox_transform": axes.transAxes, "pad": 0.2, "borderpad": 0.1}
    style |= {"sep": 2, "label_top": True, "frameon": False, "fontproperties": FontProperties(size=9)}
    bar = AnchoredSizeBar(axes.transData, length_m, text, "lower right", size_vertical=map_width_m / 250, **style)
    bar.set_clip_on(False)
    axes.add_artist(bar)


def _paint(axes: Axes, grid: Grid, cells: Floats, legend: Legend, alpha: float = 1.0) -> None:
    left, bottom, right, top = grid.bounds
    axes.imshow(legend.colours(cells), extent=(left, right, bottom, top), interpolation="nearest", alpha=alpha)
    legend.draw(axes)


def raster_map(
    grid: Grid,
    cells: Floats,
    legend: Legend,
    title: str,
    footer: str,
    hatched: Mask | None = None,
    sites: Floats | None = None,
) -> Figure:
    """Draw a raster's cells with a legend and a scale bar, cropped to the cells that hold data."""
    rows, columns = (np.flatnonzero(~np.isnan(cells).all(axis=axis)) for axis in (1, 0))
    bounds = grid.bounds
    if len(rows):
        (left, top), (right, bottom) = grid.centres(rows[[0, -1]], columns[[0, -1]])
        half_width, half_height = grid.cell_width / 2, grid.cell_height / 2
        bounds = (left - half_width, bottom - half_height, right + half_width, top + half_height)
    axes = _map_page(bounds, title, footer)
    _paint(axes, grid, cells, legend)
    keys: dict[str, Any] = {}
    if sites is not None and len(sites):
        size = float(np.clip(7000 / len(sites), 0.3, 22))
        keys["A site"] = axes.scatter(
            sites[:, 0], sites[:, 1], s=size, c="white", edgecolors="black", linewidths=min(size / 12, 0.6), zorder=3
        )
    if hatched is not None and hatched.any():
        keys["A guess: too far from the points, or too unlike them"] = _hatch(axes, grid, hatched)
    if keys:
        axes.figure.legend(keys.values(), keys, loc="outside lower right", frameon=False, fontsize=8)
    return axes.figure  # type: ignore[return-value]


def _hatch(axes: Axes, grid: Grid, hatched: Mask) -> Any:
    """Veil and hatch some cells. Each run of them along a row is one rectangle."""
    rows, edges = np.nonzero(np.diff(hatched, axis=1, prepend=False, append=False))
    left, right = (grid.left + edges * grid.cell_width).reshape(-1, 2).T
    top = grid.top - rows[::2] * grid.cell_height
    corners = np.array([[left, top], [right, top], [right, top - grid.cell_height], [left, top - grid.cell_height]])
    outline = Outline.make_compound_path_from_polys(corners.transpose(2, 0, 1))
    style: dict[str, Any] = {"facecolor": (1, 1, 1, 0.4), "edgecolor": "0.15", "linewidth": 0, "hatch": "////"}
    return axes.add_artist(PathPatch(outline, snap=False, in_layout=False, **style))


def _outlines(shapes: Any) -> list[Outline]:
    import shapely

    outlines = []
    for shape in shapely.orient_polygons(shapes):
        rings = [
            Outline(shapely.get_coordinates(ring), closed=True) for ring in shapely.get_rings(shapely.get_parts(shape))
        ]
        outlines.append(Outline.make_compound_path(*rings))
    return outlines


def outline_polygons(figure: Figure, shapes: Any, names: Sequence[str]) -> None:
    """Draw polygons over a map, with their names unless they are too many to read."""
    import shapely

    axes = figure.axes[0]
    halo: list[Any] = [patheffects.withStroke(linewidth=2.2, foreground="white")]
    lines = PathCollection(_outlines(shapes), facecolors="none", edgecolors="0.1", linewidths=0.8, zorder=4)
    lines.set_path_effects(halo)
    axes.add_collection(lines, autolim=False)
    if len(names) <= _MOST_NAMED:
        style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9, "path_effects": halo, "zorder": 5}
        for name, point in zip(names, shapely.point_on_surface(shapes), strict=True):
            axes.annotate(name[:30], (point.x, point.y), in_layout=False, **style)


def _bounds(frame: pd.DataFrame, shapes: Sequence[Any]) -> Sequence[float]:
    import shapely

    if len(shapes):
        return shapely.total_bounds(np.concatenate(shapes))
    return frame.x.min(), frame.y.min(), frame.x.max(), frame.y.max()


def feature_map(frame: pd.DataFrame, values: Floats, legend: Legend, title: str, footer: str) -> Figure:
    """Polygons, or points at x and y, coloured by `values`."""
    shapes = [frame["geometry"].to_numpy()] if "geometry" in frame else []
    axes = _map_page(_bounds(frame, shapes), title, footer)
    if shapes:
        fills = legend.colours(values)
        polygons = PathCollection(_outlines(shapes[0]), facecolors=fills, edgecolors="0.25", linewidths=0.3)
        axes.add_collection(polygons, autolim=False)
    else:
        thinned = slice(None, None, max(len(frame) // _MOST_DOTS, 1))
        size = float(np.clip(2e4 / len(frame), 1, 30))
        axes.scatter(frame.x[thinned], frame.y[thinned], s=size, c=legend.colours(values[thinned]), linewidths=0)
    legend.draw(axes)
    return axes.figure  # type: ignore[return-value]


def field_map(
    points: pd.DataFrame, outlines: Sequence[Any], backdrop: tuple[Grid, Floats, Legend] | None, title: str, footer: str
) -> Figure:
    """Numbered sampling points on an A4 page. Spares are hollow."""
    bounds = _bounds(points, outlines)
    is_landscape = bounds[2] - bounds[0] > bounds[3] - bounds[1]
    axes = _map_page(bounds, title, footer, _A4_INCHES[::-1] if is_landscape else _A4_INCHES)
    if backdrop:
        _paint(axes, *backdrop, alpha=0.6)
    for shapes, width in zip(outlines, (0.9, 0.4), strict=False):
        lines = PathCollection(_outlines(shapes), facecolors="none", edgecolors="0.2", linewidths=width)
        axes.add_collection(lines, autolim=False)
    spare = points.is_spare.to_numpy(bool)
    for chosen, face, label in ((~spare, "#d7301f", "to sample"), (spare, "white", "spare")):
        if chosen.any():
            x, y = points.x[chosen], points.y[chosen]
            axes.scatter(x, y, s=26, c=face, edgecolors="black", linewidths=0.6, label=label, zorder=3)
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    numbered = points.head(_MOST_NUMBERED)
    for site, place in zip(numbered.site, zip(numbered.x, numbered.y, strict=True), strict=True):
        axes.annotate(str(site), place, xytext=(4, 3), textcoords="offset points", fontsize=7, path_effects=halo)
    axes.figure.legend(loc="outside lower right", ncols=2, frameon=False)
    return axes.figure  # type: ignore[return-value]


def chart(frame: pd.DataFrame, spec: Mapping[str, Any], units: Mapping[str, str], title: str, footer: str) -> Figure:
    """Draw a panel for each column in spec['y'] against spec['x'], with a line or dots for each of spec['series']."""
    x, panels = spec["x"], spec["y"]
    across = min(len(panels), 2)
    down = math.ceil(len(panels) / across)
    margin = 1.3 if spec.get("scatter") else 3.5  # its panels are square
    figure = _page(title, footer, (margin + 3.5 * across, 1.2 + 3.6 * down))
    for number, y in enumerate(panels, start=1):
        axes = figure.add_subplot(down, across, number, xlabel=_axis_label(x, units), ylabel=_axis_label(y, units))
        series = frame.groupby(spec["series"], sort=False) if spec.get("series") else [("", frame)]
        for name, rows in series:
            _draw_series(axes, rows, name, x, y, spec)
        if spec.get("scatter"):
            ends = min(axes.get_xlim() + axes.get_ylim()), max(axes.get_xlim() + axes.get_ylim())
            axes.plot(ends, ends, color="0.3", linewidth=1)
            axes.set(xlim=ends, ylim=ends, box_aspect=1)
        if spec.get("from_zero"):
            axes.set(xlim=(0, None), ylim=(min(0, frame[y].min()), None))
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
        if spec.get("series") and number == 1:
            axes.legend(frameon=False, fontsize=9)
    return figure


def _axis_label(column: str, units: Mapping[str, str]) -> str:
    words = column.removesuffix("_m").replace("_", " ")
    if column.endswith("_m"):
        return f"{words} (m)"
    return f"{words} ({units[column]})" if column in units else words


def _draw_series(axes: Axes, rows: pd.DataFrame, name: object, x: str, y: str, spec: Mapping[str, Any]) -> None:
    if spec.get("scatter") or name in spec.get("dots", ()):
        size, alpha = (5, 1) if len(rows) < 200 else (2, 0.35)
        axes.plot(rows[x], rows[y], "o", markersize=size, alpha=alpha, label=str(name))
        return
    line = axes.plot(rows[x], rows[y], linewidth=1.8, label=str(name), drawstyle=spec.get("drawstyle", "default"))[0]
    if spec.get("band"):
        lower, upper = spec["band"]
        axes.fill_between(rows[x], rows[lower], rows[upper], color=line.get_color(), alpha=0.18, linewidth=0)
