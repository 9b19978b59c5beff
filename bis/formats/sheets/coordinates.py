"""Finding the columns of a position: x and y, their minutes, seconds and hemispheres, a UTM zone and a CRS."""

import re
from collections.abc import Collection

from bis.errors import BisError, listing
from bis.formats.cells.angles import side_of
from bis.formats.cells.crs_names import ZONE, crs_in, without_crs
from bis.formats.cells.numbers import filled_cells
from bis.formats.cells.titles import key_of, read_title
from bis.formats.sheets.mapping import COORDINATES, Mapping
from bis.formats.tables.table import Table

_AXES = (r"(?:lon|long|longitude|lng|x|e|ew)", r"(?:lat|latitude|y|n|ns)")
_IS_CRS = re.compile(r"crs|srs|srid|epsg(?:code)?|coordinatesystem|projection|(?:geodetic|horizontal|map)?datum")
_IS_ZONE = re.compile(r"(?:utm|mga|grid)?(?:zone|zona|fuseau|huso)(?:utm|number|no)?|utm")
_PARTS = {
    "degrees": r"(?:d|dd|deg|degrees?|°|g|grad|graden|dms)",
    "minutes": r"(?:m|mm|mins?|minutes?|minuten|'|′)",
    "seconds": r"(?:s|ss|secs?|seconds?|seconden|sekunden|\"|″|′′)",
    "side": r"(?:h|hem|hemi|hemisphere|dir|direction|ns|ew|ref|side)",
}


def _plain(title: str) -> str:
    return re.sub(r"\.\d$|[()\[\]/.,-]", "", key_of(title))


def _is_part(title: str, axis: int, part: str) -> bool:
    return bool(re.fullmatch(f"{_AXES[axis]}{_PARTS[part]}|{_PARTS[part]}{_AXES[axis]}", _plain(title)))


def _by_name(table: Table, name: str, axis: int, free: list[int]) -> list[int]:
    """The column of an axis, if there is one, whose title may add degrees, a hemisphere or a CRS to its name."""
    titles = {column: table.header[column] for column in free}
    for same in (
        lambda title: key_of(title) == name,
        lambda title: _is_part(title, axis, "degrees") and name in key_of(title) and name[0] == "l",
        lambda title: key_of(without_crs(read_title(title).name)).removesuffix("coord") == name,
        lambda title: re.fullmatch(rf"{name}°?[nsew]", _plain(title)) and name[0] == "l",
    ):
        if found := [column for column, title in titles.items() if name in key_of(title) and same(title)]:
            return found if len(found) == 1 else [table.column(titles[found[0]])]
    return []


def _pair(table: Table, mapping: Mapping, free: list[int]) -> list[list[int]]:
    """The columns of x and of y. An option may name an angle's parts, as `deg+min+sec`."""
    if mapping.x == "":
        return []
    if table.has_geometry and not (mapping.x or mapping.y):
        return [[0], [1]]
    given = [
        [table.column(part) for part in ([name] if table.matches(name) else name.split("+"))] if name else []
        for name in (mapping.x, mapping.y)
    ]
    degrees_first = (mapping.crs or "").rpartition(":")[2] in ("4326", "4258", "4269", "4283")
    for names in [("geometryx", "geometryy"), *(COORDINATES[2:] + COORDINATES[:2] if degrees_first else COORDINATES)]:
        found = [own or _by_name(table, names[axis], axis, free) for axis, own in enumerate(given)]
        if all(found):
            return found
    if mapping.x or mapping.y:
        raise no_coordinates(table)
    return []


def no_coordinates(table: Table) -> BisError:
    """The error for a table whose coordinates were not found, which lists its columns."""
    titles = listing(table.header, 30)
    return BisError(f"The coordinates of {table.name} were not found. Name them with --x and --y, among: {titles}.")


