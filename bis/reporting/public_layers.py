"""A map as the public gets it, who must not learn from it where the sites are.

A map is surest at its sites, so they show as pits in its variance and in the width of its limits. In public, that doubt
is therefore the same throughout a block of several sites: the greatest that the block has. A layer that tells the doubt
in some other way, as a probability does, is withheld.

A map may also bend towards each sample. Each is searched for its sites as a stranger would, with and without its
covariates. If that finds them, the public gets a smooth form of it, with limits that are wider by the
difference.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bis.stats.arrays import Floats, Integers
from bis.stats.geometry import site_traces
from bis.stats.geometry.blocks import blocks_of_several
from bis.stats.geometry.grid import Reader, Window
from bis.store.database import Database
from bis.store.jobs import run_records
from bis.store.jobs.sampled_places import sampled
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster

FEWEST_SITES = 5
"""In a block that has any. By the same measure, a map shows its sites if one guess in so many finds one."""
_BLOCK_SQUARE = 8
"""The side in cells of the squares that blocks are made of."""
_SPREADS, _LIMITS = ("variance", "sd"), ("p05", "p95")


def has_positions(version: Version) -> bool:
    """Whether it is a table of points."""
    return {"x", "y"} <= _columns_of(version)


def _columns_of(version: Version) -> set[str]:
    return set(dict(version.content.details.get("columns", {}).get("rows", ())))


def _rasters_read_for(database: Database, version: Version) -> list[Version]:
    reads = run_records.reads_of(database, version.run_id or 0)
    sources = (product_versions.version_by_id(database, read.version_id) for read in reads if read.version_id)
    return [source for source in sources if source.content.kind == "raster" and not source.is_pruned]


def _maps_surroundings(database: Database, version: Version) -> bool:
    """Also if it only takes its outline from a map that does."""
    if not version.run_id:
        return False
    keys = run_records.run_by_id(database, version.run_id).parameters
    grid = keys.get("grid")
    if keys["method"] == "local_adaptation":
        return not keys.get("area")
    if "cv_block" in keys and not isinstance(grid, str) and not (grid or {}).get("within"):
        return True
    return any(_maps_surroundings(database, source) for source in _rasters_read_for(database, version))


class PublicProducts:
    """The public's forms of a database's products. Each is made once, so a mean is searched once for all its limits."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._by_version_id: dict[int, PublicProduct] = {}

    def of(self, version: Version) -> "PublicProduct":
        """What the public may have of one version."""
        return self._by_version_id.setdefault(version.id, PublicProduct(self, version))


