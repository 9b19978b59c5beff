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
from bis.messages import Note
from bis.methods import run_method
from bis.methods.amendments import AMENDMENTS, edition_of
from bis.methods.base.result import Result
from bis.runs.cluster import check_cluster
from bis.runs.definitions import Job, as_job, in_order
from bis.runs.kept_tiles import KeptTiles
from bis.runs.tile_computing import computed_tiles
from bis.stats.arrays import single_threaded
from bis.stats.geometry.grid import Grid
from bis.store.database import Database
from bis.store.jobs import amendment_records, held_models, job_records
from bis.store.jobs.inputs import HeldModel, Inputs
from bis.store.jobs.job_records import StoredJob
from bis.store.products import product_versions
from bis.store.products.product_versions import Content
from bis.store.products.raster_tiles import RasterDigest, RasterWriter
from bis.store.products.tabular import Tabular, copy_table, store_tabular
from bis.store.revisions import latest_revision
from bis.store.server import overview

_LIBRARIES = ("soil-bis", "scikit-learn", "numpy", "scipy", "pandas", "rasterio", "shapely", "pyproj", "cubist")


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
    notes: list[str] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)


def software(database: Database) -> dict[str, str]:
    """The versions of all the software that could affect a result, for the record of a run."""
    from threadpoolctl import threadpool_info

    found = {"python": platform.python_version(), "platform": f"{sys.platform} {platform.machine()}"}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    kernels = {each.get("architecture") or "" for each in threadpool_info() if each["user_api"] == "blas"}
    return found | {"blas kernel": " ".join(sorted(kernels))} | overview.server_versions(database)


def register(database: Database, job: Job) -> tuple[StoredJob, StoredJob | None]:
    """Store a job's definition. Returns it, and the one that it replaces."""
    with database.transaction():
        job_records.hold_definitions(database)
        previous = job_records.stored_jobs(database, retired=True).get(job.name)
        seed = previous.seed if previous else None
        if seed is None and job.parameters.lacks_seed():
            seed = randbits(31)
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
        keys, revision = stored.definition, latest_revision(database)
        run_id = job_records.start_run(database, stored, revision, keys, software(database), edition_of(keys["method"]))
        job_records.fail_run(database, run_id, str(error))
        raise
    return _run_locked(database, job, scheduler)


def _run_locked(database: Database, job: Job, scheduler: str | None) -> Run:
    stored, previous = register(database, job)
    state = job_records.own_state(database, job.name)
    if state.state == "current":
        return _stored_run(database, state.run_id, is_new=False)
    if job.parameters.lacks_seed():
        job = replace(job, parameters=job.parameters.model_copy(update={"seed": stored.seed}))
    run_id = None
    try:
        with database.another() as reader, reader.transaction(snapshot=True):
            model_run = held_models.model_run(reader, job.name) if job.definition.get("hold_model") else None
            inputs = Inputs(reader, latest_revision(reader), job.name, held=HeldModel.of(reader, model_run))
            parameters = {"method": job.method} | job.parameters.model_dump(mode="json")
            run_id = job_records.start_run(
                database, stored, inputs.revision, parameters, software(database), edition_of(job.method), model_run
            )
            with database.transaction():
                result = _store(database, run_id, job, inputs, scheduler)
    except BaseException as error:
        is_cut_off = isinstance(error, UnreachableError) and not isinstance(error, ClusterError)
        refused = isinstance(error, BisError) and not is_cut_off
        with suppress(BisError):  # without a connection the run shows as failed all the same, as its lock is gone
            if refused and (previous is None or previous.is_retired or previous.definition != stored.definition):
                job_records.forget_run(database, run_id, job.name, previous)
            elif run_id is not None:
                job_records.fail_run(database, run_id, describe(error))
        raise
    return _pruned(database, job, replace(_stored_run(database, run_id, is_new=True), summary=result.summary))


def _pruned(database: Database, job: Job, run: Run) -> Run:
    if not (job.keep and (versions := product_versions.prune_job(database, job.name))):
        return run
    which = f"version{'s' * (len(versions) > 1)} {listing(versions)}"
    return replace(run, notes=[*run.notes, f"With keep = {job.keep}, the cells of {which} were pruned."])


