"""Guessing the options of a load, which `bis inspect` and the page offer for checking. A load itself never guesses."""

import math
import re
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from bis.formats.cells.numbers import looks_numeric
from bis.formats.cells.property_names import property_named
from bis.formats.cells.titles import key_of
from bis.formats.sheets.batches import Batch, column_batch
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.companions import with_companions
from bis.formats.sheets.doubts import Doubt
from bis.formats.sheets.layout import find_layouts
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.value_columns import ValueChoice
from bis.formats.tables.columns import Columns
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import likelier_units
from bis.formats.tables.table import Table
from bis.messages import AddOption, Note
from bis.soil.conversions import factor_to
from bis.soil.properties import Property
from bis.stats.arrays import Floats

_IS_ID = re.compile(r"(?i)id\d?$|^id|^(?:code|name|n[or]|number)$|profile|point|plot|borehole|core|station|sample$")
_IS_DESIGNATION = re.compile(r"(?i)horizon(?:name|code|designation)?|hz(?:name|dusd)?|layername")
_DEPTH_KEYS = ("depth", "depthrange", "depthinterval", "sampledepth", "samplingdepth", "soildepth")
_TYPICAL_G_KG = {"organic_carbon": 15, "organic_matter": 30, "total_nitrogen": 1.4}
"""The median of a typical survey of mineral soils."""
_SCATTER_AMONG_SURVEYS = 2.5  # as a factor around the typical median
_CLEARLY = 5  # times likelier
_MOST_ODD_IDS = 0.2
"""The share of the rows whose id may be missing, or be that of another place. Those are faults for the load to tell."""


@dataclass(frozen=True)
class Guess:
    """A mapping with its guessed columns, the guessed `values` that go with it, and what a person should check."""

    mapping: Mapping
    values: tuple[ValueChoice, ...]
    doubts: list[Note]

    def as_options(self) -> dict[str, object]:
        """The options of a command that reads the sheet as it was guessed."""
        value_texts = (*self.mapping.value, *(choice.as_option_text() for choice in self.values))
        return replace(self.mapping, value=value_texts).chosen()


def _possible_units(table: Table, batch: Batch, mapping: Mapping) -> list[str]:
    """The units that a batch without a stated unit could be in. There is only one if the values make it clear."""
    measured = batch.measured
    cells = Columns(Ledger([table]), 0, mapping).cells(batch.column)
    values = cells.low[(cells.low == cells.high) & (cells.low > 0)]
    has_units_in_cells = len(cells.units.categories) > 1  # the first is always ''
    if batch.title.unit or "unit" in batch.beside or has_units_in_cells or not len(values):
        return []
    possible = likelier_units(measured, values)
    if not possible and measured.unit == "g/kg" and values.max() <= 100 and factor_to(measured, "%"):
        possible = ["g/kg", "%"]
    if not possible and measured.name == "electrical_conductivity":
        possible = ["mS/m", "dS/m", "uS/cm"]
    if len(possible) > 1 and measured.name in _TYPICAL_G_KG:
        return _plausible_units(measured, values, possible)
    return possible


def _plausible_units(measured: Property, values: Floats, unit_names: list[str]) -> list[str]:
    """Drop each unit that is clearly less likely than the best, if the medians of surveys are lognormal."""
    medians_g_kg = np.median(values) * np.array([factor_to(measured, unit) or 1 for unit in unit_names])
    standard_scores = np.log(medians_g_kg / _TYPICAL_G_KG[measured.name]) / math.log(_SCATTER_AMONG_SURVEYS)
    misfits = standard_scores**2 / 2  # minus the log likelihood
    return list(compress(unit_names, misfits < misfits.min() + math.log(_CLEARLY)))


def _with_guessed_units(table: Table, batches: list[Batch], mapping: Mapping, doubts: list[Note]) -> list[ValueChoice]:
    """A choice for each batch, with a unit if the values suggest one. A batch whose unit is unclear is left out."""
    choices = []
    for batch in batches:
        measured, title = batch.measured, batch.title.text
        possible = _possible_units(table, batch, mapping)
        if not possible:
            choices.append(ValueChoice(measured, title))
        elif len(possible) == 1:
            choices.append(ValueChoice(measured, title, possible[0]))
            cause = f"'{title}' states no unit. Its values fit {possible[0]} best; check that against its source."
            doubts.append(Doubt(cause, column=title))
        elif batch.title.key == key_of(measured.name) and possible[0] == measured.unit:  # as a load would take it
            choices.append(ValueChoice(measured, title))
            cause = f"'{title}' states no unit, and is taken in {possible[0]}. It could also be in {possible[1]}."
            doubts.append(Doubt(cause, column=title))
        else:
            cause = f"'{title}' looks like {measured.name}, but its unit is unclear, so it is left out."
            doubts.append(Doubt(cause, "Add " + batch.quantity.options(*possible) + ".", column=title))
    return choices


def named_batches(table: Table, properties: dict[str, Property], taken: set[int], doubts: list[Note]) -> list[Batch]:
    """Find the numeric columns whose titles are a property's name or synonym. Of two alike, the first is taken."""
    batches: dict[tuple[object, ...], Batch] = {}
    for column, title in enumerate(table.titles):
        has_letters = re.search(r"[^\W\d]", title.text)
        if column in taken or not has_letters:
            continue
        meant = property_named(title, properties)
        if meant and looks_numeric(table.cells[column]):
            batch = column_batch(table, column, properties[meant.name], None)
            batches.setdefault((meant.name, title.depth, title.sizes, title.year), batch)
        elif re.fullmatch(r"(?i)ph(?:_target|_?value)?", title.text):
            remedy = AddOption("value", {"ph_water": title.text}) + ", or ph_kcl or ph_cacl2."
            doubts.append(Doubt(f"'{title.text}' does not say in what pH was measured.", remedy, column=title.text))
    return list(batches.values())


