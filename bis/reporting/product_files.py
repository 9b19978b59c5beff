"""One product, or the difference of two, as a file: a GeoTIFF, a table or a picture."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.formats.tables.table_writing import GEOMETRY, TABLE_SUFFIXES, write_table
from bis.loading.fieldwork import with_plan
from bis.soil.credits import Credit, in_full
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import TILE, Grid, Window
from bis.store.database import Database
from bis.store.field.survey_records import product_credits
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster, coarsened
from bis.store.products.tabular import read_tabular

PICTURE_SUFFIXES = (".png", ".pdf")
RASTER_SUFFIXES = (".tif", ".tiff")
_MOST_CELLS_AS_ROWS = 20_000_000
_MOST_PIXELS_ACROSS = 2000


def write_product(database: Database, version: Version, path: Path, realisation: int | None = None) -> str:
    """Write one version in the format of the path's extension, and say what was written."""
    suffix = path.suffix.lower()
    content = version.content
    is_raster = content.kind == "raster"
    credits = product_credits(database, str(version))
    if "realisations_of" in content.details.get("facts", ()) and (realisation or suffix not in TABLE_SUFFIXES):
        from bis.reporting.realisation_exports import export_realisations

        return export_realisations(database, version, path, realisation, tags_of(version, credits))
    allowed = (*(RASTER_SUFFIXES if is_raster else ()), *TABLE_SUFFIXES, *PICTURE_SUFFIXES)
    if suffix not in allowed:
        remedy = f"End the name in {', '.join(allowed)}."
        raise BisError(f"{version} is a {content.kind}, which cannot be written as '{suffix}'.", remedy)
    if suffix in PICTURE_SUFFIXES:
        from bis.reporting.pictures import picture_of, save

        save(picture_of(database, version), path, credits)
    elif suffix in RASTER_SUFFIXES:
        from bis.formats.gis.geotiff import write_cog

        read = StoredRaster(database, version).read
        dtype = content.details["dtype"]
        write_cog(path, version.grid, read, dtype, content.is_categorical, content.unit, tags_of(version, credits))
    else:
        frame = _cells(database, version) if is_raster else read_tabular(database, version).frame
        if "is_probability_sample" in content.details.get("facts", ()):
            frame = with_plan(frame, version)
        write_rows(frame, path, database.srid, version.name, credits)
    return str(version)


def export_difference(database: Database, old: Version, new: Version, path: Path) -> None:
    """Write new minus old, or for classes 1 where they differ, as a raster or a picture."""
    from bis.formats.gis import drawing
    from bis.formats.gis.geotiff import write_cog
    from bis.runs.comparison import cell_difference

    read = cell_difference(database, old, new)
    content = new.content
    title = f"{new} minus {old}"
    credits = list(dict.fromkeys([*product_credits(database, str(new)), *product_credits(database, str(old))]))
    if path.suffix.lower() in RASTER_SUFFIXES:
        tags = {"product": title, "unit": content.unit} | _credit_tags(credits)
        write_cog(path, new.grid, read, "float32", content.is_categorical, content.unit, tags)
    elif path.suffix.lower() in PICTURE_SUFFIXES:
        from bis.reporting.pictures import save

        grid, cells = _thinned(new.grid, read)
        if content.is_categorical:
            legend = drawing.Legend("", classes={0: "same", 1: "changed"})
        else:
            reach = float(np.nanquantile(np.abs(cells), 0.999)) or float(np.nanmax(np.abs(cells))) or 1.0
            legend = drawing.Legend(content.unit or "", -reach, reach, "RdBu_r", (True, True))
        save(drawing.raster_map(grid, cells, legend, title, f"EPSG:{grid.srid}"), path, credits)
    else:
        raise BisError(f"A difference cannot be written as '{path.suffix}'.", "End the name in .tif or .png.")


def _thinned(grid: Grid, read: Callable[[Window], Floats]) -> tuple[Grid, Floats]:
    """Every so many rows and columns of a raster, so that it fits a picture. The step divides the side of a tile."""
    step = 1
    while step < TILE and max(grid.whole.shape) > _MOST_PIXELS_ACROSS * step:
        step *= 2
    coarse_grid = coarsened(grid, step)
    cells = np.empty(coarse_grid.whole.shape)
    for window in grid.tiles():
        part = read(window)[::step, ::step]
        cells[Window(window.row // step, window.column // step, *part.shape).slices] = part
    return coarse_grid, cells


def tags_of(version: Version, credits: Sequence[Credit]) -> dict[str, Any]:
    """The metadata of an exported GeoTIFF, which says what it is and where it came from."""
    content = version.content
    classes = content.details.get("classes")
    return {
        "product": version.name,
        "version": version.version,
        "unit": content.unit,
        "description": content.details.get("description"),
        "classes": json.dumps(classes or {}) if classes or content.is_categorical else None,
        "run": version.run_id,
        "revision": version.revision,
        "checksum": content.checksum,
        **_credit_tags(credits),
    }


def _credit_tags(credits: Sequence[Credit]) -> dict[str, Any]:
    if not credits:
        return {}
    surveys = json.dumps([vars(credit) for credit in credits], ensure_ascii=False)
    return {"surveys": surveys, "TIFFTAG_COPYRIGHT": in_full(credits)}


def write_rows(frame: pd.DataFrame, path: Path, srid: int, name: str, credits: Sequence[Credit]) -> None:
    """Write a table. For a GIS, rows with x and y become points."""
    if path.suffix.lower() in (".gpkg", ".shp") and GEOMETRY not in frame and "x" in frame:
        import shapely

        frame = frame.assign(**{GEOMETRY: shapely.points(frame[["x", "y"]].to_numpy(float))})
    write_table(frame, path, srid, name, credits)


def _cells(database: Database, version: Version) -> pd.DataFrame:
    """A raster's cells with data, as points."""
    from bis.formats.gis.positions import reproject

    if version.content.details["cells"] > _MOST_CELLS_AS_ROWS:
        raise BisError(f"{version} has too many cells for a table.", "Export it as .tif.")
    raster = StoredRaster(database, version)
    parts = []
    for window in version.grid.tiles():
        cells = raster.read(window)
        rows, columns = np.nonzero(~np.isnan(cells))
        xy = version.grid.centres(rows + window.row, columns + window.column)
        parts.append(np.column_stack([reproject(xy, version.grid.srid, database.srid), cells[rows, columns]]))
    return pd.DataFrame(np.vstack(parts), columns=["x", "y", "value"])
