"""A map as the public gets it, who must not learn from its uncertainty where the sites are.

A map is surest at its sites, so they show as pits in its variance and in the width of its limits. In public, that doubt
is therefore the same throughout a block of several sites: the greatest that the block has. A layer that tells the doubt
in some other way, as a probability does, is withheld.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bis.formats.gis.geotiff import Reader
from bis.stats.arrays import Floats, Integers
from bis.stats.geometry.blocks import blocks_of_several
from bis.stats.geometry.grid import Grid, Window
from bis.store.database import Database
from bis.store.jobs.sampled_places import sampled
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster

FEWEST_SITES = 5
"""In a block that has any."""
_SQUARE = 8
"""The side in cells of the squares that blocks are made of."""


@dataclass(frozen=True)
class _Limits:
    mean: Version
    lower: Version
    upper: Version


def is_from_sites(database: Database, version: Version) -> bool:
    """Whether it is a raster that a job made from values at sites."""
    return version.content.kind == "raster" and sampled(database, version).sites > 0


def has_positions(version: Version) -> bool:
    """Whether it is a table of points."""
    return {"x", "y"} <= _columns_of(version)


def _columns_of(version: Version) -> set[str]:
    return set(dict(version.content.details.get("columns", {}).get("rows", ())))


def shows_sites(database: Database, version: Version) -> bool:
    """Whether a product gives sites away, and has no form that does not. A site without an id is named by its place."""
    if not is_from_sites(database, version):
        return has_positions(version) or "site" in _columns_of(version)
    content, made = version.content, product_versions.products_of_run(database, version.run_id or 0)
    if version.layer in ("p50", "prediction") and (mean := made.get(f"mean{version.suffix}")):
        # On a skewed scale, their distance from the mean is a measure of the doubt.
        return not np.allclose(_extremes(version), _extremes(mean), rtol=1e-6, atol=0)
    if content.is_categorical:
        return version.layer == "applicable"
    is_result = content.details.get("uncertainty") or version.layer in ("mean", "prediction", "original")
    return not (is_result or is_widened(database, version))


def _extremes(version: Version) -> list[float]:
    return [version.content.details.get(end, np.nan) for end in ("minimum", "maximum")]


def is_widened(database: Database, version: Version) -> bool:
    """Whether it is a limit, a variance or a standard deviation that the public gets in blocks."""
    return is_from_sites(database, version) and (_is_spread(version) or _limits_with(database, version) is not None)


def _is_spread(version: Version) -> bool:
    return version.layer.rpartition("_")[2] in ("variance", "sd")


def _limits_with(database: Database, version: Version) -> _Limits | None:
    """The mean and the pair of limits of which a layer is one."""
    stem, _, level = version.layer.rpartition("p")
    if level not in ("05", "95"):
        return None
    made = product_versions.products_of_run(database, version.run_id or 0)
    names = [f"{name}{version.suffix}" for name in (stem.removesuffix("_") or "mean", f"{stem}p05", f"{stem}p95")]
    return _Limits(*(made[name].expect("raster") for name in names)) if made.keys() >= set(names) else None


def widened(database: Database, version: Version) -> Reader:
    """A reader of the public cells of a layer that `is_widened`. They never state less doubt than the stored ones."""
    grid, stored = version.grid, StoredRaster(database, version).read
    blocks = _blocks(grid, sampled(database, version).xy)
    if (limits := _limits_with(database, version)) is None:
        spread = _greatest_by_block(stored, grid, blocks)
        return lambda window: np.where(np.isnan(stored(window)), np.nan, spread(window))
    mean, lower, upper = (StoredRaster(database, layer).read for layer in (limits.mean, limits.lower, limits.upper))
    below = _greatest_by_block(lambda window: mean(window) - lower(window), grid, blocks)
    above = _greatest_by_block(lambda window: upper(window) - mean(window), grid, blocks)
    least = 0 if limits.lower.content.details["minimum"] >= 0 else -np.inf
    most = 100 if version.content.unit == "%" and limits.upper.content.details["maximum"] <= 100 else np.inf

    def read(window: Window) -> Floats:
        # Limits that would pass a bound are moved as a pair, or their width would follow the mean there.
        width = below(window) + above(window)
        low = np.maximum(np.minimum(mean(window) - below(window), most - width), least)
        if version == limits.lower:
            return np.minimum(low, stored(window))
        return np.maximum(np.minimum(low + width, most), stored(window))

    return read


def _blocks(grid: Grid, sites: Floats) -> Integers:
    """The block of each square of the grid."""
    counts = np.zeros((math.ceil(grid.height / _SQUARE), math.ceil(grid.width / _SQUARE)), np.int64)
    rows, columns = np.unique(grid.cell_of(sites), axis=1) // _SQUARE  # sites in one cell are as good as one
    is_inside = (rows >= 0) & (rows < counts.shape[0]) & (columns >= 0) & (columns < counts.shape[1])
    np.add.at(counts, (rows[is_inside], columns[is_inside]), 1)
    return blocks_of_several(counts, FEWEST_SITES)


def _greatest_by_block(read: Reader, grid: Grid, blocks: Integers) -> Callable[[Window], Floats]:
    """A reader that gives each cell the greatest value of its block."""

    def blocks_in(window: Window) -> Integers:
        rows, columns = np.ogrid[window.slices]
        return blocks[rows // _SQUARE, columns // _SQUARE]

    greatest = np.full(blocks.max() + 1, np.nan)
    for window in grid.tiles():
        np.fmax.at(greatest, blocks_in(window), read(window))
    return lambda window: greatest[blocks_in(window)]