def _numbers_below(table: Table, column: int, most: float, whole: bool = False) -> bool:
    texts = filled_cells(table.cells[column])
    degrees = r"[NSEW]? ?[-+−]?(\d+)(?:\.0+)? ?[°º]? ?[NSEW]?"
    pattern = degrees if whole else r"(\d+)(?:[.,]\d+)? ?['′’\"″”]{0,2} ?[NSEW]?"
    fits = [bool((found := re.fullmatch(pattern, text)) and int(found[1]) <= most) for text in texts]
    return sum(fits) > 0.8 * len(fits)


def _angle_parts(table: Table, axis: int, column: int, free: list[int]) -> dict[str, int]:
    """Find the minutes and seconds that go with whole degrees: by their titles, or as the next untitled columns."""
    found: dict[str, int] = {}
    for part in ("minutes", "seconds") if _numbers_below(table, column, 360, whole=True) else ():
        following = max([column, *found.values()]) + 1
        named = [at for at in free if _is_part(table.header[at], axis, part)]
        bare_title = f"{_PARTS[part]}?(?:{_AXES[axis]})?\\d?"
        if not named and following in free and re.fullmatch(bare_title, _plain(table.header[following])):
            named = [following]
        if not named or not (_numbers_below(table, named[0], 60) or table.header[named[0]]):
            break
        found[part] = named[0]
    return found


def _side(table: Table, axis: int, own: Collection[int], free: list[int]) -> int | None:
    """Find the column of hemispheres. It holds the right letters, and has a fitting title or is next to the angle."""
    for column in free:
        title = _plain(table.header[column])
        is_adjacent = column in (min(own) - 1, max(own) + 1)
        is_titled = _is_part(title, axis, "side") or re.fullmatch(r"(?:hem|hemi|hemisphere|dir|ns|ew)\d?", title)
        if is_titled or (is_adjacent and re.fullmatch(r"|[nsewh]", title)):
            sides = {side_of(text) for text in filled_cells(table.cells[column])}
            if sides and sides <= set(("EW", "NS")[axis]):
                return column
    return None


def find_coordinates(table: Table, mapping: Mapping, taken: Collection[int]) -> dict[str, int]:
    """The columns of the position by role: x and y, and any x_minutes, x_seconds, x_side, zone and crs."""
    free = [column for column in range(len(table.header)) if column not in taken]
    roles: dict[str, int] = {}
    pair = _pair(table, mapping, free)
    free = [column for column in free if all(column not in columns for columns in pair)]
    for axis, (column, *rest) in enumerate(pair):
        parts = dict(zip(("minutes", "seconds"), rest, strict=False)) or _angle_parts(table, axis, column, free)
        if (side := _side(table, axis, [column, *parts.values()], free)) is not None:
            parts["side"] = side
        roles |= {"xy"[axis]: column} | {f"{'xy'[axis]}_{part}": at for part, at in parts.items()}
    if not roles:
        return roles
    after = [roles[axis] + 1 for axis in "xy"]
    are_whole = all(_numbers_below(table, roles[axis], 180, whole=True) for axis in "xy")
    if are_whole and all(at in free and at not in roles.values() and _numbers_below(table, at, 60) for at in after):
        x, y, *minutes = (table.header[column] for column in (roles["x"], roles["y"], *after))
        raise BisError(
            f"'{x}' and '{y}' hold whole degrees, and '{minutes[0]}' and '{minutes[1]}' may be their minutes. If so, "
            f"name the parts as --x '{x}+{minutes[0]}' --y '{y}+{minutes[1]}', and if not, add --ignore '{minutes[0]}'."
        )
    if mapping.zone:
        roles["zone"] = table.column(mapping.zone)
    for column in free:
        title = _plain(table.header[column])
        if mapping.zone is None and _IS_ZONE.fullmatch(title):
            texts = filled_cells(table.cells[column])
            if "utm" in title or 2 * sum(bool(ZONE.fullmatch(text)) for text in texts) > len(texts):
                roles.setdefault("zone", column)
        elif _IS_CRS.fullmatch(title) and any(crs_in(text, alone=True) for text in filled_cells(table.cells[column])):
            roles.setdefault("crs", column)
    return roles
