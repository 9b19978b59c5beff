"""What each column of a sheet is taken for, in a form that a person can change."""

from collections.abc import Iterable
from collections.abc import Mapping as Options
from typing import Any

from bis.formats.cells.numbers import filled_cells
from bis.formats.sheets.batches import Batch, column_batch
from bis.formats.sheets.colour_columns import titles_of_parts
from bis.formats.sheets.column_roles import ID_ROLES, Layout
from bis.formats.sheets.judged_columns import likely_batches
from bis.formats.sheets.preview import first_cells
from bis.formats.tables.columns import TakenUnit
from bis.formats.tables.quantities import Quantity
from bis.formats.tables.table import Table
from bis.soil import units
from bis.soil.conversions import common_units, factor_to
from bis.soil.properties import Property

Meaning = dict[str, Any]
"""A column as the page's JSON: its `title`, its first `cells`, and at most one of `role`, `property` and `label`."""
_OPTION_OF = {"year": "date", "analyte": "analyte_column", "result": "result_column"} | dict.fromkeys(ID_ROLES, "id")
_MOST_ANALYTES = 80
_MOST_COLUMNS = 300


def layout_as_named(
    table: Table, options: Options[str, Any], properties: dict[str, Property], proposes: bool = True
) -> Layout:
    """For a product, or a lab's file that cannot be read yet: the columns that the options name.

    If it `proposes`, likely columns of values are taken where the options name none.
    """
    header = table.header
    named_roles = {role: header.index(title) for role, title in options.items() if title and title in header}
    labels = {}
    for text in options.get("label") or ():
        name, _, title = text.partition("=")
        if title in header:
            labels[name] = header.index(title)
    ignored = [column for column, title in enumerate(header) if title in (options.get("ignore") or ())]
    taken = {*named_roles.values(), *labels.values(), *ignored}

    if options.get("value") or not proposes:
        batches = _batches_in_options(table, options.get("value") or (), properties)
    else:
        batches = likely_batches(table, properties, taken)
    return Layout(named_roles, batches, labels)


def _batches_in_options(table: Table, value_texts: Iterable[str], properties: dict[str, Property]) -> list[Batch]:
    """The batches of those texts of the option `value` that name a known property and a column's exact title."""
    batches = []
    for text in value_texts:
        name, _, title = text.partition("=")
        unit = None
        if title not in table.header:
            title, _, unit = title.rpartition(":")
        if title in table.header and name in properties:
            batches.append(column_batch(table, table.header.index(title), properties[name], unit))
    return batches


def _meaning_of_values(quantity: Quantity, taken_units: list[TakenUnit]) -> Meaning:
    """The property, the unit that the file states or the option gives, and the units that could be given."""
    measured = quantity.measured
    if measured.scale or measured.unit == "1":
        return {"property": measured.name}
    taken_here = [taken for taken in taken_units if taken.label == quantity.label]
    titled_units = [unit for unit in [quantity.title.unit] if unit and factor_to(measured, unit)]
    stated_units = [taken.unit for taken in taken_here if taken.source] or titled_units
    if taken_here:
        needs_unit = any(taken.is_assumed for taken in taken_here)
    else:
        needs_unit = not (titled_units or quantity.given or quantity.unit_column)
    listed_units = [name for sizes in units.LISTED.values() for name in sizes]
    usual_first = dict.fromkeys([measured.unit, *common_units(measured), *listed_units])
    return {
        "property": measured.name,
        "stated": ", ".join(dict.fromkeys(stated_units)) or None,
        "given": quantity.given,
        "needs_unit": needs_unit,
        "units": [unit for unit in usual_first if factor_to(measured, unit)],
    }


def _option_of(role: str, layout: Layout) -> str:
    """The option that gives a column this role. Years that stand beside a column of dates have none."""
    if role == "year" and "date" in layout.roles:
        return role
    return _OPTION_OF.get(role, role)


def meanings_of(table: Table, layout: Layout, taken_units: list[TakenUnit]) -> list[Meaning]:
    """An entry for each column, and then one for each analyte if the table has a row for each result."""
    by_column: dict[int, Meaning] = {}
    for batch in layout.batches:
        by_column |= {column: {"role": kind} for kind, column in batch.beside.items()}
    by_column |= {column: {"role": _option_of(role, layout)} for role, column in layout.roles.items()}
    by_column |= {column: {"label": name} for name, column in layout.labels.items()}
    for batch in layout.batches:
        if not batch.is_analyte:
            by_column[batch.column] = _meaning_of_values(batch.quantity, taken_units)
        if parts := titles_of_parts(table, batch):
            by_column[batch.column]["parts"] = parts
    meanings = [
        {"title": title, "cells": first_cells(table.cells[column])} | by_column.get(column, {})
        for column, title in enumerate(table.header)
        if title and (column < _MOST_COLUMNS or column in by_column)
    ]
    if {"analyte", "result"} <= layout.roles.keys():
        meanings += _meanings_of_analytes(table, layout, taken_units)
    return meanings


def _meanings_of_analytes(table: Table, layout: Layout, taken_units: list[TakenUnit]) -> list[Meaning]:
    names, results = table.cells[layout.roles["analyte"]], table.cells[layout.roles["result"]]
    quantities = [batch.quantity for batch in layout.batches]
    by_name = {names.iloc[quantity.rows[0]]: quantity for quantity in quantities if quantity.rows is not None}
    meanings = []
    for name in filled_cells(names)[:_MOST_ANALYTES]:
        meaning: Meaning = {"title": name, "is_analyte": True, "cells": first_cells(results[names == name])}
        if name in by_name:
            meaning |= _meaning_of_values(by_name[name], taken_units)
        meanings.append(meaning)
    return meanings