@dataclass
class PublicProduct:
    """One version of a product, with what the public may have of it."""

    products: PublicProducts = field(repr=False)
    version: Version

    @cached_property
    def is_from_sites(self) -> bool:
        """Whether it is a raster that a job made from values at sites."""
        return self.version.content.kind == "raster" and len(self._sites) > 0

    @cached_property
    def is_withheld(self) -> bool:
        """Whether it gives sites away, and has no form that does not. A site without an id is named by its place."""
        version = self.version
        if not self.is_from_sites:
            return has_positions(version) or "site" in _columns_of(version)
        if self._statistic in ("p50", "prediction") and (mean := self._sister("mean")):
            # On a skewed scale, their distance from the mean is a measure of the doubt.
            return not np.allclose(self._extremes, mean._extremes, rtol=1e-6, atol=0)
        if version.content.is_categorical:
            return self._statistic == "applicable" or self._shows_its_sites
        is_result = version.uncertainty or self._statistic in ("mean", "prediction", "original")
        return not (is_result or self.is_widened)

    @cached_property
    def is_widened(self) -> bool:
        """Whether it is a limit, a variance or a standard deviation that the public gets in blocks."""
        return self.is_from_sites and self._centre is not None

    @cached_property
    def smoothed_over_m(self) -> float | None:
        """The side of the squares over which the public's map is smoothed, or None if it needs no smoothing."""
        if not self.is_from_sites or self.is_widened or not self._shows_its_sites:
            return None
        return self._smoothing_side * self.version.grid.cell_width

    @cached_property
    def read(self) -> Reader:
        """Reads the public's cells of a raster. Its limits and spreads never state less doubt than the stored ones."""
        if not self.is_trimmed:
            return self._read_untrimmed
        return site_traces.trimmed(self._read_untrimmed, self.version.grid, self._smoothing_side)

    @cached_property
    def is_trimmed(self) -> bool:
        """Whether it maps the surroundings of its points, whose outline has an arc around each outermost site."""
        return self.is_from_sites and _maps_surroundings(self.products.database, self.version)

    @cached_property
    def _read_untrimmed(self) -> Reader:
        if self.is_widened:
            return self._widened_spread() if self._statistic in _SPREADS else self._widened_limit()
        if self.smoothed_over_m:
            return site_traces.smoothed(self._read_stored, self.version.grid, self._smoothing_side)
        return self._read_stored

    @cached_property
    def _sites(self) -> Floats:
        return sampled(self.products.database, self.version).xy

    @cached_property
    def _read_stored(self) -> Reader:
        return StoredRaster(self.products.database, self.version).read

    @cached_property
    def _products_of_run(self) -> dict[str, Version]:
        return product_versions.products_of_run(self.products.database, self.version.run_id or 0)

    @property
    def _statistic(self) -> str | None:
        return self.version.content.subject.statistic

    def _sister(self, statistic: str) -> "PublicProduct | None":
        """Another layer of the same run, property and depth."""
        name = product_versions.sister_names(self.version, self._products_of_run).get(statistic)
        return self.products.of(self._products_of_run[name]) if name else None

    @property
    def _extremes(self) -> list[float]:
        return [self.version.content.details.get(end, np.nan) for end in ("minimum", "maximum")]

    @cached_property
    def _shows_its_sites(self) -> bool:
        grid, searched = self.version.grid, [self._read_stored]
        rasters = _rasters_read_for(self.products.database, self.version)
        if rasters and not self.version.content.is_categorical:
            covariates = [StoredRaster(self.products.database, raster).on(grid).read for raster in rasters]
            searched += [site_traces.without_pattern(searched[0], covariates, grid, logs) for logs in (False, True)]
        return any(site_traces.share_traced(read, grid, self._sites) >= 1 / FEWEST_SITES for read in searched)

    @property
    def _smoothing_side(self) -> int:
        grid = self.version.grid
        rows, columns = np.unique(grid.cell_of(self._sites), axis=1)
        is_on_grid = (rows >= 0) & (rows < grid.height) & (columns >= 0) & (columns < grid.width)
        return site_traces.square_side(self.version.content.details["cells"], max(1, int(is_on_grid.sum())))

    @cached_property
    def _centre(self) -> "PublicProduct | None":
        """The map of which this layer is a spread, or the mean of which it is a limit. None for any other layer."""
        names = {name for name, version in self._products_of_run.items() if version.id == self.version.id}
        for version in self._products_of_run.values():
            if names.isdisjoint(version.uncertainty):
                continue
            centre = self.products.of(version)
            if self._statistic in _SPREADS:
                return centre
            # The median records the same limits, but they are widened around the mean.
            if self._statistic in _LIMITS and centre._statistic == "mean" and all(map(centre._sister, _LIMITS)):
                return centre
        return None

    def _widened_spread(self) -> Reader:
        centre = self._centre
        assert centre
        power = 1 if self._statistic == "variance" else 2

        def with_smoothing_error(window: Window) -> Floats:
            stored = self._read_stored(window)
            if centre.is_withheld or not centre.smoothed_over_m:
                return stored
            smoothing_error = centre._read_untrimmed(window) - centre._read_stored(window)
            return np.fmax(stored, (stored**power + smoothing_error**2) ** (1 / power))

        greatest = self._greatest_by_block(with_smoothing_error)
        return lambda window: np.where(np.isnan(self._read_stored(window)), np.nan, greatest(window))

    def _widened_limit(self) -> Reader:
        mean = self._centre
        assert mean
        lower, upper = map(mean._sister, _LIMITS)
        assert lower and upper
        below = self._greatest_by_block(lambda window: mean._read_untrimmed(window) - lower._read_stored(window))
        above = self._greatest_by_block(lambda window: upper._read_stored(window) - mean._read_untrimmed(window))
        least = 0 if lower._extremes[0] >= 0 else -np.inf
        most = 100 if self.version.content.unit == "%" and upper._extremes[1] <= 100 else np.inf

        def read(window: Window) -> Floats:
            # Limits that would pass a bound are moved as a pair, or their width would follow the mean there.
            width = below(window) + above(window)
            low = np.maximum(np.minimum(mean._read_untrimmed(window) - below(window), most - width), least)
            if self is lower:
                return np.minimum(low, self._read_stored(window))
            return np.maximum(np.minimum(low + width, most), self._read_stored(window))

        return read

    @cached_property
    def _block_of_square(self) -> Integers:
        grid = self.version.grid
        shape = math.ceil(grid.height / _BLOCK_SQUARE), math.ceil(grid.width / _BLOCK_SQUARE)
        site_counts = np.zeros(shape, np.int64)
        site_cells = np.unique(grid.cell_of(self._sites), axis=1)  # sites in one cell are as good as one
        rows, columns = site_cells // _BLOCK_SQUARE
        is_inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
        np.add.at(site_counts, (rows[is_inside], columns[is_inside]), 1)
        return blocks_of_several(site_counts, FEWEST_SITES)

    def _greatest_by_block(self, read: Reader) -> Reader:
        """A reader that gives each cell the greatest value of its block."""

        def blocks_in(window: Window) -> Integers:
            rows, columns = np.ogrid[window.slices]
            return self._block_of_square[rows // _BLOCK_SQUARE, columns // _BLOCK_SQUARE]

        greatest = np.full(self._block_of_square.max() + 1, np.nan)
        for window in self.version.grid.tiles():
            np.fmax.at(greatest, blocks_in(window), read(window))
        return lambda window: greatest[blocks_in(window)]
