"""A simulated peat landscape whose truth is known, written as the files that a soil institute would have."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy import ndimage

from bis.formats.gis.geotiff import write_cog
from bis.formats.tables.table_writing import write_table
from bis.stats.arrays import Floats
from bis.stats.geometry import coverage
from bis.stats.geometry.grid import Grid, slicer
from bis.stats.peat.decay import remaining_thickness
from bis.stats.peat.peat_groups import ORDERS, group_of

YEAR = 2024
_CODES = {11: "Hn21", 12: "Hn21", 20: "vWz", 31: "aVz", 32: "aVc"}
_CANDIDATES = {11: ["pZg23", "Hn21"], 12: ["pZg23v"], 20: ["vWz"], 31: ["aVz"], 32: ["aVc"]}


class Landscape:
    """`side` by `side` cells of 50 m. Peat is thickest in the low ground, and has wasted as Kempen et al. model it."""

    def __init__(self, side: int = 120, seed: int = 1) -> None:
        self.grid, self._random = Grid(200_000, 560_000, 50, 50, side, side, 28992), np.random.default_rng(seed)
        relief = self._field(12) + 0.25 * self._field(3)
        self.elevation, self.water_table = 4 + 1.5 * relief, np.clip(110 + 25 * relief + 10 * self._field(6), 40, None)
        has_peat = -1.1 * relief + 0.7 * self._field(4) + 0.25 * self._field(0) > -0.7
        self.thickness = has_peat * np.exp(3.6 - 0.45 * relief + 0.5 * self._field(3) + 0.2 * self._field(0))
        is_covered = self._field(8) + 0.3 * self._field(0) > 0.2
        self.start = is_covered * np.exp(2.9 + 0.45 * self._field(5) + 0.15 * self._field(0))
        self.order = group_of(self.thickness, self.start) // 10 * 10

    def _field(self, cells: float) -> Floats:
        noise = ndimage.gaussian_filter(self._random.normal(size=self.grid.whole.shape), cells, mode="wrap")
        return np.asarray((noise - noise.mean()) / noise.std())

    def _earlier(self, cells: tuple[np.ndarray, ...], years: Floats, fraction: Floats) -> Floats:
        """The thickness `years` ago that has since wasted to today's, found by bisection."""
        low, high = np.zeros(len(years)), np.full(len(years), 2500.0)
        exposed = np.maximum(self.water_table - self.start, 0)[cells]
        for _ in range(30):
            over = remaining_thickness((low + high) / 2, exposed, years, fraction) > self.thickness[cells]
            low, high = np.where(over, low, (low + high) / 2), np.where(over, (low + high) / 2, high)
        return low

    def survey(self, count: int, prefix: str, years: tuple[int, int] = (YEAR, YEAR)) -> pd.DataFrame:
        """Borings at random places. Old ones stop at 150 cm, and a third of them give only a class."""
        left, bottom, right, top = self.grid.bounds
        xy = self._random.uniform([left + 1, bottom + 1], [right - 1, top - 1], (count, 2)).round(1)
        cells, year = self.grid.cell_of(xy), self._random.integers(years[0], years[1] + 1, count)
        thickness = self._earlier(cells, (YEAR - year) * 1.0, self._random.beta(69.2, 1.2, count)).round()
        typed = pd.Series(thickness.astype(int)).astype("str")
        if years[0] < YEAR:
            floor = pd.Series(thickness // 20 * 20).astype(int)
            is_class = (self._random.random(count) < 1 / 3) & (thickness >= 20)
            typed = typed.mask(is_class, floor.astype("str") + " to " + (floor + 20).astype("str"))
            typed = typed.mask(thickness > 150, ">150")
        sites = [f"{prefix}{number}" for number in range(1, count + 1)]
        return pd.DataFrame({"site": sites, "x": xy[:, 0], "y": xy[:, 1], "date": year}).assign(
            peat_thickness=typed,
            peat_start_depth=pd.Series(self.start[cells].round()).where(thickness > 0),
            order=pd.Series(self.order[cells]).map(ORDERS),
        )

    def old_map(self) -> pd.DataFrame:
        """The soil groups of 45 years ago, generalised as a surveyor would."""
        cells = tuple(np.mgrid[self.grid.whole.slices].reshape(2, -1))
        then = self._earlier(cells, np.full(self.thickness.size, 45.0), np.array(0.983)).reshape(self.thickness.shape)
        groups = group_of(ndimage.median_filter(then, 5), ndimage.median_filter(self.start, 5))
        patches, values = coverage.smooth_patches(np.where(groups == 12, 11.0, groups), self.grid)
        keeper = coverage.merge_small(patches, values.tolist(), [0] * len(values), 8e4)
        shapes = coverage.dissolved(patches, keeper)[0]
        centres = shapely.STRtree(shapely.points(self.grid.centres(*cells)))
        polygon, cell = centres.query(shapes, "contains")
        typical = pd.Series(then.ravel()[cell]).groupby(polygon).mean().round(1)
        units = pd.Series(values[np.unique(keeper)]).map(_CODES)
        return pd.DataFrame({"map_unit": units, "thickness": typical, "geometry": shapes})

    def holdings(self) -> pd.DataFrame:
        """Three farms that share the land."""
        land = shapely.box(*self.grid.bounds)
        yards = (
            np.array([[0.3, 0.8], [0.2, 0.3], [0.8, 0.4]]) * self.grid.width * self.grid.cell_width + land.bounds[:2]
        )
        shapes = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(yards), extend_to=land))
        return pd.DataFrame({"id": ["A", "B", "C"], "geometry": shapely.intersection(shapes, land)})

    def write(self, folder: Path, legacy: int = 700, new: int = 200, check: int = 200) -> None:
        """Write the rasters, two maps, the look-up tables, and three surveys with these numbers of borings."""
        for name, unit in (("elevation", "m"), ("water_table", "cm")):
            path, read = folder / f"simulated_{name}.tif", slicer(getattr(self, name))
            write_cog(path, self.grid, read, "float32", False, unit, {"product": f"simulated {name}"})
        rows = [
            (old, group, code, rank)
            for old in ("vWz", "aVz", "aVc")
            for group, codes in _CANDIDATES.items()
            for rank, code in enumerate(codes, start=1)
        ]
        area_ha = self.thickness.size * self.grid.cell_area / 1e4
        tables = {
            "legacy.csv": self.survey(legacy, "L", (1975, 2005)).drop(columns="order"),
            "new.csv": self.survey(new, "N").drop(columns="order"),
            "check.csv": self.survey(check, "C"),
            "strata.csv": pd.DataFrame({"stratum": ["all"], "area_ha": area_ha}),
            "translation.csv": pd.DataFrame(rows, columns=["old_code", "group", "new_code", "rank"]),
            "old_map.gpkg": self.old_map(),
            "holdings.gpkg": self.holdings(),
        }
        for name, frame in tables.items():
            if not (folder / f"simulated_{name}").exists():
                write_table(frame, folder / f"simulated_{name}", self.grid.srid, "simulated")
