"""The columns that go with a column of values: its unit, its qualifier, its detection limits and its lab method."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

from bis.errors import BisError
from bis.formats.cells.numbers import filled_cells, looks_numeric, undetected
from bis.formats.cells.titles import Title, read_title, words_of
from bis.formats.finder.property_titles import property_named
from bis.formats.sheets.batches import Batch
from bis.formats.sheets.detection_limits import is_a_qualifier
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.messages import Option
from bis.soil import units

_KINDS = {
    "unit": r"(?:measure )?units?(?: measure(?:ment)?| code)?|uom|eenheid|einheit",
    "qualifier": r"(?:lab |data |qc |detect(?:ion)? )?(?:qualifiers?|qual|flags?|sign|operator|prefix|q|teken)"
    r"|censor(?:ed|ing)?|remark code"
    r"|(?:is )?(?:below (?:lod|loq|dl|detection(?: limit)?)|bdl|nd|non ?detect|detected|detect)",
    "quantification": r"l?loq|[mp]?ql|limit quantification|quantification limit",
    "limit": r"l?lod|[mi]?dl|m?rl|lor|limit(?: detection| reporting)?"
    r"|(?:(?:method|reporting|instrument|sample|lower) )?(?:detection|reporting|report|det) limit",
    "method": r"(?:lab |test |analytical |analysis )?method(?: options| name| code)?|methode",
}
"""The kinds of companion, each with a pattern for the words of its title."""
_SIGNS = {"<", ">", "=", "<=", ">=", "≤", "≥", "-"}
_MOST_WORDS_IN_A_KIND = 4


@dataclass(frozen=True)
class Companion:
    """A column that qualifies values. `of` names those values, as 'clay' does in `clay_unit`, or is empty."""

    column: int
    kind: str
    of: tuple[str, ...] = ()


def _words_without_copy_number(title: Title) -> tuple[str, ...]:
    """A title's words without the 1 of `unit.1`, which programs add to tell columns of one name apart."""
    name_words = words_of(title.name)
    copy_number = re.search(r"[._ ](\d\d?)$", title.text)
    if copy_number and not title.depth and name_words[-1:] == [copy_number[1]]:
        return (*name_words[:-1], *title.words[len(name_words) :])
    return title.words


def _by_title(column: int, title: Title) -> Companion | None:
    """The companion whose kind a title ends or starts with."""
    words = _words_without_copy_number(title)
    for kind, pattern in _KINDS.items():
        for count in range(min(len(words), _MOST_WORDS_IN_A_KIND), 0, -1):
            if re.fullmatch(pattern, " ".join(words[-count:])):
                return Companion(column, kind, of=words[:-count])
            if re.fullmatch(pattern, " ".join(words[:count])):
                return Companion(column, kind, of=words[count:])
    return None


def _are_units(texts: list[str]) -> bool:
    """Whether at least half of the texts are units. A 1 or a dash could be anything."""
    is_unit = [bool(units.listed(text) or units.looks_like_a_unit(text)) for text in texts if text not in ("1", "-")]
    return 2 * sum(is_unit) >= len(is_unit) > 0


def _is_borne_out(table: Table, companion: Companion) -> bool:
    """Whether the cells agree with the title, since a `unit` may be a map unit and a `flag` may flag anything."""
    cells = table.cells[companion.column]
    if companion.kind == "unit":
        return _are_units(filled_cells(cells))
    if companion.kind == "qualifier":
        is_plain = re.search(r"(?i)qualif|censor|below|detect|bdl", table.header[companion.column])
        return bool(is_plain) or any(map(is_a_qualifier, filled_cells(cells)))
    return companion.kind == "method" or looks_numeric(cells)


def find_companions(
    table: Table, value_columns: Collection[int], role_columns: Collection[int], is_long: bool
) -> list[Companion]:
    """Find the companions among the other columns: by their titles, or by their content if they adjoin a value."""
    companions = []
    for column, title in enumerate(table.titles):
        if column in value_columns or column in role_columns:
            continue
        titled = _by_title(column, title)
        is_unit_of_results = is_long and titled == Companion(column, "unit")
        if titled and (is_unit_of_results or _is_borne_out(table, titled)):
            companions.append(titled)
        elif column - 1 in value_columns or column + 1 in value_columns:
            texts = filled_cells(table.cells[column])
            is_untitled = re.fullmatch(r"|(?:Unnamed: |X|\.\.\.)\d+", title.text)  # as pandas and R call such columns
            if any(map(is_a_qualifier, texts)) and all(text in _SIGNS or undetected(text) for text in texts):
                companions.append(Companion(column, "qualifier"))
            elif is_untitled and _are_units(texts):
                companions.append(Companion(column, "unit"))
    return companions


