"""A map's mean and total over each polygon of a polygon map."""

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import counted, listing
from bis.methods.base.result import Result
from bis.methods.mapping.method import Model
from bis.methods.mapping.surface import Places, usable_cells
from bis.methods.mapping.training import Training
from bis.stats.geometry.grid import Window
from bis.store.tabular import Tabular


def area_means(model: Model, training: Training, polygons: pd.DataFrame, result: Result) -> Tabular:
    """The product `areas`: each polygon's mapped area, and its mean and total with their standard errors."""
    from bis.methods.base.polygons import cells_in

    surface, grid, names, found = training.surface, training.surface.grid, model.rasters(training), []
    for shape in progress.track(polygons.geometry, "Means over polygons", len(polygons)):
        rows, columns = cells_in(shape, grid)
        if len(rows):
            window = Window(int(rows.min()), int(columns.min()), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)
            own = rows - window.row, columns - window.column
            usable, covariates, _ = usable_cells(
                {name: each[own] for name, each in surface.read(names, window).items()}
            )
            rows, columns = rows[usable], columns[usable]
        if len(rows):
            places = Places(grid.centres(rows, columns), covariates, surface.lattice)
            mapped = model.predict(places)
            area, mean = model.area_mean(places, grid, mapped), np.clip(mapped.mean(), *training.measured.bounds).mean()
            se = np.hypot(area.se, training.calibration_sd)
            found.append((len(rows) * grid.cell_area / 1e4, mean, se, area.thinned))
        else:
            found.append((0.0, np.nan, np.nan, False))
    table = pd.DataFrame(found, columns=["mapped_ha", "mean", "se", "se_is_upper_bound"])
    table = table.assign(total=table["mean"] * table.mapped_ha, total_se=table.se * table.mapped_ha)
    if (bare := table.mapped_ha == 0).any():
        named = listing(polygons.id[bare], 5)
        result.notes.append(f"No mapped cell has its centre in {counted(bare.sum(), 'polygon')} ({named}).")
    name, unit = training.measured.name, training.measured.unit
    frame = pd.concat([polygons[["id", "map_unit"]], table, polygons[["geometry"]]], axis=1)
    units = {"mean": unit, "se": unit, "total": f"{unit} ha", "total_se": f"{unit} ha"}
    return Tabular(frame, f"{name} by polygon", "map", units, facts={"value": "mean"})
