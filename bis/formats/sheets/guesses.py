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
from bis.formats.sheets.layout import Layout, find_layouts
from bis.formats.sheets.mapping import OBVIOUS, Mapping
from bis.formats.tables.columns import Columns
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import likelier_units
from bis.formats.tables.table import Table
from bis.messages import Note
from bis.soil.conversions import factor_to
from bis.soil.properties import Property

_IS_ID = re.compile(r"(?i)id\d?$|^id|^(?:code|name|n[or]|number)$|profile|point|plot|borehole|core|station|sample$")
_IS_DESIGNATION = re.compile(r"(?i)horizon(?:name|code|designation)?|hz(?:name|dusd)?|layername")
_TYPICAL_G_KG = {"organic_carbon": 15, "organic_matter": 30, "total_nitrogen": 1.4}
"""The median of a typical survey of mineral soils. Surveys scatter around it by a factor of about 2.5."""
_CLEARLY = 5  # times likelier


@dataclass(frozen=True)
class Guess:
    """Guessed options, and the points about them that a person should check or decide."""

    mapping: Mapping
    doubts: list[str]


def _unit_of(table: Table, batch: Batch, mapping: Mapping) -> list[str]:
    """The units that a batch without a stated unit could be in. There is only one if the values make it clear."""
    measured = batch.quantity.measured
    cells = Columns(Ledger([table]), 0, mapping).cells(batch.quantity.column)
    values = cells.low[(cells.low == cells.high) & (cells.low > 0)]
    if batch.title.unit or "unit" in batch.beside or len(cells.units.categories) > 1 or not len(values):
        return []
    choices = likelier_units(measured, values)
    if not choices and measured.unit == "g/kg" and values.max() <= 100 and factor_to(measured, "%"):
        choices = ["g/kg", "%"]
    if not choices and measured.name == "electrical_conductivity":
        choices = ["mS/m", "dS/m", "uS/cm"]
    if len(choices) > 1 and (typical := _TYPICAL_G_KG.get(measured.name)):
        medians = np.median(values) * np.array([factor_to(measured, unit) or 1 for unit in choices])
        misfits = (np.log(medians / typical) / math.log(2.5)) ** 2 / 2
        is_plausible = misfits < misfits.min() + math.log(_CLEARLY)
        choices = list(compress(choices, is_plausible))
    return choices


def guess_values(table: Table, batches: list[Batch], mapping: Mapping, doubts: list[str]) -> list[str]:
    """Guess each batch's --value option, with a unit if the values suggest one. An unclear unit leaves it out."""
    found = []
    for batch in batches:
        name, title, choices = batch.quantity.measured.name, batch.quantity.label, _unit_of(table, batch, mapping)
        if len(choices) > 1 and key_of(title) == key_of(name) and choices[0] == batch.quantity.measured.unit:
            doubts.append(f"'{title}' states no unit, and is taken in {choices[0]}. It could also be in {choices[1]}.")
            choices = []
        if len(choices) > 1:
            options = batch.quantity.options(*choices)
            doubts.append(f"'{title}' looks like {name}, but its unit is unclear, so it is left out. Add {options}.")
            continue
        found.append(":".join([f"{name}={title}", *choices]))
        if choices:
            doubts.append(f"'{title}' states no unit. Its values fit {choices[0]} best; check that against its source.")
    return found


def named_batches(table: Table, properties: dict[str, Property], taken: set[int], doubts: list[str]) -> list[Batch]:
    """Find the numeric columns whose titles are a property's name or synonym. Of two alike, the first is taken."""
    found: dict[tuple[object, ...], Batch] = {}
    for column, title in enumerate(table.header):
        if column in taken or not re.search(r"[^\W\d]", title):
            continue
        if (named := property_named(title, properties)) and looks_numeric(table.cells[column]):
            batch = column_batch(table, column, properties[named[0]], None)
            found.setdefault((named[0], batch.title.depth, batch.title.sizes, batch.title.year), batch)
        elif re.fullmatch(r"(?i)ph(?:_target|_?value)?", title):
            doubts.append(
                f"'{title}' does not say in what pH was measured. Add --value ph_water={title}, or ph_kcl or ph_cacl2."
            )
    return list(found.values())


