"""Running a job. It reads from one snapshot, and stores its products and its record in one transaction."""

import importlib.metadata
import platform
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from secrets import randbits

from bis import progress
from bis.errors import BisError, ClusterError, UnreachableError, listing
from bis.messages import Note, Severity
from bis.methods import run_method
from bis.methods.amendments import AMENDMENTS, edition_of
from bis.methods.base.result import Layer, Rasters, Result
from bis.runs.cluster import check_cluster
from bis.runs.definitions import Job, as_job, in_order
from bis.runs.kept_tiles import CountsByTile, KeptTiles
from bis.runs.tile_computing import computed_tiles
from bis.soil.subjects import Subject
from bis.stats.arrays import single_threaded
from bis.stats.geometry.grid import Grid
from bis.store.database import Database
from bis.store.jobs import amendment_records, held_models, job_records, run_records
from bis.store.jobs.inputs import HeldModel, Inputs
from bis.store.jobs.job_records import StoredJob
from bis.store.products import product_versions
from bis.store.products.product_versions import Content
from bis.store.products.raster_tiles import RasterDigest, RasterWriter
from bis.store.products.tabular import Tabular, copy_table, store_tabular
from bis.store.revisions import latest_revision
from bis.store.server import overview

_LIBRARIES = ("soil-bis", "scikit-learn", "numpy", "scipy", "pandas", "rasterio", "shapely", "pyproj", "cubist")
_SEED_BITS = 31  # a seed is stored as PostgreSQL's integer


@dataclass(frozen=True)
class Run:
    """The result of running a job. If nothing had changed, `is_new` is false and it describes the latest version.

    `summary` has a few sentences for a person. It is empty unless the run is new.
    """

    job: str
    version: int
    is_new: bool
    products: list[str]
    metrics: dict[str, float | None]
    notes: list[Note] = field(default_factory=list)
    summary: list[Note] = field(default_factory=list)


def software(database: Database) -> dict[str, str]:
    """The versions of all the software that could affect a result, for the record of a run."""
    from threadpoolctl import threadpool_info

    versions = {"python": platform.python_version(), "platform": f"{sys.platform} {platform.machine()}"}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    kernels = {pool.get("architecture") or "" for pool in threadpool_info() if pool["user_api"] == "blas"}
    return versions | {"blas kernel": " ".join(sorted(kernels))} | overview.server_versions(database)


def register(database: Database, job: Job) -> tuple[StoredJob, StoredJob | None]:
    """Store a job's definition. Returns it, and the one that it replaces."""
    with database.transaction():
        job_records.hold_definitions(database)
        previous = job_records.stored_jobs(database, retired=True).get(job.name)
        seed = previous.seed if previous else None
        if seed is None and job.parameters.lacks_seed():
            seed = randbits(_SEED_BITS)
        stored = StoredJob(job.name, job.definition, job.needs, seed, job.schedule, keep=job.keep)
        in_order(job_records.stored_jobs(database) | {job.name: stored})
        job_records.save_job(database, stored)
    return stored, previous


def run_job(database: Database, job: Job, scheduler: str | None = None) -> Run:
    """Store the job and run it, unless its parameters, its inputs and its method are unchanged.

    A new or changed job that is refused leaves nothing behind. One that was stored before is recorded as failed.
    """
    amendment_records.check(database, AMENDMENTS)  # it may have been upgraded since this connection was opened
    with job_records.exclusively(database, job.name):
        return _run_locked(database, job, scheduler)


def run_stored(database: Database, stored: StoredJob, scheduler: str | None) -> Run:
    """Run a stored job, for a caller that holds its lock. If its keys are refused, that is recorded as a failed run."""
    try:
        job = as_job(stored)
    except BisError as error:
        keys = stored.definition
        edition = edition_of(keys["method"])
        run_id = run_records.start_run(database, stored, latest_revision(database), keys, software(database), edition)
        run_records.fail_run(database, run_id, error.note)
        raise
    return _run_locked(database, job, scheduler)


def _run_locked(database: Database, job: Job, scheduler: str | None) -> Run:
    stored, previous = register(database, job)
    state = job_records.own_state(database, job.name)
    if state.state == "current" and state.run_id:
        return _stored_run(database, state.run_id, is_new=False)
    if job.parameters.lacks_seed():
        job = replace(job, parameters=job.parameters.model_copy(update={"seed": stored.seed}))
    run_id = None
    try:
        with database.another() as reader, reader.transaction(snapshot=True):
            model_run = held_models.model_run(reader, job.name) if job.definition.get("hold_model") else None
            inputs = Inputs(reader, latest_revision(reader), job.name, held=HeldModel.of(reader, model_run))
            parameters = {"method": job.method} | job.parameters.model_dump(mode="json")
            run_id = run_records.start_run(
                database, stored, inputs.revision, parameters, software(database), edition_of(job.method), model_run
            )
            with database.transaction():
                result = _store(database, run_id, job, inputs, scheduler)
    except BaseException as error:
        was_stored_before = previous and not previous.is_retired and previous.definition == stored.definition
        with suppress(BisError):  # without a connection the run shows as failed all the same, as its lock is gone
            if _is_refusal(error) and not was_stored_before:
                job_records.forget_run(database, run_id, job.name, previous)
            elif run_id is not None:
                run_records.fail_run(database, run_id, describe(error))
        raise
    run = replace(_stored_run(database, run_id, is_new=True), summary=list(map(Note, result.summary)))
    return _pruned(database, job, run)


def _is_refusal(error: BaseException) -> bool:
    """Whether bis declined to run the job, as against a fault of its own or the loss of the database."""
    has_lost_database = isinstance(error, UnreachableError) and not isinstance(error, ClusterError)
    return isinstance(error, BisError) and not has_lost_database


