"""Finding the columns that describe a layer: its depths and their unit, its designation and the shares of its parts."""

import re

from bis.errors import BisError, listing
from bis.formats.cells.numbers import filled_cells, looks_numeric
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.mapping import DEPTH_PAIRS, OBVIOUS
from bis.formats.tables.table import Table
from bis.messages import Note, Option
from bis.soil import units

_LAYER_ROLES = ("id", "x", "y", "date", "year", "top", "depth", "analyte", "replicate", "lab_method")
"""Rows that agree in all of these are of one layer."""
_IS_DEPTH = re.compile(r"(?:horizon|hz|layer|core|sampled?|sampling)depths?|depths?(?:class|increment|layer|band)")
_IS_RANGE = r"(?i)\d ?(?:[a-z]{1,2} ?)?(?:[-–—_]|to) ?[-\w]|^[a-z]{3,}[-/ ]\d|\+|^>"


def find_depths(search: ColumnSearch, profiles: bool) -> None:
    """Find a top and a bottom, or a column of ranges. For `profiles` there must be depths, there or in the titles."""
    mapping, table, layout = search.mapping, search.tables[search.last], search.layouts[search.last]
    roles = layout.roles
    titles_with_depth = [batch.title.text for batch in layout.batches if batch.has_own_depth]
    if search.is_fixed("depth"):
        search.fix("depth", search.last, OBVIOUS["top"] + OBVIOUS["depth"])
    elif mapping.depth:
        search.find_role("depth", [search.last])
    else:
        _find_top_and_bottom(search)
        if not {"top", "bottom", "depth"} & roles.keys() and mapping.depth is None and not titles_with_depth:
            _find_range_column(search)

    top_and_bottom = Option("top") + " and " + Option("bottom")
    lacks_one_end = ("top" in roles) != ("bottom" in roles)
    if lacks_one_end or (profiles and not layout.has_depths and not titles_with_depth):
        choices = "Name both " + top_and_bottom + ", or a column of ranges with " + Option("depth")
        raise BisError(
            f"The depths of {table.name} were not found.", choices + f", among: {listing(table.header, 30)}."
        )
    if titles_with_depth and layout.has_depths:
        source = layout.fixed.get("depth") or table.header[roles.get("top", roles.get("depth", 0))]
        conflict = f"'{titles_with_depth[0]}' names a depth range, and so does '{source}'"
        if not (mapping.top or mapping.depth):
            neither = Option("top", "") + " " + Option("bottom", "")
            remedy = "Choose the latter with " + top_and_bottom + ", or the former with " + neither + "."
            raise BisError(f"{conflict}.", remedy)
        search.notes.append(Note.warning(f"{conflict}, which was taken, as asked."))
    _find_depth_units(search)


def _obvious_columns(search: ColumnSearch, names: tuple[str, ...]) -> list[int]:
    columns = [search.obvious(search.last, [name]) for name in names]
    return [column for column in columns if column is not None]


def _find_top_and_bottom(search: ColumnSearch) -> None:
    table, roles = search.tables[search.last], search.layouts[search.last].roles
    search.find_role("top", [search.last])
    search.find_role("bottom", [search.last])
    if search.mapping.top is None and search.mapping.bottom is None:
        for names in DEPTH_PAIRS:
            pair = _obvious_columns(search, names)
            if "bottom" not in roles and len(pair) == 2 and all(looks_numeric(table.cells[column]) for column in pair):
                search.adopt(search.last, "top", pair[0])
                search.adopt(search.last, "bottom", pair[1])
    if "top" in roles and roles.get("bottom") in (None, roles["top"]) and _has_ranges(table, roles["top"]):
        roles["depth"] = roles.pop("top")
        roles.pop("bottom", None)


def _find_range_column(search: ColumnSearch) -> None:
    table, layout = search.tables[search.last], search.layouts[search.last]
    candidates = _obvious_columns(search, OBVIOUS["depth"])
    candidates += [column for column, title in enumerate(table.titles) if _IS_DEPTH.fullmatch(title.name_key)]
    taken = search.taken(search.last)
    candidates = [column for column in candidates if column not in taken]
    for column in candidates:
        if _has_ranges(table, column):
            search.adopt(search.last, "depth", column)
            return
    if all(batch.measured.whole_profile for batch in layout.batches):
        return
    for column in candidates:
        title = table.titles[column]
        if "depth" in title.key and looks_numeric(table.cells[column]):
            cause = f"'{title.text}' holds no ranges such as 0-30, so the values have no depth."
            remedy = Option("depth", title.text) + " reads a single number as the depth of a point."
            search.notes.append(Note.warning(cause, remedy))
            return


def _has_ranges(table: Table, column: int) -> bool:
    texts = filled_cells(table.cells[column])
    ranges = [text for text in texts if re.search(_IS_RANGE, text)]
    return 2 * len(ranges) >= len(texts) and any(re.match(r"[-+>]? ?\d", text) for text in ranges)


def _find_depth_units(search: ColumnSearch) -> None:
    """Find a column of depth units: by its title, or as the column right after the depths if it holds lengths."""
    table, roles = search.tables[search.last], search.layouts[search.last].roles
    search.find_role("depth_units", [search.last])
    last_depth_column = roles.get("bottom", roles.get("depth"))
    if last_depth_column is None:
        return
    column = last_depth_column + 1
    if column < len(table.titles) and table.titles[column].key in ("unit", "units", "uom", ""):
        texts = filled_cells(table.cells[column])
        holds_lengths = texts and all(units.factor(text, "cm", held=False) for text in texts)
        if holds_lengths and column not in search.taken(search.last):
            roles.setdefault("depth_units", column)


def find_designations_and_shares(search: ColumnSearch, profiles: bool) -> None:
    """Find a column of horizon designations, and a column of shares if some layer has several rows."""
    table, roles = search.tables[search.last], search.layouts[search.last].roles
    horizon_column = search.obvious(search.last, ["horizon", "horizon_name", "hzname"])
    lacks_designations = profiles and search.mapping.designation is None and "designation" not in roles
    if lacks_designations and horizon_column is not None and not looks_numeric(table.cells[horizon_column]):
        search.adopt(search.last, "designation", horizon_column)
    share_column = search.obvious(search.last, OBVIOUS["share"])
    if search.mapping.share or (share_column is not None and _has_parts(table, roles, share_column)):
        search.find_role("share", [search.last])


def _has_parts(table: Table, roles: dict[str, int], share_column: int) -> bool:
    """Whether some layer has several rows, or shares such as 60/40."""
    if not {"top", "depth"} & roles.keys():
        return False
    layers = table.cells[[roles[role] for role in _LAYER_ROLES if role in roles]]
    has_several_rows = layers.mask(layers == "").ffill().duplicated().any()
    return bool(has_several_rows or table.cells[share_column].str.contains(r"\d/\d").any())
