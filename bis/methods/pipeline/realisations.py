"""Equally likely maps. A run stores only their seed, and they are drawn when they are asked for."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from bis import progress
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.method import Realiser
from bis.methods.pipeline.surface import Places, usable_cells
from bis.stats.arrays import Floats, Mask, chunks, parallel_map
from bis.stats.draws import Draws
from bis.stats.geometry.grid import Window
from bis.store.products.product_versions import checksum_of
from bis.store.products.tabular import Tabular

SIDE = 128
"""The side, in cells, of the windows in which realisations are drawn."""
_AT_ONCE = 100
_CELLS_IN_CHECKSUM = 200


def realisations_table(fitted: FittedMap, part: str) -> Tabular:
    """The product `realisations`. Its checksum changes with the seed and with the map."""
    method, name = fitted.method, fitted.training.measured.name
    distribution = fitted.predictor(fitted.sample.take(slice(_CELLS_IN_CHECKSUM)))
    limits = np.array([distribution.quantile(0.05), distribution.quantile(0.95)], np.float32).tolist()
    facts = {"realisations_of": checksum_of(limits), "part": part, "depth": getattr(method, "depth", None)}
    rows = pd.DataFrame({"realisation": np.arange(method.realisations or 0) + 1, "seed": method.seed or 0})
    return Tabular(
        rows, f"Realisations of {name}; export them as .tif", facts=facts, subject=fitted.subject_of("realisations")
    )


def draws_of(fitted: FittedMap, numbers: range) -> Draws:
    """The random numbers of some of a job's realisations. Other properties have their own."""
    method = fitted.method
    if fitted.share:
        return Draws((method.seed or 0,), numbers, fitted.share).of(getattr(method, "property", None))
    depth = [float(depth_cm) for depth_cm in getattr(method, "depth", None) or ()]
    return Draws((method.seed or 0,), numbers).of((getattr(method, "property", None), depth))


def mapped_cells(fitted: FittedMap, window: Window) -> tuple[Mask, Places]:
    """Which cells of a window are mapped, and their places."""
    surface = fitted.training.surface
    usable, covariates, _ = usable_cells(surface.read(fitted.model.rasters(fitted.training), window))
    rows, columns = np.nonzero(usable)
    places = Places(surface.grid.centres(rows + window.row, columns + window.column), covariates, surface.lattice)
    if (reached := fitted.model.reaches(places)) is not None:
        usable[usable] = reached
        places = places.take(reached)
    return usable, places


def realised(fitted: FittedMap, numbers: range) -> Iterator[tuple[range, Window, Floats]]:
    """Yield realisations piece by piece: their numbers, a window, and its cells (r, rows, columns)."""
    grid = fitted.training.surface.grid
    for part in chunks(len(numbers), _AT_ONCE):
        batch = numbers[part]
        draw_window = partial(_window, fitted.simulate(draws_of(fitted, batch)), len(batch))
        drawn = parallel_map(draw_window, (mapped_cells(fitted, window) for window in grid.tiles(SIDE)))
        drawn = progress.track(drawn, f"Drawing realisations up to {batch.stop:,}", grid.tile_count(SIDE))
        for cells, window in zip(drawn, grid.tiles(SIDE), strict=True):
            yield batch, window, cells


def _window(realise: Realiser, count: int, mapped: tuple[Mask, Places]) -> Floats:
    usable, places = mapped
    if usable.all():
        return realise(places).astype(np.float32, copy=False).reshape(count, *usable.shape)
    cells = np.full((count, *usable.shape), np.nan, np.float32)
    if len(places):
        cells[:, usable] = realise(places)
    return cells
