"""Grids from the readings of a sensor that was driven over a field (Viscarra Rossel et al. 2016, 2.2)."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.spatial import cKDTree

from bis import progress
from bis.errors import BisError, counted, listing, unknown
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Count, Keys, Names, Positive, Product
from bis.methods.base.result import Cells, Layer, Rasters, Result
from bis.methods.base.rules import Only
from bis.methods.geostatistics.variograms import VariogramKeys, record_fit
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid, Window
from bis.stats.geostatistics.kriging import Kriging, block_offsets
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.points import Points
from bis.stats.sensors import tracks
from bis.store.jobs.inputs import Inputs


class Parameters(Keys):
    track: Product
    """The readings, from `bis load track`."""
    grid: Product | None = None
    """The raster whose cells with data are mapped."""
    cell_size: Positive | None = None
    """In place of `grid`: a cell size in metres, for a grid around the readings."""
    reach: Positive = 60.0
    """Cells further than this many metres from any reading stay empty."""
    channels: Names | None = None
    """The channels to map, and to find outliers in. By default all."""
    outlier_level: Annotated[float, Field(ge=0, lt=0.5)] = 0.001
    """A reading whose Mahalanobis distance is less likely than this, also among its neighbours, is not used."""
    smooth: Positive | dict[str, Positive] | None = None
    """The radius in metres of a moving average, for all channels or for each."""
    neighbours: Count = 48
    """Readings are averaged within each cell, and a cell is kriged from at least this many of those averages."""
    variogram: VariogramKeys = VariogramKeys(model="exponential")
    """The variogram, fitted for each channel."""

    rules = (Only("reach").given("cell_size").because("all the cells of a `grid` are mapped"),)

    @model_validator(mode="after")
    def _one_grid(self) -> Self:
        if self.channels and isinstance(self.smooth, dict) and (idle := sorted(set(self.smooth) - set(self.channels))):
            raise ValueError(f"smooth names {listing(idle)}, which channels leaves out.")
        return self.one_of("grid", "cell_size")


@dataclass(frozen=True)
class _Tiles:
    krigings: dict[str, Kriging]
    unsmoothed: dict[str, Kriging]
    grid: Grid

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        usable, grid = ~np.isnan(sources["grid"]), self.grid
        layers: dict[str, Floats] = {}
        rows, columns = np.nonzero(usable)
        xy = grid.centres(rows + window.row, columns + window.column)
        lattice = Lattice(grid.left, grid.top, grid.cell_width, grid.cell_height)
        block = block_offsets(grid.cell_width, grid.cell_height)
        for name, kriging in self.krigings.items():
            found = best = kriging.predict(xy, None, lattice, block)
            if name in self.unsmoothed:  # smoothed readings hide their noise, so their own variance is far too small
                best = self.unsmoothed[name].predict(xy, None, lattice, block)
            layers |= {name: found.mean, f"{name}_sd": np.sqrt(best.variance + (found.mean - best.mean) ** 2)}
        return Cells.at(usable, layers, {})


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Flag the outliers, and block-krige each channel from the other readings."""
    result, track = Result(), inputs.table(parameters.track, "track")
    every, smooth = [name for name in track.frame.columns if name not in ("x", "y", "is_outlier")], parameters.smooth
    names = parameters.channels or every
    for name in {*names, *(smooth if isinstance(smooth, dict) else ())} - set(every):
        raise unknown("channel", name, every)
    flagged = tracks.outliers(track.frame[names].to_numpy(float), parameters.outlier_level, positions(track.frame))
    kept = track.frame[~flagged]
    result.notes.append(f"Flagged {counted(flagged.sum(), 'outlier')} among {len(flagged):,} readings.")
    result.measure("readings", {"used": len(kept), "outliers": flagged.sum()})
    readings = track.frame[["x", "y", *names]].assign(is_outlier=flagged)
    result.tables["readings"] = replace(track, frame=readings, description="The readings, with outliers flagged")
    if parameters.grid:
        grid = inputs.grid(parameters.grid)
        mask = inputs.raster(parameters.grid).on(grid).read
        left, bottom, right, top = grid.bounds
        if not (kept.x.between(left, right) & kept.y.between(bottom, top)).any():
            raise BisError(
                f"No reading lies in the grid '{parameters.grid}'. Check the CRS with which each was loaded."
            )
    else:
        size, tree = parameters.cell_size or 1.0, cKDTree(positions(kept))
        low, high = np.floor((tree.mins - parameters.reach) / size), np.ceil((tree.maxes + parameters.reach) / size)
        width, height = (high - low).astype(int).tolist()
        grid = Grid(float(low[0] * size), float(high[1] * size), size, size, width, height, inputs.srid)

        def mask(window: Window) -> Floats:
            gaps = tree.query(
                grid.centres(*np.mgrid[window.slices].reshape(2, -1)), distance_upper_bound=parameters.reach
            )[0]
            return np.where(np.isinf(gaps), np.nan, gaps).reshape(window.shape)

    krigings, unsmoothed = {}, {}
    layers: dict[str, Layer] = {}
    for name in progress.track(names, "Fitting variograms", len(names)):
        own = kept.dropna(subset=name)
        xy, values = positions(own), own[name].to_numpy(float)
        if lacking := len(kept) - len(own):
            result.notes.append(f"{name} is missing from {counted(lacking, 'reading')}.")
        if len(np.unique(values)) < 2:
            raise BisError(f"The channel {name} does not vary, so it cannot be kriged. Name the others as channels.")
        points = Points.of(*tracks.averaged_by_square(xy, values, grid.cell_width))
        if radius := smooth.get(name) if isinstance(smooth, dict) else smooth:
            unsmoothed[name] = Kriging(points, parameters.variogram.fitted(points).variogram, parameters.neighbours)
            values = tracks.moving_average(xy, values, radius)
            points = Points.of(*tracks.averaged_by_square(xy, values, grid.cell_width))
        fit = parameters.variogram.fitted(points)
        krigings[name] = Kriging(points, fit.variogram, parameters.neighbours)
        record_fit(result, f"{name}.variogram", parameters.variogram, points, fit, krigings[name].variogram, name)
        result.notes += krigings[name].notes
        unit = track.units.get(name)
        layers[name] = Layer(f"{name}, block-kriged", unit, uncertainty=(f"{name}_sd",))
        layers[f"{name}_sd"] = Layer(f"{name}, standard deviation", unit)
    result.rasters = Rasters(grid, layers, {"grid": mask}, _Tiles(krigings, unsmoothed, grid))
    result.summary.append(f"Mapped {', '.join(names)} from {len(kept):,} readings, each with its standard deviation.")
    return result
