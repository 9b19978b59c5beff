"""The files that `bis map` leaves behind: the job, to edit and run again, and a picture of the map."""

from pathlib import Path

from bis.errors import BisError, listing
from bis.formats.files import sha256_of
from bis.formats.replacing import replacing
from bis.messages import Command, Option, WithCommand
from bis.reporting.pictures import picture_of, save
from bis.runs.definitions import read_job
from bis.runs.job_keys import as_toml
from bis.runs.quick_map import PlannedJob
from bis.runs.runner import Run
from bis.store.database import Database
from bis.store.field.exported_files import record_export
from bis.store.field.survey_records import product_credits
from bis.store.jobs import job_records
from bis.store.products import product_versions

_HEADER = "# Written by `bis map`. Edit it as you like, and run it with `bis run`.\n"


def run_with_files(database: Database, planned: PlannedJob, folder: Path, scheduler: str | None) -> Run:
    """Run the jobs, and write NAME.toml for each and NAME.png for the map to the folder."""
    steps = {folder / f"{step.job.name}.toml": step for step in (*planned.earlier, planned)}
    picture_file = folder / f"{planned.job.name}.png"
    for job_file, step in steps.items():
        if not _is_as_written(database, job_file, step.job.name):
            _refuse_to_replace(job_file, *([picture_file] if step is planned else []))
    run = planned.run(database, scheduler)

    for job_file, step in steps.items():
        keys = step.keys | {"schedule": step.job.schedule, "keep": step.job.keep}
        with replacing(job_file) as scratch:
            scratch.write_text(f"{_HEADER}{as_toml(keys)}\n", encoding="utf-8")

    products = (product_versions.find(database, name) for name in run.products)
    main_map = next(version for version in products if version.layer in ("mean", "class"))
    with replacing(picture_file) as scratch:
        save(picture_of(database, main_map), scratch, product_credits(database, str(main_map)))
    record_export(database, sha256_of(picture_file))
    return run


def _is_as_written(database: Database, job_file: Path, name: str) -> bool:
    """Whether the file is that of an earlier `bis map`, with no key changed and no comment added since."""
    stored = job_records.stored_jobs(database).get(name)
    if stored is None or not job_file.is_file():
        return False
    text = job_file.read_text("utf-8", "replace")
    if not text.startswith(_HEADER) or "#" in text.removeprefix(_HEADER):
        return False
    return read_job(job_file, database.srid).definition == stored.definition


def _refuse_to_replace(*paths: Path) -> None:
    if taken := [path.name for path in paths if path.exists()]:
        raise BisError(
            f"This would replace {listing(taken)}, which " + Command("map") + " did not write as it is now.",
            "Move it away, or give the job another name with "
            + Option("name")
            + ". A job file that you have edited is run "
            + WithCommand("run")
            + ".",
        )
