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


def with_relief(training: Training, cell_sizes_m: Mapping[str, float]) -> Training:
    """Add the relief of the continuous covariates, unless they are many. `cell_sizes_m` are those of their rasters."""
    surface, places = training.surface, training.places
    names = [name for name in places.covariates if name not in (*surface.categorical, *surface.yearly)]
    if len(names) > MOST_COVARIATES:
        return training
    added = {}
    for name in names:
        coarser_by = float(np.clip(cell_sizes_m[name] / surface.grid.cell_width, 1, 5))
        for width in WIDTHS:
            relief = _Relief(surface.covariates[name].read, surface.grid, width * coarser_by)
            added[derived_name(name, f"relief {width:g}")] = Covariate(relief.read, relief.at)
    rows = training.rows.assign(**{f"@{name}": covariate.at(places.xy) for name, covariate in added.items()})
    return replace(training, rows=rows, surface=replace(surface, covariates=surface.covariates | added))


@dataclass(frozen=True)
class _Relief:
    source: Callable[[Window], Floats]
    grid: Grid
    width: float

    def read(self, window: Window) -> Floats:
        """Empty cells do not count among the surroundings."""
        around = window.padded(int(3 * self.width) + 1)
        cells = self.source(around)
        inner = window.within(around).slices
        total = gaussian_filter(np.nan_to_num(cells), self.width, truncate=3)[inner]
        weight = gaussian_filter(1.0 - np.isnan(cells), self.width, truncate=3)[inner]
        relief = cells[inner] - total / np.maximum(weight, 1e-300)
        is_rounding = np.abs(relief) < 1e-9 * np.abs(cells[inner])
        return np.where(is_rounding, 0, relief)

    def at(self, xy: Floats) -> Floats:
        return cells_at(self.read, self.grid, xy)
