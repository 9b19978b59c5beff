"""Finding the columns of a position: x and y, their minutes, seconds and hemispheres, a UTM zone and a CRS."""

import re
from collections.abc import Collection, Sequence

from bis.errors import BisError, listing
from bis.formats.cells.angles import SIDES_BY_AXIS, side_of
from bis.formats.cells.crs_names import ZONE, crs_in
from bis.formats.cells.numbers import filled_cells
from bis.formats.cells.titles import Title
from bis.formats.finder.column_profiles import TableProfile
from bis.formats.finder.position_judge import ANGLE_HEADS, ANGLE_PARTS, positions, words_in
from bis.formats.finder.role_titles import USUAL_TITLES
from bis.formats.finder.usual_titles import column_titled
from bis.formats.finder.verdicts import Sureness, Verdict
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.unsure_columns import may_be, options_for, typed
from bis.formats.tables.table import Table
from bis.messages import AddOption, Option

_IS_CRS = re.compile(r"crs|srs|srid|epsg(?:code)?|coordinatesystem|projection|(?:geodetic|horizontal|map)?datum")
_IS_DATUM = re.compile(r"(?i)[a-z]{2,6}[ _-]?\d{2,4}")
_FIRST_ROWS = 20
_IS_ZONE = re.compile(r"(?:utm|mga|grid)?(?:zone|zona|fuseau|huso)(?:utm|number|no)?|utm")
_AXIS_WORDS = (ANGLE_HEADS[0] | {"x", "e", "ew"}, ANGLE_HEADS[1] | {"y", "n", "ns"})
_CODES_IN_DEGREES = ("4326", "4258", "4269", "4283")  # WGS 84, ETRS89, NAD83 and GDA94


def _plain(title: Title) -> str:
    """A title's key without punctuation, and without the number that a program gives a second column of one name."""
    return re.sub(r"\.\d$|[()\[\]/.,-]", "", title.key)


def _is_part(title: Title, degrees_title: Title, axis: int, part: str, may_be_bare: bool = False) -> bool:
    """Whether a title names a part of an angle: its word for that is all that it adds to the title of the degrees."""
    words = {word for word in words_in(title) if not word.isdigit()}
    added_words = words - _AXIS_WORDS[axis] - (set(words_in(degrees_title)) - ANGLE_PARTS["degrees"])
    if may_be_bare:
        return added_words <= ANGLE_PARTS[part]
    return bool(added_words and added_words <= ANGLE_PARTS[part] and words & _AXIS_WORDS[axis])


def named_in_option(table: Table, option: str | None) -> list[int]:
    """The column that an option names, or those of the parts of an angle or an id, as in `deg+min+sec`."""
    if not option:
        return []
    names = [option] if table.matches(option) else option.split("+")
    return [table.column(name) for name in names]


def position_verdicts(profile: TableProfile, mapping: Mapping, free: Collection[int]) -> list[Verdict]:
    """The pairs that may be the position. Degrees come first if the option `crs` is in degrees."""
    return positions(profile, free, prefers_degrees=(mapping.crs or "").rpartition(":")[2] in _CODES_IN_DEGREES)


def given_pair(profile: TableProfile, mapping: Mapping, free: Collection[int]) -> list[list[int]] | None:
    """The columns of x and those of y, as the options or the file's geometry give them, or None if neither does."""
    table = profile.table
    if mapping.x == "":
        return []
    if not (mapping.x or mapping.y):
        return [[0], [1]] if table.has_geometry else None
    pair = [named_in_option(table, mapping.x), named_in_option(table, mapping.y)]
    for axis, role in enumerate(("x", "y")):
        if not pair[axis]:
            partner = pair[1 - axis][0]
            verdicts = position_verdicts(profile, mapping, sorted({*free, partner}))
            columns = [verdict.columns[axis] for verdict in verdicts if verdict.columns[1 - axis] == partner]
            column = columns[0] if columns else column_titled(table, USUAL_TITLES[role], free)
            if column is None:
                raise no_coordinates(table)
            pair[axis] = [column]
    return pair


def no_coordinates(table: Table) -> BisError:
    """The error for a table whose coordinates were not found, which names the likeliest or else lists its columns."""
    cause = f"The coordinates of {table.name} were not found."
    for verdict in positions(TableProfile(table), range(len(table.titles))):
        if not verdict.is_sure:
            return BisError(cause, f"{may_be(table, verdict)}. If so, add " + typed(options_for(table, verdict)) + ".")
    return BisError(
        cause, "Name them with " + Option("x") + " and " + Option("y") + f", among: {listing(table.header, 30)}."
    )


def _mostly_fits(table: Table, column: int, pattern: str, most: int) -> bool:
    """Whether nearly all of a column's texts match a pattern, with a number of at most `most` in its group."""
    numbers = [re.fullmatch(pattern, text) for text in filled_cells(table.cells[column])]
    return sum(number is not None and int(number[1]) <= most for number in numbers) > 0.8 * len(numbers)


def _holds_whole_degrees(table: Table, column: int, most: int) -> bool:
    return _mostly_fits(table, column, r"[NSEW]? ?[-+−]?(\d+)(?:\.0+)? ?[°º]? ?[NSEW]?", most)


def _holds_minutes_or_seconds(table: Table, column: int) -> bool:
    return _mostly_fits(table, column, r"(\d+)(?:[.,]\d+)? ?['′’\"″”]{0,2} ?[NSEW]?", 60)


