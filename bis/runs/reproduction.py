"""Making a version again from the data as it then was, and storing nothing."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bis.errors import BisError, listing
from bis.methods.amendments import edition_of
from bis.runs.comparison import Movement, changes, method_changes, table_movement
from bis.runs.definitions import Job, parse_job
from bis.runs.runner import produce, software
from bis.stats.geometry.grid import Grid
from bis.store.database import Database
from bis.store.jobs import job_records
from bis.store.jobs.inputs import inputs_of_run
from bis.store.products import product_versions
from bis.store.products.raster_tiles import RasterDigest, StoredRaster, Tile
from bis.store.products.tabular import read_tabular, store_tabular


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
        run = job_records.find_run(database, reference)
        stored = product_versions.products_of_run(database, run.run)
        sinks: dict[str, _Comparing] = {}

        def sink(name: str, grid: Grid) -> _Comparing:
            readable = name in stored and not stored[name].is_pruned
            return sinks.setdefault(name, _Comparing(grid, StoredRaster(database, stored[name]) if readable else None))

        job = _job_of(database, run)
        inputs = inputs_of_run(database, run.run)
        result, contents = produce(job, inputs, scheduler, sink, lambda _, table: store_tabular(database, None, table))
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

        was, now = job_records.metrics_of(database, run.run), job_records.as_json(result.metrics)
        used = {"method": job.method} | job.parameters.model_dump(mode="json")
        return Reproduction(
            f"{run.job}@{run.version}",
            {version.name: verdict(name) for name, version in stored.items()},
            changes(run.software, software(database)),
            method_changes(used, run.method_revision, edition_of(job.method)),
            changes(run.parameters, {key: used.get(key) for key in run.parameters}),
            _metric_changes(was, now),
            [f"product {run.job}/{name}" for name in sorted(contents.keys() - stored.keys())]
            + [f"metric {name}: {_shown(now[name])}" for name in sorted(now.keys() - was.keys())],
        )


def _job_of(database: Database, run: Any) -> Job:
    """The job as the run used it, with the defaults of that time. If those are refused, with just the keys given."""
    with suppress(BisError):
        return parse_job({"name": run.job} | run.parameters)
    try:
        job = parse_job({"name": run.job} | job_records.definition_of(database, run.run))
    except BisError as error:
        raise BisError(
            f"{run.job}@{run.version} cannot be made again, because this bis refuses keys that it was made with. "
            f"{error} The version stays as stored. For a new one, write the job out with "
            f"`bis job show {run.job} > {run.job}.toml`, correct that file, and run it. `bis diff` compares the two."
        ) from error
    return job if run.seed is None else replace(job, parameters=job.parameters.model_copy(update={"seed": run.seed}))


def _moved(moved: Movement) -> str:
    counts = f"{moved.changed:,} values changed, {moved.gained:,} were gained and {moved.lost:,} lost"
    return f"the largest difference is {moved.largest:.6g}; {counts}"


def _table_verdict(old: pd.DataFrame, new: pd.DataFrame) -> str:
    columns = {"new": new.columns.difference(old.columns), "gone": old.columns.difference(new.columns)}
    said = [f"columns that are {fate}: {listing(names)}" for fate, names in columns.items() if len(names)]
    return "; ".join([_moved(table_movement(old, new)), *said])


def _shown(value: float | None) -> str:
    return "empty" if value is None else f"{value:.6g}"


def _metric_changes(was: Mapping[str, float | None], now: Mapping[str, float | None]) -> list[str]:
    """The stored metrics that are gone, or that differ by more than rounding."""
    lines = []
    for name, old in was.items():
        if name not in now:
            lines.append(f"{name}: {_shown(old)} -> no longer reported")
        elif (new := now[name]) != old and (
            old is None or new is None or not math.isclose(old, new, rel_tol=1e-5, abs_tol=1e-9)
        ):
            lines.append(f"{name}: {_shown(old)} -> {_shown(new)}")
    return lines
