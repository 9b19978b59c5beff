"""A lab's file as typed rows: observations that have the site, date and depths of their stored samples."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.formats.lab_results.contradictions import compare_with_samples
from bis.formats.lab_results.known_samples import KnownSamples
from bis.formats.lab_results.lab_controls import without_controls, without_remarks
from bis.formats.lab_results.number_column import find_number_column
from bis.formats.lab_results.result_layout import find_result_layout
from bis.formats.lab_results.sample_matching import match_samples
from bis.formats.sheets import tidy
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.field_data import FieldData
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.observations import read_observations
from bis.formats.tables.columns import Columns
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import notes_on_units
from bis.formats.tables.table import Table
from bis.messages import Note, Option
from bis.soil.properties import Property
from bis.stats.arrays import Integers


def read_results(
    table: Table,
    mapping: Mapping,
    survey: str | None,
    properties: dict[str, Property],
    samples: KnownSamples,
    default_batch: str,
) -> FieldData:
    """Read results by number. Faulty rows are collected in the ledger."""
    number_column = find_number_column(table, mapping, properties, samples.of_survey(survey))

    def layout_of(rows: Table) -> tuple[Layout, list[Note]]:
        return find_result_layout(rows, number_column, mapping, properties, samples)

    layout, layout_notes = layout_of(table)
    if not layout.batches and not layout.faults:
        remedy = "Name each with " + Option("value", {"PROPERTY": "COLUMN"}) + f", among: {listing(table.header, 30)}."
        raise BisError(f"No column of results was recognised in {table.name}.", remedy)
    tidy.fill_down_samples(table, layout)
    row_count = len(table)
    table = without_remarks(without_controls(table, layout, mapping, samples), layout, samples)
    if len(table) < row_count:  # a batch knows its rows by their positions
        layout, layout_notes = layout_of(table)
    layout.fixed.setdefault("lab_batch", default_batch)

    ledger = Ledger([table], rejects_sites=False)
    reader = Columns(ledger, 0, mapping, layout.numeric())
    positions = match_samples(reader, layout.roles, samples, survey)
    sample_of_row = samples.rows.reindex(positions).reset_index(drop=True)
    compare_with_samples(reader, layout, sample_of_row, mapping.depth_unit)
    rows = sample_of_row[["observed_on", "date_precision", "top_cm", "bottom_cm"]].assign(
        site=sample_of_row.groupby(["survey", "site"], sort=False).ngroup().fillna(-1).astype(int),
        row=reader.rows,
        aliquot=sample_of_row["number"],
    )
    _group_rows(ledger, layout, rows.site.to_numpy(), positions)
    # One bag has one depth and one date, so whatever is repeated is a replicate.
    observations = read_observations(reader, layout, rows, replace(mapping, replicates=True), repeats=True)
    sites = rows[["site", "row"]].assign(survey=sample_of_row.survey, name=sample_of_row.site)
    return FieldData(
        ledger,
        sites=sites[sites.site >= 0].drop_duplicates("site"),
        profiles=pd.DataFrame(),
        horizons=pd.DataFrame(),
        aliquots=pd.DataFrame(),
        observations=observations,
        numbered_replicates=False,
        notes=[*layout_notes, *notes_on_units(reader.taken), *table.notes],
        layers=rows,
        layouts=[layout],
        units=reader.taken,
        is_lab_report=True,
    )


def _group_rows(ledger: Ledger, layout: Layout, sites: Integers, samples: Integers) -> None:
    """Tell the ledger which rows are rejected together: the replicates of one sample and analyte.

    A replicate that came later by itself could not be told from a repeat or a correction of the stored one.
    """
    by_itself = len(samples) + samples.max(initial=0) + np.arange(len(samples))
    ledger.site = np.where(sites < 0, by_itself, sites)
    analyses = pd.DataFrame({"sample": np.where(samples < 0, by_itself, samples)})
    if "analyte" in layout.roles:
        analyses["analyte"] = ledger.tables[0].cells[layout.roles["analyte"]]
    ledger.profile = analyses.groupby(list(analyses.columns), sort=False).ngroup().to_numpy()
