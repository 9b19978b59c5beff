"""Depths that are given by a name, such as Topsoil, for which the option `depth_name` has the range."""

from collections.abc import Sequence

from bis.errors import BisError, listing
from bis.formats.cells.cell_faults import CellError
from bis.formats.cells.numbers import Marks, split_cell_unit
from bis.formats.cells.titles import key_of
from bis.formats.cells.typed_depths import parse_depth_range
from bis.formats.finder.depth_judge import holds_names_of_depths
from bis.formats.finder.questions import Question
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.tables.columns import split_pair
from bis.messages import AddOption, Option, Words
from bis.soil import units


def name_their_ranges(names: Sequence[str]) -> Words:
    """The remedy for names whose ranges are not known."""
    return "To say which depths are meant, " + AddOption("depth_name", dict.fromkeys(names, "TOP-BOTTOM")) + "."


def ranges_by_name(pairs: Sequence[str], unit: str | None) -> dict[str, tuple[float, float]]:
    """The top and bottom in cm of each name in the option `depth_name`, by its key. `unit` is that of the option."""
    ranges: dict[str, tuple[float, float]] = {}
    for pair in pairs:
        name, text = split_pair(pair, "depth_name", "NAME=TOP-BOTTOM, such as Topsoil=0-20")
        numbers, unit_in_text = split_cell_unit(text)
        try:
            top, bottom = parse_depth_range(numbers, Marks("decimal"))
        except CellError as error:
            raise BisError(Option("depth_name") + f": '{text}' " + error.cause, error.remedy) from None
        if not (unit_in_text or unit) and 0 < bottom < 2 and bottom % 1:
            raise BisError(Option("depth_name") + f": '{text}' looks like metres.", "Write m or cm after it.")
        factor = units.required_factor(unit_in_text or unit or "cm", "cm", "depths")
        depths = round(top * factor, 4), round(bottom * factor, 4)
        if ranges.setdefault(key_of(name), depths) != depths:
            raise BisError(Option("depth_name") + f" gives '{name}' two ranges.", "Remove one.")
    return ranges


def find_named_depths(search: ColumnSearch) -> int | None:
    """In a table without depths in numbers, find the column that names them, and take it if it has several."""
    table, layout, mapping = search.tables[search.last], search.layouts[search.last], search.mapping
    given_keys = {key_of(pair.partition("=")[0]) for pair in mapping.depth_name}
    if not given_keys and all(batch.measured.whole_profile for batch in layout.batches):
        return None
    taken = search.taken(search.last) - set(layout.labels.values())
    for column in sorted(set(range(len(table.titles))) - taken):
        cells = search.profiles[search.last][column]
        names, title = cells.texts, cells.title
        keys = set(map(key_of, names))
        if not (keys & given_keys if given_keys else holds_names_of_depths(cells)):
            continue
        if given_keys or len(keys) > 1:
            search.adopt(search.last, "depth", column)
        else:  # one name mixes no layers, so the values can do without a depth
            cause = f"'{title.text}' says {listing(names)} and gives no range, so the values have no depth."
            search.notes.append(Question(cause, name_their_ranges(names), settled_by="depth_name"))
        return column
    if given_keys:
        raise BisError(f"No column of {table.name} has the names in " + Option("depth_name") + ".", "Check them.")
    return None