def _owners(
    table: Table, companions: list[Companion], named_companions: Collection[int], role_columns: Collection[int]
) -> dict[int, int | None]:
    """For each companion whose title does not name its values, find the numeric column that it stands beside.

    Companions of one kind all stand on the same side. If either side is possible, a sign such as < is taken to come
    before its value, and the other kinds after it.
    """
    companion_columns = {*named_companions, *(companion.column for companion in companions)}

    def neighbour(column: int, step: int) -> int | None:
        while column in companion_columns:
            column += step
        is_free = 0 <= column < len(table.titles) and column not in role_columns
        return column if is_free and looks_numeric(table.cells[column]) else None

    owners: dict[int, int | None] = {}
    for kind in _KINDS:
        columns = [companion.column for companion in companions if companion.kind == kind and not companion.of]
        on_the_left = [neighbour(column, -1) for column in columns]
        on_the_right = [neighbour(column, 1) for column in columns]
        are_signs = kind == "qualifier" and all(set(filled_cells(table.cells[column])) <= _SIGNS for column in columns)
        precede_their_values = None not in on_the_right and (None in on_the_left or are_signs)
        owners.update(zip(columns, on_the_right if precede_their_values else on_the_left, strict=True))
    return owners


def _is_named_after(table: Table, companion: Companion, batch: Batch) -> bool:
    value_title, measured = table.titles[batch.column], batch.measured
    if table.titles[companion.column].depth not in (None, value_title.depth):
        return False
    if companion.of == value_title.words:
        return True
    if any(title.words == companion.of for title in table.titles):  # it is named after another column
        return False
    return property_named(read_title(" ".join(companion.of)), {measured.name: measured}) is not None


def with_companions(table: Table, batches: list[Batch], role_columns: Collection[int], mapping: Mapping) -> list[Batch]:
    """Attach to each batch the companions that belong to it. The `role_columns` are used otherwise."""
    value_columns = {batch.column for batch in batches}
    named_companions = {column for batch in batches for column in batch.beside.values()}
    is_long = any(batch.is_analyte for batch in batches)
    companions = find_companions(table, value_columns, {*role_columns, *named_companions}, is_long)
    owners = _owners(table, companions, named_companions, role_columns)
    unnamed_counts = Counter(companion.kind for companion in companions if not companion.of)
    titles_in_options = {"unit": mapping.unit_column, "qualifier": mapping.qualifier_column}
    companions = [companion for companion in companions if titles_in_options.get(companion.kind) is None]

    completed = []
    for batch in batches:
        beside = {
            companion.kind: companion.column
            for companion in companions
            if companion.of and _is_named_after(table, companion, batch)
        }
        shared_unit_column = None
        is_the_only_result = len(value_columns) == 1 and (is_long or not batch.title.words)
        for companion in companions:
            if companion.of or companion.kind in beside:
                continue
            if companion.kind == "method" and unnamed_counts["method"] == 1 and not is_the_only_result:
                continue  # in a sheet of many properties, one column `method` may say how the soil was sampled
            owner = owners[companion.column]
            if is_the_only_result or owner == batch.column or (owner is None and len(value_columns) == 1):
                beside[companion.kind] = companion.column
            elif companion.kind == "unit" and unnamed_counts["unit"] == 1:
                shared_unit_column = companion.column
            elif companion.kind == "qualifier" and owner is None:
                raise _unclear_qualifier(table, companion, batch)
        beside |= {kind: table.column(title) for kind, title in titles_in_options.items() if title}
        beside |= batch.beside
        beside |= _units_of_limits(table, companions, beside)
        quantity = replace(batch.quantity, unit_column=beside.get("unit"), shared_unit_column=shared_unit_column)
        completed.append(replace(batch, quantity=quantity, beside=beside))
    return completed


def _units_of_limits(table: Table, companions: list[Companion], beside: dict[str, int]) -> dict[str, int]:
    """The columns such as `detection_limit_unit`, since a limit need not be in the unit of its result."""
    unit_columns = [companion for companion in companions if companion.kind == "unit" and companion.of]
    of_any_limit = [
        companion.column
        for companion in unit_columns
        if re.fullmatch(f"{_KINDS['limit']}|{_KINDS['quantification']}", " ".join(companion.of))
    ]
    units_of_limits = {}
    for kind in beside.keys() & {"limit", "quantification"}:
        of_this_limit = [unit.column for unit in unit_columns if unit.of == table.titles[beside[kind]].words]
        if columns := of_this_limit or of_any_limit:
            units_of_limits[f"{kind} unit"] = columns[0]
    return units_of_limits


def _unclear_qualifier(table: Table, companion: Companion, batch: Batch) -> BisError:
    return BisError(
        f"The column '{table.header[companion.column]}' of {table.name} could qualify any of several values.",
        f"Name it after its own, as '{batch.title.name} qualifier', or leave it out with " + Option("ignore") + ".",
    )
