"""Grids from the readings of a sensor that was driven over a field (Viscarra Rossel et al. 2016, 2.2)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy.spatial import cKDTree

from bis import progress
from bis.errors import BisError, counted, listing, unknown
from bis.messages import Note
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Count, Keys, Names, Positive, Product
from bis.methods.base.result import Cells, Layer, Rasters, Result
from bis.methods.base.rules import Only
from bis.methods.geostatistics.variograms import VariogramKeys, record_fit
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats, as_complex
from bis.stats.geometry.grid import Grid, Window
from bis.stats.geostatistics.fitting import Fit
from bis.stats.geostatistics.kriging import Kriging, block_offsets
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.points import Points
from bis.stats.sensors import tracks
from bis.store.jobs.inputs import Inputs

_SQUARES_ACROSS_A_CELL = 4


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
        if self.channels and isinstance(self.smooth, dict):
            unmapped = sorted(set(self.smooth) - set(self.channels))
            if unmapped:
                raise ValueError(f"smooth names {listing(unmapped)}, which channels leaves out.")
        return self.one_of("grid", "cell_size")

    def smoothing_radius(self, channel: str) -> float | None:
        """The radius in metres of a channel's moving average, if it has one."""
        return self.smooth.get(channel) if isinstance(self.smooth, dict) else self.smooth


@dataclass(frozen=True)
class _Channel:
    """The kriging of one channel. If its readings were smoothed, also that of the readings as they were."""

    kriging: Kriging
    unsmoothed: Kriging | None


@dataclass(frozen=True)
class _Tiles:
    channels: dict[str, _Channel]
    grid: Grid

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        grid, is_mapped = self.grid, ~np.isnan(sources["grid"])
        rows, columns = np.nonzero(is_mapped)
        xy = grid.centres(rows + window.row, columns + window.column)
        lattice = Lattice(grid.left, grid.top, grid.cell_width, grid.cell_height)
        block = block_offsets(grid.cell_width, grid.cell_height)
        layers: dict[str, Floats] = {}
        for name, channel in self.channels.items():
            mapped = channel.kriging.predict(xy, None, lattice, block)
            # Smoothed readings hide their noise, so their own variance is far too small. Their error is that of the
            # unsmoothed map, and the distance from it.
            best = mapped if channel.unsmoothed is None else channel.unsmoothed.predict(xy, None, lattice, block)
            layers[name] = mapped.mean
            layers[f"{name}_sd"] = np.sqrt(best.variance + (mapped.mean - best.mean) ** 2)
        return Cells.at(is_mapped, layers, {})


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Flag the outliers, and block-krige each channel from the other readings."""
    result, track = Result(), inputs.table(parameters.track, "track")
    names = _channel_names(parameters, track.frame)
    is_outlier = tracks.outliers(track.frame[names].to_numpy(float), parameters.outlier_level, positions(track.frame))
    readings = track.frame[~is_outlier]
    result.notes.append(Note(f"Flagged {counted(is_outlier.sum(), 'outlier')} among {len(is_outlier):,} readings."))
    result.measure("readings", {"used": len(readings), "outliers": is_outlier.sum()})
    result.tables["readings"] = replace(
        track,
        frame=track.frame[["x", "y", *names]].assign(is_outlier=is_outlier),
        description="The readings, with outliers flagged",
        subject=Subject("sensor_readings"),
    )
    if parameters.grid:
        grid, mask = _given_grid(inputs, parameters.grid, readings)
    else:
        grid, mask = _grid_around(readings, parameters.cell_size or 1.0, parameters.reach, inputs.srid)

    channels, layers = {}, {}
    for name in progress.track(names, "Fitting variograms", len(names)):
        channels[name] = _fit_channel(parameters, name, readings, grid.cell_width, result)
        unit = track.units.get(name)
        layers[name] = Layer(f"{name}, block-kriged", unit, uncertainty=(f"{name}_sd",), subject=Subject(name, "mean"))
        layers[f"{name}_sd"] = Layer(f"{name}, standard deviation", unit, subject=Subject(name, "sd"))
    result.rasters = Rasters(grid, layers, {"grid": mask}, _Tiles(channels, grid))
    result.summary.append(
        f"Mapped {', '.join(names)} from {len(readings):,} readings, each with its standard deviation."
    )
    return result


def _channel_names(parameters: Parameters, readings: pd.DataFrame) -> list[str]:
    recorded = [name for name in readings.select_dtypes("number").columns if name not in ("x", "y")]
    names = parameters.channels or recorded
    smoothed = list(parameters.smooth) if isinstance(parameters.smooth, dict) else []
    for name in [*names, *smoothed]:
        if name not in recorded:
            raise unknown("channel", name, recorded)
    return names


def _given_grid(inputs: Inputs, raster: str, readings: pd.DataFrame) -> tuple[Grid, Callable[[Window], Floats]]:
    """A raster's grid, and a function that reads its cells, which are NaN where nothing is to be mapped."""
    grid = inputs.grid(raster)
    mask = inputs.raster(raster).on(grid).read
    left, bottom, right, top = grid.bounds
    if not (readings.x.between(left, right) & readings.y.between(bottom, top)).any():
        raise BisError(f"No reading lies in the grid '{raster}'.", "Check the CRS with which each was loaded.")
    return grid, mask