def describe(error: BaseException) -> str:
    """The reason why a run failed, as it is stored and shown to the user."""
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "The run was interrupted."
    return str(error) if isinstance(error, BisError) else f"{type(error).__name__}: {error}"


def _store(database: Database, run_id: int, job: Job, inputs: Inputs, scheduler: str | None) -> Result:
    ids: dict[str, int] = {}

    def reserve(name: str) -> int:
        return ids.setdefault(name, product_versions.reserve_id(database))

    def writer(name: str, grid: Grid) -> RasterWriter:
        return RasterWriter(database, reserve(name), grid)

    def store(name: str, table: Tabular) -> Content:
        return store_tabular(database, reserve(name), table)

    kept = KeptTiles(database, run_id)
    result, contents = produce(job, inputs, scheduler, writer, store, kept)
    if result.rasters and kept.count:
        total = result.rasters.grid.tile_count()
        result.summary.append(f"{kept.count:,} of the {total:,} tiles could not have changed, and were taken over.")
    progress.report("Storing")
    contents |= {name: copy_table(database, reserve(name), each) for name, each in result.kept_tables.items()}
    version = job_records.next_version(database, job.name)
    for name, content in contents.items():
        product_versions.seal(database, ids[name], f"{job.name}/{name}", version, content, run_id=run_id)
    job_records.finish_run(
        database, run_id, version, inputs.reads, result.metrics, result.model, result.notes, result.summary
    )
    return result


def produce(
    job: Job,
    inputs: Inputs,
    scheduler: str | None,
    sink: Callable[[str, Grid], RasterDigest],
    table_sink: Callable[[str, Tabular], Content],
    kept: KeptTiles | None = None,
) -> tuple[Result, dict[str, Content]]:
    """Run the method, and send its tables to `table_sink`, and each raster's tiles to the `sink` made for it.

    Without `kept`, every tile is computed.
    """
    if scheduler:
        check_cluster(scheduler)
    with single_threaded():
        progress.report("Reading")
        result = run_method(job.method, job.parameters, inputs)
        result.notes += [note for note in inputs.pooling_notes() if note not in " ".join(result.notes)]
        rasters = result.rasters
        if rasters is None:
            return result, {name: table_sink(name, table) for name, table in result.tables.items()}
        sinks = {name: sink(name, rasters.grid) for name in rasters.layers}
        done = kept.take_over(rasters, sinks) if kept else {}
        tiles = computed_tiles(rasters, [each for each in rasters.grid.tiles() if each not in done], scheduler)
        first = list(islice(tiles, 1))  # the next few are computed while the tables are stored
        tables = {name: table_sink(name, table) for name, table in result.tables.items()}
        for computed in chain(first, tiles):
            done[computed.window] = computed.counts
            for name, each in sinks.items():
                each.add(computed.tiles[name])
    if kept:
        kept.record(done)
    counts: Counter[str] = Counter()
    for each_tile in done.values():
        counts.update(each_tile)
    if counts.get("mapped") == 0:
        raise BisError("No cell of the grid has all the inputs that it needs. Check that the rasters overlap.")
    result.measure("cells", counts)
    for name, remark in rasters.remarks.items():
        if counts[name]:
            is_text = isinstance(remark, str)  # TRANSITION
            result.notes.append(Note(remark.format(f"{counts[name]:,}")) if is_text else remark(counts[name]))
    contents = {}
    for name, layer in rasters.layers.items():
        classes = {str(code): label for code, label in (layer.classes or {}).items()} or None
        details = {"description": layer.description, "classes": classes, "uncertainty": list(layer.uncertainty)}
        details |= {"settled": dict(layer.settled)} if layer.settled else {}
        content = sinks[name].finish(layer.unit, layer.classes is not None, details)
        contents[name] = replace(content, subject=layer.subject)
    return result, contents | tables


def _stored_run(database: Database, run_id: int, is_new: bool) -> Run:
    run = job_records.run_by_id(database, run_id)
    names = [version.name for version in product_versions.products_of_run(database, run_id).values()]
    return Run(run.job, run.version, is_new, names, job_records.metrics_of(database, run_id), run.log or [])
