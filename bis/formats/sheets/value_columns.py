"""Finding the columns that hold values, and those that qualify them."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from bis.errors import BisError, listing
from bis.formats.cells.titles import key_of
from bis.formats.finder.property_titles import Fit
from bis.formats.finder.value_verdicts import ValueVerdict
from bis.formats.sheets.analytes import Wanted, analyte_batches, find_long_columns
from bis.formats.sheets.batches import column_batch, columns_named
from bis.formats.sheets.colour_columns import colour_batch, names_colour_parts
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.companions import with_companions
from bis.formats.sheets.detection_limits import limit_given, parse_limit
from bis.formats.sheets.judged_columns import column_verdicts
from bis.formats.sheets.mapping import OBVIOUS
from bis.formats.tables.column_notes import ColumnSummary
from bis.formats.tables.columns import known_property, split_column, split_pair
from bis.formats.tables.table import no_column
from bis.messages import Note, Option
from bis.soil.properties import Property

_RESULT_KEYS = set(map(key_of, OBVIOUS["result_column"]))


@dataclass(frozen=True)
class ValueChoice:
    """A property, the title of the column or the name of the analyte that holds it, and any unit given for it."""

    measured: Property
    title: str
    unit: str | None = None


def _parse_choice(
    text: str, search: ColumnSearch, properties: dict[str, Property], analyte_keys: Collection[str]
) -> ValueChoice:
    name, source = split_pair(text, "value", "PROPERTY=COLUMN[:UNIT]")
    measured = known_property(name, properties, classes=True)
    if key_of(source) in analyte_keys:  # whose name may hold a colon, as 'pH 1:5' does
        return ValueChoice(measured, source)
    return ValueChoice(measured, *split_column(source, search.tables))


def find_values(search: ColumnSearch, properties: dict[str, Property]) -> None:
    """Find the batches: those that the option `value` names, or else those of obvious titles."""
    mapping, table, layout = search.mapping, search.tables[search.last], search.layouts[search.last]
    analyte_column, result_column = find_long_columns(table, mapping, properties, layout.ignored)
    analyte_keys = set() if analyte_column is None else set(map(key_of, table.cells[analyte_column].unique()))
    choices = [_parse_choice(text, search, properties, analyte_keys) for text in mapping.value]

    wanted_analytes = []
    for choice in choices:
        if names_colour_parts(table, choice.measured, choice.title):
            layout.batches.append(colour_batch(table, choice.measured, choice.title, choice.unit))
            continue
        index = search.last if table.matches(choice.title) else 0
        columns = columns_named(search.tables[index], choice.title)
        names_the_results = result_column in (None, *columns) or key_of(choice.title) in _RESULT_KEYS
        if not columns and key_of(choice.title) in analyte_keys:
            wanted_analytes.append(Wanted(choice.measured, choice.title, choice.unit))
        elif not columns:
            raise no_column(choice.title, search.tables)
        elif analyte_keys and index == search.last and names_the_results:
            wanted_analytes.append(Wanted(choice.measured, None, choice.unit))
            result_column = columns[0]
        else:
            for column in columns:
                batch = column_batch(search.tables[index], column, choice.measured, choice.unit)
                search.layouts[index].batches.append(batch)

    if analyte_column is not None and result_column is not None and (wanted_analytes or not choices):
        analytes = analyte_batches(table, analyte_column, result_column, properties, mapping, wanted_analytes)
        layout.roles.update(analyte=analyte_column, result=result_column)
        layout.batches += analytes.batches
        layout.faults = analytes.faults
        search.notes += analytes.notes
    elif wanted_analytes or mapping.analyte_column or mapping.result_column or (analyte_keys and not choices):
        both_options = Option("analyte_column") + " and " + Option("result_column")
        raise BisError(
            f"{table.name} seems to have a row for each result.",
            "Name both " + both_options + f", among: {listing(table.header, 30)}.",
        )
    if not choices:
        _find_unasked_values(search, properties)


def _find_unasked_values(search: ColumnSearch, properties: dict[str, Property]) -> None:
    mapping = search.mapping
    sd_titles = [text.partition("=")[2] for text in mapping.sd]
    titles_in_options = [mapping.id, mapping.x, mapping.y, mapping.top, mapping.bottom, mapping.depth, *sd_titles]
    for index, table in enumerate(search.tables):
        named = {column for title in titles_in_options if title for column in table.matches(title)}
        verdicts = column_verdicts(table, properties, search.taken(index) | named, mapping)
        namesakes_first = sorted(verdicts, key=lambda verdict: verdict.candidate.meaning.fit is not Fit.NAMESAKE)
        for verdict in namesakes_first:
            if verdict.is_taken_unasked:
                search.layouts[index].batches.append(
                    column_batch(table, verdict.candidate.column, verdict.measured, None)
                )
                search.found_options.append(Option("value", {verdict.measured.name: verdict.title.text}))
                search.notes += _warnings_on(verdict)
        unsure = [
            f"'{verdict.title.text}' ({verdict.measured.name})"
            for verdict in verdicts
            if not verdict.is_taken_unasked and verdict.is_likely
        ]
        if unsure:
            cause = f"Left out, as the property or the unit is not sure: {listing(unsure, 12)}."
            search.notes.append(ColumnSummary(cause, Option("value") + " loads them."))


def _warnings_on(verdict: ValueVerdict) -> list[Note]:
    """A column that the sheet declares is taken, in the property's unit if it states none, even in doubt."""
    measured, title, likeliest = verdict.measured, verdict.title.text, verdict.unit_to_give
    if verdict.doubts:
        remedy = "If it is not, leave it out with " + Option("ignore", [title]) + "."
        return [Note.warning(f"'{title}' was read as {measured.name}, although {verdict.doubts}.", remedy)]
    if likeliest is None or measured.unit in verdict.of_unit.units:
        return []
    options = [Option("value", {measured.name: f"{title}:{unit}"}) for unit in (likeliest, measured.unit)]
    cause = f"'{title}' states no unit and was read in {measured.unit}, but its values fit {likeliest} better."
    return [Note.warning(cause, "Say which with " + options[0] + " or " + options[1] + ".")]


