"""What is stored for a job that holds its fitted model: whose model it is, and what each tile was computed from."""

from typing import NamedTuple

from psycopg.types.json import Jsonb

from bis.store.database import Database

TileRecords = dict[str, tuple[str, dict[str, int]]]
"""By a tile's place in the grid: its fingerprint, and the counts of its cells."""


def model_run(database: Database, name: str) -> int | None:
    """The run whose model the job's next run holds, or None if that has to fit its own."""
    run_id: int | None = database.value("SELECT bis.model_run(job) FROM bis.job WHERE name = %s", [name])
    return run_id


def release(database: Database, name: str) -> None:
    """Let the job's next run fit its own model, unless the one that it has was fitted to the data as they are."""
    update = """
        UPDATE bis.job
        SET refit_after = run.id
        FROM bis.run
        WHERE name = %s AND run.id = (SELECT max(id) FROM bis.run WHERE job_id = job.id AND outcome = 'succeeded')
          AND (model_run_id IS NOT NULL OR (bis.own_state(job)).state <> 'current')"""
    database.execute(update, [name])


class EarlierTiles(NamedTuple):
    """The id of a run, and the records of its tiles."""

    id: int
    tiles: TileRecords


def last_tiles(database: Database, run_id: int) -> EarlierTiles | None:
    """Those of the job's previous run, if that had the same model and software as this one."""
    query = """
        SELECT earlier.id, earlier.tiles
        FROM bis.run
        JOIN bis.run earlier USING (job_id, software)
        WHERE run.id = %s AND coalesce(earlier.model_run_id, earlier.id) = run.model_run_id
          AND earlier.version = (SELECT max(version) FROM bis.run other WHERE other.job_id = run.job_id)
          AND earlier.tiles IS NOT NULL"""
    return database.row_as(EarlierTiles, query, [run_id])


def record_tiles(database: Database, run_id: int, tiles: TileRecords) -> None:
    """Note a running job's tiles, so that its next run can tell which of them have changed."""
    database.execute("UPDATE bis.run SET tiles = %s WHERE id = %s", [Jsonb(tiles), run_id])