def guess_value_options(
    table: Table, properties: dict[str, Property], taken: set[int], mapping: Mapping, doubts: list[Note]
) -> tuple[str, ...]:
    """The texts of the option `value` for a printed command, from the columns that are not `taken`."""
    choices = _with_guessed_units(table, named_batches(table, properties, taken, doubts), mapping, doubts)
    return tuple(choice.as_option_text() for choice in choices)


def _take_named_batches(
    tables: list[Table], layouts: list[Layout], mapping: Mapping, properties: dict[str, Property], doubts: list[Note]
) -> None:
    """Give the layouts the columns that look like properties as their batches, if there are any such columns."""
    batches_by_table = [
        named_batches(table, properties, layout.used() - layout.value_columns(), doubts)
        for table, layout in zip(tables, layouts, strict=True)
    ]
    if any(batches_by_table):
        for table, layout, batches in zip(tables, layouts, batches_by_table, strict=True):
            layout.batches = with_companions(table, batches, layout.spoken_for(), mapping)


def _guess_id(table: Table, layout: Layout) -> str | None:
    """Guess the column that names the sites. None keeps the obvious column, and '' means that there is no id."""
    roles = layout.roles
    places = table.cells[roles["x"]] + " " + table.cells[roles["y"]]
    is_placed = places != " "
    places = places[is_placed]

    def names_sites(column: int) -> bool:
        names = table.cells[column][is_placed]
        is_elsewhere = places != places.groupby(names).transform("first")
        return bool((names == "").mean() < _MOST_ODD_IDS and is_elsewhere.mean() < _MOST_ODD_IDS)

    def names_groups(column: int) -> bool:
        """Whether it holds such names as those of farms, which have several sites each."""
        names = table.cells[column][is_placed]
        name_count, place_count = names[names != ""].nunique(), places.nunique()
        return not name_count or (name_count <= place_count / 2 and place_count - name_count > 1)

    if "id" in roles and (names_sites(roles["id"]) or not names_groups(roles["id"])):
        return None
    taken = layout.value_columns() | set(roles.values())
    titled_like_ids = [column for column, title in enumerate(table.header) if _IS_ID.search(title)]
    candidates = [column for column in titled_like_ids if column not in taken and names_sites(column)]
    if not candidates:
        return "" if "id" in roles else None
    # The column with the fewest names is that of the sites, and not that of their samples.
    best = min(candidates, key=lambda column: (table.cells[column].nunique(), "id" not in table.header[column].lower()))
    return table.header[best]


def _with_guessed_id(table: Table, layout: Layout, mapping: Mapping, doubts: list[Note]) -> Mapping:
    mapping = replace(mapping, id=_guess_id(table, layout))
    obvious_column = layout.roles.get("id")
    if mapping.id is None or obvious_column is None or (table.cells[obvious_column] == "").all():
        return mapping
    title = table.titles[obvious_column]
    cause = f"'{title.text}' has its names at several places each, so it is a label and not the id."
    doubts.append(Doubt(cause, column=title.text))
    return replace(mapping, label=(*mapping.label, f"{title.key}={title.text}"))


def _with_guessed_layers(table: Table, layout: Layout, mapping: Mapping, doubts: list[Note]) -> Mapping:
    """Add a column of designations to a table with depths, or a column of single depths to one without."""
    used = layout.used()
    free_titles = [title for column, title in enumerate(table.titles) if column not in used]
    if layout.has_depths:
        designation = next((title.text for title in free_titles if _IS_DESIGNATION.fullmatch(title.key)), None)
        return replace(mapping, designation=designation)
    depth = next((title.text for title in free_titles if title.key.removesuffix("cm").strip("()") in _DEPTH_KEYS), None)
    needs_depths = any(not batch.measured.whole_profile and not batch.title.depth for batch in layout.batches)
    if not (depth and needs_depths and looks_numeric(table.cells[table.column(depth)])):
        return mapping
    remedy = "If it is a layer's top or bottom, write ranges."
    doubts.append(Doubt(f"'{depth}' is taken as the depth of a point.", remedy, column=depth))
    return replace(mapping, depth=depth)


def guess_mapping(
    tables: list[Table], mapping: Mapping, properties: dict[str, Property], with_units: bool = True
) -> Guess:
    """Complete `mapping` with guesses for the id, the values, their units and other columns that a load would miss."""
    layouts, _ = find_layouts(tables, mapping, properties, profiles=False)
    doubts: list[Note] = []
    values: list[ValueChoice] = []
    if "analyte" not in layouts[-1].roles:
        obvious_titles = tuple(batch.title.text for layout in layouts for batch in layout.batches)
        _take_named_batches(tables, layouts, mapping, properties, doubts)
        for table, layout in zip(tables, layouts, strict=True):
            if with_units:
                values += _with_guessed_units(table, layout.batches, mapping, doubts)
            else:
                values += [ValueChoice(batch.measured, batch.title.text) for batch in layout.batches]
        # A load that is given no values would find the obvious ones again, although they were left out here.
        mapping = replace(mapping, value=(), ignore=() if values else obvious_titles)
    if len(tables) == 1 and "x" in layouts[0].roles:
        mapping = _with_guessed_id(tables[0], layouts[0], mapping, doubts)
    mapping = _with_guessed_layers(tables[-1], layouts[-1], mapping, doubts)
    return Guess(mapping, tuple(values), doubts)
