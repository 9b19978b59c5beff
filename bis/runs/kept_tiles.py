"""Taking over the tiles of a job's previous version that new points cannot have changed."""

from collections.abc import Mapping

from bis.methods.base.result import Rasters
from bis.stats.geometry.grid import Window
from bis.store.database import Database
from bis.store.jobs import held_models
from bis.store.products import product_versions
from bis.store.products.raster_tiles import RasterDigest, RasterWriter

CountsByTile = dict[Window, dict[str, int]]
"""The counts of each tile's cells."""


class KeptTiles:
    """Compares the fingerprints of a run's tiles with those of the job's previous run."""

    def __init__(self, database: Database, run_id: int) -> None:
        self._database = database
        self._run_id = run_id
        self._fingerprints: dict[Window, str] = {}
        self.count = 0

    def take_over(self, rasters: Rasters, sinks: Mapping[str, RasterDigest]) -> CountsByTile:
        """Give the sinks each tile whose fingerprint is as it was."""
        if not rasters.fingerprint:
            return {}
        self._fingerprints = {window: rasters.fingerprint(window) for window in rasters.grid.tiles()}
        last_run = held_models.last_tiles(self._database, self._run_id)
        if last_run is None:
            return {}
        earlier_layers = product_versions.products_of_run(self._database, last_run.id)
        if not all(name in earlier_layers and earlier_layers[name].grid == rasters.grid for name in sinks):
            return {}
        kept: CountsByTile = {}
        for window, fingerprint in self._fingerprints.items():
            earlier_fingerprint, counts = last_run.tiles[_place(window)]
            if earlier_fingerprint == fingerprint:
                kept[window] = counts
        changed_windows = self._fingerprints.keys() - kept.keys()
        for name, sink in sinks.items():
            assert isinstance(sink, RasterWriter)
            sink.keep(earlier_layers[name], changed_windows)
        self.count = len(kept)
        return kept

    def record(self, counts: CountsByTile) -> None:
        """Store what the next run compares its own tiles with."""
        records = {_place(window): (fingerprint, counts[window]) for window, fingerprint in self._fingerprints.items()}
        if records:
            held_models.record_tiles(self._database, self._run_id, records)


def _place(window: Window) -> str:
    return f"{window.row} {window.column}"
