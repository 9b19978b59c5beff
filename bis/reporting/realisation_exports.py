"""Exporting a job's realisations. Its model is fitted again to the data as they were, and they are drawn from that."""

from pathlib import Path
from typing import Any

import numpy as np

from bis.errors import BisError, counted
from bis.formats.gis.geotiff import write_bands
from bis.messages import Option
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.realisations import realised
from bis.methods.pipeline.refitting import fitted_again
from bis.stats.arrays import single_threaded
from bis.store.database import Database
from bis.store.field.survey_records import product_credits
from bis.store.jobs.inputs import Inputs
from bis.store.products.product_versions import Version
from bis.store.revisions import latest_revision


def export_realisations(
    database: Database, version: Version, path: Path, only: int | None, tags: dict[str, Any]
) -> str:
    """Write all as the bands of a GeoTIFF, or `only` one, which may also be a picture. Returns what was written."""
    count = version.content.details["rows"]
    if only is not None and not 1 <= only <= count:
        raise BisError(f"{version} has {counted(count, 'realisation')}.", f"Give a number from 1 to {count}.")
    suffix = path.suffix.lower()
    is_picture = only is not None and suffix in (".png", ".pdf")
    if not is_picture and suffix not in (".tif", ".tiff"):
        remedy = "One that is chosen with " + Option("realisation") + " may also be .png."
        raise BisError("Realisations are written as .tif.", remedy)
    indices = range(only - 1, only) if only else range(count)
    with single_threaded():
        fitted = fitted_again(Inputs(database, latest_revision(database), ""), str(version))
        if is_picture:
            _draw(database, version, fitted, indices[0], path)
        else:
            _write_geotiff(fitted, indices, path, tags)
    return f"realisation {only} of {version}" if only else str(version)


def _title(fitted: FittedMap, index: int) -> str:
    return f"{fitted.training.measured.name}, realisation {index + 1}"


def _write_geotiff(fitted: FittedMap, indices: range, path: Path, tags: dict[str, Any]) -> None:
    measured = fitted.training.measured
    pieces = (
        ([index - indices.start + 1 for index in indices_of_piece], window, cells)  # bands are counted from 1
        for indices_of_piece, window, cells in realised(fitted, indices)
    )
    titles = [_title(fitted, index) for index in indices]
    tags = tags | {"description": f"Realisations of {measured.name}", "unit": measured.unit}
    write_bands(path, fitted.training.surface.grid, titles, pieces, measured.unit, tags)


def _draw(database: Database, version: Version, fitted: FittedMap, index: int, path: Path) -> None:
    from bis.formats.gis import drawing
    from bis.reporting.pictures import save

    grid = fitted.training.surface.grid
    cells = np.empty(grid.whole.shape, np.float32)
    for _, window, piece in realised(fitted, range(index, index + 1)):
        cells[window.slices] = piece[0]
    legend = drawing.Legend.for_values(cells, fitted.training.measured.unit, None)
    title = _title(fitted, index).replace("_", " ").capitalize()
    figure = drawing.raster_map(grid, cells, legend, title, f"{version}  ·  EPSG:{grid.srid}")
    save(figure, path, product_credits(database, str(version)))
