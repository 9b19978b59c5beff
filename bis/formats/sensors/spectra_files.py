"""Reading spectra, with their ids, places, lab values and labels."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.cells.numbers import is_missing
from bis.formats.polygon_maps.soil_maps import typical_values
from bis.formats.sensors.band_titles import BAND, FEWEST_BANDS, BandSet, likely_band_sets
from bis.formats.sensors.band_units import checked_wavelengths
from bis.formats.sensors.id_columns import (
    id_like_columns,
    may_name_repeated_scans,
    read_labels,
    sample_id_columns,
    shown_title,
)
from bis.formats.sensors.number_blocks import read_block
from bis.formats.sensors.sensor_options import SpectraOptions
from bis.formats.sensors.spectra_tables import chosen_band_set, read_spectra_table
from bis.formats.sheets.layer_depths import read_depths
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.column_notes import LOAD_MORE
from bis.formats.tables.columns import Columns, split_column, split_pair
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import notes_on_units
from bis.formats.tables.table import Table
from bis.messages import AddOption, Note, Option, Text
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Mask

_HIGHEST_ABSORBANCE = 10
_MOST_NOISY_SHARE = 0.25  # of a spectrum's bands
_RESERVED_NAMES = ("sample", "site", "x", "y", "geometry")
_PLACE_NAMES = ("survey", "top_cm", "bottom_cm")


class SpectraFile(NamedTuple):
    """A row for each spectrum, the units of its lab values, and the reader with its notes and faults."""

    frame: pd.DataFrame
    units: dict[str, str]
    reader: Columns
    id_column: int | None


def spectra_table_of(path: Path, mapping: Mapping, site_title: str | None = None) -> Table:
    """The file as a table with a row for each spectrum."""
    return read_spectra_table(path, mapping, [name for name in (mapping.id or "id", site_title) if name])


def read_spectra(
    table: Table, mapping: Mapping, options: SpectraOptions, properties: dict[str, Property]
) -> SpectraFile:
    """Read one set of bands, and what else the options name. With a survey, each spectrum has a site and a depth."""
    if options.percent and options.kind != "reflectance":
        cause = Option("percent", True) + " goes with " + Option("kind", "reflectance") + "."
        raise BisError(cause, "Leave it out for absorbance.")
    table = replace(table, notes=list(table.notes))
    band_set = chosen_band_set(table, options.bands)
    other_sets = [other for other in likely_band_sets(table) if other.pattern != band_set.pattern]
    all_bands = {column for any_set in (band_set, *other_sets) for column in any_set.columns}
    wavelengths_nm = checked_wavelengths(table, band_set, options.wavenumbers)
    table, wavelengths_nm = _without_what_is_empty(table, wavelengths_nm, mapping)
    reader = Columns(Ledger([table]), 0, mapping, sorted(wavelengths_nm)[:5])

    place_roles = _place_roles(table, mapping, options)
    columns = _read_places(reader, place_roles, mapping, options) if place_roles else {}
    lab_results = typical_values(reader, mapping.value, "value", properties)
    columns |= {lab_result.name: lab_result.values for lab_result in lab_results}
    used = {*all_bands, *place_roles.values(), *_value_columns(table, mapping)}
    id_columns = sample_id_columns(table.untitled(all_bands), used)
    # In a library the id alone says which scans are of one sample. In a survey the site and the depth do.
    library_values = None if place_roles else pd.DataFrame(columns, reader.every)
    id_column = _id_column(reader, mapping, id_columns, library_values)
    columns = {"sample": _read_ids(reader, id_column, library_values)} | columns

    for name, title in (split_pair(pair, "label", "NAME=COLUMN") for pair in mapping.label):
        if name in (*columns, *_RESERVED_NAMES):
            raise BisError(f"A spectrum's label cannot be named '{name}'.", "Choose another name.")
        columns[name] = reader.text(table.column(title))
        used.add(table.column(title))
    other_ids = [
        column for column in sorted({*id_columns, *id_like_columns(table, used)} - used) if column != id_column
    ]
    if labels := read_labels(reader, other_ids, (*columns, *_RESERVED_NAMES, *_PLACE_NAMES, *properties)):
        reader.note(Note(f"Kept as labels, since they look like ids: {listing(labels, 8)}."))

    values = _read_bands(reader, list(wavelengths_nm), options)
    table.notes += notes_on_units(reader.taken)
    unused = sorted(set(range(len(table.titles))) - {*used, *other_ids, id_column})
    table.notes += _notes_on_titles(table, band_set, other_sets, unused, options)
    spectra = pd.DataFrame(values, columns=[f"{BAND}{nm:.10g}" for nm in wavelengths_nm.values()], copy=False)
    units = {lab_result.name: lab_result.unit for lab_result in lab_results}
    return SpectraFile(pd.concat([pd.DataFrame(columns | labels), spectra], axis=1), units, reader, id_column)


def _without_what_is_empty(
    table: Table, wavelengths_nm: dict[int, float], mapping: Mapping
) -> tuple[Table, dict[int, float]]:
    """Leave out the bands that no sample has, and the samples that have no band, as a merged library holds both."""
    empty_bands, has_spectrum = [], np.zeros(len(table), bool)
    for column in wavelengths_nm:
        cells = table.cells[column]
        if has_spectrum.all() and cells.iloc[0][:1].isdigit() and not mapping.missing:
            continue  # nothing more to learn, and a library has thousands of bands
        is_filled = ~is_missing(cells, mapping.missing).to_numpy()
        has_spectrum |= is_filled
        if not is_filled.any():
            empty_bands.append(column)
    if len(wavelengths_nm) - len(empty_bands) < FEWEST_BANDS:
        return table, wavelengths_nm  # whose empty cells are faults
    if empty_bands:
        titles = listing([table.header[column] for column in empty_bands], 3)
        table.notes.append(Note(f"Left out {counted(len(empty_bands), 'empty band')} ({titles})."))
    has_spectrum[list(table.broken)] = True  # so that their faults are told
    if not has_spectrum.all():
        names = table.row_names
        left_out = np.array(names)[~has_spectrum] if names else table.rows[~has_spectrum]
        warning = Note.warning(f"left out {counted(len(left_out), 'row')} without a spectrum ({listing(left_out, 5)}).")
        table = table.take(np.flatnonzero(has_spectrum), warning)
        table.row_names = np.array(names)[has_spectrum].tolist() if names else None
    return table, {column: nm for column, nm in wavelengths_nm.items() if column not in empty_bands}


def _value_columns(table: Table, mapping: Mapping) -> list[int]:
    titles_and_units = (split_pair(pair, "value", "PROPERTY=COLUMN[:UNIT]")[1] for pair in mapping.value)
    return [table.column(split_column(text, [table])[0]) for text in titles_and_units]


def _notes_on_titles(
    table: Table, band_set: BandSet, other_sets: list[BandSet], unused: list[int], options: SpectraOptions
) -> list[Note]:
    """What the titles say that the load did not take."""
    notes = []
    if band_set.kind not in (None, options.kind):
        cause = f"the titles of the bands say {band_set.kind}, and they were read as {options.kind}, as asked."
        notes.append(Note.warning(cause, "Check " + Option("kind") + "."))
    for other in other_sets:
        remedy = Option("bands", other.pattern) + " loads those, under another " + Option("name") + "."
        notes.append(Note(f"Left out the {len(other.bands):,} bands {other.pattern}.", remedy))
    among_bands = range(band_set.columns[0], band_set.columns[-1])
    strays = [column for column in unused if column in among_bands and re.search(r"\d", table.header[column])]
    if strays:
        titles = listing([table.header[column] for column in strays], 5)
        left_out = f"left out {counted(len(strays), 'column')} among the bands"
        notes.append(Note.warning(f"{left_out}, with a title that is no wavelength or wavenumber ({titles})."))
    if others := [shown_title(table, column) for column in unused if column not in strays]:
        notes.append(Note(f"Columns not loaded: {listing(others, 12)}.", LOAD_MORE))
    return notes


def _has_other_values(ids: pd.Series, library_values: pd.DataFrame | None) -> Mask:
    """Flag the spectra whose id is that of an earlier one with other lab values, so that they are not its scans."""
    if library_values is None or not len(library_values.columns):
        return np.zeros(len(ids), bool)
    first_values = library_values.groupby(ids.to_numpy()).transform("first")
    return (library_values.notna() & first_values.notna() & (library_values != first_values)).any(axis=1).to_numpy()


def _id_column(
    reader: Columns, mapping: Mapping, candidates: list[int], library_values: pd.DataFrame | None
) -> int | None:
    """The column that the option names, or else the likeliest that names every spectrum and joins no two samples."""
    if mapping.id is not None:
        return reader.table.column(mapping.id) if mapping.id else None
    table, is_library = reader.table, library_values is not None
    if is_library:
        candidates = [
            column for column in candidates if table.cells[column].is_unique or may_name_repeated_scans(table, column)
        ]
    fitting = [
        column
        for column in candidates
        if not reader.is_empty(column).any() and not _has_other_values(reader.text(column), library_values).any()
    ]
    # A library's spectra are known by nothing else, so faulty ids are told rather than replaced by numbers.
    column = next(iter(fitting or (candidates if is_library else [])), None)
    if column is not None and table.titles[column].key not in ("sample", "id"):
        cause = f"Took the samples' ids from '{shown_title(table, column)}'."
        reader.note(Note(cause, Option("id") + " names another column."))
    return column


def _read_ids(reader: Columns, column: int | None, library_values: pd.DataFrame | None) -> pd.Series:
    """The id of each spectrum's sample, or else the number of its row. Spectra at sites have no `library_values`."""
    if column is None:
        cause = f"No column names the samples, so each has the number of its line, from {reader.table.rows[0]}."
        reader.note(Note(cause, Option("id") + " names a column of ids."))
        return pd.Series(reader.table.rows).astype("str")
    ids = reader.text(column)
    reader.require(column, "the id")
    cause = "is the id of an earlier spectrum with other lab values."
    remedy = "Give each sample its own, or name another column with " + Option("id") + "."
    reader.blame_cells(_has_other_values(ids, library_values), column, cause, remedy)
    if library_values is not None and ids.dropna().duplicated().any():
        cause = f"{len(ids):,} spectra have {counted(ids.nunique(), 'id')}. Those with one id are scans of one sample."
        reader.note(Note(cause, "If they are not, name another column with " + Option("id") + "."))
    return ids


