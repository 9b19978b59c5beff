"""Taking over the tiles of a job's previous version that new points cannot have changed."""

from collections.abc import Mapping

from bis.methods.base.result import Rasters
from bis.stats.geometry.grid import Window
from bis.store.database import Database
from bis.store.jobs import held_models
from bis.store.products import product_versions
from bis.store.products.raster_tiles import RasterDigest, RasterWriter

Counts = dict[Window, dict[str, int]]
"""The counts of each tile's cells."""


class KeptTiles:
    """Compares the fingerprints of a run's tiles with those of the job's previous run."""

    def __init__(self, database: Database, run_id: int) -> None:
        self._database, self._run_id = database, run_id
        self._prints: dict[Window, str] = {}
        self.count = 0

    def take_over(self, rasters: Rasters, sinks: Mapping[str, RasterDigest]) -> Counts:
        """Give the sinks each tile whose fingerprint is as it was."""
        if not rasters.fingerprint:
            return {}
        self._prints = prints = {window: rasters.fingerprint(window) for window in rasters.grid.tiles()}
        last = held_models.last_tiles(self._database, self._run_id)
        earlier = product_versions.products_of_run(self._database, last.id) if last else {}
        if not all(name in earlier and earlier[name].grid == rasters.grid for name in sinks):
            return {}
        records = {window: last.tiles[_place(window)] for window in prints}
        kept = {window: counts for window, (was, counts) in records.items() if was == prints[window]}
        for name, sink in sinks.items():
            assert isinstance(sink, RasterWriter)
            sink.keep(earlier[name], prints.keys() - kept.keys())
        self.count = len(kept)
        return kept

    def record(self, counts: Counts) -> None:
        """Store what the next run compares its own tiles with."""
        if self._prints:
            records = {_place(window): (own, counts[window]) for window, own in self._prints.items()}
            held_models.record_tiles(self._database, self._run_id, records)


def _place(window: Window) -> str:
    return f"{window.row} {window.column}"
