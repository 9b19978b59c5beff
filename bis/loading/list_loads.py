"""Loading the short lists that go with field data: a design's strata, and what soil codes mean."""

from pathlib import Path

import pandas as pd

from bis.errors import BisError, listing
from bis.formats.files import sources_of
from bis.formats.read_options import ReadOptions
from bis.formats.sheets.analytes import analyte_batches
from bis.formats.sheets.companions import with_companions
from bis.formats.sheets.layout import Layout
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.observations import read_observations
from bis.formats.tables.columns import Columns, known_property
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import notes_on_units
from bis.formats.tables.table_files import read_table
from bis.loading.load_kinds import Handling
from bis.loading.storing import Load
from bis.messages import Note, Option
from bis.store.database import Database
from bis.store.field import field_records
from bis.store.field.property_records import all_properties
from bis.store.revisions import revising


def load_strata(
    database: Database, path: Path, survey: str, options: ReadOptions, handling: Handling, probability: bool = True
) -> Load:
    """Load the strata of a design that was drawn elsewhere: columns stratum, area_ha and optionally group."""
    if not survey.strip():
        raise BisError(
            "These strata have no survey.", "Name the survey that they belong to, with " + Option("survey") + "."
        )
    table = read_table(path, options, ["stratum", "area_ha"])
    reader = Columns(Ledger([table]), 0, options)
    name_column, area_column = table.column("stratum"), table.column("area_ha")
    strata = pd.DataFrame({"stratum": reader.text(name_column), "area_ha": reader.numbers(area_column, "ha")})
    strata["group"] = reader.text(table.find("group"))
    reader.require(name_column, "the stratum")
    is_repeated = (strata.stratum.duplicated() & strata.stratum.notna()).to_numpy()
    reader.blame_cells(is_repeated, name_column, "is listed twice.", "Keep one row.")
    has_no_area = ~(strata.area_ha > 0).to_numpy() & reader.is_unblamed(area_column)
    reader.blame_cells(has_no_area, area_column, "is no positive area.", "Give hectares.")
    reader.ledger.refuse_if_any()
    summary = f"Loaded {path.name} as the strata of {survey}"
    with revising(database, summary, sources_of(path), handling.dry_run, reason=handling.reason) as revision:
        field_records.store_strata(database, survey, strata, probability, None, handling.replace)
        unmatched = field_records.unmatched_strata(database, survey)
    if unmatched:
        table.notes.append(Note.warning(f"sites of {survey} name strata that this file lacks: {listing(unmatched)}."))
    return Load.of(revision, table.notes)


def load_codes(database: Database, path: Path, options: ReadOptions, handling: Handling) -> Load:
    """Load the ranges that soil codes imply: columns code, property, value (such as 15-40) and optionally unit."""
    table = read_table(path, options, ["code", "property", "value"])
    code, analyte, result = (table.column(title) for title in ("code", "property", "value"))
    mapping = Mapping(**vars(options))
    reader = Columns(Ledger([table]), 0, options)
    properties = all_properties(database)
    analytes = analyte_batches(table, analyte, result, properties, mapping, [])
    for batch in analytes.batches:  # a code implies a range, and never a class
        known_property(batch.quantity.measured.name, properties)
    batches = with_companions(table, analytes.batches, [code, analyte], mapping)
    reader.require(code, "the code")
    rows = pd.DataFrame({"site": reader.text(code).factorize()[0], "row": reader.rows, "code": reader.text(code)})
    frames = read_observations(
        reader, Layout({"analyte": analyte}, batches, faults=analytes.faults), rows, mapping, False
    )
    reader.require(result, "the value")
    reader.ledger.refuse_if_any()
    summary = f"Loaded {path.name} as soil codes"
    with revising(database, summary, sources_of(path), handling.dry_run, reason=handling.reason) as revision:
        codes = pd.concat([frame.assign(property=frame.attrs["property"]) for frame in frames])
        field_records.store_codes(database, codes, handling.replace)
    return Load.of(revision, analytes.notes + notes_on_units(reader.taken) + table.notes)
