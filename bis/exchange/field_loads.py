"""Loading field data. A load stores everything or nothing, and reports all its faults at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError, counted, listing
from bis.formats.faults import Fault, FaultyDataError
from bis.formats.files import Source, sources_of
from bis.formats.positions import far_from_the_rest
from bis.formats.reading import read_table
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.mapping import Mapping
from bis.formats.table import Table
from bis.formats.units import Property
from bis.store import field_data
from bis.store.database import Database
from bis.store.properties import all_properties
from bis.store.revisions import Revision, revising
from bis.store.staging import Staging

_TIMES_OFF = 6  # below ten, as values in a unit ten times too large seldom have exactly ten times the median
_TWINS = {"observed_on": "a date, as two visits", "top_cm": "a depth", "lab_method": "a lab method, as two results"}
_SKIP = "Correct them, or add --skip-invalid to load the rest."


@dataclass(frozen=True)
class Handling:
    """How to handle a load: as a dry run, leaving out the faulty rows, or replacing stored values, and why."""

    dry_run: bool = False
    skip_invalid: bool = False
    replace: bool = False
    reason: str | None = None


@dataclass(frozen=True)
class Load:
    """What a load did. `revision` is None when it changed nothing or was a dry run, and `changes` says what it adds."""

    revision: int | None
    changes: str | None
    notes: list[str] = field(default_factory=list)
    skipped: list[Fault] = field(default_factory=list)
    rejected_files: list[Path] = field(default_factory=list)
    positions: pd.DataFrame | None = field(default=None, repr=False)

    @classmethod
    def of(cls, revision: Revision, notes: Sequence[str] = ()) -> "Load":
        """Describe a load by the revision that it made."""
        return cls(revision.number, revision.changes, list(notes))


def read_sheets(paths: Sequence[Path], mapping: Mapping, properties: dict[str, Property]) -> list[Table]:
    """Read the table of sites, and the table of their horizons if that is a separate file or sheet."""
    progress.report("Reading")
    wanted = mapping.wanted(list(properties))
    if len(paths) == 1 and not mapping.horizon_sheet:
        return [read_table(paths[0], mapping, wanted)]
    sites = read_table(paths[0], mapping, mapping.wanted(roles=["id", "x", "y"]))
    horizon_mapping = replace(mapping, sheet=mapping.horizon_sheet)
    return [sites, read_table(paths[-1], horizon_mapping, mapping.wanted(roles=["id", "top", "bottom"]))]


def load_sheets(
    database: Database,
    paths: Sequence[Path],
    survey: str | None,
    mapping: Mapping,
    handling: Handling,
    profiles: bool,
    plan: str | None = None,
    rejected_folder: Path = Path(),
    mended: Sequence[tuple[int, str, str]] = (),
) -> Load:
    """Load points, or profiles from one table or two. With `plan`, the sites join the planned points of that job."""
    properties = all_properties(database)
    tables = read_sheets(paths, mapping, properties)
    for row, title, text in mended:  # a cell of the last table, by its row's number and its column's name
        tables[-1].cells.loc[tables[-1].rows == row, tables[-1].column(title)] = text.strip()
    progress.report("Checking")
    data = read_field_data(tables, mapping, survey, properties, database.srid, profiles)
    before = None
    if plan:
        from bis.exchange.fieldwork import join_plan

        before = join_plan(database, data, survey, plan, handling.replace)
    sources = [source for path in dict.fromkeys(paths) for source in sources_of(path)]
    stems = [path.stem.removesuffix(".rejected") for path in paths]
    stems = stems if len(set(stems)) == len(tables) else [f"{stems[0]}-sites", f"{stems[0]}-horizons"]
    rejected = [_unused(rejected_folder, stem) for stem in stems]
    summary = f"Loaded {listing(dict.fromkeys(path.name for path in paths))}"
    summary += f", with {counted(len(mended), 'cell')} corrected," if mended else ""
    return _store(database, data, properties, summary, sources, handling, rejected, before)


def _unused(folder: Path, stem: str) -> Path:
    """A new file name for rejected rows, as somebody may still be correcting an earlier file."""
    names = (folder / f"{stem}.rejected{f'-{number}' if number > 1 else ''}.csv" for number in range(1, 10**6))
    return next(path for path in names if not path.exists())


def load_bro(database: Database, path: Path, survey: str, handling: Handling) -> Load:
    """Load a BRO message, or all those in a folder."""
    from bis.formats import bro

    paths = sorted(each for each in path.rglob("*") if each.suffix.lower() == ".xml") if path.is_dir() else [path]
    if not paths:
        raise BisError(f"{path} holds no .xml files. Check the path.")
    table, refused, read = bro.read_bro(paths)
    if not read or (refused and not handling.skip_invalid):
        reasons = "\n  ".join([f"{counted(len(refused), 'file')} cannot be loaded; nothing was stored.", *refused])
        raise BisError(f"{reasons}\n{_SKIP}" if read else reasons)
    properties = all_properties(database)
    data = read_field_data([table], bro.MAPPING, survey, properties, database.srid, profiles=True)
    data.notes = [note for note in data.notes if not note.startswith(("Found", "No unit"))]
    data.notes += [f"Skipped: {reason}" for reason in refused]
    sources = [source for each in read for source in sources_of(each)]
    summary = f"Loaded {path.name or path.absolute().name}"
    return _store(database, data, properties, summary, sources, handling, [_unused(Path(), "bro")])


def _store(
    database: Database,
    data: FieldData,
    properties: dict[str, Property],
    summary: str,
    sources: list[Source],
    handling: Handling,
    rejected: list[Path],
    before: Callable[[], None] | None = None,
) -> Load:
    ledger, surveys = data.ledger, list(data.sites.survey.unique())
    notes = [*data.notes, *far_points(database, data), *_odd_batches(database, data, properties)]
    if not (data.observations or len(data.horizons) or len(data.profiles) or data.export):
        notes.append("No values were read. Name their columns with --value PROPERTY=COLUMN.")
    files: list[Path] = []
    summary = f"{summary} into {listing(surveys, 3)}"
    with revising(database, summary, sources, handling.dry_run, reason=handling.reason) as revision:
        staging = Staging(database, data, revision.number or 0, handling.replace)
        found_more = staging.note_faults()
        if ledger.entries and not (handling.skip_invalid and ledger.kept().any()):
            raise FaultyDataError(ledger.faults(), _SKIP if ledger.kept().any() else "")
        if found_more:
            staging.fill()
        for column, both in _TWINS.items():
            if twins := staging.twins(column):
                sites = counted(twins, "site")
                notes.append(f"Warning: at {sites} a property now stands both with and without {both}.")
        if before:
            before()
        notes += staging.notes_on_edits()
        staging.merge()
        notes += staging.notes_on_old_rows()
        staging.refresh_statistics()
        if ledger.entries:
            notes.append(f"Skipped {counted(int((~ledger.kept()).sum()), 'row')}.")
            files = [] if handling.dry_run else ledger.write_rejected(rejected)
    return Load(revision.number, revision.changes, notes, ledger.faults(), files, data.sites.filter(["name", "x", "y"]))


def far_points(database: Database, data: FieldData) -> list[str]:
    """Warn of the sites that lie far from the rest of their survey."""
    notes = []
    for survey, sites in data.sites.dropna(subset=["x", "y"]).groupby("survey") if "x" in data.sites else ():
        stored = field_data.some_positions(database, str(survey))
        far, distance = far_from_the_rest(sites[["x", "y"]].to_numpy(), stored)
        if len(far):
            named = (f"{sites.name.iloc[at]} ({gap / 1000:,.1f} km)" for at, gap in zip(far, distance, strict=True))
            warning = f"Warning: {counted(len(far), 'site')} far from the rest of {survey}: {listing(named, 5)}."
            notes.append(f"{warning} Check for mistyped or swapped coordinates.")
    return notes


def _odd_batches(database: Database, data: FieldData, properties: dict[str, Property]) -> list[str]:
    """Warn of a batch whose median is about ten times off the stored one, or outside what is usual."""
    notes = []
    for frame in data.observations:
        measured, values = properties[frame.attrs["property"]], frame.low[(frame.low == frame.high) & (frame.low > 0)]
        if len(values) < 2:
            continue
        median, stored = float(np.median(values)), field_data.stored_median(database, measured.name)
        start = f"Warning: the median of {measured.name} is {median:.4g} {measured.unit}"
        if stored and not 1 / _TIMES_OFF < median / stored < _TIMES_OFF:
            notes.append(f"{start}, {float(f'{median / stored:.2g}'):g} times the stored {stored:.4g}.")
        elif len(values) > 2 and not (measured.usual_low or 0) <= median <= (measured.usual_high or np.inf):
            notes.append(f"{start}, where {measured.usual_low:g} to {measured.usual_high:g} is usual.")
    return [f"{note} Check the unit; it is given as COLUMN:UNIT." for note in notes]
