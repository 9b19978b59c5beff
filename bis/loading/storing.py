"""Storing field data that has been read. A load stores everything or nothing, and reports all its faults at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.files import sources_of
from bis.formats.gis.positions import far_from_the_rest
from bis.formats.sheets.field_data import FieldData
from bis.formats.tables.faults import Fault, FaultyDataError
from bis.soil.code_lists import ABOUT
from bis.soil.credits import Credit
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field import field_records, survey_records
from bis.store.field.property_records import all_properties, insert_properties
from bis.store.field.staging import Staging
from bis.store.revisions import Revision, revising

_TIMES_OFF = 6  # below ten, as values in a unit ten times too large seldom have exactly ten times the median
_TWINS = {"observed_on": "a date, as two visits", "top_cm": "a depth", "lab_method": "a lab method, as two results"}
SKIP = "Correct them, or add --skip-invalid to load the rest."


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


@dataclass(frozen=True)
class Parts:
    """What one load stores, in turn. Those of its `properties` that it uses and the database lacks are added.

    `stems` name the files of rejected rows, one for each table of each part. `before` runs inside the revision.
    """

    data: list[FieldData]
    properties: dict[str, Property]
    summary: str
    files: Sequence[Path]
    stems: Sequence[str]
    rejected_folder: Path = Path()
    before: Callable[[], None] | None = None
    descriptions: Mapping[str, str] = field(default_factory=dict)
    credits: Sequence[Credit] = ()


def store_parts(database: Database, parts: Parts, handling: Handling) -> Load:
    """Store the parts as one revision."""
    first, files, stems = parts.data[0], list[Path](), iter(parts.stems)
    notes = [note for data in parts.data for note in data.notes] + far_points(database, first)
    if not any(data.observations or len(data.horizons) or len(data.profiles) or data.export for data in parts.data):
        notes.append("No values were read. Name their columns with --value PROPERTY=COLUMN.")
    sources = [source for path in dict.fromkeys(parts.files) for source in sources_of(path)]
    summary = f"{parts.summary} into {listing(list(first.sites.survey.unique()), 3)}"
    with revising(database, summary, sources, handling.dry_run, reason=handling.reason) as revision:
        used = {frame.attrs["property"] for data in parts.data for frame in data.observations}
        if new := sorted(used - set(all_properties(database))):
            insert_properties(database, map(parts.properties.__getitem__, new), ABOUT | dict(parts.descriptions))
            notes.append(f"New properties: {listing(new, 40)}.")
        for data in parts.data:
            notes += _odd_batches(database, data, parts.properties)
            notes += _merge(database, parts, data, revision.number or 0, handling)
        for credit in parts.credits:
            notes += survey_records.store_credit(database, credit, handling.replace)
        for ledger in (data.ledger for data in parts.data):
            paths = [_unused(parts.rejected_folder, next(stems)) for _ in ledger.tables]
            files += ledger.write_rejected(paths) if ledger.entries and not handling.dry_run else []
    if skipped := sum(int((~data.ledger.kept()).sum()) for data in parts.data if data.ledger.entries):
        notes.append(f"Skipped {counted(skipped, 'row')}.")
    faults = [fault for data in parts.data for fault in data.ledger.faults()]
    positions = first.sites.filter(["name", "x", "y"])
    return Load(revision.number, revision.changes, list(dict.fromkeys(notes)), faults, files, positions)


def _merge(database: Database, parts: Parts, data: FieldData, revision: int, handling: Handling) -> list[str]:
    """Store one of the parts, and return the notes on that."""
    staging, notes = Staging(database, data, revision, handling.replace), []
    found_more = staging.note_faults()
    if any(each.ledger.entries for each in parts.data):
        is_any_good = any(each.ledger.kept().any() for each in parts.data)
        if not (handling.skip_invalid and is_any_good):
            faults = [fault for each in parts.data for fault in each.ledger.faults()]
            raise FaultyDataError(faults, SKIP if is_any_good else "")
    if found_more:
        staging.fill()
    for column, both in _TWINS.items():
        if twins := staging.twins(column):
            notes.append(f"Warning: at {counted(twins, 'site')} a property now stands both with and without {both}.")
    if parts.before and data is parts.data[0]:
        parts.before()
    notes += staging.notes_on_edits()
    staging.merge()
    notes += staging.notes_on_old_rows()
    staging.refresh_statistics()
    return notes


def _unused(folder: Path, stem: str) -> Path:
    """A new file name for rejected rows, as somebody may still be correcting an earlier file."""
    names = (folder / f"{stem}.rejected{f'-{number}' if number > 1 else ''}.csv" for number in range(1, 10**6))
    return next(path for path in names if not path.exists())


def far_points(database: Database, data: FieldData) -> list[str]:
    """Warn of the sites that lie far from the rest of their survey."""
    notes = []
    for survey, sites in data.sites.dropna(subset=["x", "y"]).groupby("survey") if "x" in data.sites else ():
        stored = field_records.some_positions(database, str(survey))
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
        median, stored = float(np.median(values)), field_records.stored_median(database, measured.name)
        start = f"Warning: the median of {measured.name} is {median:.4g} {measured.unit}"
        if stored and not 1 / _TIMES_OFF < median / stored < _TIMES_OFF:
            notes.append(f"{start}, {float(f'{median / stored:.2g}'):g} times the stored {stored:.4g}.")
        elif len(values) > 2 and not (measured.usual_low or 0) <= median <= (measured.usual_high or np.inf):
            notes.append(f"{start}, where {measured.usual_low:g} to {measured.usual_high:g} is usual.")
    return [f"{note} Check the unit; it is given as COLUMN:UNIT." for note in notes]
