"""What each column of a sheet is taken for, in a form that a person can change."""

from collections.abc import Mapping as Options
from typing import Any

from bis.formats.cells.numbers import filled_cells
from bis.formats.sheets.batches import column_batch
from bis.formats.sheets.guesses import named_batches
from bis.formats.sheets.layout import Layout
from bis.formats.sheets.mapping import OBVIOUS
from bis.formats.tables.columns import TakenUnit
from bis.formats.tables.quantities import Quantity
from bis.formats.tables.table import Table
from bis.soil import units
from bis.soil.conversions import common_units, factor_to
from bis.soil.properties import Property

Meaning = dict[str, Any]
"""Has a `title` and the first `cells`, and at most one of `role`, `property` and `label`."""
_OPTION_OF = {"year": "date", "analyte": "analyte_column", "result": "result_column"}
_MOST_ANALYTES, _MOST_COLUMNS = 80, 300


def layout_as_named(table: Table, options: Options[str, Any], properties: dict[str, Property]) -> Layout:
    """For a table that cannot be read yet: the columns that the options name, and those whose titles leave no doubt."""
    layout, header = Layout(), table.header
    named = {role: header.index(title) for role, title in options.items() if title and title in header}
    for role in ("id", "date", "top", "bottom"):
        if options.get(role) is None and (column := table.first_of(OBVIOUS[role])) is not None:
            layout.roles[role] = column
    for name, _, text in (each.partition("=") for each in options.get("value") or ()):
        title, unit = (text, None) if text in header else text.rpartition(":")[::2]
        if title in header and name in properties:
            layout.batches.append(column_batch(table, header.index(title), properties[name], unit))
    pairs = (each.partition("=") for each in options.get("label") or ())
    layout.labels = {name: header.index(title) for name, _, title in pairs if title in header}
    taken = {
        *named.values(),
        *layout.labels.values(),
        *(at for at, each in enumerate(header) if each in (options.get("ignore") or ())),
    }
    layout.roles = {role: column for role, column in layout.roles.items() if column not in taken} | named
    if not options.get("value") and "overlaps" not in options:
        layout.batches = named_batches(table, properties, taken, [])
    return layout


def _measure(quantity: Quantity, taken: list[TakenUnit]) -> Meaning:
    """The property, the unit that the file states or the option gives, and the units that could be given."""
    measured, own = quantity.measured, [each for each in taken if each.label == quantity.label]
    if measured.scale or measured.unit == "1":
        return {"property": measured.name}
    titled = quantity.title.unit if quantity.title.unit and factor_to(measured, quantity.title.unit) else None
    stated = [each.unit for each in own if each.source not in ("", "the option")] or ([titled] if titled else [])
    is_settled = all(each.source for each in own) if own else bool(titled or quantity.given or quantity.unit_column)
    listed = [name for sizes in units.LISTED.values() for name in sizes if factor_to(measured, name)]
    usual = [each for each in (measured.unit, *common_units(measured)) if factor_to(measured, each)]
    return {
        "property": measured.name,
        "stated": ", ".join(dict.fromkeys(map(str, stated))) or None,
        "given": quantity.given,
        "needs_unit": not is_settled,
        "units": list(dict.fromkeys([*usual, *listed])),
    }


def meanings_of(table: Table, layout: Layout, taken: list[TakenUnit]) -> list[Meaning]:
    """An entry for each column, and then one for each analyte if the table has a row for each result."""
    found: dict[int, Meaning] = {at: {"role": kind} for each in layout.batches for kind, at in each.beside.items()}
    found |= {column: {"role": role} for role, column in layout.roles.items()}
    found |= {column: {"label": name} for name, column in layout.labels.items()}
    found |= {
        each.quantity.column: _measure(each.quantity, taken) for each in layout.batches if each.quantity.rows is None
    }
    for each in found.values():
        if each.get("role") in _OPTION_OF and (each["role"] != "year" or "date" not in layout.roles):
            each["role"] = _OPTION_OF[each["role"]]
    entries = [
        {"title": title, "cells": filled_cells(table.cells[column].head(100))[:3]} | found.get(column, {})
        for column, title in enumerate(table.header)
        if title and (column < _MOST_COLUMNS or column in found)
    ]
    if {"analyte", "result"} <= layout.roles.keys():
        names, results = (table.cells[layout.roles[role]] for role in ("analyte", "result"))
        own = {
            names.iloc[each.quantity.rows[0]]: each.quantity
            for each in layout.batches
            if each.quantity.rows is not None
        }
        for name in filled_cells(names)[:_MOST_ANALYTES]:
            entry = {"title": name, "is_analyte": True, "cells": filled_cells(results[names == name].head(100))[:3]}
            entries.append(entry | (_measure(own[name], taken) if name in own else {}))
    return entries
