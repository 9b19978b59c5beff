"""Loading profiles from other archives: the Dutch registry, WoSIS, and the whole surveys that another bis exported."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.read_options import ReadOptions
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.mapping import Mapping
from bis.formats.standards.survey_tables import SurveyTables
from bis.formats.standards.wosis_options import WosisOptions
from bis.formats.tables.column_notes import LayoutNote
from bis.formats.tables.table import Table
from bis.loading.load_kinds import Handling
from bis.loading.storing import SKIP, Load, Parts, SideEffect, store_parts
from bis.messages import Note, Option, joined
from bis.soil.credits import FIELDS, Credit
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field import field_records
from bis.store.field.property_records import all_properties


def _with_notes(parts: Iterable[FieldData], notes: Sequence[Note] = ()) -> list[FieldData]:
    """The parts with these notes, and without those on their layout. That is our own, so they would only puzzle."""
    parts = list(parts)
    for data in parts:
        data.notes = [note for note in data.notes if not isinstance(note, LayoutNote)]
    parts[0].notes += notes
    return parts


def load_bro(database: Database, path: Path, survey: str, handling: Handling) -> Load:
    """Load a BRO message, or all those in a folder."""
    from bis.formats.standards import bro

    paths = sorted(file for file in path.rglob("*") if file.suffix.lower() == ".xml") if path.is_dir() else [path]
    if not paths:
        raise BisError(f"{path} holds no .xml files.", "Check the path.")
    messages = bro.read_bro(paths)
    if not messages.files or (messages.refused and not handling.skip_invalid):
        heading = f"{counted(len(messages.refused), 'file')} cannot be loaded; nothing was stored."
        cause = joined("\n  ", [heading, *(refusal.words for refusal in messages.refused)])
        raise BisError(cause, SKIP if messages.files else "")
    properties, srid = all_properties(database), database.srid
    parts = {}
    if len(messages.layers):
        parts["bro"] = read_field_data([messages.layers], bro.MAPPING, survey, properties, srid, True)
    if len(messages.analyses):
        parts["bro-analyses"] = read_field_data([messages.analyses], bro.OF_ANALYSES, survey, properties, srid, False)
    skipped = [SideEffect("Skipped: " + refusal.cause, refusal.remedy) for refusal in messages.refused]
    data = _with_notes(parts.values(), [*messages.notes, *skipped])
    summary = f"Loaded {path.name or path.absolute().name}"
    return store_parts(database, Parts(data, properties, summary, messages.files, list(parts)), handling)


def read_wosis(
    paths: Sequence[Path], options: WosisOptions, reading: ReadOptions, known: dict[str, Property], srid: int | None
) -> Parts:
    """Read the profiles of WoSIS that lie in the area of a CRS, or all of them, as the parts of a load."""
    from bis.formats.standards import wosis

    snapshot = wosis.read_snapshot(paths, srid, options)
    properties = wosis.PROPERTIES | known
    mapping = Mapping(crs="EPSG:4326", decimal=".", depth_unit="cm", accept=("99", "999"))
    mapping = replace(mapping, date_order=reading.date_order, century=reading.century)
    frames = {"wosis-profiles": snapshot.sites, "wosis-layers": snapshot.horizons, "wosis-results": snapshot.results}
    data = {}
    for name, frame in frames.items():
        if len(frame):
            table = Table.of(name, frame)
            table.row_names = list(f"{name}, profile " + frame.site)
            data[name] = read_field_data([table], mapping, None, properties, srid, name == "wosis-layers")
    return Parts(
        _with_notes(data.values(), snapshot.notes),
        properties,
        summary=f"Loaded {listing((path.absolute().name for path in paths), 3)}",
        files=snapshot.files,
        stems=list(data),
        descriptions=wosis.DESCRIPTIONS,
        credits=snapshot.credits,
    )


def load_wosis(
    database: Database, paths: Sequence[Path], options: WosisOptions, reading: ReadOptions, handling: Handling
) -> Load:
    """Load the profiles of WoSIS that lie in the area of the database's CRS."""
    return store_parts(database, read_wosis(paths, options, reading, all_properties(database), database.srid), handling)


def load_surveys(
    database: Database, tables: SurveyTables, paths: Sequence[Path], survey: str | None, handling: Handling
) -> Load:
    """Load whole surveys, with the properties that the database lacks. `survey` gives a single one another name."""
    if survey and len(tables.surveys) > 1:
        cause = f"{paths[0].name} holds the surveys {listing(tables.surveys.survey)}."
        raise BisError(cause, "Leave " + Option("survey") + " out.")
    if survey:
        tables = _renamed(tables, survey)
    surveys = tables.surveys.astype(object).where(tables.surveys.notna(), None)

    def store_designs() -> None:
        for row in surveys.to_dict("records"):
            name, is_random = row["survey"], row.get("is_probability_sample")
            if is_random is not None:
                strata = tables.strata[tables.strata.survey == name].rename(columns={"stratum_group": "group"})
                field_records.store_strata(database, name, strata, bool(is_random), None, handling.replace)

    properties = tables.properties | all_properties(database)
    data = tables.parts(paths[0].name, properties, database.srid)
    parts = Parts(
        _with_notes(data.values()),
        properties,
        summary=f"Loaded {listing(path.name for path in paths)}",
        files=paths,
        stems=[f"{paths[0].stem}-{what}" for what in data],
        before=store_designs,
        descriptions=tables.descriptions,
        credits=[Credit(*row) for row in surveys[["survey", *FIELDS]].to_numpy()],
    )
    return store_parts(database, parts, handling)


def _renamed(tables: SurveyTables, survey: str) -> SurveyTables:
    frames: dict[str, Any] = {
        name: frame.assign(survey=survey) for name, frame in vars(tables).items() if isinstance(frame, pd.DataFrame)
    }
    return replace(tables, **frames)
