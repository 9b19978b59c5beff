"""Running again the jobs that are out of date (stale), because their data, parameters or method have changed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from bis.errors import BisError, UnreachableError
from bis.messages import COMMAND_LINE, Note, Option
from bis.methods.amendments import AMENDMENTS
from bis.runs.definitions import in_order, upstream
from bis.store.database import Database
from bis.store.jobs import amendment_records, held_models, job_records, run_records


@dataclass(frozen=True)
class Outcome:
    """What became of a job: 'current', 'made', 'failed' or 'skipped', or in a dry run 'stale'; and the details.

    The `notes` of a new version are its warnings, and what else it says that the version before did not.
    """

    job: str
    outcome: str
    detail: Note
    notes: tuple[Note, ...] = field(default=(), compare=False)


def regenerate(
    database: Database,
    names: Sequence[str] = (),
    scheduler: str | None = None,
    dry_run: bool = False,
    on_failure: Callable[[str, str], None] = lambda job, error: None,
) -> Iterator[Outcome]:
    """Run the stale ones among these jobs and those that they depend on, by default all, in dependency order.

    After a failure it goes on with the jobs that do not depend on the one that failed, unless the database or the
    cluster is out of reach. `on_failure` hears of each failure, also of an earlier run that died before it could tell.
    """
    amendment_records.check(database, AMENDMENTS)  # it may have been upgraded since this connection was opened
    for name in names:
        job_records.stored_job(database, name)
    stored = job_records.stored_jobs(database)
    order = in_order(stored, names or None)
    if dry_run:
        yield from _as_they_stand(database, order)
        return
    unmade: set[str] = set()
    for name in order:
        if blockers := [source for source in upstream(stored[name]) if source in unmade]:
            outcome = Outcome(name, "skipped", Note(f"it depends on {', '.join(blockers)}, which could not be made"))
        else:
            try:
                outcome = _refresh(database, name, scheduler, on_failure)
            except UnreachableError as error:
                on_failure(name, error.note.said(COMMAND_LINE))
                raise
        if outcome.outcome == "failed":
            on_failure(name, outcome.detail.said(COMMAND_LINE))
        if outcome.outcome in ("failed", "skipped"):
            unmade.add(name)
        yield outcome


def _as_they_stand(database: Database, names: list[str]) -> Iterator[Outcome]:
    states = {state.job: state for state in job_records.job_states(database).rows}
    for name in names:
        state = states[name]
        yield Outcome(name, "current" if state.state == "current" else "stale", Note(state.why or state.state))


def release_models(database: Database, names: Sequence[str]) -> None:
    """Have these jobs, by default all that hold a model, fit it again the next time that they are regenerated."""
    holding = [job.name for job in job_records.stored_jobs(database).values() if job.definition.get("hold_model")]
    for name in names:
        if job_records.stored_job(database, name).name not in holding:
            cause = f"'{name}' does not have hold_model = true, so every run fits its model."
            raise BisError(cause, "Leave out " + Option("refit") + ".")
    for name in names or holding:
        with job_records.exclusively(database, name):
            held_models.release(database, name)


def _refresh(database: Database, name: str, scheduler: str | None, on_failure: Callable[[str, str], None]) -> Outcome:
    """Run one job, unless it is up to date."""
    with job_records.exclusively(database, name):  # a second process waits here, and then finds the job up to date
        state = job_records.own_state(database, name)
        if state.state == "current":
            return Outcome(name, "current", Note(f"version {state.version}"))
        if death := run_records.death_of_last_run(database, name):
            on_failure(name, f"{death} The job is being run again.")
        from bis.runs.runner import describe, run_stored  # with nothing to do, the numerical libraries stay unloaded

        try:
            run = run_stored(database, job_records.stored_job(database, name), scheduler)
        except UnreachableError:
            raise
        except Exception as error:
            return Outcome(name, "failed", describe(error))
    reason = f", because {state.why}" if state.state == "stale" else ""
    earlier_notes = run_records.run_by_id(database, state.run_id).notes if state.run_id else []
    notes = tuple(note for note in run.notes if note.is_warning or note not in earlier_notes)
    return Outcome(name, "made", Note(f"version {run.version}{reason}"), notes)
