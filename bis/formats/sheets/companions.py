"""The columns that go with a column of values: its unit, its qualifier, its detection limits and its lab method."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

from bis.errors import BisError
from bis.formats.cells.numbers import filled_cells, looks_numeric, undetected
from bis.formats.cells.property_names import property_named
from bis.formats.cells.titles import Title, read_title, words_of
from bis.formats.sheets.batches import Batch
from bis.formats.sheets.detection_limits import is_a_qualifier
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.soil import units

_KINDS = {
    "unit": r"(?:measure )?units?(?: measure(?:ment)?| code)?|uom|eenheid|einheit",
    "qualifier": r"(?:lab |data |qc |detect(?:ion)? )?(?:qualifiers?|qual|flags?|sign|operator|prefix|q|teken)"
    r"|censor(?:ed|ing)?|remark code"
    r"|(?:is )?(?:below (?:lod|loq|dl|detection(?: limit)?)|bdl|nd|non ?detect|detected|detect)",
    "quantification": r"l?loq|[mp]?ql|limit quantification|quantification limit",
    "limit": r"l?lod|[mi]?dl|m?rl|lor|(?:(?:method )?detection|reporting|report|det) limit"
    r"|limit(?: detection| reporting)?",
    "method": r"(?:lab |test |analytical |analysis )?method(?: options| name| code)?|methode",
}
"""The kinds of companion, each with a pattern for the words of its title."""
_SIGNS = {"<", ">", "=", "<=", ">=", "≤", "≥", "-"}


@dataclass(frozen=True)
class Companion:
    """A column that qualifies values. `of` names those values, as 'clay' does in `clay_unit`, or is empty."""

    column: int
    kind: str
    of: tuple[str, ...] = ()


def _words(title: Title) -> tuple[str, ...]:
    return tuple(words_of(" ".join([title.name, *title.remarks])))


def _by_title(column: int, text: str) -> Companion | None:
    words = _words(read_title(text if read_title(text).depth else re.sub(r"[._ ]\d\d?$", "", text)))  # unit.1
    for kind, pattern in _KINDS.items():
        for size in range(min(len(words), 4), 0, -1):
            for own, rest in ((words[-size:], words[:-size]), (words[:size], words[size:])):
                if re.fullmatch(pattern, " ".join(own)):
                    return Companion(column, kind, rest)
    return None


def _are_units(texts: list[str]) -> bool:
    found = [bool(units.listed(text) or units.looks_like_a_unit(text)) for text in texts if text not in ("1", "-")]
    return 2 * sum(found) >= len(found) > 0


def _is_borne_out(table: Table, companion: Companion) -> bool:
    """Whether the cells agree with the title, since a `unit` may be a map unit and a `flag` may flag anything."""
    cells = table.cells[companion.column]
    if companion.kind == "unit":
        return _are_units(filled_cells(cells))
    if companion.kind == "qualifier":
        is_plain = re.search(r"(?i)qualif|censor|below|detect|bdl", table.header[companion.column])
        return bool(is_plain) or any(map(is_a_qualifier, filled_cells(cells)))
    return companion.kind == "method" or looks_numeric(cells)


def find_companions(table: Table, values: Collection[int], roles: Collection[int], is_long: bool) -> list[Companion]:
    """Find the companions among the other columns: by their titles, or by their content if they adjoin a value."""
    found = []
    for column, title in enumerate(table.header):
        if column in values or column in roles:
            continue
        titled = _by_title(column, title)
        if titled and (_is_borne_out(table, titled) or (is_long and titled == Companion(column, "unit"))):
            found.append(titled)
        elif column - 1 in values or column + 1 in values:
            texts = filled_cells(table.cells[column])
            if any(map(is_a_qualifier, texts)) and all(text in _SIGNS or undetected(text) for text in texts):
                found.append(Companion(column, "qualifier"))
            elif re.fullmatch(r"|(?:Unnamed: |X|\.\.\.)\d+", title) and _are_units(texts):
                found.append(Companion(column, "unit"))
    return found


def _owners(
    table: Table, found: list[Companion], passed: Collection[int], roles: Collection[int]
) -> dict[int, int | None]:
    """For each companion whose title does not name its values, find the numeric column that it stands beside.

    Companions of one kind all stand on the same side. If either side is possible, a sign such as < is taken to come
    before its value, and the other kinds after it.
    """
    between = {*passed, *(each.column for each in found)}

    def neighbour(column: int, step: int) -> int | None:
        while column in between:
            column += step
        is_value = 0 <= column < len(table.header) and column not in roles and looks_numeric(table.cells[column])
        return column if is_value else None

    owners: dict[int, int | None] = {}
    for kind in _KINDS:
        columns = [each.column for each in found if each.kind == kind and not each.of]
        left, right = ([neighbour(column, step) for column in columns] for step in (-1, 1))
        are_signs = kind == "qualifier" and all(set(filled_cells(table.cells[each])) <= _SIGNS for each in columns)
        owners |= dict(zip(columns, right if None not in right and (None in left or are_signs) else left, strict=True))
    return owners


def _is_named_after(table: Table, companion: Companion, batch: Batch) -> bool:
    title, measured = read_title(table.header[batch.quantity.column]), batch.quantity.measured
    if read_title(table.header[companion.column]).depth not in (None, title.depth):
        return False
    if companion.of == _words(title):
        return True
    if any(_words(read_title(text)) == companion.of for text in table.header):  # it is named after another column
        return False
    named = property_named(" ".join(companion.of), {measured.name: measured})
    return named is not None and named[0] == measured.name


def with_companions(table: Table, batches: list[Batch], roles: Collection[int], mapping: Mapping) -> list[Batch]:
    """Attach to each batch the companions that belong to it. `roles` are the columns that are used otherwise."""
    values = {batch.quantity.column for batch in batches}
    given = {at for each in batches for at in each.beside.values()}
    is_long = any(batch.quantity.rows is not None for batch in batches)
    found = find_companions(table, values, {*roles, *given}, is_long)
    owners, counts = _owners(table, found, given, roles), Counter(each.kind for each in found if not each.of)
    options = {"unit": mapping.unit_column, "qualifier": mapping.qualifier_column}
    found = [each for each in found if options.get(each.kind) is None]
    completed = []
    for batch in batches:
        own, shared = batch.quantity.column, None
        beside = {each.kind: each.column for each in found if each.of and _is_named_after(table, each, batch)}
        is_the_result = len(values) == 1 and (is_long or not _words(batch.title))
        for each in (each for each in found if not each.of and each.kind not in beside):
            owner = owners[each.column]
            if each.kind == "method" and counts["method"] == 1 and not is_the_result:
                continue  # in a sheet of many properties, one column `method` may say how the soil was sampled
            if is_the_result or owner == own or (owner is None and len(values) == 1):
                beside[each.kind] = each.column
            elif each.kind == "unit" and counts["unit"] == 1:
                shared = each.column
            elif each.kind == "qualifier" and owner is None:
                raise BisError(
                    f"The column '{table.header[each.column]}' of {table.name} could qualify any of several values. "
                    f"Name it after its own, as '{batch.title.name} qualifier', or leave it out with --ignore."
                )
        beside |= {kind: table.column(title) for kind, title in options.items() if title} | batch.beside
        quantity = replace(batch.quantity, unit_column=beside.get("unit"), shared_unit_column=shared)
        completed.append(replace(batch, quantity=quantity, beside=beside))
    return completed
