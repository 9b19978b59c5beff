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
"""The year for which the landscape's truth holds."""
_CODES = {11: "Hn21", 12: "Hn21", 20: "vWz", 31: "aVz", 32: "aVc"}
"""The unit of the Dutch soil map that the old map shows for each soil group."""
_CANDIDATES = {11: ["pZg23", "Hn21"], 12: ["pZg23v"], 20: ["vWz"], 31: ["aVz"], 32: ["aVc"]}
"""The units that an old one may become for each soil group, the preferred one first."""
_FRACTION_BETA = (69.2, 1.2)  # the share of exposed peat that is left after a year differs from boring to boring
_MEAN_FRACTION = 0.983  # the mean of that beta distribution
_THICKEST_CM = 2500.0
_OLD_AUGER_CM = 150
_CLASS_WIDTH_CM = 20
_AGE_OF_MAP_YEARS = 45.0
_SMALLEST_POLYGON_M2 = 8e4
_GENERALISED_CELLS = 5


class Landscape:
    """`side` by `side` cells of 50 m. Peat is thickest in the low ground, and has wasted as Kempen et al. model it."""

    def __init__(self, side: int = 120, seed: int = 1) -> None:
        self.grid = Grid(left=200_000, top=560_000, cell_width=50, cell_height=50, width=side, height=side, srid=28992)
        self._random = np.random.default_rng(seed)
        relief = self._field(12) + 0.25 * self._field(3)
        self.elevation = 4 + 1.5 * relief
        """In m."""
        self.water_table = np.clip(110 + 25 * relief + 10 * self._field(6), 40, None)
        """In cm below the surface."""
        has_peat = -1.1 * relief + 0.7 * self._field(4) + 0.25 * self._field(0) > -0.7
        self.thickness = has_peat * np.exp(3.6 - 0.45 * relief + 0.5 * self._field(3) + 0.2 * self._field(0))
        """Of the peat, in cm."""
        is_covered = self._field(8) + 0.3 * self._field(0) > 0.2
        self.start = is_covered * np.exp(2.9 + 0.45 * self._field(5) + 0.15 * self._field(0))
        """The depth in cm at which any peat starts."""
        self.order = group_of(self.thickness, self.start) // 10 * 10
        """The code of the soil order, which is the tens of that of the group."""

    def _field(self, cells: float) -> Floats:
        """A random field with mean 0 and variance 1, smoothed over so many `cells`. With 0 it is pure noise."""
        noise = ndimage.gaussian_filter(self._random.normal(size=self.grid.whole.shape), cells, mode="wrap")
        return np.asarray((noise - noise.mean()) / noise.std())

    def _earlier(self, cells: tuple[np.ndarray, ...], years: Floats, fraction: Floats) -> Floats:
        """The thickness `years` ago that has since wasted to today's, found by bisection."""
        low, high = np.zeros(len(years)), np.full(len(years), _THICKEST_CM)
        exposed = np.maximum(self.water_table - self.start, 0)[cells]
        for _ in range(30):
            middle = (low + high) / 2
            leaves_too_much = remaining_thickness(middle, exposed, years, fraction) > self.thickness[cells]
            low, high = np.where(leaves_too_much, low, middle), np.where(leaves_too_much, middle, high)
        return low

    def survey(self, count: int, prefix: str, years: tuple[int, int] = (YEAR, YEAR)) -> pd.DataFrame:
        """Borings at random places. Old ones stop at 150 cm, and a third of them give only a class."""
        left, bottom, right, top = self.grid.bounds
        xy = self._random.uniform([left + 1, bottom + 1], [right - 1, top - 1], (count, 2)).round(1)
        cells = self.grid.cell_of(xy)
        year = self._random.integers(years[0], years[1] + 1, count)
        fraction = self._random.beta(*_FRACTION_BETA, count)
        thickness = self._earlier(cells, (YEAR - year).astype(float), fraction).round()
        typed = pd.Series(thickness.astype(int)).astype("str")
        if years[0] < YEAR:
            floor = pd.Series(thickness // _CLASS_WIDTH_CM * _CLASS_WIDTH_CM).astype(int)
            is_class = (self._random.random(count) < 1 / 3) & (thickness >= _CLASS_WIDTH_CM)
            typed = typed.mask(is_class, floor.astype("str") + " to " + (floor + _CLASS_WIDTH_CM).astype("str"))
            typed = typed.mask(thickness > _OLD_AUGER_CM, f">{_OLD_AUGER_CM}")
        sites = [f"{prefix}{number}" for number in range(1, count + 1)]
        return pd.DataFrame({"site": sites, "x": xy[:, 0], "y": xy[:, 1], "date": year}).assign(
            peat_thickness=typed,
            peat_start_depth=pd.Series(self.start[cells].round()).where(thickness > 0),
            order=pd.Series(self.order[cells]).map(ORDERS),
        )

    def old_map(self) -> pd.DataFrame:
        """The soil groups of 45 years ago, generalised as a surveyor would."""
        cells = tuple(np.mgrid[self.grid.whole.slices].reshape(2, -1))
        ages = np.full(self.thickness.size, _AGE_OF_MAP_YEARS)
        old_thickness = self._earlier(cells, ages, np.array(_MEAN_FRACTION)).reshape(self.thickness.shape)
        groups = group_of(
            ndimage.median_filter(old_thickness, _GENERALISED_CELLS),
            ndimage.median_filter(self.start, _GENERALISED_CELLS),
        )
        mapped_groups = np.where(groups == 12, 11.0, groups)  # the map does not show buried peat
        patches, patch_groups = coverage.smooth_patches(mapped_groups, self.grid)
        keeper = coverage.merge_small(patches, patch_groups.tolist(), [0] * len(patches), _SMALLEST_POLYGON_M2)
        shapes = coverage.dissolved(patches, keeper)[0]
        centres = shapely.STRtree(shapely.points(self.grid.centres(*cells)))
        polygon, cell = centres.query(shapes, "contains")
        typical = pd.Series(old_thickness.ravel()[cell]).groupby(polygon).mean().round(1)
        units = pd.Series(patch_groups[np.unique(keeper)]).map(_CODES)
        return pd.DataFrame({"map_unit": units, "thickness": typical, "geometry": shapes})

    def holdings(self) -> pd.DataFrame:
        """Three farms that share the land."""
        land = shapely.box(*self.grid.bounds)
        shares_of_side = np.array([[0.3, 0.8], [0.2, 0.3], [0.8, 0.4]])
        yards = shares_of_side * self.grid.width * self.grid.cell_width + land.bounds[:2]
        shapes = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(yards), extend_to=land))
        return pd.DataFrame({"id": ["A", "B", "C"], "geometry": shapely.intersection(shapes, land)})

    def write(self, folder: Path, legacy: int = 700, new: int = 200, check: int = 200) -> None:
        """Write the rasters, two maps, the look-up tables, and three surveys with these numbers of borings."""
        for name, unit in (("elevation", "m"), ("water_table", "cm")):
            path = folder / f"simulated_{name}.tif"
            write_cog(
                path, self.grid, slicer(getattr(self, name)), "float32", False, unit, {"product": f"simulated {name}"}
            )
        translations = [
            (old_code, group, code, rank)
            for old_code in ("vWz", "aVz", "aVc")
            for group, codes in _CANDIDATES.items()
            for rank, code in enumerate(codes, start=1)
        ]
        area_ha = self.thickness.size * self.grid.cell_area / 1e4
        tables = {
            "legacy.csv": self.survey(legacy, "L", (1975, 2005)).drop(columns="order"),
            "new.csv": self.survey(new, "N").drop(columns="order"),
            "check.csv": self.survey(check, "C"),
            "strata.csv": pd.DataFrame({"stratum": ["all"], "area_ha": area_ha}),
            "translation.csv": pd.DataFrame(translations, columns=["old_code", "group", "new_code", "rank"]),
            "old_map.gpkg": self.old_map(),
            "holdings.gpkg": self.holdings(),
        }
        for name, frame in tables.items():
            if not (folder / f"simulated_{name}").exists():
                write_table(frame, folder / f"simulated_{name}", self.grid.srid, "simulated")
