"""Finding which column of a field sheet holds what."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from bis.errors import BisError, listing
from bis.formats.cells.numbers import filled_cells, looks_numeric
from bis.formats.cells.titles import key_of, read_title
from bis.formats.sheets.analytes import Wanted, analyte_batches, find_long_columns
from bis.formats.sheets.batches import Batch, column_batch, columns_named, unasked_batches
from bis.formats.sheets.companions import with_companions
from bis.formats.sheets.coordinates import find_coordinates, no_coordinates
from bis.formats.sheets.detection_limits import limit_given, limit_number
from bis.formats.sheets.exported import export_in, take_edits
from bis.formats.sheets.mapping import DEPTH_PAIRS, LABEL_PREFIX, OBVIOUS, OTHER_IDS, Mapping
from bis.formats.tables.columns import known_property, split_column, split_pair
from bis.formats.tables.table import Table, no_column
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Integers

_SITE_ROLES = ("accuracy", "stratum", "primary_unit", "outcome", "soil_code")
_SAMPLE_ROLES = ("lab_method", "replicate", "aliquot", "storage")
_HORIZON_ROLES = ("designation", "texture", "peat_type", "is_peat", "parts")
_LAYER_ROLES = ("id", "x", "y", "date", "year", "top", "depth", "analyte", "replicate", "lab_method")
_RESULTS = set(map(key_of, OBVIOUS["result_column"]))
_IS_DEPTH = re.compile(r"(?:horizon|hz|layer|core|sampled?|sampling)depths?|depths?(?:class|increment|layer|band)")
_IS_RANGE = r"(?i)\d ?(?:[a-z]{1,2} ?)?(?:[-–—_]|to) ?[-\w]|^[a-z]{3,}[-/ ]\d|\+|^>"


@dataclass
class Layout:
    """The layout of one table: which column has which role, and which cells hold values."""

    roles: dict[str, int] = field(default_factory=dict)
    batches: list[Batch] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)
    matches: dict[str, list[str]] = field(default_factory=dict)
    """For the roles peat_when and above_when, the cell texts that meet the condition."""
    fixed: dict[str, str] = field(default_factory=dict)
    """A date or a depth range that an option gives for all the rows."""
    faults: list[tuple[Integers, str]] = field(default_factory=list)
    """Rows whose analyte is missing or unknown."""
    redundant: list[int] = field(default_factory=list)
    """Columns of an export that repeat others, and whose edits have been taken."""

    @property
    def has_depths(self) -> bool:
        """Whether each row has a depth of its own."""
        return "top" in self.roles or "depth" in self.roles or "depth" in self.fixed

    def numeric(self) -> list[int | None]:
        """The columns that are read as numbers, and so show the file's decimal mark."""
        plain = [self.roles.get(role) for role in ("x", "y", "top", "bottom", "depth", "accuracy")]
        batches = [each for each in self.batches if not each.quantity.measured.scale]
        return [*plain, *(at for each in batches for at in (each.quantity.column, each.beside.get("sd")))]

    def used(self) -> set[int]:
        """The columns that the load reads, for any purpose."""
        beside = (column for each in self.batches for column in (each.quantity.column, *each.beside.values()))
        return {*self.roles.values(), *self.labels.values(), *beside, *self.redundant}