def qualify_values(search: ColumnSearch, properties: dict[str, Property]) -> None:
    """Give each batch its standard deviations, its lab method and the columns that stand beside it."""
    mapping = search.mapping
    sd_titles = dict(split_pair(text, "sd", "PROPERTY=COLUMN") for text in mapping.sd)
    methods = dict(split_pair(text, "method", "PROPERTY=METHOD") for text in mapping.method)
    with_detection_limit = {text.partition("=")[0].strip() for text in mapping.detection_limit if "=" in text}
    # A detection limit may be given for any known property, whether or not this file has it.
    qualified = sd_titles.keys() | methods.keys() | (with_detection_limit - properties.keys())
    loaded = {batch.measured.name for layout in search.layouts for batch in layout.batches}
    if strays := qualified - loaded:
        options = Option("sd") + ", " + Option("method") + " or " + Option("detection_limit")
        raise BisError(
            options + f" names {listing(sorted(strays))}, which has no " + Option("value") + ".", "Add that."
        )
    for index, (table, layout) in enumerate(zip(search.tables, search.layouts, strict=True)):
        for position, batch in enumerate(layout.batches):
            name = batch.measured.name
            beside = dict(batch.beside)
            if name in sd_titles:
                beside["sd"] = table.column(sd_titles[name])
            elif "analyte" in layout.roles:
                sd_column = search.obvious(index, ["sd"])
                if sd_column is not None:
                    beside["sd"] = sd_column
            limit = limit_given(mapping.detection_limit, name)
            if limit and not parse_limit(limit):  # so it is a title
                beside["limit"] = beside["quantification"] = table.column(limit)
            layout.batches[position] = replace(batch, beside=beside, method=methods.get(name, batch.method))
        if layout.batches:
            layout.batches = with_companions(table, layout.batches, layout.spoken_for(), mapping)
