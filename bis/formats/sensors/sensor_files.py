"""Sensor files: readings along tracks, and spectra."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.cells.titles import read_title
from bis.formats.polygon_maps.soil_maps import typical_values
from bis.formats.sensors.band_titles import BAND, checked_bands
from bis.formats.sensors.number_blocks import read_block
from bis.formats.sheets.layer_depths import read_depths
from bis.formats.sheets.layout import find_layouts
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.places import read_positions
from bis.formats.tables.columns import Columns, split_column, split_pair
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import notes_on_units
from bis.formats.tables.table_files import read_table
from bis.soil.properties import Property
from bis.stats.arrays import Floats

_HIGHEST_ABSORBANCE = 10


def read_track(
    path: Path, mapping: Mapping, channels: Sequence[str], srid: int
) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """Read a sensor's track, and return its positions and channels, the channels' units, and notes.

    Each of the `channels` is NAME=COLUMN[:UNIT]. If there are none, all the other columns are read.
    """
    table = read_table(path, mapping, mapping.wanted(roles=["x", "y"]))
    roles = find_layouts([table], mapping, {}, profiles=False)[0][0].roles
    if "x" not in roles:
        raise BisError(f"The coordinates of {table.name} were not found. Name them with --x and --y.")
    pairs = (split_pair(each, "--channel", "NAME=COLUMN[:UNIT]") for each in channels)
    asked = [(name, *split_column(text, [table])) for name, text in pairs]
    asked = asked or [
        (re.sub(r"\W+", "_", title), title, read_title(title).unit if read_title(title).is_bracketed else None)
        for index, title in enumerate(table.header)
        if title and index not in [column for role, column in roles.items() if role not in ("year", "month", "day")]
    ]
    if bad := [name for name, _, _ in asked if not re.fullmatch(r"\w{1,30}", name) or name in ("x", "y", "readings")]:
        raise BisError(f"{listing(bad)} cannot name a channel. Name each with --channel NAME=COLUMN.")
    if twice := [name for name, count in Counter(name for name, _, _ in set(asked)).items() if count > 1]:
        raise BisError(f"Several channels would be named {listing(twice)}. Name each with --channel NAME=COLUMN.")
    reader = Columns(Ledger([table]), 0, mapping, [roles["x"], roles["y"]])
    placed = read_positions(reader, roles, mapping, srid).xy
    readings = {name: reader.numbers(table.column(title), unit) for name, title, unit in asked}
    frame = pd.DataFrame({"x": placed[:, 0], "y": placed[:, 1]} | readings)
    reader.ledger.refuse_if_any("--channel chooses the columns that are read.")
    if empty := list(frame.columns[frame.isna().all()]):
        raise BisError(f"The channel {listing(empty)} has no readings. Choose the others with --channel.")
    return frame, {name: unit for name, _, unit in asked if unit}, table.notes


def read_spectra_file(
    path: Path,
    mapping: Mapping,
    survey: str | None,
    site: str | None,
    kind: str,
    properties: dict[str, Property],
    percent: bool = False,
    wavenumbers: bool | None = None,
) -> tuple[pd.DataFrame, dict[str, str], Columns]:
    """Read a table with a row for each spectrum. Also return the lab values' units, and the reader with its faults.

    Columns whose name is a number are bands. With `survey`, each spectrum has a site and a depth.
    """
    table = read_table(path, mapping, [name for name in (mapping.id or "id", site) if name])
    if percent and kind != "reflectance":
        raise BisError("--percent goes with --kind reflectance. Leave it out for absorbance.")
    bands = checked_bands(table, wavenumbers)
    reader = Columns(Ledger([table]), 0, mapping, sorted(bands)[:5])
    others = replace(table, header=["" if index in bands else title for index, title in enumerate(table.header)])
    column = table.column(mapping.id) if mapping.id else others.first_of(["sample", "id"])
    columns = {"sample": pd.Series(table.rows).astype("str") if column is None else reader.text(column)}
    if column is not None:
        reader.require(column, "the id")
        is_repeat = columns["sample"].duplicated().to_numpy()
        reader.blame_cells(is_repeat, column, "is the id of an earlier spectrum too. Give each its own")
    if survey:
        roles = {"top": table.column(mapping.top or "top")}
        roles["bottom"] = table.column(mapping.bottom or mapping.top or "bottom")
        for role in roles.values():
            reader.require(role, "the depth")
        top, bottom = read_depths(reader, roles, mapping.depth_unit, profiles=False)
        sites = reader.text(table.column(site or "site"))
        columns |= {"survey": survey, "site": sites, "top_cm": top, "bottom_cm": bottom}
    lab = typical_values(reader, mapping.value, "--value", properties)
    columns |= {name: values for name, values, _ in lab}
    for name, title in (split_pair(text, "--label", "NAME=COLUMN") for text in mapping.label):
        if name in (*columns, "site", "x", "y", "geometry"):
            raise BisError(f"A spectrum's label cannot be named '{name}'. Choose another name.")
        columns[name] = reader.text(table.column(title))
    values = _read_bands(reader, list(bands), kind, percent)
    table.notes += notes_on_units(reader.taken)
    if strays := [title for title in others.header[min(bands) : max(bands)] if re.search(r"\d", title)]:
        table.notes.append(
            f"Warning: left out {counted(len(strays), 'column')} among the bands, with a title that is no wavelength "
            f"or wavenumber ({listing(strays, 5)})."
        )
    spectra = pd.DataFrame(values, columns=[f"{BAND}{nm:.10g}" for nm in bands.values()], copy=False)
    return pd.concat([pd.DataFrame(columns), spectra], axis=1), {name: unit for name, _, unit in lab}, reader


def _read_bands(reader: Columns, columns: list[int], kind: str, percent: bool) -> Floats:
    """The spectra (n, p), with reflectance as a fraction. A spectrum that cannot be of its `kind` is a fault."""
    values = read_block(reader, columns, percent)
    values /= 100 if percent else 1
    wrong = np.isnan(values) | (((values <= 0) | (values > 1)) if kind == "reflectance" else False)
    remedy = "is not a reflectance in (0, 1]. Correct it, add --percent for percentages, or give --kind absorbance"
    if kind != "reflectance":
        remedy = "is not a number. Correct it, or remove that spectrum or band"
    elif percent:
        remedy = "is not a reflectance above 0 and up to 100%. Correct it, or remove that band if it is noise"
    for row in np.flatnonzero(wrong.any(axis=1)):
        first = columns[int(np.argmax(wrong[row]))]
        cell = reader.table.cells[first].iloc[row]
        fault = remedy if cell else "is empty. Remove the spectrum, or that wavelength"
        reader.blame(np.array([row]), first, f"'{cell}', the first of {wrong[row].sum()} in this spectrum, {fault}")
    if percent:
        fault = "the spectrum is nowhere above 1%, so it looks like fractions. Leave out --percent, or correct the row"
        reader.blame(values.max(axis=1) <= 0.01, None, fault)
    if kind == "absorbance":
        fault = (
            f"much of the spectrum lies above {_HIGHEST_ABSORBANCE}, which no absorbance does. If it is reflectance in "
            "percent, give --kind reflectance --percent"
        )
        reader.blame(np.mean(values > _HIGHEST_ABSORBANCE, axis=1) > 0.25, None, fault)
    return values