def guess_value_options(
    table: Table, properties: dict[str, Property], taken: set[int], mapping: Mapping, doubts: list[Note]
) -> tuple[str, ...]:
    """The texts of the option `value` for a printed command, from the columns that are not `taken`."""
    return tuple(guess_values(table, named_batches(table, properties, taken, doubts), mapping, doubts))


def _guess_id(table: Table, layout: Layout, values: set[int]) -> str | None:
    """Guess the column that names the sites. None keeps the obvious column, and '' means that there is no id."""
    roles = layout.roles
    place = table.cells[roles["x"]] + " " + table.cells[roles["y"]]
    is_placed = place != " "

    def names_sites(column: int) -> bool:
        names, own = table.cells[column][is_placed], place[is_placed]
        return bool((names == "").mean() < 0.2 and (own != own.groupby(names).transform("first")).mean() < 0.2)

    def names_groups(column: int) -> bool:
        """Whether it holds such names as those of farms. A few repeated or missing ids are faults for the load."""
        names, place_count = table.cells[column][is_placed], place[is_placed].nunique()
        name_count = names[names != ""].nunique()
        return not name_count or (name_count <= place_count / 2 and place_count - name_count > 1)

    if "id" in roles and (names_sites(roles["id"]) or not names_groups(roles["id"])):
        return None
    taken = values | {*roles.values()}
    columns = [at for at, title in enumerate(table.header) if _IS_ID.search(title) and at not in taken]
    columns = [column for column in columns if names_sites(column)]
    best = min(columns, key=lambda at: (table.cells[at].nunique(), "id" not in table.header[at].lower()), default=None)
    return table.header[best] if best is not None else "" if "id" in roles else None


def guess_mapping(
    tables: list[Table], mapping: Mapping, properties: dict[str, Property], with_units: bool = True
) -> Guess:
    """Complete `mapping` with guesses for the id, the values, their units and other columns that a load would miss."""
    layouts, doubts = find_layouts(tables, mapping, properties, profiles=False)[0], list[str]()
    last, table = layouts[-1], tables[-1]
    if "analyte" not in last.roles:
        unasked = [batch.quantity.label for layout in layouts for batch in layout.batches]
        batches = [
            named_batches(each, properties, layout.used() - {it.quantity.column for it in layout.batches}, doubts)
            for each, layout in zip(tables, layouts, strict=True)
        ]
        every = tuple(f"{it.quantity.measured.name}={it.quantity.label}" for found in batches for it in found)
        layouts = find_layouts(tables, replace(mapping, value=every), properties, profiles=False)[0]
        values = []
        for each, layout in zip(tables, layouts, strict=True):
            plain = [f"{it.quantity.measured.name}={it.quantity.label}" for it in layout.batches]
            values += guess_values(each, layout.batches, mapping, doubts) if with_units else plain
        mapping, last = replace(mapping, value=tuple(values), ignore=() if values else tuple(unasked)), layouts[-1]
    if len(tables) == 1 and "x" in last.roles:
        mapping = replace(mapping, id=_guess_id(table, last, {each.quantity.column for each in last.batches}))
        if mapping.id is not None and "id" in last.roles and (table.cells[last.roles["id"]] != "").any():
            title = table.header[last.roles["id"]]
            mapping = replace(mapping, label=(*mapping.label, f"{key_of(title)}={title}"))
            doubts.append(f"'{title}' has its names at several places each, so it is a label and not the id.")
    free = [title for column, title in enumerate(table.header) if column not in last.used()]
    depth_keys = set(map(key_of, OBVIOUS["depth"][:6]))
    depths = [title for title in free if key_of(title).removesuffix("cm").strip("()") in depth_keys]
    is_layered = any(not each.quantity.measured.whole_profile and not each.title.depth for each in last.batches)
    if depths and is_layered and not last.has_depths and looks_numeric(table.cells[table.column(depths[0])]):
        mapping = replace(mapping, depth=depths[0])
        doubts.append(
            f"'{depths[0]}' is taken as the depth of a point. If it is a layer's top or bottom, write ranges."
        )
    elif last.has_depths:
        designation = next((each for each in free if _IS_DESIGNATION.fullmatch(key_of(each))), None)
        mapping = replace(mapping, designation=designation)
    return Guess(mapping, doubts)