class _Finder:
    """Finds a load's columns: in its one table, or in its table of sites and its table of horizons."""

    def __init__(self, tables: Sequence[Table], mapping: Mapping, properties: dict[str, Property]) -> None:
        self.tables, self.mapping, self.properties, self.last = tables, mapping, properties, len(tables) - 1
        self.layouts = [Layout() for _ in tables]
        self.unasked: list[str] = []
        self.notes: list[str] = []
        self.ignored = [{column for name in mapping.ignore for column in table.matches(name)} for table in tables]
        for table, layout, ignored in zip(tables, self.layouts, self.ignored, strict=True):
            table.export = table.export or export_in(table)
            layout.redundant = take_edits(table, by_geometry=mapping.x is None and mapping.y is None)
            ignored.update(layout.redundant)
            if table.export:  # whatever a label is called, it is no value, date or depth
                ignored.update(at for at, title in enumerate(table.header) if title.startswith(LABEL_PREFIX))

    def taken(self, index: int) -> set[int]:
        return self.layouts[index].used() | self.ignored[index]

    def named(self, name: str, order: Sequence[int]) -> tuple[int, int]:
        """The first table in `order` that has this column, and the column."""
        for index in order:
            if (column := self.tables[index].find(name)) is not None:
                return index, column
        raise no_column(name, [self.tables[index] for index in dict.fromkeys(order)])

    def obvious(self, index: int, names: Sequence[str]) -> int | None:
        """The first column with one of these names that holds no values and was not left out."""
        taken = self.ignored[index] | {each.quantity.column for each in self.layouts[index].batches}
        table = self.tables[index]
        for name in names:
            found = [at for at in table.matches(name) if at not in taken and not read_title(table.header[at]).depth]
            if len(found) == 1 or (found and key_of(table.header[found[0]]) == key_of(name) and table.find(name)):
                return found[0]
        return None

    def adopt(self, index: int, role: str, column: int, flag: str | None = None) -> None:
        """Give a column a role that no option asked for, and record the equivalent option for the load's notes."""
        self.layouts[index].roles[role], title = column, self.tables[index].header[column]
        is_plain = key_of(title) == key_of(OBVIOUS[role][0]) and role not in ("year", "month", "day", "depth", "share")
        if hasattr(Mapping, flag or role) and not is_plain:
            self.unasked.append(f"--{flag or role.replace('_', '-')} {shlex.quote(title)}")

    def role(self, role: str, order: Sequence[int], everywhere: bool = False) -> None:
        given = getattr(self.mapping, role, None)
        if given:
            self.named(given, order)
        for index in dict.fromkeys(order) if given != "" else ():
            if given and (column := self.tables[index].find(given)) is not None:
                self.layouts[index].roles[role] = column
            elif not given and (column := self.obvious(index, OBVIOUS[role])) is not None:
                self.adopt(index, role, column)
            if role in self.layouts[index].roles and not everywhere:
                return

    def is_fixed(self, role: str) -> bool:
        """Whether a role's option is a value for all the rows, such as --date 2018-05, and not a column's title."""
        given = getattr(self.mapping, role) or ""
        looks_like_a_value = bool(re.search(r"\d{4}|\d ?(?:[-–/+]|to)", given))
        return looks_like_a_value and not any(each.matches(given) for each in self.tables)

    def fix(self, role: str, index: int, rivals: Sequence[str]) -> None:
        """Take the option's one value for all the rows, with a warning if a column says something else."""
        given = self.layouts[index].fixed[role] = getattr(self.mapping, role)
        for other, table in enumerate(self.tables):
            column = self.obvious(other, rivals)
            texts = [] if column is None else filled_cells(table.cells[column])
            if column is not None and texts not in ([], [given]):
                found = f"the column '{table.header[column]}' has {listing(texts, 3)}"
                self.notes.append(f"Warning: {found}, and --{role} {given} overrules it.")

    def values(self) -> None:
        """Find the batches of values: those that --value names, or else the columns named after a property."""
        mapping, table, layout = self.mapping, self.tables[self.last], self.layouts[self.last]
        analyte, result = find_long_columns(table, mapping, self.properties, self.ignored[self.last])
        analytes, wanted = set() if analyte is None else set(map(key_of, table.cells[analyte].unique())), []
        for name, text in (split_pair(each, "--value", "PROPERTY=COLUMN[:UNIT]") for each in mapping.value):
            measured = known_property(name, self.properties, classes=True)
            title, unit = (text, None) if key_of(text) in analytes else split_column(text, self.tables)
            index = self.last if table.matches(title) else 0
            columns = columns_named(self.tables[index], title)
            if not columns and key_of(title) in analytes:
                wanted.append(Wanted(measured, title, unit))
            elif not columns:
                raise no_column(title, self.tables)
            elif analytes and index == self.last and (result in (None, *columns) or key_of(title) in _RESULTS):
                wanted.append(Wanted(measured, None, unit))
                result = columns[0]
            else:
                self.layouts[index].batches += [column_batch(self.tables[index], at, measured, unit) for at in columns]
        if analyte is not None and result is not None and (wanted or not mapping.value):
            found = analyte_batches(table, analyte, result, self.properties, mapping, wanted)
            layout.roles.update(analyte=analyte, result=result)
            layout.batches, layout.faults = layout.batches + found.batches, found.faults
            self.notes += found.notes
        elif wanted or mapping.analyte_column or mapping.result_column or (analytes and not mapping.value):
            raise BisError(
                f"{table.name} seems to have a row for each result. Name both --analyte-column and --result-column, "
                f"among: {listing(table.header, 30)}."
            )
        if not mapping.value:
            self.unasked_values()

    def unasked_values(self) -> None:
        others = [getattr(self.mapping, role) for role in ("id", "x", "y", "top", "bottom", "depth")]
        others += [text.partition("=")[2] for text in self.mapping.sd]
        for index, table in enumerate(self.tables):
            taken = self.taken(index) | {column for name in filter(None, others) for column in table.matches(name)}
            for batch in unasked_batches(table, self.properties, taken):
                self.layouts[index].batches.append(batch)
                self.unasked.append(shlex.join(["--value", f"{batch.quantity.measured.name}={batch.quantity.label}"]))

    def qualify(self) -> None:
        """Give each batch its standard deviations, its lab method and the columns that stand beside it."""
        errors = dict(split_pair(text, "--sd", "PROPERTY=COLUMN") for text in self.mapping.sd)
        methods = dict(split_pair(text, "--method", "PROPERTY=METHOD") for text in self.mapping.method)
        names = {batch.quantity.measured.name for layout in self.layouts for batch in layout.batches}
        limited = {text.partition("=")[0].strip() for text in self.mapping.detection_limit if "=" in text}
        if stray := (errors.keys() | methods.keys() | limited - self.properties.keys()) - names:
            raise BisError(
                f"--sd, --method or --detection-limit names {listing(sorted(stray))}, which has no --value. Add that."
            )
        for index, (table, layout) in enumerate(zip(self.tables, self.layouts, strict=True)):
            for position, batch in enumerate(layout.batches):
                name = batch.quantity.measured.name
                beside = {"sd": table.column(errors[name])} if name in errors else {}
                if "analyte" in layout.roles and not beside and (column := self.obvious(index, ["sd"])) is not None:
                    beside["sd"] = column
                if (limit := limit_given(self.mapping.detection_limit, name)) and not limit_number(limit):
                    beside |= dict.fromkeys(("limit", "quantification"), table.column(limit))
                layout.batches[position] = replace(batch, beside=beside, method=methods.get(name, batch.method))
            if layout.batches:
                roles = {*layout.roles.values(), *layout.labels.values(), *self.ignored[index]}
                layout.batches = with_companions(table, layout.batches, roles, self.mapping)

    def identity(self) -> None:
        """Find the id and the coordinates. Without coordinates, or to join two tables, a less usual id is accepted."""
        self.role("id", [0, self.last], everywhere=True)
        found = find_coordinates(self.tables[0], self.mapping, self.taken(0))
        self.layouts[0].roles |= found
        titles = [self.tables[0].header[found[role]] for role in ("x", "y") if role in found]
        if titles and not (self.mapping.x and self.mapping.y) and titles[0].lower() not in ("x", "geometry x"):
            self.unasked.append(f"--x {shlex.quote(titles[0])} --y {shlex.quote(titles[1])}")
        is_needed = self.last or not found or _is_from_a_receiver(self.tables[0])
        if self.mapping.id is None and is_needed and not all("id" in layout.roles for layout in self.layouts):
            for name in OTHER_IDS:
                columns = [at for index in range(len(self.tables)) if (at := self.obvious(index, [name])) is not None]
                if len(columns) < len(self.tables):
                    continue
                if self.last or not found or self.tables[0].cells[columns[0]].is_unique:
                    for index, column in enumerate(columns):
                        self.adopt(index, "id", column)
                    break
        if not found and "id" not in self.layouts[0].roles:
            raise no_coordinates(self.tables[0])
        if self.last and not all("id" in layout.roles for layout in self.layouts):
            names = " and ".join(table.name for table in self.tables)
            raise BisError(f"{names} are joined by a column that both have. Name it with --id.")

    def dates(self) -> None:
        mapping, order = self.mapping, [0, self.last]
        if mapping.day and not mapping.month:
            raise BisError("--day needs --month, and --date for the year.")
        if self.is_fixed("date"):
            self.fix("date", 0, OBVIOUS["date"] + OBVIOUS["year"])
            return
        self.role("date", order, everywhere=True)
        for index in dict.fromkeys(order) if mapping.date is None else ():
            self.other_dates(index)
        for role, larger in (("month", "year"), ("day", "month")):
            if getattr(mapping, role) or (mapping.date is None and any(larger in each.roles for each in self.layouts)):
                self.role(role, order, everywhere=True)

    def other_dates(self, index: int) -> None:
        table, year = self.tables[index], self.obvious(index, OBVIOUS["year"])
        if year is not None and any(re.search(r"\d{4}|^\d\d$", text) for text in filled_cells(table.cells[year])):
            self.adopt(index, "year", year, "date")
        other = self.obvious(index, ["time", "timestamp"] if _is_from_a_receiver(table) else ["datum"])
        if other is not None and "date" not in self.layouts[index].roles and looks_numeric(table.cells[other]):
            self.adopt(index, "date", other)  # Dutch and German for date; a geodetic datum would not be numeric

    def depths(self, profiles: bool) -> None:
        mapping, table, layout = self.mapping, self.tables[self.last], self.layouts[self.last]
        roles, across = layout.roles, [each.quantity.label for each in layout.batches if each.has_own_depth]
        if self.is_fixed("depth"):
            self.fix("depth", self.last, OBVIOUS["top"] + OBVIOUS["depth"])
        elif mapping.depth:
            self.role("depth", [self.last])
        else:
            self.top_and_bottom()
            if not {"top", "bottom", "depth"} & roles.keys() and mapping.depth is None and not across:
                self.range_column()
        if ("top" in roles) != ("bottom" in roles) or (profiles and not layout.has_depths and not across):
            raise BisError(
                f"The depths of {table.name} were not found. Name both --top and --bottom, or a column of ranges with "
                f"--depth, among: {listing(table.header, 30)}."
            )
        if across and layout.has_depths:
            source = layout.fixed.get("depth") or table.header[roles.get("top", roles.get("depth", 0))]
            both = f"'{across[0]}' names a depth range, and so does '{source}'"
            if not (mapping.top or mapping.depth):
                raise BisError(
                    f"{both}. Choose the latter with --top and --bottom, or the former with --top '' --bottom ''."
                )
            self.notes.append(f"Warning: {both}, which was taken, as asked.")
        self.depth_units()

    def top_and_bottom(self) -> None:
        table, roles = self.tables[self.last], self.layouts[self.last].roles
        for role in ("top", "bottom"):
            self.role(role, [self.last])
        for names in DEPTH_PAIRS if self.mapping.top is None and self.mapping.bottom is None else ():
            pair = [column for name in names if (column := self.obvious(self.last, [name])) is not None]
            if "bottom" not in roles and len(pair) == 2 and all(looks_numeric(table.cells[column]) for column in pair):
                self.adopt(self.last, "top", pair[0])
                self.adopt(self.last, "bottom", pair[1])
        if "top" in roles and roles.get("bottom") in (None, roles["top"]) and _has_ranges(table, roles["top"]):
            roles["depth"] = roles.pop("top")
            roles.pop("bottom", None)

    def range_column(self) -> None:
        table, layout = self.tables[self.last], self.layouts[self.last]
        columns = [at for name in OBVIOUS["depth"] if (at := self.obvious(self.last, [name])) is not None]
        columns += [at for at, title in enumerate(table.header) if _IS_DEPTH.fullmatch(key_of(read_title(title).name))]
        columns = [column for column in columns if column not in self.taken(self.last)]
        titled = [at for at in columns if "depth" in key_of(table.header[at])]
        numbers = [table.header[at] for at in titled if looks_numeric(table.cells[at])]
        if ranges := [column for column in columns if _has_ranges(table, column)]:
            self.adopt(self.last, "depth", ranges[0])
        elif numbers and any(not each.quantity.measured.whole_profile for each in layout.batches):
            self.notes.append(
                f"Warning: '{numbers[0]}' holds no ranges such as 0-30, so the values have no depth. "
                f"--depth {shlex.quote(numbers[0])} reads a single number as the depth of a point."
            )

    def depth_units(self) -> None:
        """Find a column of depth units: by its title, or as the column right after the depths if it holds lengths."""
        table, roles = self.tables[self.last], self.layouts[self.last].roles
        self.role("depth_units", [self.last])
        after = roles.get("bottom", roles.get("depth", len(table.header))) + 1
        if after < len(table.header) and key_of(table.header[after]) in ("unit", "units", "uom", ""):
            texts = filled_cells(table.cells[after])
            if after not in self.taken(self.last) and texts and all(units.factor(text, "cm", False) for text in texts):
                roles.setdefault("depth_units", after)

    def horizons(self, profiles: bool) -> None:
        """Find a column of horizon designations, and a column of shares if some layer has several rows."""
        table, roles = self.tables[self.last], self.layouts[self.last].roles
        column = self.obvious(self.last, ["horizon", "horizon_name", "hzname"])
        is_wanted = profiles and self.mapping.designation is None and "designation" not in roles
        if is_wanted and column is not None and not looks_numeric(table.cells[column]):
            self.adopt(self.last, "designation", column)
        column = self.obvious(self.last, OBVIOUS["share"])
        if self.mapping.share or (column is not None and _has_parts(table, roles, column)):
            self.role("share", [self.last])

    def labels(self) -> None:
        for column, title in enumerate(self.tables[0].header):
            if title.lower().startswith(LABEL_PREFIX):
                self.layouts[0].labels[title[len(LABEL_PREFIX) :].strip()] = column
        for name, title in (split_pair(text, "--label", "NAME=COLUMN") for text in self.mapping.label):
            self.layouts[0].labels[name] = self.tables[0].column(title)

    def condition(self, role: str, order: Sequence[int]) -> None:
        if text := getattr(self.mapping, role):
            title, texts = split_pair(text, f"--{role.replace('_', '-')}", "COLUMN=TEXT[,TEXT...]")
            index, column = self.named(title, order)
            self.layouts[index].roles[role] = column
            self.layouts[index].matches[role] = [each.strip() for each in texts.split(",")]

    def unused(self) -> list[str]:
        titles = []
        for table, layout in zip(self.tables, self.layouts, strict=True):
            used = layout.used() | ({0, 1} if table.has_geometry else set())
            titles += [
                title or f"the unnamed column {column + 1}"
                for column, title in enumerate(table.header)
                if column not in used and (title or (table.cells[column] != "").any())
            ]
        return list(dict.fromkeys(titles))


