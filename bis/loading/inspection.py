"""`bis inspect`: what a file holds, and the command that loads it. Nothing here needs a database."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from bis.errors import BisError, ChoiceError, counted
from bis.formats.cells.numbers import looks_numeric
from bis.formats.gis.positions import could_be_degrees
from bis.formats.sensors.band_titles import bands_of, looks_like_wavenumbers
from bis.formats.sheets import preview
from bis.formats.sheets.coordinates import find_coordinates
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.guesses import guess_mapping, guess_values, named_batches
from bis.formats.sheets.layout import find_layouts
from bis.formats.sheets.mapping import OBVIOUS, OTHER_IDS, Mapping
from bis.formats.tables import workbook
from bis.formats.tables.faults import Fault
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.messages import Note, Severity, Text
from bis.soil.catalogue import BUILT_IN
from bis.soil.properties import Property

REFUSED = "The load will be refused as it stands."
_COMMON_STEMS = r"(?:site|point|sample|profile|horizon|layer|borehole|observation|strat|data)(?:s|a|.level)?"
_TRACK_ROWS = 1000
_NEIGHBOURS, _NEIGHBOUR_BYTES = 20, 200 * 2**20


@dataclass(frozen=True)
class LoadCommand:
    """The `bis load` command for these files and options. As text it is quoted for a shell."""

    kind: str
    paths: list[Path]
    options: dict[str, object]

    def __str__(self) -> str:
        words = ["bis", "load", self.kind]
        words += [f"./{path}" if str(path).startswith("-") else str(path) for path in dict.fromkeys(self.paths)]
        for name, given in self.options.items():
            for each in given if isinstance(given, tuple) else () if given is None or given is False else (given,):
                words += [f"--{name.replace('_', '-')}", *([] if each is True else [str(each)])]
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


def will_be_refused(error: BisError) -> Note:
    """The doubt about a file that cannot be loaded as it is."""
    return Note(f"{REFUSED} " + error.cause, error.remedy, Severity.REFUSAL)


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
    wanted, choice = mapping.wanted(list(properties)), []
    try:
        table = read_table(path, mapping, wanted)
    except ChoiceError as error:
        mapping = replace(mapping, sheet=error.choices[0])
        table, choice = read_table(path, mapping, wanted), [f"{error} This is the first of them."]
    found = _inspect_table(path, table, mapping, properties, srid, others, guess_units)
    found.doubts[:0] = [] if found.command and found.command.options.get("horizon_sheet") else choice
    return found


def _inspect_table(
    path: Path,
    table: Table,
    mapping: Mapping,
    properties: dict[str, Property],
    srid: int | None,
    others: Sequence[Path] | None,
    guess_units: bool,
) -> Inspection:
    facts = {"Table": f"{table.name}, {counted(len(table), 'row')} of {counted(len(table.header), 'column')}"}
    is_placed = bool(find_coordinates(table, mapping, ()))
    if not is_placed and table.matches("stratum") and table.matches("area_ha"):
        command = LoadCommand("strata", [path], {"survey": name_for(path)} | mapping.chosen() | {"crs": None})
        doubts = ["Give the --survey of the sites that were drawn from these strata."]
        facts["Holds"] = "the strata of a sampling design"
        return Inspection(facts, command, rows=_first_rows(table), doubts=doubts)
    if not is_placed and len(bands_of(table)) >= 10:
        return _inspect_spectra(path, table, mapping, properties, facts)
    paths, tables, mapping = _with_other_half(path, table, mapping, is_placed, others)
    if len(tables) > 1:
        both = " and ".join(f"{each.name} ({counted(len(each), 'row')})" for each in tables)
        facts["Table"] = f"{both}, joined by {mapping.id}"
    elif not is_placed and table.first_of([*OBVIOUS["id"], *OTHER_IDS]) is None:
        command = LoadCommand("table", [path], {"name": name_for(path)} | mapping.chosen() | {"crs": None})
        doubt = "It has no coordinates and no id of a site. If it is field data, name those with --x and --y, or --id."
        return Inspection(facts | {"Holds": "a look-up table"}, command, rows=_first_rows(table), doubts=[doubt])
    try:
        return _inspect_sheets(paths, tables, mapping, properties, srid, facts, guess_units)
    except BisError as error:
        kind = "profiles" if len(tables) > 1 else "points"
        command = LoadCommand(kind, paths, {"survey": name_for(paths[0])} | mapping.chosen())
        return Inspection(facts, command, rows=_first_rows(table), doubts=[f"{REFUSED} {error}"])


def _with_other_half(
    path: Path, table: Table, mapping: Mapping, is_placed: bool, others: Sequence[Path] | None
) -> tuple[list[Path], list[Table], Mapping]:
    """The table alone, or the sites and the horizons of which it is one, with the options that join them."""
    for other_path, other in _neighbours(path, table, mapping, is_placed, others):
        sites, layers = (table, other) if is_placed else (other, table)
        if key := _shared_id(sites, layers, mapping):
            sheets = (sites.sheet, layers.sheet) if other_path == path else (None, mapping.sheet)
            sheets = sheets if other_path == path or not is_placed else (mapping.sheet, None)
            joined = replace(mapping, id=key, sheet=sheets[0], horizon_sheet=sheets[1])
            return [other_path, path][:: -1 if is_placed else 1], [sites, layers], joined
    return [path], [table], mapping


def _first_rows(table: Table) -> pd.DataFrame:
    return table.cells.iloc[: preview.SHOWN_ROWS, :8].set_axis(table.header[:8], axis=1)


def _neighbours(
    path: Path, table: Table, mapping: Mapping, is_placed: bool, others: Sequence[Path] | None
) -> Iterator[tuple[Path, Table]]:
    """The tables that may hold the other half of profiles: other sheets, and for horizons also other files."""
    suffixes = (".csv", ".tsv", ".txt", ".gpkg", ".shp", *workbook.SUFFIXES)
    files = [] if is_placed else sorted(each for each in path.parent.iterdir() if each.suffix.lower() in suffixes)
    files = files if others is None else list(others)
    sources: list[tuple[Path, str | None]] = [(path, sheet) for sheet in table.other_sheets]
    files = [each for each in files if each.name != path.name and each.is_file()]
    sources += [(each, None) for each in files if each.stat().st_size < _NEIGHBOUR_BYTES]
    wanted = mapping.wanted(roles=["id", "x", "y", "top", "bottom"])
    for source, sheet in sources[:_NEIGHBOURS]:
        with suppress(BisError):
            other = read_table(source, replace(mapping, sheet=sheet), wanted)
            if bool(find_coordinates(other, mapping, ())) != is_placed and ".rejected" not in source.name:
                yield source, other


def _shared_id(sites: Table, layers: Table, mapping: Mapping) -> str | None:
    """The column that joins layers to sites: both tables have it, and nearly every layer names a site in it."""
    for column, title in enumerate(layers.header):
        if title and len(found := sites.matches(title)) == 1:
            names, known = layers.cells[column][layers.cells[column] != ""], sites.cells[found[0]]
            if known.nunique() > len(known) / 2 and names.isin(known).mean() > 0.9:
                with suppress(BisError):
                    find_layouts([sites, layers], replace(mapping, id=title), BUILT_IN, profiles=True)
                    return title
    return None


def _inspect_sheets(
    paths: list[Path],
    tables: list[Table],
    mapping: Mapping,
    properties: dict[str, Property],
    srid: int | None,
    facts: dict[str, str],
    guess_units: bool,
) -> Inspection:
    guess = guess_mapping(tables, mapping, properties, guess_units)
    mapping, doubts = guess.mapping, guess.doubts

    def trial(profiles: bool, srid: int | None) -> FieldData:
        copies = [replace(each, cells=each.cells.copy(), notes=list(each.notes)) for each in tables]
        survey = None if tables[0].matches("survey") else name_for(paths[0])
        return read_field_data(copies, mapping, survey, properties, srid, profiles)

    data = trial(len(tables) > 1, None)
    if "x" in data.sites and data.sites.delivered_crs.isna().all():
        delivered = data.sites[["delivered_x", "delivered_y"]].dropna().to_numpy()
        if 2 * could_be_degrees(delivered).sum() > len(delivered):
            mapping = replace(mapping, crs="EPSG:4326")
            doubts.append(
                "The positions are degrees and name no datum, so WGS 84 is assumed. Change --crs for another."
            )
        else:
            doubts.append("The file names no CRS. Add --crs, unless its positions are in the CRS of the database.")
    profiles = len(tables) > 1 or _are_profiles(data)
    mapping = mapping if profiles else replace(mapping, designation=None)
    data = trial(profiles, srid)
    if _is_a_track(data):
        options = {"name": name_for(paths[0])} | mapping.chosen() | {"id": None, "ignore": None}
        facts |= {"Holds": "a sensor's readings along tracks", "Places": preview.places_of(data)}
        command = LoadCommand("track", paths, options)
        return Inspection(facts, command, rows=_first_rows(tables[0]), doubts=doubts, faults=data.ledger.faults())
    if "x" not in data.sites:
        doubts.append("It has no coordinates, so its sites must be stored already. Give their --survey.")
    if not data.observations:
        doubts.append("No column of values was recognised. Name each with --value PROPERTY=COLUMN[:UNIT].")
    options = {"survey": None if "survey" in data.layouts[0].roles else name_for(paths[0])} | mapping.chosen()
    return Inspection(
        facts | preview.facts_of(data),
        LoadCommand("profiles" if profiles else "points", paths, options),
        preview.columns_of(data),
        preview.rows_as_stored(data, properties),
        [note for note in data.notes if not note.startswith(("Found in the file", "Columns not loaded", "Units read"))],
        doubts,
        data.ledger.faults(),
    )


def _are_profiles(data: FieldData) -> bool:
    """Whether the rows are horizons: sites have several layers, and few of those overlap."""
    layers = data.layers
    if "top_cm" not in layers:
        return False
    key = ["site", "observed_on", "top_cm", "bottom_cm"]
    if {"analyte", "share"} & data.layouts[-1].roles.keys():
        return "share" in data.layouts[-1].roles
    layers = layers[layers.site >= 0].sort_values(key)
    is_below = layers.duplicated(["site", "observed_on"])
    overlaps = is_below & (layers.top_cm < layers.bottom_cm.shift())
    have_thickness = (layers.bottom_cm > layers.top_cm).mean() > 0.5
    return bool(is_below.any() and overlaps.sum() < 0.2 * is_below.sum() and have_thickness)


def _is_a_track(data: FieldData) -> bool:
    table, layout = data.ledger.tables[0], data.layouts[0]
    is_bare = not data.observations and not layout.has_depths and "id" not in layout.roles and len(data.layouts) == 1
    is_large = len(table) >= _TRACK_ROWS and len(table.header) > 2
    return is_bare and is_large and all(looks_numeric(cells) for _, cells in table.cells.items())


def _inspect_spectra(
    path: Path, table: Table, mapping: Mapping, properties: dict[str, Property], facts: dict[str, str]
) -> Inspection:
    wavenumbers = looks_like_wavenumbers(table)
    bands = bands_of(table, wavenumbers)
    doubts = [
        "The bands have no unit. They look like wavenumbers; leave out --wavenumbers if they are nm."
    ] * wavenumbers
    first = {nm: table.cells[at].head(200).str.replace(",", ".") for at, nm in bands.items()}
    means = pd.Series({nm: pd.to_numeric(cells, "coerce").mean() for nm, cells in first.items()}).sort_index()
    # Soil absorbs more in the blue than in the red, more at the water band of 1,920 nm than before it, and at 2,900 nm.
    darker_first = (450, 750), (1920, 1820), (2900, 4500)
    pairs = [pair for pair in darker_first if means.index[0] <= min(pair) and max(pair) <= means.index[-1]]
    rises_where_dark = bool(pairs and np.subtract(*np.interp(pairs[0], means.index, means)) > 0)
    is_percent = bool(means.max() > 5)
    kind = "absorbance" if not is_percent and (means.max() > 1 or rises_where_dark) else "reflectance"
    looks = f"percent {kind}" if is_percent else kind
    doubts.append(f"Nothing says what the numbers are. They look like {looks}; check --kind.")
    values = guess_values(table, named_batches(table, properties, set(bands), doubts), mapping, doubts)
    options = {"name": name_for(path), "kind": kind, "percent": is_percent, "wavenumbers": wavenumbers}
    options |= {"value": tuple(values)} | mapping.chosen() | {"crs": None}
    facts["Holds"] = f"spectra of {len(bands):,} bands, from {means.index[0]:g} to {means.index[-1]:g} nm"
    return Inspection(facts, LoadCommand("spectra", [path], options), rows=_first_rows(table), doubts=doubts)
