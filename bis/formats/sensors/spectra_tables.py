"""Bringing any file of spectra to one table, with a row for each spectrum and a column for each band."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bis.errors import BisError, ChoiceError, listing
from bis.formats.cells.titles import read_title
from bis.formats.read_options import ReadOptions
from bis.formats.sensors.band_titles import FEWEST_BANDS, BandSet, band_sets, likely_band_sets
from bis.formats.sensors.opus_files import holds_opus, read_opus_table
from bis.formats.sheets.summary_rows import without_summary_rows
from bis.formats.tables.faults import Ledger
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.messages import Note, Option

_TITLE_OF_BANDS = re.compile(
    r"(?i)(?:(?P<name>wave[ _]?(?:length|number)|wl|wvl|wn|lambda)s?)?[ _.]*[(\[]?(?P<unit>nm|cm\^?-1|1/cm)?[)\]]?"
)


def lists_bands_downwards(table: Table) -> bool:
    """Whether the first column has the wavelengths or wavenumbers, and each other one a spectrum."""
    is_titled = bool(table.header[0] and _TITLE_OF_BANDS.fullmatch(table.header[0]))
    if not is_titled or len(table) < FEWEST_BANDS or len(table.header) < 2:
        return False
    numbers = pd.to_numeric(table.cells[0].str.replace(",", "."), errors="coerce")
    return bool(numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing)


def _turned(table: Table) -> Table:
    """The table with its columns as rows, each of which has its title as the id."""
    Ledger([table]).refuse_if_any()
    title = _TITLE_OF_BANDS.fullmatch(table.header[0])
    assert title is not None
    name, unit = re.sub("[ _]", "", title["name"] or ""), title["unit"] or ""
    band_titles = [read_title(f"{name} {number} {unit}".strip()) for number in table.cells[0]]
    sample_ids = table.header[1:]
    rows = np.column_stack([np.array(sample_ids, object), table.cells.iloc[:, 1:].to_numpy().T])
    return replace(
        table,
        titles=[read_title("sample"), *band_titles],
        cells=pd.DataFrame(rows, dtype="str"),
        rows=np.arange(1, len(sample_ids) + 1),
        short={},
        row_names=[f"{table.name}, spectrum {sample_id}" for sample_id in sample_ids],
        written=None if table.written is None else {},
        notes=[*table.notes, Note(f"Read each column of {table.name} after '{table.header[0]}' as a spectrum.")],
    )


def read_spectra_table(path: Path, options: ReadOptions, wanted: list[str]) -> Table:
    """Read OPUS files, or a table with a row or a column for each spectrum."""
    if holds_opus(path):
        return read_opus_table(path)
    if path.is_dir():
        raise BisError(f"The folder {path} has no OPUS files.", "Give one table that has all the spectra.")
    table = read_table(path, options, wanted)
    return _turned(table) if lists_bands_downwards(table) else without_summary_rows(table)


def chosen_band_set(table: Table, pattern: str | None) -> BandSet:
    """The table's only set of bands, or the one whose titles have the `pattern` or a part of it."""
    sets = band_sets(table) if pattern else likely_band_sets(table)
    if not sets:
        raise BisError(
            f"{table.name} needs a row for each spectrum and a column for each wavelength, at least three.",
            "Name each by its nm, such as 350, or by its wavenumber, such as wn_3800.",
        )
    matching = sets
    if pattern:
        matching = [band_set for band_set in sets if pattern.lower() == band_set.pattern]
        matching = matching or [band_set for band_set in sets if pattern.lower() in band_set.pattern]
    if len(matching) != 1:
        patterns = [band_set.pattern for band_set in sets]
        cause = f"{table.name} has the sets of bands {listing(patterns)}."
        remedy = "Load one at a time, as with " + Option("bands", patterns[0]) + "."
        raise ChoiceError(cause, remedy, "bands", patterns)
    return matching[0]
