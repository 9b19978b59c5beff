"""Finding the columns of a position: x and y, their minutes, seconds and hemispheres, a UTM zone and a CRS."""

import re
from collections.abc import Callable, Collection

from bis.errors import BisError, listing
from bis.formats.cells.angles import SIDES_BY_AXIS, side_of
from bis.formats.cells.crs_names import ZONE, crs_in, without_crs
from bis.formats.cells.numbers import filled_cells
from bis.formats.cells.titles import Title, key_of
from bis.formats.sheets.mapping import COORDINATES, Mapping
from bis.formats.tables.table import POINT_TITLES, Table
from bis.messages import AddOption, Option

_AXES = (r"(?:lon|long|longitude|lng|x|e|ew)", r"(?:lat|latitude|y|n|ns)")
_IS_CRS = re.compile(r"crs|srs|srid|epsg(?:code)?|coordinatesystem|projection|(?:geodetic|horizontal|map)?datum")
_IS_ZONE = re.compile(r"(?:utm|mga|grid)?(?:zone|zona|fuseau|huso)(?:utm|number|no)?|utm")
_PARTS = {
    "degrees": r"(?:d|dd|deg|degrees?|°|g|grad|graden|dms)",
    "minutes": r"(?:m|mm|mins?|minutes?|minuten|'|′)",
    "seconds": r"(?:s|ss|secs?|seconds?|seconden|sekunden|\"|″|′′)",
    "side": r"(?:h|hem|hemi|hemisphere|dir|direction|ns|ew|ref|side)",
}
_CODES_IN_DEGREES = ("4326", "4258", "4269", "4283")  # WGS 84, ETRS89, NAD83 and GDA94


def _plain(title: Title) -> str:
    """A title's key without punctuation, and without the number that a program gives a second column of one name."""
    return re.sub(r"\.\d$|[()\[\]/.,-]", "", title.key)


def _is_part(title: Title, axis: int, part: str) -> bool:
    return bool(re.fullmatch(f"{_AXES[axis]}{_PARTS[part]}|{_PARTS[part]}{_AXES[axis]}", _plain(title)))


def _by_name(table: Table, name: str, axis: int, free: list[int]) -> list[int]:
    """The column of an axis, if there is one, whose title may add degrees, a hemisphere or a CRS to its name."""
    is_angle = name.startswith("l")  # a longitude or a latitude
    ever_looser_tests: list[Callable[[Title], bool]] = [
        lambda title: title.key == name,
        lambda title: is_angle and _is_part(title, axis, "degrees"),
        lambda title: key_of(without_crs(title.name)).removesuffix("coord") == name,
        lambda title: is_angle and bool(re.fullmatch(rf"{name}°?[nsew]", _plain(title))),
    ]
    candidates = [column for column in free if name in table.titles[column].key]
    for is_meant in ever_looser_tests:
        if columns := [column for column in candidates if is_meant(table.titles[column])]:
            return columns if len(columns) == 1 else [table.column(table.header[columns[0]])]
    return []


def _named_in_option(table: Table, option: str | None) -> list[int]:
    """The column that an option names, or those of an angle's parts, as in `deg+min+sec`."""
    if not option:
        return []
    names = [option] if table.matches(option) else option.split("+")
    return [table.column(name) for name in names]


def _pair(table: Table, mapping: Mapping, free: list[int]) -> list[list[int]]:
    """The columns of x and those of y, or nothing if the table has no coordinates."""
    if mapping.x == "":
        return []
    if table.has_geometry and not (mapping.x or mapping.y):
        return [[0], [1]]
    named = [_named_in_option(table, mapping.x), _named_in_option(table, mapping.y)]
    in_metres, in_degrees = COORDINATES[:2], COORDINATES[2:]
    expects_degrees = (mapping.crs or "").rpartition(":")[2] in _CODES_IN_DEGREES
    usual_names = in_degrees + in_metres if expects_degrees else in_metres + in_degrees
    for names in [tuple(map(key_of, POINT_TITLES)), *usual_names]:
        pair = [named[axis] or _by_name(table, names[axis], axis, free) for axis in (0, 1)]
        if all(pair):
            return pair
    if mapping.x or mapping.y:
        raise no_coordinates(table)
    return []


def no_coordinates(table: Table) -> BisError:
    """The error for a table whose coordinates were not found, which lists its columns."""
    return BisError(
        f"The coordinates of {table.name} were not found.",
        "Name them with " + Option("x") + " and " + Option("y") + f", among: {listing(table.header, 30)}.",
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
        column = next((column for column in free if _is_part(table.titles[column], axis, part)), None)
        following = max([degrees_column, *parts.values()]) + 1
        bare_title = f"{_PARTS[part]}?(?:{_AXES[axis]})?\\d?"
        if column is None and following in free and re.fullmatch(bare_title, _plain(table.titles[following])):
            column = following
        if column is None or not (table.header[column] or _holds_minutes_or_seconds(table, column)):
            break
        parts[part] = column
    return parts


def _side(table: Table, axis: int, angle_columns: Collection[int], free: list[int]) -> int | None:
    """Find the column of hemispheres. It holds the right letters, and has a fitting title or is next to the angle."""
    for column in free:
        title = table.titles[column]
        plain = _plain(title)
        is_adjacent = column in (min(angle_columns) - 1, max(angle_columns) + 1)
        is_titled = _is_part(title, axis, "side") or re.fullmatch(r"(?:hem|hemi|hemisphere|dir|ns|ew)\d?", plain)
        if is_titled or (is_adjacent and re.fullmatch(r"|[nsewh]", plain)):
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


def _zone_and_crs(table: Table, mapping: Mapping, free: list[int]) -> dict[str, int]:
    roles = {"zone": table.column(mapping.zone)} if mapping.zone else {}
    for column in free:
        plain = _plain(table.titles[column])
        if mapping.zone is None and _IS_ZONE.fullmatch(plain):
            texts = filled_cells(table.cells[column])
            if "utm" in plain or 2 * sum(bool(ZONE.fullmatch(text)) for text in texts) > len(texts):
                roles.setdefault("zone", column)
        elif _IS_CRS.fullmatch(plain) and any(crs_in(text, alone=True) for text in filled_cells(table.cells[column])):
            roles.setdefault("crs", column)
    return roles


def find_coordinates(table: Table, mapping: Mapping, taken: Collection[int]) -> dict[str, int]:
    """The columns of the position by role: x and y, and any x_minutes, x_seconds, x_side, zone and crs."""
    free = [column for column in range(len(table.titles)) if column not in taken]
    pair = _pair(table, mapping, free)
    if not pair:
        return {}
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
    return roles | _zone_and_crs(table, mapping, free)
