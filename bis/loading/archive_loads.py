"""Loading profiles from other archives: the Dutch registry, WoSIS, and the whole surveys that another bis exported."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.mapping import Mapping
from bis.formats.standards.survey_tables import SurveyTables
from bis.formats.tables.table import Table
from bis.loading.storing import SKIP, Handling, Load, Parts, store_parts
from bis.soil.credits import FIELDS, Credit
from bis.store.database import Database
from bis.store.field import field_records
from bis.store.field.property_records import all_properties

_OF_A_SHEET = ("Found", "No unit", "Units", "Columns not loaded", "Classes of")
"""How the notes on a sheet's layout begin. Here that layout is our own, so they would only puzzle."""


def _quiet(parts: list[FieldData], notes: Sequence[str] = ()) -> list[FieldData]:
    for data in parts:
        data.notes = [note for note in data.notes if not note.startswith(_OF_A_SHEET)]
    parts[0].notes += notes
    return parts


def load_bro(database: Database, path: Path, survey: str, handling: Handling) -> Load:
    """Load a BRO message, or all those in a folder."""
    from bis.formats.standards import bro

    paths = sorted(each for each in path.rglob("*") if each.suffix.lower() == ".xml") if path.is_dir() else [path]
    if not paths:
        raise BisError(f"{path} holds no .xml files. Check the path.")
    found = bro.read_bro(paths)
    if not found.files or (found.refused and not handling.skip_invalid):
        count = counted(len(found.refused), "file")
        reasons = "\n  ".join([f"{count} cannot be loaded; nothing was stored.", *found.refused])
        raise BisError(f"{reasons}\n{SKIP}" if found.files else reasons)
    properties, tables = all_properties(database), {"bro": found.layers, "bro-analyses": found.analyses}
    parts = {
        name: read_field_data([table], mapping, survey, properties, database.srid, name == "bro")
        for (name, table), mapping in zip(tables.items(), (bro.MAPPING, bro.OF_ANALYSES), strict=True)
        if len(table)
    }
    data = _quiet(list(parts.values()), [*found.notes, *(f"Skipped: {reason}" for reason in found.refused)])
    summary = f"Loaded {path.name or path.absolute().name}"
    return store_parts(database, Parts(data, properties, summary, found.files, list(parts)), handling)


def load_wosis(
    database: Database,
    paths: Sequence[Path],
    survey: str | None,
    countries: Sequence[str],
    datasets: Sequence[str],
    shift_litter: bool,
    handling: Handling,
) -> Load:
    """Load the profiles of a WoSIS snapshot that lie in the area of the database's CRS."""
    from bis.formats.standards import wosis

    wanted = {"country_name": countries, "dataset_id": datasets}
    found = wosis.read_snapshot(paths, database.srid, survey, wanted, shift_litter)
    properties = wosis.PROPERTIES | all_properties(database)
    mapping = Mapping(crs="EPSG:4326", decimal=".", depth_unit="cm", accept=("99", "999"))
    sheets = {"wosis-profiles": found.sites, "wosis-layers": found.horizons, "wosis-results": found.results}
    parts = {}
    for name, frame in ((name, frame) for name, frame in sheets.items() if len(frame)):
        table = Table.of(name, frame)
        table.row_names = list(f"{name}, profile " + frame.site)
        parts[name] = read_field_data([table], mapping, None, properties, database.srid, name == "wosis-layers")
    summary = f"Loaded {listing((path.absolute().name for path in paths), 3)}"
    load = Parts(_quiet(list(parts.values()), found.notes), properties, summary, found.files, list(parts))
    return store_parts(database, replace(load, descriptions=wosis.DESCRIPTIONS, credits=found.credits), handling)


def load_surveys(
    database: Database, found: SurveyTables, paths: Sequence[Path], survey: str | None, handling: Handling
) -> Load:
    """Load whole surveys, with the properties that the database lacks. `survey` gives a single one another name."""
    if survey and len(found.surveys) > 1:
        raise BisError(f"{paths[0].name} holds the surveys {listing(found.surveys.survey)}. Leave --survey out.")
    frames = {name: frame for name, frame in vars(found).items() if isinstance(frame, pd.DataFrame)}
    found = replace(found, **{name: frame.assign(survey=survey) for name, frame in frames.items() if survey})
    described = found.surveys.astype(object).where(found.surveys.notna(), None)

    def store_designs() -> None:
        for row in described.itertuples():
            if (is_random := getattr(row, "is_probability_sample", None)) is not None:
                own = found.strata[found.strata.survey == row.survey].rename(columns={"stratum_group": "group"})
                field_records.store_strata(database, row.survey, own, bool(is_random), None, handling.replace)

    properties = found.properties | all_properties(database)
    data = _quiet(found.as_field_data(paths[0].name, properties, database.srid))
    stems = [f"{paths[0].stem}-{each.ledger.tables[0].name.rpartition('(')[2][:-1]}" for each in data]
    credits = [Credit(*row) for row in described[["survey", *FIELDS]].to_numpy()]
    parts = Parts(data, properties, f"Loaded {listing(path.name for path in paths)}", paths, stems)
    return store_parts(
        database, replace(parts, descriptions=found.descriptions, credits=credits, before=store_designs), handling
    )