def _is_from_a_receiver(table: Table) -> bool:
    """Whether the table has the columns of GPX or KML, where `name` is the id and `time` the date."""
    return table.name.lower().endswith((".gpx", ".kml"))


def _has_parts(table: Table, roles: dict[str, int], shares: int) -> bool:
    """Whether some layer has several rows, or shares such as 60/40."""
    if not {"top", "depth"} & roles.keys():
        return False
    layer = table.cells[[roles[role] for role in _LAYER_ROLES if role in roles]]
    return bool(layer.mask(layer == "").ffill().duplicated().any() or table.cells[shares].str.contains(r"\d/\d").any())


def _has_ranges(table: Table, column: int) -> bool:
    texts = filled_cells(table.cells[column])
    ranges = [text for text in texts if re.search(_IS_RANGE, text)]
    return 2 * len(ranges) >= len(texts) and any(re.match(r"[-+>]? ?\d", text) for text in ranges)


def find_layouts(
    tables: Sequence[Table], mapping: Mapping, properties: dict[str, Property], profiles: bool
) -> tuple[list[Layout], list[str]]:
    """Find the layout of each table, with notes on the columns that were found automatically or are not used."""
    finder = _Finder(tables, mapping, properties)
    finder.values()
    finder.identity()
    finder.dates()
    finder.depths(profiles)
    for role in _SITE_ROLES:
        finder.role(role, [0, finder.last] if role == "soil_code" and tables[-1].export else [0])
    for role in (*_SAMPLE_ROLES, *(_HORIZON_ROLES if profiles else ())):
        finder.role(role, [finder.last])
    finder.horizons(profiles)
    finder.labels()
    finder.condition("peat_when", [finder.last])
    finder.condition("above_when", [finder.last, 0])
    if (column := finder.obvious(0, ["survey"])) is not None:
        finder.layouts[0].roles["survey"] = column
    finder.qualify()
    found = list(dict.fromkeys(finder.unasked))
    notes = [f"Found in the file: {' '.join(found)}.", *finder.notes] if found else finder.notes
    if unused := finder.unused():
        notes.append(f"Columns not loaded: {listing(unused, 12)}. --value and --label load more.")
    return finder.layouts, notes
