"""Computing a method's rasters tile by tile, on this machine's cores or on a Dask cluster."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bis import progress
from bis.errors import BisError, UnreachableError
from bis.methods.base.result import Rasters
from bis.stats.arrays import Floats, parallel_map, single_threaded
from bis.stats.geometry.grid import Window
from bis.store.rasters import Tile

_Work = tuple[Window, dict[str, Floats]]


@dataclass(frozen=True)
class Computed:
    """The results for one window: a tile of each layer, and counts of its cells for the metrics."""

    tiles: dict[str, Tile]
    counts: dict[str, int]


def _compute(function: Any, work: _Work) -> Computed:
    window, sources = work
    cells = function(window, sources)
    tiles = {name: Tile.of(window, layer) for name, layer in cells.layers.items()}
    for name, tile in tiles.items():
        if np.isinf(tile.cells).any():
            raise BisError(
                f"The layer '{name}' overflows, so the model is unstable. "
                "Check the variogram, and the covariates for codes that mean no data."
            )
    return Computed(tiles, cells.counts)


def _compute_remotely(function: Any, work: _Work) -> Computed:
    single_threaded()  # never restored, as the worker's other threads are in the middle of their own tiles
    return _compute(function, work)


def computed_tiles(rasters: Rasters, scheduler: str | None = None) -> Iterator[Computed]:
    """Each tile's results, in order. Only this process reads the database."""
    work = ((window, {name: read(window) for name, read in rasters.sources.items()}) for window in rasters.grid.tiles())
    compute = partial(_compute, rasters.compute)
    results = _on_cluster(rasters, work, scheduler) if scheduler else parallel_map(compute, work)
    return progress.track(results, "Mapping", rasters.grid.tile_count())


def _on_cluster(rasters: Rasters, work: Iterable[_Work], address: str) -> Iterator[Computed]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise BisError("--scheduler needs Dask. Install bis with its extra: pip install '.[dask]'.") from error
    import pickle
    import warnings

    try:
        with Client(address, timeout=10, set_as_default=False) as client, warnings.catch_warnings(action="ignore"):
            client.wait_for_workers(1, timeout=60)
            # A task, and not scattered data, so that the scheduler can make it again when a worker dies.
            function = client.submit(pickle.loads, pickle.dumps(rasters.compute), pure=False)
            ahead = 3 * sum(client.nthreads().values())
            pending: deque[Any] = deque()
            for item in work:
                pending.append(client.submit(_compute_remotely, function, item, pure=False))
                if len(pending) > ahead:
                    yield _result(client, pending.popleft())
            while pending:
                yield _result(client, pending.popleft())
    except (OSError, KilledWorker, ValueError) as error:
        remedy = "Check the scheduler's address and its workers."
        raise UnreachableError(f"The Dask cluster did not do the work ({type(error).__name__}). {remedy}") from error


def _result(client: Any, future: Any) -> Computed:
    while True:
        try:
            return future.result(timeout=30)
        except TimeoutError:
            client.wait_for_workers(1, timeout=120)  # raises when the last worker is gone for good
