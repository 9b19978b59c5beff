"""Computing a method's rasters tile by tile, on this machine's cores or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bis import progress
from bis.errors import BisError
from bis.methods.base.result import Cells, Rasters
from bis.runs.cluster import cluster_map
from bis.stats.arrays import Floats, parallel_map, single_threaded
from bis.stats.geometry.grid import Window
from bis.store.products.raster_tiles import Tile

_Work = tuple[Window, dict[str, Floats]]
_CellComputer = Callable[[Window, dict[str, Floats]], Cells]


@dataclass(frozen=True)
class Computed:
    """The results for one window: a tile of each layer, and counts of its cells for the metrics."""

    window: Window
    tiles: dict[str, Tile]
    counts: dict[str, int]


def _compute(compute_cells: _CellComputer, work: _Work) -> Computed:
    window, sources = work
    cells = compute_cells(window, sources)
    tiles = {name: Tile.of(window, layer) for name, layer in cells.layers.items()}
    for name, tile in tiles.items():
        if np.isinf(tile.cells).any():
            raise BisError(
                f"The layer '{name}' overflows, so the model is unstable.",
                "Check the variogram, and the covariates for codes that mean no data.",
            )
    return Computed(window, tiles, cells.counts)


def _compute_remotely(compute_cells: _CellComputer, work: _Work) -> Computed:
    single_threaded()  # never restored, as the worker's other threads are in the middle of their own tiles
    return _compute(compute_cells, work)


def computed_tiles(rasters: Rasters, windows: Sequence[Window], scheduler: str | None = None) -> Iterator[Computed]:
    """These tiles' results, in order. Only this process reads the database."""

    def with_sources(window: Window) -> _Work:
        return window, {name: read(window) for name, read in rasters.sources.items()}

    work = map(with_sources, windows)
    if scheduler:
        results = cluster_map(scheduler, _compute_remotely, rasters.compute, work)
    else:
        results = parallel_map(partial(_compute, rasters.compute), work)
    return progress.track(results, "Mapping", len(windows))
