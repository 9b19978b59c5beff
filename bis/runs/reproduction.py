"""Making a version again from the data as it then was, and storing nothing."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import pandas as pd

from bis.errors import BisError, listing
from bis.messages import WithCommand
from bis.methods.amendments import edition_of
from bis.runs.comparison import Movement, changes, method_changes, table_movement
from bis.runs.definitions import Job, correcting_keys, parse_job
from bis.runs.runner import produce, software
from bis.stats.geometry.grid import Grid
from bis.store.database import Database
from bis.store.jobs import run_records
from bis.store.jobs.inputs import inputs_of_run
from bis.store.jobs.run_records import RunRecord
from bis.store.products import product_versions
from bis.store.products.product_versions import Content
from bis.store.products.raster_tiles import RasterDigest, StoredRaster, Tile
from bis.store.products.tabular import Tabular, read_tabular, store_tabular


@dataclass(frozen=True)
class Reproduction:
    """For each stored product None if its checksum is equal, or else how it differs.

    The other fields say what changed in the software, the method, the keys and the metrics, and what was `added`.
    """

    run: str
    products: dict[str, str | None]
    software: list[str]
    method: list[str]
    parameters: list[str]
    metrics: list[str]
    added: list[str]

    @property
    def is_equal(self) -> bool:
        """Whether every stored product and metric came out the same."""
        return not any(self.products.values()) and not self.metrics


class _Comparing(RasterDigest):
    """Takes a raster's tiles, and measures how far they are from those that were stored."""

    def __init__(self, grid: Grid, stored: StoredRaster | None) -> None:
        super().__init__(grid)
        self.stored = stored.on(grid) if stored else None
        self.movement = Movement()

    def add(self, tile: Tile) -> None:
        super().add(tile)
        if self.stored:
            self.movement.add(self.stored.read(tile.window), tile.cells)


def reproduce(database: Database, reference: str, scheduler: str | None = None) -> Reproduction:
    """Run JOB or JOB@VERSION again on the revision and the product versions that it read, and compare the results."""
    with database.transaction(snapshot=True):
        run = run_records.find_run(database, reference)
        stored = product_versions.products_of_run(database, run.run)
        sinks: dict[str, _Comparing] = {}

        def new_sink(name: str, grid: Grid) -> _Comparing:
            has_cells = name in stored and not stored[name].is_pruned
            sinks[name] = _Comparing(grid, StoredRaster(database, stored[name]) if has_cells else None)
            return sinks[name]

        def content_of(name: str, table: Tabular) -> Content:
            return store_tabular(database, None, table)  # without a version's id, nothing is stored

        job = _job_of(database, run)
        inputs = inputs_of_run(database, run.run)
        result, contents = produce(job, inputs, scheduler, new_sink, content_of)
        contents |= {name: version.content for name, version in result.kept_tables.items()}

        def verdict(name: str) -> str | None:
            if name not in contents:
                return "it is no longer made"
            if contents[name].checksum == stored[name].content.checksum:
                return None
            if stored[name].is_pruned:
                return "its checksum differs, and its cells were pruned"
            if name in sinks:
                return _moved(sinks[name].movement)
            return _table_verdict(read_tabular(database, stored[name]).frame, result.tables[name].frame)

        old_metrics = run_records.metrics_of(database, run.run)
        new_metrics = run_records.as_json(result.metrics)
        keys = {"method": job.method} | job.parameters.model_dump(mode="json")
        added = [f"product {run.job}/{name}" for name in sorted(contents.keys() - stored.keys())]
        added += [f"metric {name}: {_shown(new_metrics[name])}" for name in sorted(new_metrics.keys() - old_metrics)]
        return Reproduction(
            run=f"{run.job}@{run.version}",
            products={version.name: verdict(name) for name, version in stored.items()},
            software=changes(run.software, software(database)),
            method=method_changes(keys, run.method_revision, edition_of(job.method)),
            parameters=changes(run.parameters, {key: keys.get(key) for key in run.parameters}),
            metrics=_metric_changes(old_metrics, new_metrics),
            added=added,
        )


def _job_of(database: Database, run: RunRecord) -> Job:
    """The job as the run used it, with the defaults of that time. If those are refused, with just the keys given."""
    with suppress(BisError):
        return parse_job({"name": run.job} | run.parameters)
    try:
        job = parse_job({"name": run.job} | run_records.definition_of(database, run.run))
    except BisError as error:
        cause = f"{run.job}@{run.version} cannot be made again, because this bis refuses keys that it was made with. "
        raise BisError(
            cause + error.note.words + " The version stays as stored.",
            correcting_keys(run.job) + " The new version can be compared with this one " + WithCommand("diff") + ".",
        ) from error
    if run.seed is None:
        return job
    return replace(job, parameters=job.parameters.model_copy(update={"seed": run.seed}))


def _moved(movement: Movement) -> str:
    counts = f"{movement.changed:,} values changed, {movement.gained:,} were gained and {movement.lost:,} lost"
    return f"the largest difference is {movement.largest:.6g}; {counts}"


def _table_verdict(old: pd.DataFrame, new: pd.DataFrame) -> str:
    columns = {"new": new.columns.difference(old.columns), "gone": old.columns.difference(new.columns)}
    column_changes = [f"columns that are {fate}: {listing(names)}" for fate, names in columns.items() if len(names)]
    return "; ".join([_moved(table_movement(old, new)), *column_changes])


def _shown(value: float | None) -> str:
    return "empty" if value is None else f"{value:.6g}"


def _metric_changes(old_metrics: Mapping[str, float | None], new_metrics: Mapping[str, float | None]) -> list[str]:
    """The stored metrics that are gone, or that differ by more than rounding."""
    lines = []
    for name, old in old_metrics.items():
        if name not in new_metrics:
            lines.append(f"{name}: {_shown(old)} -> no longer reported")
        elif not _is_alike(old, new_metrics[name]):
            lines.append(f"{name}: {_shown(old)} -> {_shown(new_metrics[name])}")
    return lines


def _is_alike(old: float | None, new: float | None) -> bool:
    if old is None or new is None:
        return old is new
    return math.isclose(old, new, rel_tol=1e-5, abs_tol=1e-9)