def _pruned(database: Database, job: Job, run: Run) -> Run:
    """Drop the cells of the versions beyond the job's `keep`, and say so in the run's notes."""
    versions = product_versions.prune_job(database, job.name) if job.keep else []
    if not versions:
        return run
    noun = "version" if len(versions) == 1 else "versions"
    note = Note(f"With keep = {job.keep}, the cells of {noun} {listing(versions)} were pruned.")
    return replace(run, notes=[*run.notes, note])


def describe(error: BaseException) -> Note:
    """The reason why a run failed, as it is stored and shown to the user."""
    if isinstance(error, BisError):
        return error.note
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return Note("The run was interrupted.", severity=Severity.REFUSAL)
    return Note(f"{type(error).__name__}: {error}", severity=Severity.REFUSAL)


def _store(database: Database, run_id: int, job: Job, inputs: Inputs, scheduler: str | None) -> Result:
    """Run the method, and store its products and the record of the run."""
    version_ids: dict[str, int] = {}

    def reserve(name: str) -> int:
        return version_ids.setdefault(name, product_versions.reserve_id(database))

    def raster_writer(name: str, grid: Grid) -> RasterWriter:
        return RasterWriter(database, reserve(name), grid)

    def store_table(name: str, table: Tabular) -> Content:
        return store_tabular(database, reserve(name), table)

    kept = KeptTiles(database, run_id)
    result, contents = produce(job, inputs, scheduler, raster_writer, store_table, kept)
    if result.rasters and kept.count:
        total = result.rasters.grid.tile_count()
        result.summary.append(f"{kept.count:,} of the {total:,} tiles could not have changed, and were taken over.")
    progress.report("Storing")
    for name, earlier_table in result.kept_tables.items():
        contents[name] = copy_table(database, reserve(name), earlier_table)
    version = run_records.next_version(database, job.name)
    for name, content in contents.items():
        product_versions.seal(database, version_ids[name], f"{job.name}/{name}", version, content, run_id=run_id)
    run_records.finish_run(
        database, run_id, version, inputs.reads, result.metrics, result.model, result.notes, result.summary
    )
    return result


def produce(
    job: Job,
    inputs: Inputs,
    scheduler: str | None,
    new_sink: Callable[[str, Grid], RasterDigest],
    table_sink: Callable[[str, Tabular], Content],
    kept: KeptTiles | None = None,
) -> tuple[Result, dict[str, Content]]:
    """Run the method, and send its tables to `table_sink`, and each raster's tiles to a sink that `new_sink` makes.

    Without `kept`, every tile is computed.
    """
    if scheduler:
        check_cluster(scheduler)
    with single_threaded():
        progress.report("Reading")
        result = run_method(job.method, job.parameters, inputs)
        result.notes += inputs.pooling_notes()
        _add_years(result, inputs.years_read())
        rasters = result.rasters
        if rasters is None:
            return result, {name: table_sink(name, table) for name, table in result.tables.items()}
        sinks = {name: new_sink(name, rasters.grid) for name in rasters.layers}
        counts_by_tile = kept.take_over(rasters, sinks) if kept else {}
        windows = [window for window in rasters.grid.tiles() if window not in counts_by_tile]
        tiles = computed_tiles(rasters, windows, scheduler)
        first_tile = list(islice(tiles, 1))  # the next few are computed while the tables are stored
        table_contents = {name: table_sink(name, table) for name, table in result.tables.items()}
        for computed in chain(first_tile, tiles):
            counts_by_tile[computed.window] = computed.counts
            for name, sink in sinks.items():
                sink.add(computed.tiles[name])
    if kept:
        kept.record(counts_by_tile)
    _count_cells(result, rasters, counts_by_tile)
    raster_contents = {name: _finished(layer, sinks[name]) for name, layer in rasters.layers.items()}
    return result, raster_contents | table_contents


def _add_years(result: Result, years_read: tuple[int, int] | None) -> None:
    """A product for which its method names no years holds for those of the data that was read."""

    def dated(subject: Subject) -> Subject:
        return replace(subject, years=subject.years or years_read)

    result.tables = {name: replace(table, subject=dated(table.subject)) for name, table in result.tables.items()}
    if result.rasters:
        layers = {name: replace(layer, subject=dated(layer.subject)) for name, layer in result.rasters.layers.items()}
        result.rasters = replace(result.rasters, layers=layers)


def _count_cells(result: Result, rasters: Rasters, counts_by_tile: CountsByTile) -> None:
    """Sum the tiles' counts into the metrics and the notes. A map without any cell is refused."""
    counts: Counter[str] = Counter()
    for tile_counts in counts_by_tile.values():
        counts.update(tile_counts)
    if counts.get("mapped") == 0:
        raise BisError("No cell of the grid has all the inputs that it needs.", "Check that the rasters overlap.")
    result.measure("cells", counts)
    result.notes += [remark(counts[name]) for name, remark in rasters.remarks.items() if counts[name]]


def _finished(layer: Layer, sink: RasterDigest) -> Content:
    """The content of a layer whose tiles have all gone to its sink."""
    details: dict[str, object] = {
        "description": layer.description,
        "classes": {str(code): label for code, label in layer.classes.items()} if layer.classes else None,
        "uncertainty": list(layer.uncertainty),
    }
    if layer.settled:
        details["settled"] = dict(layer.settled)
    content = sink.finish(layer.unit, layer.classes is not None, details)
    return replace(content, subject=layer.subject)


def _stored_run(database: Database, run_id: int, is_new: bool) -> Run:
    run = run_records.run_by_id(database, run_id)
    names = [version.name for version in product_versions.products_of_run(database, run_id).values()]
    return Run(run.job, run.version, is_new, names, run_records.metrics_of(database, run_id), run.notes)
