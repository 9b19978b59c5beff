"""How far a covariate lies above its surroundings. A hollow holds other soil than a ridge of the same height."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from bis.methods.pipeline.surface import Covariate, derived_name
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid, Window, cells_at

WIDTHS = (1.5, 5.0)
"""The standard deviations of the surroundings, in cells of the covariate's own raster."""
MOST_COVARIATES = 8


def with_relief(training: Training, own_cells: Mapping[str, float]) -> Training:
    """Add the relief of the continuous covariates, unless they are many. `own_cells` has their rasters' cell sizes."""
    surface, places, added = training.surface, training.places, {}
    names = [name for name in places.covariates if name not in surface.categorical]
    for name in names if len(names) <= MOST_COVARIATES else ():
        for width in WIDTHS:
            cells = width * float(np.clip(own_cells[name] / surface.grid.cell_width, 1, 5))
            relief = _Relief(surface.covariates[name].read, surface.grid, cells)
            added[derived_name(name, f"relief {width:g}")] = Covariate(relief.read, relief.at)
    rows = training.rows.assign(**{f"@{name}": each.at(places.xy) for name, each in added.items()})
    return replace(training, rows=rows, surface=replace(surface, covariates=surface.covariates | added))


@dataclass(frozen=True)
class _Relief:
    source: Callable[[Window], Floats]
    grid: Grid
    width: float

    def read(self, window: Window) -> Floats:
        """Empty cells do not count among the surroundings."""
        around = window.padded(int(3 * self.width) + 1)
        cells, own = self.source(around), window.within(around).slices
        total, weight = (
            gaussian_filter(each, self.width, truncate=3)[own] for each in (np.nan_to_num(cells), 1.0 - np.isnan(cells))
        )
        relief = cells[own] - total / np.maximum(weight, 1e-300)
        return np.where(np.abs(relief) < 1e-9 * np.abs(cells[own]), 0, relief)

    def at(self, xy: Floats) -> Floats:
        return cells_at(self.read, self.grid, xy)
