"""The hectares of each class of a stored raster within any area."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import shapely

from bis.errors import BisError
from bis.soil.totals import M2_PER_HA
from bis.stats.geometry.cell_shares import cell_shares
from bis.store.database import Database
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster, stored_grid


@dataclass(frozen=True)
class ClassAreas:
    """The hectares by the name of the class, the largest first.

    `certainty` is the mean chance that the map gives to the class of a cell there, if it states one.
    """

    hectares: dict[str, float]
    certainty: float | None


def class_areas(database: Database, version: Version, outline: shapely.Geometry) -> ClassAreas:
    """Each cell counts by the share of it that the outline covers."""
    grid = stored_grid(version, database.srid)
    classes = StoredRaster(database, version).on(grid)
    products = product_versions.products_of_run(database, version.run_id or 0)
    chances = [StoredRaster(database, products[name]).on(grid) for name in version.uncertainty[:1]]
    cell_ha = grid.cell_width * grid.cell_height / M2_PER_HA
    by_code: Counter[float] = Counter()
    likely_ha = 0.0
    for window in grid.tiles():
        shares = cell_shares(outline, grid.part(window))
        if not shares.any():
            continue
        codes = classes.read(window)
        is_counted = (shares > 0) & ~np.isnan(codes)
        present, position = np.unique(codes[is_counted], return_inverse=True)
        by_code.update(dict(zip(present, np.bincount(position, shares[is_counted]) * cell_ha, strict=True)))
        for raster in chances:
            likely_ha += float(np.nansum((raster.read(window) * shares)[is_counted])) * cell_ha
    if not by_code:
        raise BisError("The map has no cell in this area.", "Choose one on the map.")
    names = version.content.details.get("classes") or {}
    hectares: Counter[str] = Counter()
    for code, area_ha in by_code.items():
        hectares[names.get(f"{code:.15g}", f"{code:.15g}")] += area_ha
    return ClassAreas(dict(hectares.most_common()), likely_ha / by_code.total() if chances else None)