def _angle_parts(table: Table, axis: int, degrees_column: int, free: list[int]) -> dict[str, int]:
    """Find the minutes and seconds that go with whole degrees: by their titles, or as the next untitled columns."""
    parts: dict[str, int] = {}
    if not _holds_whole_degrees(table, degrees_column, most=360):
        return parts
    for part in ("minutes", "seconds"):
        titles, degrees_title = table.titles, table.titles[degrees_column]
        column = next((column for column in free if _is_part(titles[column], degrees_title, axis, part)), None)
        following = max([degrees_column, *parts.values()]) + 1
        if column is None and following in free and _is_part(titles[following], degrees_title, axis, part, True):
            column = following
        if column is None or not (table.header[column] or _holds_minutes_or_seconds(table, column)):
            break
        parts[part] = column
    return parts


def _side(table: Table, axis: int, angle_columns: Sequence[int], free: list[int]) -> int | None:
    """Find the column of hemispheres. It holds the right letters, and has a fitting title or is next to the angle."""
    degrees_title = table.titles[angle_columns[0]]
    for column in free:
        title = table.titles[column]
        is_adjacent = column in (min(angle_columns) - 1, max(angle_columns) + 1)
        # Under a title of another kind, an S may as well be a slope's aspect.
        names_a_side = not ANGLE_PARTS["side"].isdisjoint(words_in(title)) or re.search("(?i)n.?s$|e.?w$", title.text)
        is_titled = title.text and _is_part(title, degrees_title, axis, "side", may_be_bare=True)
        if is_titled or (is_adjacent and (names_a_side or re.fullmatch(r"|[nsewh]|.*indicator", _plain(title)))):
            sides = {side_of(text) for text in filled_cells(table.cells[column])}
            if sides and sides <= set(SIDES_BY_AXIS[axis]):
                return column
    return None


def _refuse_unclear_minutes(table: Table, roles: dict[str, int], free: list[int]) -> None:
    """Refuse whole degrees that are followed by what may be their minutes, as leaving those out moves the sites."""
    degree_columns = [roles["x"], roles["y"]]
    if not all(_holds_whole_degrees(table, column, most=180) for column in degree_columns):
        return
    next_columns = [column + 1 for column in degree_columns]
    are_unused = all(column in free and column not in roles.values() for column in next_columns)
    if are_unused and all(_holds_minutes_or_seconds(table, column) for column in next_columns):
        x, y, x_minutes, y_minutes = (table.header[column] for column in degree_columns + next_columns)
        as_parts = Option("x", f"{x}+{x_minutes}") + " " + Option("y", f"{y}+{y_minutes}")
        raise BisError(
            f"'{x}' and '{y}' hold whole degrees, and '{x_minutes}' and '{y_minutes}' may be their minutes.",
            "If so, name the parts as " + as_parts + ", and if not, " + AddOption("ignore", [x_minutes]) + ".",
        )


def _holds_datums(table: Table, column: int) -> bool:
    """Whether a column has only names such as NAD27, which leave no doubt under any title."""
    texts = filled_cells(table.cells[column].head(_FIRST_ROWS))
    return bool(texts) and all(_IS_DATUM.fullmatch(text) and crs_in(text) for text in texts)


def _zone_and_crs(table: Table, mapping: Mapping, free: list[int], is_in_degrees: bool) -> dict[str, int]:
    roles = {"zone": table.column(mapping.zone)} if mapping.zone else {}
    for column in free:
        plain = _plain(table.titles[column])
        if mapping.zone is None and _IS_ZONE.fullmatch(plain):
            texts = filled_cells(table.cells[column])
            if "utm" in plain or 2 * sum(bool(ZONE.fullmatch(text)) for text in texts) > len(texts):
                roles.setdefault("zone", column)
        elif (
            _IS_CRS.fullmatch(plain) and any(crs_in(text, alone=True) for text in filled_cells(table.cells[column]))
        ) or (is_in_degrees and not mapping.crs and _holds_datums(table, column)):
            roles.setdefault("crs", column)
    return roles


def find_coordinates(table: Table, mapping: Mapping, taken: Collection[int]) -> dict[str, int]:
    """The columns of a position that is named or sure, by role, for a file that is not read as a field sheet."""
    profile, free = TableProfile(table), [column for column in range(len(table.titles)) if column not in taken]
    pair = given_pair(profile, mapping, free)
    if pair is None:
        sure = [verdict for verdict in position_verdicts(profile, mapping, free) if verdict.is_sure]
        pair = [[table.column(table.header[column])] for column in sure[0].columns] if sure else []
    return position_roles(table, mapping, pair, free) if pair else {}


def is_placed(table: Table, mapping: Mapping) -> bool:
    """Whether a table has a position that is at least likely."""
    if mapping.x is not None or mapping.y or table.has_geometry:
        return mapping.x != ""
    verdicts = position_verdicts(TableProfile(table), mapping, range(len(table.titles)))
    return any(verdict.sureness >= Sureness.LIKELY for verdict in verdicts)


def position_roles(table: Table, mapping: Mapping, pair: list[list[int]], free: list[int]) -> dict[str, int]:
    """The roles x and y for a pair of axes, with any x_minutes, x_seconds, x_side, zone and crs that go with them."""
    free = [column for column in free if column not in pair[0] + pair[1]]
    roles: dict[str, int] = {}
    for axis, axis_name in enumerate(("x", "y")):
        column, *named_parts = pair[axis]
        parts = dict(zip(("minutes", "seconds"), named_parts, strict=False)) or _angle_parts(table, axis, column, free)
        side_column = _side(table, axis, [column, *parts.values()], free)
        if side_column is not None:
            parts["side"] = side_column
        roles[axis_name] = column
        roles |= {f"{axis_name}_{part}": part_column for part, part_column in parts.items()}
    _refuse_unclear_minutes(table, roles, free)
    is_in_degrees = not ANGLE_HEADS[0].isdisjoint(words_in(table.titles[roles["x"]]))
    return roles | _zone_and_crs(table, mapping, free, is_in_degrees)
