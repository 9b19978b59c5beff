"""`bis inspect`: what a file holds, and the command that loads it. Nothing here needs a database."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bis.errors import BisError, ChoiceError, counted
from bis.formats.cells.numbers import looks_numeric
from bis.formats.gis.positions import could_be_degrees
from bis.formats.sensors.band_titles import bands_of, looks_like_wavenumbers
from bis.formats.sheets import preview
from bis.formats.sheets.agreement import LAYER, VISIT
from bis.formats.sheets.coordinates import find_coordinates
from bis.formats.sheets.doubts import Doubt
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.guesses import Guess, guess_mapping, guess_value_options
from bis.formats.sheets.layout import find_layouts
from bis.formats.sheets.mapping import OBVIOUS, OTHER_IDS, Mapping
from bis.formats.tables import workbook
from bis.formats.tables.column_notes import ColumnSummary
from bis.formats.tables.faults import Fault
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.messages import AddOption, Note, Option, Severity, Text
from bis.soil.catalogue import BUILT_IN
from bis.soil.properties import Property

_COMMON_STEMS = r"(?:site|point|sample|profile|horizon|layer|borehole|observation|strat|data)(?:s|a|.level)?"
_LEAST_TRACK_ROWS = 1000
_LEAST_BANDS = 10
_SHOWN_COLUMNS = 8
_MOST_NEIGHBOURS = 20
_LARGEST_NEIGHBOUR_BYTES = 200 * 2**20
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".gpkg", ".shp", *workbook.SUFFIXES)
_DARK_AND_BRIGHT_NM = ((450, 750), (1920, 1820), (2900, 4500))
"""Soil absorbs more in the blue than in the red, more at the water band of 1,920 nm than before it, and at 2,900 nm."""


@dataclass(frozen=True)
class LoadCommand:
    """The `bis load` command for these files and options. As text it is quoted for a shell."""

    kind: str
    paths: list[Path]
    options: dict[str, object]

    def __str__(self) -> str:
        words = ["bis", "load", self.kind]
        for path in dict.fromkeys(self.paths):
            words.append(f"./{path}" if str(path).startswith("-") else str(path))
        for keyword, setting in self.options.items():
            flag = "--" + keyword.replace("_", "-")
            if setting is True:
                words.append(flag)
            elif isinstance(setting, tuple):
                for repeated in setting:
                    words += [flag, str(repeated)]
            elif setting is not None and setting is not False:
                words += [flag, str(setting)]
        return shlex.join(words)


@dataclass
class Inspection:
    """What was found in a file. A person should check the `doubts`, and the `faults` would stop the load."""

    facts: dict[str, Text]
    command: LoadCommand | None = None
    columns: pd.DataFrame = field(default_factory=pd.DataFrame)
    rows: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: list[Note] = field(default_factory=list)
    doubts: list[Note] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)


class _Sheets(NamedTuple):
    """One table, or one of sites and one of horizons, with their files and the options that read them."""

    paths: list[Path]
    tables: list[Table]
    mapping: Mapping


def will_be_refused(error: BisError) -> Note:
    """The doubt about a file that cannot be loaded as it is."""
    return Note("The load will be refused as it stands. " + error.cause, error.remedy, Severity.REFUSAL)


def first_choice_taken(error: ChoiceError) -> Note:
    """The doubt about a file of whose several sheets or layers the first was inspected."""
    return Note(error.cause + " This is the first of them.", error.remedy)


def name_for(path: Path) -> str:
    """Suggest a name for a survey or a product, from that of its file."""
    stem = path.stem.lower()
    if re.fullmatch(_COMMON_STEMS, stem):
        stem = path.absolute().parent.name.lower()  # the folder says more
    name = re.sub(r"[^a-z0-9]+", "_", stem).strip("_")[:40].rstrip("_")
    is_allowed = name[:1].isalpha() and name not in ("sites", "horizons", "observations")
    return name if is_allowed else f"my_{name}".rstrip("_")


def inspect_sheet(
    path: Path,
    mapping: Mapping,
    properties: dict[str, Property],
    srid: int | None,
    others: Sequence[Path] | None = None,
    guess_units: bool = True,
) -> Inspection:
    """Look at a table or a layer of points; `inspect_map` takes the other files. `srid` is the database's, if any.

    The sites of a table of horizons are looked for in `others`, by default the files of its folder.
    """
    wanted = mapping.wanted(list(properties))
    doubt_of_sheet = None
    try:
        table = read_table(path, mapping, wanted)
    except ChoiceError as error:
        mapping = replace(mapping, sheet=error.choices[0])
        table = read_table(path, mapping, wanted)
        doubt_of_sheet = first_choice_taken(error)
    inspection = _inspect_table(path, table, mapping, properties, srid, others, guess_units)
    reads_two_sheets = inspection.command and inspection.command.options.get("horizon_sheet")
    if doubt_of_sheet and not reads_two_sheets:
        inspection.doubts.insert(0, doubt_of_sheet)
    return inspection


def _inspect_table(
    path: Path,
    table: Table,
    mapping: Mapping,
    properties: dict[str, Property],
    srid: int | None,
    others: Sequence[Path] | None,
    guess_units: bool,
) -> Inspection:
    size = f"{counted(len(table), 'row')} of {counted(len(table.titles), 'column')}"
    facts: dict[str, Text] = {"Table": f"{table.name}, {size}"}
    is_placed = bool(find_coordinates(table, mapping, ()))
    if not is_placed and table.matches("stratum") and table.matches("area_ha"):
        return _inspect_strata(path, table, mapping, facts)
    if not is_placed and len(bands_of(table)) >= _LEAST_BANDS:
        return _inspect_spectra(path, table, mapping, properties, facts)
    sheets = _with_other_half(path, table, mapping, is_placed, others)
    are_joined = len(sheets.tables) > 1
    if are_joined:
        both = " and ".join(f"{half.name} ({counted(len(half), 'row')})" for half in sheets.tables)
        facts["Table"] = f"{both}, joined by {sheets.mapping.id}"
    elif not is_placed and table.first_of([*OBVIOUS["id"], *OTHER_IDS]) is None:
        return _inspect_look_up_table(path, table, mapping, facts)
    try:
        return _inspect_field_sheets(sheets, properties, srid, facts, guess_units)
    except BisError as error:
        options = {"survey": name_for(sheets.paths[0])} | sheets.mapping.chosen()
        command = LoadCommand("profiles" if are_joined else "points", sheets.paths, options)
        return Inspection(facts, command, rows=_first_rows(table), doubts=[will_be_refused(error)])


def _first_rows(table: Table) -> pd.DataFrame:
    return table.cells.iloc[: preview.SHOWN_ROWS, :_SHOWN_COLUMNS].set_axis(table.header[:_SHOWN_COLUMNS], axis=1)


def _inspect_strata(path: Path, table: Table, mapping: Mapping, facts: dict[str, Text]) -> Inspection:
    facts["Holds"] = "the strata of a sampling design"
    command = LoadCommand("strata", [path], {"survey": name_for(path)} | mapping.chosen() | {"crs": None})
    doubt = Doubt("Give the " + Option("survey") + " of the sites that were drawn from these strata.")
    return Inspection(facts, command, rows=_first_rows(table), doubts=[doubt])


def _inspect_look_up_table(path: Path, table: Table, mapping: Mapping, facts: dict[str, Text]) -> Inspection:
    facts["Holds"] = "a look-up table"
    command = LoadCommand("table", [path], {"name": name_for(path)} | mapping.chosen() | {"crs": None})
    remedy = (
        "If it is field data, name those with " + Option("x") + " and " + Option("y") + ", or " + Option("id") + "."
    )
    doubt = Doubt("It has no coordinates and no id of a site.", remedy, settled_by="x")
    return Inspection(facts, command, rows=_first_rows(table), doubts=[doubt])


def _with_other_half(
    path: Path, table: Table, mapping: Mapping, is_placed: bool, others: Sequence[Path] | None
) -> _Sheets:
    """The table alone, or the sites and the horizons of which it is one, with the options that join them."""
    for other_path, other_table in _neighbours(path, table, mapping, is_placed, others):
        paths = [path, other_path] if is_placed else [other_path, path]
        sites, layers = (table, other_table) if is_placed else (other_table, table)
        id_title = _shared_id(sites, layers, mapping)
        if not id_title:
            continue
        if other_path == path:
            joining = replace(mapping, id=id_title, sheet=sites.sheet, horizon_sheet=layers.sheet)
        elif is_placed:
            joining = replace(mapping, id=id_title, horizon_sheet=None)
        else:
            joining = replace(mapping, id=id_title, sheet=None, horizon_sheet=mapping.sheet)
        return _Sheets(paths, [sites, layers], joining)
    return _Sheets([path], [table], mapping)


def _neighbours(
    path: Path, table: Table, mapping: Mapping, is_placed: bool, others: Sequence[Path] | None
) -> Iterator[tuple[Path, Table]]:
    """The tables that may hold the other half of profiles: other sheets, and for horizons also other files."""
    if others is None and not is_placed:
        others = sorted(file for file in path.parent.iterdir() if file.suffix.lower() in _TABLE_SUFFIXES)
    sources: list[tuple[Path, str | None]] = [(path, sheet) for sheet in table.other_sheets]
    for file in others or ():
        if file.name != path.name and file.is_file() and file.stat().st_size < _LARGEST_NEIGHBOUR_BYTES:
            sources.append((file, None))
    wanted = mapping.wanted(roles=["id", "x", "y", "top", "bottom"])
    for file, sheet in sources[:_MOST_NEIGHBOURS]:
        with suppress(BisError):
            neighbour = read_table(file, replace(mapping, sheet=sheet), wanted)
            if bool(find_coordinates(neighbour, mapping, ())) != is_placed and ".rejected" not in file.name:
                yield file, neighbour


def _shared_id(sites: Table, layers: Table, mapping: Mapping) -> str | None:
    """The column that joins layers to sites: both tables have it, and nearly every layer names a site in it."""
    for column, title in enumerate(layers.header):
        site_columns = sites.matches(title) if title else []
        if len(site_columns) != 1:
            continue
        site_ids = sites.cells[site_columns[0]]
        layer_ids = layers.cells[column][layers.cells[column] != ""]
        if site_ids.nunique() > len(site_ids) / 2 and layer_ids.isin(site_ids).mean() > 0.9:
            with suppress(BisError):
                find_layouts([sites, layers], replace(mapping, id=title), BUILT_IN, profiles=True)
                return title
    return None


def _trial(
    sheets: _Sheets, guess: Guess, properties: dict[str, Property], srid: int | None, profiles: bool
) -> FieldData:
    """Read the sheets as guessed. Reading changes a table, so it is given copies."""
    copies = [replace(table, cells=table.cells.copy(), notes=list(table.notes)) for table in sheets.tables]
    survey = None if sheets.tables[0].matches("survey") else name_for(sheets.paths[0])
    return read_field_data(copies, guess.mapping, survey, properties, srid, profiles, guess.values)


def _with_guessed_crs(guess: Guess, sites: pd.DataFrame) -> Guess:
    """If the positions have no CRS, take degrees for WGS 84, and raise a doubt."""
    if "x" not in sites or sites.delivered_crs.notna().any():
        return guess
    delivered = sites[["delivered_x", "delivered_y"]].dropna().to_numpy()
    if 2 * could_be_degrees(delivered).sum() > len(delivered):
        cause = "The positions are degrees and name no datum, so WGS 84 is assumed."
        doubt = Doubt(cause, "Change " + Option("crs") + " for another.")
        return replace(guess, mapping=replace(guess.mapping, crs="EPSG:4326"), doubts=[*guess.doubts, doubt])
    remedy = AddOption("crs") + ", unless its positions are in the CRS of the database."
    return replace(guess, doubts=[*guess.doubts, Doubt("The file names no CRS.", remedy, settled_by="crs")])


def _inspect_field_sheets(
    sheets: _Sheets, properties: dict[str, Property], srid: int | None, facts: dict[str, Text], guess_units: bool
) -> Inspection:
    are_joined, name = len(sheets.tables) > 1, name_for(sheets.paths[0])
    guess = guess_mapping(sheets.tables, sheets.mapping, properties, guess_units)
    # A first reading shows whether the positions have a CRS, and whether the rows are horizons.
    first_reading = _trial(sheets, guess, properties, srid=None, profiles=are_joined)
    guess = _with_guessed_crs(guess, first_reading.sites)
    profiles = are_joined or _are_profiles(first_reading)
    if not profiles:
        guess = replace(guess, mapping=replace(guess.mapping, designation=None))
    data = _trial(sheets, guess, properties, srid, profiles)

    doubts = list(guess.doubts)
    if _is_a_track(data):
        facts |= {"Holds": "a sensor's readings along tracks", "Places": preview.places_of(data)}
        command = LoadCommand("track", sheets.paths, {"name": name, **guess.as_options(), "id": None, "ignore": None})
        rows = _first_rows(sheets.tables[0])
        return Inspection(facts, command, rows=rows, doubts=doubts, faults=data.ledger.faults())
    if "x" not in data.sites:
        cause = "It has no coordinates, so its sites must be stored already."
        doubts.append(Doubt(cause, "Give their " + Option("survey") + ".", settled_by="x"))
    if not data.observations:
        remedy = "Name each with " + Option("value", {"PROPERTY": "COLUMN"}) + "."
        doubts.append(Doubt("No column of values was recognised.", remedy, settled_by="value"))
    survey = None if "survey" in data.layouts[0].roles else name
    return Inspection(
        facts | preview.facts_of(data),
        LoadCommand("profiles" if profiles else "points", sheets.paths, {"survey": survey, **guess.as_options()}),
        preview.columns_of(data),
        preview.rows_as_stored(data, properties),
        [note for note in data.notes if not isinstance(note, ColumnSummary)],  # the table of columns says as much
        doubts,
        data.ledger.faults(),
    )


def _are_profiles(data: FieldData) -> bool:
    """Whether the rows are horizons: sites have several layers, and few of those overlap."""
    roles = data.layouts[-1].roles
    if "top_cm" not in data.layers:
        return False
    if "share" in roles:
        return True
    if "analyte" in roles:
        return False
    layers = data.layers[data.layers.site >= 0].sort_values(LAYER)
    is_below_another = layers.duplicated(VISIT)
    overlaps = is_below_another & (layers.top_cm < layers.bottom_cm.shift())
    mostly_have_thickness = (layers.bottom_cm > layers.top_cm).mean() > 0.5
    return bool(is_below_another.any() and overlaps.sum() < 0.2 * is_below_another.sum() and mostly_have_thickness)


def _is_a_track(data: FieldData) -> bool:
    table, layout = data.ledger.tables[0], data.layouts[0]
    is_bare = not data.observations and not layout.has_depths and "id" not in layout.roles and len(data.layouts) == 1
    is_large = len(table) >= _LEAST_TRACK_ROWS and len(table.titles) > 2
    return is_bare and is_large and all(looks_numeric(cells) for _, cells in table.cells.items())


def _mean_spectrum(table: Table, bands: dict[int, float]) -> pd.Series:
    """The mean of the first spectra, by wavelength in nm."""
    means = {}
    for column, wavelength_nm in bands.items():
        texts = table.cells[column].head(200).str.replace(",", ".")
        means[wavelength_nm] = pd.to_numeric(texts, "coerce").mean()
    return pd.Series(means).sort_index()


def _rises_where_soil_is_dark(spectrum: pd.Series) -> bool:
    for dark_nm, bright_nm in _DARK_AND_BRIGHT_NM:
        if spectrum.index[0] <= min(dark_nm, bright_nm) and max(dark_nm, bright_nm) <= spectrum.index[-1]:
            at_dark, at_bright = np.interp([dark_nm, bright_nm], spectrum.index, spectrum)
            return bool(at_dark > at_bright)
    return False


def _inspect_spectra(
    path: Path, table: Table, mapping: Mapping, properties: dict[str, Property], facts: dict[str, Text]
) -> Inspection:
    doubts: list[Note] = []
    are_wavenumbers = looks_like_wavenumbers(table)
    if are_wavenumbers:
        remedy = "They look like wavenumbers; leave out " + Option("wavenumbers", True) + " if they are nm."
        doubts.append(Doubt("The bands have no unit.", remedy))
    bands = bands_of(table, are_wavenumbers)
    spectrum = _mean_spectrum(table, bands)
    is_percent = bool(spectrum.max() > 5)  # which no absorbance reaches
    is_absorbance = not is_percent and (spectrum.max() > 1 or _rises_where_soil_is_dark(spectrum))
    kind = "absorbance" if is_absorbance else "reflectance"
    looks = f"percent {kind}" if is_percent else kind
    doubts.append(Doubt("Nothing says what the numbers are.", f"They look like {looks}; check " + Option("kind") + "."))
    value_texts = guess_value_options(table, properties, set(bands), mapping, doubts)
    options = {"name": name_for(path), "kind": kind, "percent": is_percent, "wavenumbers": are_wavenumbers}
    options |= {"value": value_texts} | mapping.chosen() | {"crs": None}
    facts["Holds"] = f"spectra of {len(bands):,} bands, from {spectrum.index[0]:g} to {spectrum.index[-1]:g} nm"
    return Inspection(facts, LoadCommand("spectra", [path], options), rows=_first_rows(table), doubts=doubts)