def _place_roles(table: Table, mapping: Mapping, options: SpectraOptions) -> dict[str, int]:
    """The columns of the site and the depths, which only the spectra of a survey have."""
    if not options.survey:
        return {}
    return {
        "top": table.column(mapping.top or "top"),
        "bottom": table.column(mapping.bottom or mapping.top or "bottom"),
        "site": table.column(options.site or "site"),
    }


def _read_places(reader: Columns, roles: dict[str, int], mapping: Mapping, options: SpectraOptions) -> dict[str, Any]:
    """The survey, the site and the depths of each spectrum."""
    depth_roles = {role: roles[role] for role in ("top", "bottom")}
    for column in depth_roles.values():
        reader.require(column, "the depth")
    top_cm, bottom_cm = read_depths(reader, depth_roles, mapping.depth_unit, profiles=False)
    return {"survey": options.survey, "site": reader.text(roles["site"]), "top_cm": top_cm, "bottom_cm": bottom_cm}


def _read_bands(reader: Columns, columns: list[int], options: SpectraOptions) -> Floats:
    """The spectra (n, p), with reflectance as a fraction. A spectrum that cannot be of its kind is a fault."""
    values = read_block(reader, columns, options.percent)
    if options.percent:
        values /= 100
    is_wrong = np.isnan(values)
    if options.kind == "reflectance":
        is_wrong |= (values <= 0) | (values > 1)
    for row in np.flatnonzero(is_wrong.any(axis=1)):
        first = columns[int(np.argmax(is_wrong[row]))]
        cell = reader.table.cells[first].iloc[row]
        cause, remedy = _fault_of(cell, options)
        which = f"'{cell}', the first of {is_wrong[row].sum()} in this spectrum,"
        reader.blame(np.array([row]), first, f"{which} {cause}", remedy)
    if options.percent:
        cause = "the spectrum is nowhere above 1%, so it looks like fractions."
        remedy = "Leave out " + Option("percent", True) + ", or correct the row."
        reader.blame(values.max(axis=1) <= 0.01, None, cause, remedy)
    if options.kind == "absorbance":
        cause = f"much of the spectrum lies above {_HIGHEST_ABSORBANCE}, which no absorbance does."
        in_percent = Option("kind", "reflectance") + " " + Option("percent", True)
        remedy = "If it is reflectance in percent, give " + in_percent + "."
        reader.blame(np.mean(values > _HIGHEST_ABSORBANCE, axis=1) > _MOST_NOISY_SHARE, None, cause, remedy)
    return values


def _fault_of(cell: str, options: SpectraOptions) -> tuple[str, Text]:
    """Why a cell of a band cannot be taken, and the remedy."""
    if not cell:
        return "is empty.", "Remove the spectrum, or that wavelength."
    if options.kind != "reflectance":
        return "is not a number.", "Correct it, or remove that spectrum or band."
    if options.percent:
        return "is not a reflectance above 0 and up to 100%.", "Correct it, or remove that band if it is noise."
    percent, absorbance = AddOption("percent", True), Option("kind", "absorbance")
    return "is not a reflectance in (0, 1].", "Correct it, " + percent + " for percentages, or give " + absorbance + "."
