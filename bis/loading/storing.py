"""Storing field data that has been read. A load stores everything or nothing, and reports all its faults at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.files import sources_of
from bis.formats.gis.positions import far_from_the_rest
from bis.formats.sheets.field_data import FieldData
from bis.formats.tables.faults import Fault, FaultyDataError
from bis.loading.load_kinds import Handling
from bis.messages import AddOption, Note, Option
from bis.soil.code_lists import ABOUT
from bis.soil.credits import Credit
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field import field_records, survey_records
from bis.store.field.property_records import all_properties, insert_properties
from bis.store.revisions import Revision, RowCounts, revising
from bis.store.staging import Staging

_TIMES_OFF = 6  # below ten, as values in a unit ten times too large seldom have exactly ten times the median
_TWINS = {"observed_on": "a date, as two visits", "top_cm": "a depth", "lab_method": "a lab method, as two results"}
SKIP = "Correct them, or " + AddOption("skip_invalid", True) + " to load the rest."


class SideEffect(Note):
    """Says what a load skipped, or added besides its rows. Unlike how a file was read, that matters afterwards too."""


@dataclass(frozen=True)
class Load:
    """What a load did. `revision` is None when it changed nothing or was a dry run, and `changes` says what it adds."""

    revision: int | None
    changes: str | None
    notes: list[Note] = field(default_factory=list)
    skipped: list[Fault] = field(default_factory=list)
    rejected_files: list[Path] = field(default_factory=list)
    positions: pd.DataFrame | None = field(default=None, repr=False)
    row_counts: list[RowCounts] = field(default_factory=list, repr=False, compare=False)
    roles: frozenset[str] = field(default=frozenset(), repr=False, compare=False)
    """What the columns of a sheet were taken for, such as 'date' and 'lab'."""

    @classmethod
    def of(cls, revision: Revision, notes: Sequence[Note] = ()) -> "Load":
        """Describe a load by the revision that it made."""
        return cls(revision.number, revision.changes, list(notes), row_counts=revision.row_counts)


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
    first = parts.data[0]
    notes = [note for data in parts.data for note in data.notes] + far_points(database, first)
    if not any(data.observations or len(data.horizons) or len(data.profiles) or data.export for data in parts.data):
        remedy = "Name their columns with " + Option("value", {"PROPERTY": "COLUMN"}) + "."
        notes.append(Note("No values were read.", remedy))
    notes += [note for data in parts.data for note in _notes_on_unused_dates(data)]
    sources = [source for path in dict.fromkeys(parts.files) for source in sources_of(path)]
    summary = f"{parts.summary} into {listing(list(first.sites.survey.unique()), 3)}"
    with revising(database, summary, sources, handling.dry_run, reason=handling.reason) as revision:
        notes += _add_new_properties(database, parts)
        for data in parts.data:
            notes += _odd_batches(database, data, parts.properties)
            notes += _merge(database, parts, data, revision.number or 0, handling)
        for credit in parts.credits:
            notes += survey_records.store_credit(database, credit, handling.replace)
        rejected_files = [] if handling.dry_run else _write_rejected(parts)
    if skipped := sum(int((~data.ledger.kept()).sum()) for data in parts.data if data.ledger.entries):
        notes.append(SideEffect(f"Skipped {counted(skipped, 'row')}."))
    positions = first.sites.filter(["name", "x", "y"])
    return Load(
        revision.number,
        revision.changes,
        list(dict.fromkeys(notes)),
        _faults(parts),
        rejected_files,
        positions,
        revision.row_counts,
        frozenset(role for layout in first.layouts for role in layout.roles),
    )


def _notes_on_unused_dates(data: FieldData) -> list[Note]:
    """A date belongs to what was found or taken at a site, so a row that has only a position keeps none."""
    if "observed_on" not in data.layers or data.export:
        return []
    dated_sites = data.layers.site[data.layers.observed_on.notna() & (data.layers.site >= 0)]
    has_data = np.zeros(data.ledger.site.max(initial=0) + 1, bool)
    for frame in (data.profiles, data.aliquots, *data.observations):
        if len(frame):
            has_data[frame.site] = True
    bare_count = dated_sites[~has_data[dated_sites]].nunique()
    if not bare_count:
        return []
    return [Note(f"The date is not stored for {counted(bare_count, 'site')} without any value, horizon or sample.")]


def _faults(parts: Parts) -> list[Fault]:
    return [fault for data in parts.data for fault in data.ledger.faults()]


def _add_new_properties(database: Database, parts: Parts) -> list[Note]:
    observed = {frame.attrs["property"] for data in parts.data for frame in data.observations}
    new_names = sorted(observed - set(all_properties(database)))
    if not new_names:
        return []
    insert_properties(database, [parts.properties[name] for name in new_names], ABOUT | dict(parts.descriptions))
    return [SideEffect(f"New properties: {listing(new_names, 40)}.")]


def _merge(database: Database, parts: Parts, data: FieldData, revision: int, handling: Handling) -> list[Note]:
    """Store one of the parts, and return the notes on that."""
    staging = Staging(database, data, revision, handling.replace)
    has_new_faults = staging.note_faults()
    if any(part.ledger.entries for part in parts.data):
        is_any_good = any(part.ledger.kept().any() for part in parts.data)
        if not (handling.skip_invalid and is_any_good):
            raise FaultyDataError(_faults(parts), SKIP if is_any_good else "")
    if has_new_faults:
        staging.fill()  # again, without the rows that those reject
    notes = []
    for column, both in _TWINS.items():
        if twins := staging.twins(column):
            notes.append(
                Note.warning(f"at {counted(twins, 'site')} a property now stands both with and without {both}.")
            )
    if parts.before and data is parts.data[0]:
        parts.before()
    notes += staging.notes_on_edits()
    notes += staging.merge()
    notes += staging.notes_on_old_rows()
    staging.refresh_statistics()
    return notes + staging.notes_on_split_visits()


def _write_rejected(parts: Parts) -> list[Path]:
    stems, written = iter(parts.stems), []
    for data in parts.data:
        paths = [_unused(parts.rejected_folder, next(stems)) for _ in data.ledger.tables]
        if data.ledger.entries:
            written += data.ledger.write_rejected(paths)
    return written


def _unused(folder: Path, stem: str) -> Path:
    """A new file name for rejected rows, as somebody may still be correcting an earlier file."""
    path, numbers = folder / f"{stem}.rejected.csv", count(2)
    while path.exists():
        path = folder / f"{stem}.rejected-{next(numbers)}.csv"
    return path


def far_points(database: Database, data: FieldData) -> list[Note]:
    """Warn of the sites that lie far from the rest of their survey."""
    if "x" not in data.sites:
        return []
    notes = []
    for survey, sites in data.sites.dropna(subset=["x", "y"]).groupby("survey"):
        stored = field_records.some_positions(database, str(survey))
        far, distances_m = far_from_the_rest(sites[["x", "y"]].to_numpy(), stored)
        if len(far):
            far_sites = zip(sites["name"].iloc[far], distances_m, strict=True)
            named = listing((f"{name} ({distance_m / 1000:,.1f} km)" for name, distance_m in far_sites), 5)
            cause = f"{counted(len(far), 'site')} far from the rest of {survey}: {named}."
            notes.append(Note.warning(cause, "Check for mistyped or swapped coordinates."))
    return notes


def _odd_batches(database: Database, data: FieldData, properties: dict[str, Property]) -> list[Note]:
    """Warn of a batch whose median is about ten times off the stored one, or outside what is usual."""
    notes = []
    for frame in data.observations:
        measured = properties[frame.attrs["property"]]
        exact_values = frame.low[(frame.low == frame.high) & (frame.low > 0)]
        if len(exact_values) < 2:
            continue
        median = float(np.median(exact_values))
        stored_median = field_records.stored_median(database, measured.name)
        if stored_median and not 1 / _TIMES_OFF < median / stored_median < _TIMES_OFF:
            times = float(f"{median / stored_median:.2g}")
            comparison = f"{times:g} times the stored {stored_median:.4g}"
        elif len(exact_values) > 2 and not (measured.usual_low or 0) <= median <= (measured.usual_high or np.inf):
            comparison = f"where {measured.usual_low:g} to {measured.usual_high:g} is usual"
        else:
            continue
        remedy = "Check the unit; it is given with " + Option("value", {measured.name: "COLUMN:UNIT"}) + "."
        notes.append(
            Note.warning(f"the median of {measured.name} is {median:.4g} {measured.unit}, {comparison}.", remedy)
        )
    return notes