def _grid_around(
    readings: pd.DataFrame, cell_m: float, reach_m: float, srid: int
) -> tuple[Grid, Callable[[Window], Floats]]:
    """A grid around the readings, and a function that gives its cells, which are NaN beyond their reach."""
    tree = cKDTree(positions(readings))
    south_west, north_east = np.floor((tree.mins - reach_m) / cell_m), np.ceil((tree.maxes + reach_m) / cell_m)
    width, height = (north_east - south_west).astype(int).tolist()
    grid = Grid(float(south_west[0] * cell_m), float(north_east[1] * cell_m), cell_m, cell_m, width, height, srid)

    def distance_to_reading(window: Window) -> Floats:
        centres = grid.centres(*np.mgrid[window.slices].reshape(2, -1))
        distances = tree.query(centres, distance_upper_bound=reach_m)[0]
        return np.where(np.isinf(distances), np.nan, distances).reshape(window.shape)

    return grid, distance_to_reading


def _fit_channel(parameters: Parameters, name: str, readings: pd.DataFrame, cell_m: float, result: Result) -> _Channel:
    with_value = readings.dropna(subset=name)
    xy, values = positions(with_value), with_value[name].to_numpy(float)
    if missing_count := len(readings) - len(with_value):
        result.notes.append(Note(f"{name} is missing from {counted(missing_count, 'reading')}."))
    if len(np.unique(values)) < 2:
        raise BisError(f"The channel {name} does not vary, so it cannot be kriged.", "Name the others as channels.")
    points, fit, kriging = _of_averages(parameters, xy, values, cell_m)
    unsmoothed = None
    if radius_m := parameters.smoothing_radius(name):
        smoothed_values = tracks.moving_average(xy, values, radius_m)
        points = Points.of(*tracks.averaged_by_square(xy, smoothed_values, cell_m)[:2])
        fit = parameters.variogram.fitted(points)
        unsmoothed, kriging = kriging, Kriging(points, fit.variogram, parameters.neighbours)
    figure = f"{name}.variogram"
    record_fit(result, figure, parameters.variogram, points, fit, fit.variogram, name)
    result.tables[figure] = replace(result.tables[figure], subject=Subject(name, "variogram"))
    result.notes += kriging.notes
    return _Channel(kriging, unsmoothed)


def _of_averages(parameters: Parameters, xy: Floats, values: Floats, cell_m: float) -> tuple[Points, Fit, Kriging]:
    """The points that the variogram is fitted to, its fit, and the kriging of the readings' average in each cell.

    Averages are smoother than the field, so the variogram is that of single readings. Its nugget is their noise.
    """
    centres, averages, counts = tracks.averaged_by_square(xy, values, cell_m)
    if parameters.variogram.gives_parameters():  # they describe the averages
        points = Points.of(centres, averages)
        fit = parameters.variogram.fitted(points)
        return points, fit, Kriging(points, fit.variogram, parameters.neighbours)
    # Readings that follow each other closely share their noise, so one in each small square serves.
    order = np.random.default_rng(0).permutation(np.lexsort((values, *xy.T)))
    chosen = order[np.unique(as_complex(np.floor(xy[order] / (cell_m / _SQUARES_ACROSS_A_CELL))), return_index=True)[1]]
    single = Points.of(xy[chosen], values[chosen])
    fit = parameters.variogram.fitted(single)
    noise_variance = fit.variogram.nugget / np.minimum(counts, _SQUARES_ACROSS_A_CELL**2)
    points = Points.of(centres, averages, noise_variance)
    return single, fit, Kriging(points, replace(fit.variogram, nugget=0.0), parameters.neighbours)
