"""Finding the columns that describe a layer: its depths and their unit, its designation and the shares of its parts."""

from bis.errors import BisError, listing
from bis.formats.cells.numbers import filled_cells
from bis.formats.finder import depth_judge
from bis.formats.finder.role_titles import USUAL_TITLES
from bis.formats.finder.usual_titles import is_usual
from bis.formats.finder.verdicts import Sureness, Verdict
from bis.formats.sheets.column_roles import ID_ROLES
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.mapping import OBVIOUS
from bis.formats.sheets.named_depths import find_named_depths
from bis.formats.sheets.unsure_columns import may_be, options_for, typed
from bis.formats.tables.table import Table
from bis.messages import Note, Option, Text
from bis.soil import units

_LAYER_ROLES = (*ID_ROLES, "x", "y", "date", "year", "top", "depth", "analyte", "replicate", "lab_method")
"""Rows that agree in all of these are of one layer."""
_ENDS = ("top", "bottom")


def find_depths(search: ColumnSearch, profiles: bool) -> None:
    """Find a top and a bottom, or a column of ranges. For `profiles` there must be depths, there or in the titles."""
    mapping, table, layout = search.mapping, search.tables[search.last], search.layouts[search.last]
    roles = layout.roles
    titles_with_depth = [batch.title.text for batch in layout.batches if batch.has_own_depth]
    if search.is_fixed("depth"):
        search.fix("depth", search.last, USUAL_TITLES["top"] + USUAL_TITLES["depth"])
    elif mapping.depth:
        search.find_role("depth", [search.last])
    else:
        _judge_depths(search, profiles, has_depths_in_titles=bool(titles_with_depth))

    top_and_bottom = Option("top") + " and " + Option("bottom")
    lacks_one_end = ("top" in roles) != ("bottom" in roles)
    if lacks_one_end or (profiles and not layout.has_depths and not titles_with_depth):
        remedy: Text = "Name both " + top_and_bottom + ", or a column of ranges with " + Option("depth")
        remedy += f", among: {listing(table.header, 30)}."
        for verdict in depths_left(search):
            remedy += f" {may_be(table, verdict)}. If so, add " + typed(options_for(table, verdict)) + "."
        raise BisError(f"The depths of {table.name} were not found.", remedy)
    if titles_with_depth and layout.has_depths:
        source = layout.fixed.get("depth") or table.header[roles.get("top", roles.get("depth", 0))]
        conflict = f"'{titles_with_depth[0]}' names a depth range, and so does '{source}'"
        if not (mapping.top or mapping.depth):
            neither = Option("top", "") + " " + Option("bottom", "")
            remedy = "Choose the latter with " + top_and_bottom + ", or the former with " + neither + "."
            raise BisError(f"{conflict}.", remedy)
        search.notes.append(Note.warning(f"{conflict}, which was taken, as asked."))
    _find_depth_units(search)


def depths_left(search: ColumnSearch) -> list[Verdict]:
    """The verdict on the depths, if there was one that was not sure enough to take."""
    meanings = (depth_judge.TOP_AND_BOTTOM, depth_judge.RANGE, depth_judge.POINT)
    return [verdict for _, verdict in search.left if verdict.meaning in meanings]


def _judge_depths(search: ColumnSearch, profiles: bool, has_depths_in_titles: bool) -> None:
    mapping, profile, layout = search.mapping, search.profiles[search.last], search.layouts[search.last]
    roles = layout.roles
    for role in _ENDS:
        search.find_role(role, [search.last])
    if (
        "top" in roles
        and roles.get("bottom") in (None, roles["top"])
        and depth_judge.holds_ranges(profile[roles["top"]])
    ):
        roles["depth"] = roles.pop("top")
        roles.pop("bottom", None)
    if "depth" in roles or roles.keys() >= set(_ENDS):
        return
    free, one_end = search.free(search.last), layout.columns_of(_ENDS)
    verdicts = [] if "" in (mapping.top, mapping.bottom) else depth_judge.tops_and_bottoms(profile, free + one_end)
    if mapping.top or mapping.bottom:
        verdicts = [verdict for verdict in verdicts if one_end[0] == verdict.columns[0 if mapping.top else 1]]
    if not one_end and mapping.depth is None and not has_depths_in_titles:
        usual = [column for column in search.untaken(search.last) if is_usual(profile[column].title)]
        verdicts += depth_judge.single_depths(profile, sorted({*free, *usual}))
        if not any(map(_is_likely_a_layer, verdicts)) and find_named_depths(search) is not None:
            return
    if has_depths_in_titles:
        verdicts = [verdict for verdict in verdicts if verdict.is_sure]
    elif not profiles and all(batch.measured.whole_profile for batch in layout.batches):
        # No value needs a depth, and a single number may well be a thickness.
        verdicts = [verdict for verdict in verdicts if _is_likely_a_layer(verdict)]
    if best := search.weigh(search.last, sorted(verdicts, key=lambda verdict: -verdict.sureness)):
        for role, column in zip(_ENDS if len(best.columns) > 1 else ["depth"], best.columns, strict=True):
            if roles.get(role) != column:
                search.adopt(search.last, role, column)


def _is_likely_a_layer(verdict: Verdict) -> bool:
    return verdict.meaning != depth_judge.POINT and verdict.sureness >= Sureness.LIKELY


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
    if profiles and search.mapping.designation is None and "designation" not in roles:
        verdicts = depth_judge.designations(search.profiles[search.last], search.free(search.last))
        if verdict := search.weigh(search.last, verdicts):
            search.adopt(search.last, "designation", verdict.column)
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
