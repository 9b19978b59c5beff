"""A table with a row for each spectrum, and a column for each band."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.polygon_maps.soil_maps import typical_values
from bis.formats.sensors.band_titles import BAND, checked_bands
from bis.formats.sensors.number_blocks import read_block
from bis.formats.sensors.sensor_options import SpectraOptions
from bis.formats.sheets.layer_depths import read_depths
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.columns import Columns, split_pair
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import notes_on_units
from bis.formats.tables.table_files import read_table
from bis.messages import AddOption, Note, Option, Text
from bis.soil.properties import Property
from bis.stats.arrays import Floats

_HIGHEST_ABSORBANCE = 10
_MOST_NOISY_SHARE = 0.25  # of a spectrum's bands


def read_spectra_file(
    path: Path, mapping: Mapping, options: SpectraOptions, properties: dict[str, Property]
) -> tuple[pd.DataFrame, dict[str, str], Columns]:
    """Read a table with a row for each spectrum. Also return the lab values' units, and the reader with its faults.

    Columns whose name is a number are bands. With a survey, each spectrum has a site and a depth.
    """
    table = read_table(path, mapping, [name for name in (mapping.id or "id", options.site) if name])
    if options.percent and options.kind != "reflectance":
        cause = Option("percent", True) + " goes with " + Option("kind", "reflectance") + "."
        raise BisError(cause, "Leave it out for absorbance.")
    bands = checked_bands(table, options.wavenumbers)
    reader = Columns(Ledger([table]), 0, mapping, sorted(bands)[:5])
    without_bands = table.untitled(bands)
    id_column = table.column(mapping.id) if mapping.id else without_bands.first_of(["sample", "id"])
    columns: dict[str, Any] = {"sample": _read_ids(reader, id_column)}
    if options.survey:
        columns |= _read_places(reader, mapping, options)
    lab_results = typical_values(reader, mapping.value, "value", properties)
    columns |= {lab_result.name: lab_result.values for lab_result in lab_results}
    for name, title in (split_pair(pair, "label", "NAME=COLUMN") for pair in mapping.label):
        if name in (*columns, "site", "x", "y", "geometry"):
            raise BisError(f"A spectrum's label cannot be named '{name}'.", "Choose another name.")
        columns[name] = reader.text(table.column(title))
    values = _read_bands(reader, list(bands), options)
    table.notes += notes_on_units(reader.taken)
    if strays := [title for title in without_bands.header[min(bands) : max(bands)] if re.search(r"\d", title)]:
        left_out = f"left out {counted(len(strays), 'column')} among the bands"
        table.notes.append(
            Note.warning(f"{left_out}, with a title that is no wavelength or wavenumber ({listing(strays, 5)}).")
        )
    spectra = pd.DataFrame(values, columns=[f"{BAND}{nm:.10g}" for nm in bands.values()], copy=False)
    units = {lab_result.name: lab_result.unit for lab_result in lab_results}
    return pd.concat([pd.DataFrame(columns), spectra], axis=1), units, reader


def _read_ids(reader: Columns, column: int | None) -> pd.Series:
    """The id of each spectrum, or else the number of its row."""
    if column is None:
        return pd.Series(reader.table.rows).astype("str")
    ids = reader.text(column)
    reader.require(column, "the id")
    is_repeat = ids.duplicated().to_numpy()
    reader.blame_cells(is_repeat, column, "is the id of an earlier spectrum too.", "Give each its own.")
    return ids


def _read_places(reader: Columns, mapping: Mapping, options: SpectraOptions) -> dict[str, Any]:
    """The survey, the site and the depths of each spectrum."""
    table = reader.table
    roles = {
        "top": table.column(mapping.top or "top"),
        "bottom": table.column(mapping.bottom or mapping.top or "bottom"),
    }
    for column in roles.values():
        reader.require(column, "the depth")
    top_cm, bottom_cm = read_depths(reader, roles, mapping.depth_unit, profiles=False)
    sites = reader.text(table.column(options.site or "site"))
    return {"survey": options.survey, "site": sites, "top_cm": top_cm, "bottom_cm": bottom_cm}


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
