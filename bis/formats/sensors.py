"""Sensor files: readings along tracks, and spectra."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.formats.columns import Columns, split_column, split_pair
from bis.formats.faults import Ledger
from bis.formats.maps import typical_values
from bis.formats.quantities import notes_on_units
from bis.formats.reading import read_table
from bis.formats.sheets.depths import read_depths
from bis.formats.sheets.layout import find_layouts
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.places import read_positions
from bis.formats.table import Table
from bis.formats.titles import read_title
from bis.formats.units import Property

BAND = "nm:"
"""The prefix of the columns that hold a wavelength in a table of spectra."""
_BAND = re.compile(r"(?i)([a-z]{1,4}[._ ]?|wave(?:length|number)[._ ]?)?(\d{3,5}(?:[.,]\d+)?) ?(nm|cm-1|cm⁻¹|1/cm)?")


def bands_of(table: Table) -> dict[int, float]:
    """The wavelength in nm of each column that is named by one, or by a wavenumber as wn_3800 or 3800 cm-1."""
    named = {index: found for index, title in enumerate(table.header) if (found := _BAND.fullmatch(title))}
    prefixes = Counter((found[1] or "").lower() for found in named.values())
    bands = {}
    for index, found in named.items():
        prefix, number = (found[1] or "").lower(), float(found[2].replace(",", "."))
        if prefixes[prefix] > 2 and number:  # and not x_32721
            is_wavenumber = prefix.startswith(("wn", "wavenumber")) or "cm" in (found[3] or "")
            bands[index] = round(1e7 / number, 3) if is_wavenumber else number
    return bands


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
) -> tuple[pd.DataFrame, dict[str, str], Columns]:
    """Read a table with a row for each spectrum. Also return the lab values' units, and the reader with its faults.

    Columns whose name is a number are bands. With `survey`, each spectrum has a site and a depth.
    """
    table = read_table(path, mapping, [name for name in (mapping.id or "id", site) if name])
    bands = bands_of(table)
    if percent and kind != "reflectance":
        raise BisError("--percent goes with --kind reflectance. Leave it out for absorbance.")
    if len(bands) < 3 or len(set(bands.values())) < len(bands):
        raise BisError(f"{table.name} needs a column for each wavelength, named once by its nm, such as 350.")
    reader = Columns(Ledger([table]), 0, mapping, list(bands)[:5])
    column = table.column(mapping.id) if mapping.id else table.first_of(["sample", "id"])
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
    order = sorted(bands, key=bands.__getitem__)
    values = np.column_stack([reader.numbers(index) for index in order])
    values = values / 100 if percent else values
    wrong = np.isnan(values) | (((values <= 0) | (values > 1)) if kind == "reflectance" else False)
    for row in np.flatnonzero(wrong.any(axis=1)):
        first = order[int(np.argmax(wrong[row]))]
        cell = table.cells[first].iloc[row]
        remedy = "is not a reflectance in (0, 1]. Correct it, add --percent for percentages, or give --kind absorbance"
        if not cell:
            remedy = "is empty. Remove the spectrum, or that wavelength"
        reader.blame(np.array([row]), first, f"'{cell}', the first of {wrong[row].sum()} in this spectrum, {remedy}")
    table.notes += notes_on_units(reader.taken)
    if re.search(r"(?i)^wn|^wavenumber|cm", table.header[order[0]]):
        table.notes.append(f"Read the wavenumbers as wavelengths of {bands[order[0]]:g} to {bands[order[-1]]:g} nm.")
    elif bands[order[0]] < 1000 and bands[order[-1]] > 3000:
        table.notes.append("Warning: the bands were read as wavelengths in nm. Name wavenumbers as wn_4000.")
    spectra = pd.DataFrame(values, columns=[f"{BAND}{bands[index]:.10g}" for index in order])
    return pd.concat([pd.DataFrame(columns), spectra], axis=1), {name: unit for name, _, unit in lab}, reader
