"""Exporting a job's realisations. Its model is fitted again to the data as they were, and they are drawn from that."""

from pathlib import Path
from typing import Any

import numpy as np

from bis.errors import BisError, counted
from bis.formats.gis.geotiff import write_bands
from bis.methods.pipeline.fitted import fitted_again
from bis.methods.pipeline.realisations import realised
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
    count, suffix = version.content.details["rows"], path.suffix.lower()
    if only is not None and not 1 <= only <= count:
        raise BisError(f"{version} has {counted(count, 'realisation')}. Give a number from 1 to {count}.")
    if suffix not in (".tif", ".tiff", *((".png", ".pdf") if only else ())):
        raise BisError("Realisations are written as .tif. One that is chosen with --realisation may also be .png.")
    numbers = range(only - 1, only) if only else range(count)
    with single_threaded():
        fitted = fitted_again(Inputs(database, latest_revision(database), ""), str(version))
        grid, measured, pieces = fitted.training.surface.grid, fitted.training.measured, realised(fitted, numbers)
        titles = [f"{measured.name}, realisation {number + 1}" for number in numbers]
        if suffix.startswith(".tif"):
            bands = (([each - numbers.start + 1 for each in own], window, cells) for own, window, cells in pieces)
            about = {"description": f"Realisations of {measured.name}", "unit": measured.unit}
            write_bands(path, grid, titles, bands, measured.unit, tags | about)
        else:
            from bis.formats.gis import drawing
            from bis.reporting.pictures import save

            whole = np.empty(grid.whole.shape, np.float32)
            for _, window, cells in pieces:
                whole[window.slices] = cells[0]
            legend, title = (
                drawing.Legend.for_values(whole, measured.unit, None),
                titles[0].replace("_", " ").capitalize(),
            )
            save(
                drawing.raster_map(grid, whole, legend, title, f"{version}  ·  EPSG:{grid.srid}"),
                path,
                product_credits(database, str(version)),
            )
    return f"realisation {only} of {version}" if only else str(version)
