"""Making a version again from the data as it then was, and storing nothing."""

from dataclasses import dataclass

from bis.runs.comparison import Movement, changes, table_movement
from bis.runs.definitions import parse_job
from bis.runs.runner import produce, software
from bis.stats.geometry.grid import Grid
from bis.store import jobs, products
from bis.store.database import Database
from bis.store.inputs import Inputs
from bis.store.rasters import RasterDigest, StoredRaster, Tile
from bis.store.tabular import read_tabular, store_tabular


@dataclass(frozen=True)
class Reproduction:
    """For each product None if its checksum is equal, else how it differs; and the software that changed since."""

    run: str
    products: dict[str, str | None]
    software: list[str]

    @property
    def is_equal(self) -> bool:
        """Whether every product came out with the same checksum."""
        return not any(self.products.values())


class _Comparing(RasterDigest):
    def __init__(self, grid: Grid, stored: StoredRaster | None) -> None:
        super().__init__(grid)
        self.stored, self.movement = stored and stored.on(grid), Movement()

    def add(self, tile: Tile) -> None:
        super().add(tile)
        if self.stored:
            self.movement.add(self.stored.read(tile.window), tile.cells)


def reproduce(database: Database, reference: str, scheduler: str | None = None) -> Reproduction:
    """Run JOB or JOB@VERSION again on the revision and the product versions that it read, and compare the results."""
    with database.transaction(snapshot=True):
        run = jobs.find_run(database, reference)
        stored, reads = products.products_of_run(database, run.run), jobs.reads_of(database, run.run)
        pinned = {read.request["product"]: read.version_id for read in reads if read.version_id}
        sinks: dict[str, _Comparing] = {}

        def sink(name: str, grid: Grid) -> _Comparing:
            readable = name in stored and not stored[name].is_pruned
            return sinks.setdefault(name, _Comparing(grid, StoredRaster(database, stored[name]) if readable else None))

        job = parse_job({"name": run.job} | run.parameters)
        result, contents = produce(job, Inputs(database, run.revision, run.job, pinned), scheduler, sink)
        contents |= {name: store_tabular(database, None, table) for name, table in result.tables.items()}

        def verdict(name: str) -> str | None:
            if name not in contents:
                return "it is no longer made"
            if contents[name].checksum == stored[name].content.checksum:
                return None
            if stored[name].is_pruned:
                return "its checksum differs, and its cells were pruned"
            if name in sinks:
                moved = sinks[name].movement
            else:
                moved = table_movement(read_tabular(database, stored[name]).frame, result.tables[name].frame)
            counts = f"{moved.changed:,} values changed, {moved.gained:,} were gained and {moved.lost:,} lost"
            return f"the largest difference is {moved.largest:.6g}; {counts}"

        verdicts = {version.name: verdict(name) for name, version in stored.items()}
        return Reproduction(f"{run.job}@{run.version}", verdicts, changes(run.software, software(database)))
