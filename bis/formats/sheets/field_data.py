"""Field sheets as typed rows: sites, profiles, horizons, observations and aliquots."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.cells.numbers import is_missing
from bis.formats.sheets import tidy
from bis.formats.sheets.agreement import VISIT, agreed
from bis.formats.sheets.column_roles import DEPTH_ROLES
from bis.formats.sheets.horizons import read_horizons, read_parts
from bis.formats.sheets.layer_depths import fixed_depth, read_depths
from bis.formats.sheets.layout import Layout, find_layouts
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.observations import depths_across, read_observations
from bis.formats.sheets.site_rows import joined_to_sites, read_site_rows
from bis.formats.sheets.summary_rows import without_summary_rows
from bis.formats.sheets.visits import read_dates
from bis.formats.tables.columns import Columns, TakenUnit
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import notes_on_units
from bis.formats.tables.table import Table
from bis.messages import Command, Note, Option, WithCommand
from bis.soil.properties import Property
from bis.stats.arrays import Mask

_ROLES_OF_A_MEASUREMENT = {"replicate", "analyte", "lab_method", "aliquot"}
"""With a column of any of these, one layer may have several rows."""
_ROLES_OF_A_DESCRIPTION = {"designation", "texture", "peat_type", "is_peat"}


@dataclass
class FieldData:
    """Typed rows. In each frame `site` numbers the site, and `row` is the ledger's row that it came from."""

    ledger: Ledger
    sites: pd.DataFrame
    profiles: pd.DataFrame
    horizons: pd.DataFrame
    aliquots: pd.DataFrame
    observations: list[pd.DataFrame]
    numbered_replicates: bool
    notes: list[Note] = field(default_factory=list)
    layers: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The site, date and depths of each row of the last table."""
    layouts: list[Layout] = field(default_factory=list)
    units: list[TakenUnit] = field(default_factory=list)
    is_lab_report: bool = False
    """Whether it has results by number. A value that differs from a stored one is then a second analysis."""
    joins_visits: bool = False
    """Whether rows without a date may belong to a stored visit."""

    @property
    def export(self) -> bool:
        """Whether it was read from exported files, whose cells stand for all that is stored, the empty ones too."""
        return all(table.export for table in self.ledger.tables)


def read_field_data(
    tables: Sequence[Table],
    mapping: Mapping,
    survey: str | None,
    properties: dict[str, Property],
    srid: int | None,
    profiles: bool,
) -> FieldData:
    """Read one table, or a table of sites and one of their horizons. Faulty rows are collected in the ledger."""
    tables = [without_summary_rows(table) for table in tables]
    layouts, layout_notes = find_layouts(tables, mapping, properties, profiles)
    for table, layout in zip(tables, layouts, strict=True):
        tidy.fill_down(table, layout)
    ledger = Ledger(tables)
    readers = [Columns(ledger, index, mapping, layout.numeric()) for index, layout in enumerate(layouts)]

    # For each table, a frame with the site and the date of each of its rows.
    site_rows = read_site_rows(readers[0], layouts[0], mapping, survey, srid)
    visits = [site_rows[["site", "row"]].assign(**read_dates(readers[0], layouts[0]))]
    if len(tables) > 1:
        visits.append(joined_to_sites(readers[1], layouts[1], site_rows, visits[0]))

    # The last table has the layers.
    layers, reader, layout = visits[-1], readers[-1], layouts[-1]
    _add_depths(layers, reader, layout, mapping, profiles)
    _group_rows(ledger, visits, profiles)
    has_several_rows_a_layer = mapping.replicates or bool(_ROLES_OF_A_MEASUREMENT & layout.roles.keys())
    if "share" in layout.roles:
        layers = visits[-1] = read_parts(reader, layout, layers)
    elif profiles and not mapping.replicates:
        is_repeat = tidy.repeated_rows(
            reader.table, _with_thickness(layers), one_row_a_layer=not has_several_rows_a_layer
        )
        layers["site"] = layers.site.mask(is_repeat, -1)
    horizons = pd.DataFrame()
    if profiles:
        layers_with_depths = layers if layout.has_depths else depths_across(reader, layout, layers, mapping)
        horizons = read_horizons(reader, layout, layers_with_depths, has_several_rows_a_layer)

    repeats_are_replicates = mapping.replicates or "id" not in layout.roles or "replicate" in layout.roles
    observations = []
    for table_reader, table_layout, rows in zip(readers, layouts, visits, strict=True):
        observations += read_observations(table_reader, table_layout, rows, mapping, repeats_are_replicates)
    _check_export(reader, layout, layers, profiles)

    index_of_codes = -1 if "soil_code" in layout.roles else 0
    taken_units = [taken for table_reader in readers for taken in table_reader.taken]
    return FieldData(
        ledger,
        sites=agreed(ledger, site_rows, ["site"], "site", whole_site=True),
        profiles=_profiles(readers[index_of_codes], layouts[index_of_codes], visits[index_of_codes:], horizons),
        horizons=horizons,
        aliquots=_aliquots(reader, layout, layers, site_rows),
        observations=observations,
        numbered_replicates="replicate" in layout.roles,
        notes=[*layout_notes, *notes_on_units(taken_units), *(note for table in tables for note in table.notes)],
        layers=layers,
        layouts=layouts,
        units=taken_units,
    )


def _add_depths(layers: pd.DataFrame, reader: Columns, layout: Layout, mapping: Mapping, profiles: bool) -> None:
    if "depth" in layout.fixed:
        layers["top_cm"], layers["bottom_cm"] = fixed_depth(layout.fixed["depth"], mapping.depth_unit)
    elif layout.has_depths:
        sites = layers.site.to_numpy()
        is_bare = _bare_rows(reader, layout) if profiles and not reader.table.export else None
        top_cm, bottom_cm = read_depths(reader, layout.roles, mapping.depth_unit, profiles, sites, is_bare)
        layers["top_cm"], layers["bottom_cm"] = top_cm, bottom_cm
        if is_bare is not None:
            _note_rows_without_horizon(reader, layout, is_bare & np.isnan(top_cm))


def _with_thickness(layers: pd.DataFrame) -> pd.DataFrame:
    """The rows, of which those that are no horizon belong to no site."""
    return layers.assign(site=layers.site.mask(layers.top_cm.isna(), -1)) if "top_cm" in layers else layers


def _bare_rows(reader: Columns, layout: Layout) -> Mask:
    """The rows that need no horizon: they have no value of a layer and no sample.

    A marker may have a name, but a horizon that is described and has no depths at all has lost them.
    """
    roles = layout.roles
    has_entry = np.zeros(len(reader.table), bool)
    for batch in layout.batches:
        if not batch.measured.whole_profile:
            rows = batch.quantity.rows_in(reader)
            for column in (batch.column, batch.beside.get("qualifier", batch.column)):
                has_entry[rows] |= ~reader.is_empty(column)[rows]
    if "aliquot" in roles:
        has_entry |= ~reader.is_empty(roles["aliquot"])
    lacks_depths = np.logical_and.reduce([reader.is_empty(column) for column in layout.columns_of(DEPTH_ROLES)])
    for role in _ROLES_OF_A_DESCRIPTION & roles.keys():
        has_entry |= lacks_depths & ~reader.is_empty(roles[role])
    return ~has_entry


def _note_rows_without_horizon(reader: Columns, layout: Layout, has_no_horizon: Mask) -> None:
    is_sound = np.logical_and.reduce([reader.is_unblamed(column) for column in layout.columns_of(DEPTH_ROLES)])
    numbers = reader.table.rows[has_no_horizon & is_sound]
    if len(numbers):
        rows = f"{counted(len(numbers), 'row')} with no thickness and no value ({listing(numbers, 5)})"
        reader.note(Note(f"{reader.table.name}: left out of the horizons {rows}."))


def _check_export(reader: Columns, layout: Layout, layers: pd.DataFrame, profiles: bool) -> None:
    """Refuse or point out the edits of an exported table that cannot be taken."""
    table, roles = reader.table, layout.roles
    if table.export == "observations" and "result" in roles:
        reader.blame(
            is_missing(table.cells[roles["result"]]).to_numpy(),
            roles["result"],
            "the value is empty, and a load deletes nothing.",
            "Remove the row from the file, and use " + Command("delete") + ".",
        )
    if table.export == "horizons" and not profiles:
        raise BisError(f"{table.name} is an export of horizons.", "Load it " + WithCommand("load profiles") + ".")
    if table.export == "horizons" and "soil_code" in roles:
        lacks_code = pd.Series(reader.is_empty(roles["soil_code"]))
        profile_lacks_code = lacks_code.groupby([layers[key] for key in VISIT], dropna=False).transform("all")
        takes_code = (lacks_code & ~profile_lacks_code).to_numpy()
        if takes_code.any():
            numbers = listing(table.rows[takes_code], 5)
            cause = f"row {numbers} has no soil_code, and takes that of its profile's other rows."
            reader.note(Note.warning(cause, "To remove a code, empty it on all of them."))


def _group_rows(ledger: Ledger, visits: list[pd.DataFrame], profiles: bool) -> None:
    """Tell the ledger which rows belong to one site or profile, and so are accepted or rejected together."""
    sites = np.concatenate([frame.site for frame in visits])
    is_nameless = sites < 0
    sites[is_nameless] = sites.max() + 1 + np.arange(is_nameless.sum())  # each is a site of its own
    if profiles:
        first_layer = ledger.offsets[-2]
        # A horizon without an id is most likely part of the profile above it.
        continues_profile = ledger.is_unidentified & is_nameless
        continues_profile[: first_layer + 1] = False
        sites = pd.Series(sites).mask(continues_profile).ffill().to_numpy(int)
        profile_numbers = visits[-1].assign(site=sites[first_layer:]).groupby(VISIT, dropna=False).ngroup()
        ledger.profile = np.concatenate([np.full(first_layer, -1), profile_numbers])
    ledger.site = sites


def _profiles(reader: Columns, layout: Layout, visits: list[pd.DataFrame], horizons: pd.DataFrame) -> pd.DataFrame:
    """A row for each visit that has horizons or a soil code. The `reader` and the first `visits` have the codes."""
    columns = [*VISIT, "date_precision", "row"]
    parts = [horizons[columns].drop_duplicates(VISIT)] if len(horizons) else []
    if "soil_code" in layout.roles:
        coded = visits[0][columns].assign(soil_code=reader.text(layout.roles["soil_code"])).dropna(subset="soil_code")
        if len(visits) > 1 and not layout.has_dates and parts:  # the dates are with the horizons
            dated = parts[0].merge(coded[["site", "soil_code"]].drop_duplicates(), on="site")
            coded = pd.concat([dated, coded[~coded.site.isin(dated.site)]])
        parts.append(coded)
    return agreed(reader.ledger, pd.concat(parts, ignore_index=True), VISIT, "profile") if parts else pd.DataFrame()


def _aliquots(reader: Columns, layout: Layout, layers: pd.DataFrame, site_rows: pd.DataFrame) -> pd.DataFrame:
    roles = layout.roles
    if "aliquot" not in roles:
        return pd.DataFrame()
    rows = layers.assign(name=reader.text(roles["aliquot"]))
    if "storage" in roles:
        rows["storage"] = reader.text(roles["storage"])
    rows = rows.drop(columns=["part", "share"], errors="ignore").dropna(subset="name")
    aliquots = agreed(reader.ledger, rows, ["site", "name"], "aliquot")
    _blame_shared_numbers(reader, roles["aliquot"], aliquots, site_rows)
    return aliquots


def _blame_shared_numbers(reader: Columns, column: int, aliquots: pd.DataFrame, site_rows: pd.DataFrame) -> None:
    """Record a fault for each number that another site of the same survey has in an earlier row."""
    suspects = aliquots[aliquots["name"].duplicated(keep=False)]
    suspects = suspects.merge(site_rows[["site", "survey"]].drop_duplicates("site"), on="site")
    suspects["first_row"] = suspects.groupby(["survey", "name"])["row"].transform("min")
    repeats = suspects[suspects.row != suspects.first_row]
    remedy = (
        "A lab knows a sample only by its number. Give each its own, or load none, with " + Option("aliquot", "") + "."
    )
    for row, number, first_row in zip(repeats.row, repeats["name"], repeats.first_row, strict=True):
        cause = f"the sample {number} is from another site in row {reader.ledger.number(first_row)}."
        reader.ledger.add([row], reader.table.header[column], cause, remedy)


def labels_of(sites: pd.DataFrame) -> pd.Series:
    """Each site's labels as JSON."""
    labels = sites.filter(regex="^label ").rename(columns=lambda title: title.removeprefix("label "))
    if not len(labels.columns):
        return pd.Series("{}", sites.index, "str")
    records = labels.to_dict("records")
    texts = [json.dumps({name: text for name, text in record.items() if pd.notna(text)}) for record in records]
    return pd.Series(texts, sites.index, "str")
