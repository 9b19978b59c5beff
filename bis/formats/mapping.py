"""Which column of a field sheet holds what."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from bis.errors import BisError, listing
from bis.formats.columns import known_property, split_column, split_pair
from bis.formats.table import ReadOptions, Table, key_of, no_column, split_unit
from bis.formats.units import Property

LABEL_PREFIX = "label:"
OBVIOUS = {
    "id": ("site", "site_id", "id"),
    "date": ("observed_on", "date"),
    "top": ("top_cm", "top", "top_depth", "upper_depth"),
    "bottom": ("bottom_cm", "bottom", "bottom_depth", "lower_depth"),
    "accuracy": ("accuracy_m",),
    **{name: (name,) for name in ("designation", "texture", "peat_type", "is_peat", "soil_code", "aliquot", "storage")},
    **{name: (name,) for name in ("stratum", "primary_unit", "outcome", "lab_method", "replicate")},
}
"""The names by which a column is found unasked. Exports and the template use the first."""
COORDINATES = (
    ("x", "y"),
    ("easting", "northing"),
    ("lon", "lat"),
    ("longitude", "latitude"),
    ("long", "lat"),
    ("lng", "lat"),
)
SITE_ROLES = ("x", "y", "accuracy", "stratum", "primary_unit", "outcome", "soil_code")
_HORIZON_ROLES = ("designation", "texture", "peat_type", "is_peat")


@dataclass(frozen=True)
class Mapping(ReadOptions):
    """The options of `bis load points` and `bis load profiles`. None is found unasked, and '' is no column."""

    id: str | None = None
    x: str | None = None
    y: str | None = None
    crs: str | None = None
    accuracy: str | None = None
    anywhere: bool = False
    date: str | None = None
    month: str | None = None
    day: str | None = None
    top: str | None = None
    bottom: str | None = None
    depth_unit: str | None = None
    value: tuple[str, ...] = ()
    sd: tuple[str, ...] = ()
    method: tuple[str, ...] = ()
    lab_method: str | None = None
    replicate: str | None = None
    replicates: bool = False
    above_when: str | None = None
    label: tuple[str, ...] = ()
    stratum: str | None = None
    primary_unit: str | None = None
    outcome: str | None = None
    soil_code: str | None = None
    designation: str | None = None
    texture: str | None = None
    peat_type: str | None = None
    peat_when: str | None = None
    aliquot: str | None = None
    storage: str | None = None
    horizon_sheet: str | None = None

    def wanted(self, properties: Sequence[str] = (), roles: Sequence[str] | None = None) -> list[str]:
        """Names that the header is likely to hold."""
        names: list[str] = []
        for role in roles or ("x", "y", *OBVIOUS):
            given = getattr(self, role, None)
            axis = {"x": 0, "y": 1}.get(role)
            names += [given] if given else OBVIOUS[role] if axis is None else [pair[axis] for pair in COORDINATES]
        if roles is None:
            for text in self.value:
                column = text.partition("=")[2]
                names += [column, column.rpartition(":")[0]]
            names += [] if self.value else [*properties, "property", "value"]
        return [name for name in names if name]

    def chosen(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return {
            each.name: getattr(self, each.name) for each in fields(self) if getattr(self, each.name) != each.default
        }


@dataclass(frozen=True)
class ValueColumn:
    """A column of one property. `unit` is None when it was not said."""

    column: int
    property: Property
    unit: str | None
    sd: int | None
    method: str | None


@dataclass
class Layout:
    """The columns of one table, by role."""

    roles: dict[str, int] = field(default_factory=dict)
    values: list[ValueColumn] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)
    matches: dict[str, list[str]] = field(default_factory=dict)
    """For the roles peat_when and above_when, the texts that count."""

    def numeric(self) -> list[int | None]:
        plain = [self.roles.get(role) for role in ("x", "y", "top", "bottom", "accuracy", "value", "sd")]
        return [*plain, *(each.column for each in self.values), *(each.sd for each in self.values)]


class _Finder:
    """Finds a load's columns: in its one table, or in its table of sites and its table of horizons."""

    def __init__(self, tables: Sequence[Table], mapping: Mapping) -> None:
        self.tables, self.mapping = tables, mapping
        self.layouts = [Layout() for _ in tables]
        self.unasked: list[str] = []

    def named(self, name: str, order: Sequence[int]) -> tuple[int, int]:
        """The first table in `order` that has this column, and the column."""
        for index in order:
            if (column := self.tables[index].find(name)) is not None:
                return index, column
        raise no_column(name, [self.tables[index] for index in dict.fromkeys(order)])

    def role(self, role: str, order: Sequence[int], everywhere: bool = False) -> None:
        given = getattr(self.mapping, role, None)
        if given:
            self.named(given, order)
        for index in dict.fromkeys(order) if given != "" else ():
            layout = self.layouts[index]
            column = self.tables[index].first_of([given] if given else OBVIOUS.get(role, ()))
            if column is not None and (given or column not in [each.column for each in layout.values]):
                layout.roles[role] = column
                if not given and key_of(self.tables[index].header[column]) != key_of(OBVIOUS[role][0]):
                    self.unasked.append(f"--{role.replace('_', '-')} {self.tables[index].header[column]}")
                if not everywhere:
                    return

    def coordinates(self) -> None:
        table, roles, x, y = self.tables[0], self.layouts[0].roles, self.mapping.x, self.mapping.y
        if table.has_geometry and not (x or y):
            roles.update(x=0, y=1)
            return
        degrees_first = (self.mapping.crs or "").rpartition(":")[2] in ("4326", "4258", "4269", "4283")
        pairs = [("geometry x", "geometry y"), *(COORDINATES[2:] + COORDINATES[:2] if degrees_first else COORDINATES)]
        for across, up in [(x or across, y or up) for across, up in pairs] if x != "" else ():
            if (x and y) or (table.find(across) is not None and table.find(up) is not None):
                roles.update(x=table.column(across), y=table.column(up))
                if not (x and y) and across != "x":
                    self.unasked.append(f"--x {table.header[roles['x']]} --y {table.header[roles['y']]}")
                return
        if x or y or "id" not in roles:
            raise BisError(
                f"The coordinates of {table.name} were not found. Name them with --x and --y, among: "
                f"{listing(table.header, 30)}."
            )

    def values(self, properties: dict[str, Property], order: Sequence[int]) -> None:
        errors = dict(split_pair(text, "--sd", "PROPERTY=COLUMN") for text in self.mapping.sd)
        methods = dict(split_pair(text, "--method", "PROPERTY=METHOD") for text in self.mapping.method)
        asked = [split_pair(text, "--value", "PROPERTY=COLUMN[:UNIT]") for text in self.mapping.value]
        if not asked:
            by_key = {key_of(name): name for name in properties}
            for title in dict.fromkeys(title for table in self.tables for title in table.header):
                bare, unit = split_unit(title)
                if key_of(bare) in by_key:
                    asked.append((by_key[key_of(bare)], f"{title}:{unit}" if unit else title))
            self.unasked += [f"--value '{name}={text}'" for name, text in asked]
        for name, text in asked:
            measured, (title, unit) = known_property(name, properties), split_column(text, self.tables)
            index, column = self.named(title, order)
            sd = self.tables[index].column(errors[name]) if name in errors else None
            self.layouts[index].values.append(ValueColumn(column, measured, unit, sd, methods.get(name)))
        if stray := (errors.keys() | methods.keys()) - {name for name, _ in asked}:
            raise BisError(f"--sd or --method names {listing(sorted(stray))}, which has no --value. Add that.")
        table = self.tables[order[0]]
        if not asked and table.find("property") is not None and table.find("value") is not None:  # one value a row
            found = {role: table.find(role) for role in ("property", "value", "unit", "sd")}
            self.layouts[order[0]].roles.update({role: at for role, at in found.items() if at is not None})

    def labels(self) -> None:
        for column, title in enumerate(self.tables[0].header):
            if title.lower().startswith(LABEL_PREFIX):
                self.layouts[0].labels[title[len(LABEL_PREFIX) :].strip()] = column
        for name, title in (split_pair(text, "--label", "NAME=COLUMN") for text in self.mapping.label):
            self.layouts[0].labels[name] = self.tables[0].column(title)

    def unused(self) -> list[str]:
        titles = []
        for table, layout in zip(self.tables, self.layouts, strict=True):
            used = {*layout.roles.values(), *layout.labels.values(), *layout.numeric()}
            used |= {0, 1} if table.has_geometry else set()
            titles += [title for column, title in enumerate(table.header) if title and column not in used]
        return list(dict.fromkeys(titles))

    def condition(self, role: str, order: Sequence[int]) -> None:
        if text := getattr(self.mapping, role):
            title, texts = split_pair(text, f"--{role.replace('_', '-')}", "COLUMN=TEXT[,TEXT...]")
            index, column = self.named(title, order)
            self.layouts[index].roles[role] = column
            self.layouts[index].matches[role] = [each.strip() for each in texts.split(",")]


def find_layouts(
    tables: Sequence[Table], mapping: Mapping, properties: dict[str, Property], profiles: bool
) -> tuple[list[Layout], list[str]]:
    """The layout of each table, and notes on the columns that were found unasked or not used."""
    finder, last = _Finder(tables, mapping), len(tables) - 1
    finder.values(properties, [last, 0])
    for role in ("id", "date", "month", "day"):
        finder.role(role, [0, last], everywhere=True)
    finder.coordinates()
    for role in SITE_ROLES[2:]:
        finder.role(role, [0])
    for role in (
        "top",
        "bottom",
        "lab_method",
        "replicate",
        "aliquot",
        "storage",
        *(_HORIZON_ROLES if profiles else ()),
    ):
        finder.role(role, [last])
    finder.labels()
    finder.condition("peat_when", [last])
    finder.condition("above_when", [last, 0])
    sites, layers = finder.layouts[0].roles, finder.layouts[last].roles
    if (column := tables[0].find("survey")) is not None:
        sites["survey"] = column
    if last and not ("id" in sites and "id" in layers):
        raise BisError(
            f"{tables[0].name} and {tables[1].name} are joined by a column that both have. Name it with --id."
        )
    if ("top" in layers) != ("bottom" in layers) or (profiles and "top" not in layers):
        raise BisError(
            f"The depths of {tables[last].name} were not found. Name both --top and --bottom, among: "
            f"{listing(tables[last].header, 30)}."
        )
    if mapping.day and not mapping.month:
        raise BisError("--day needs --month, and --date for the year.")
    found = list(dict.fromkeys(finder.unasked))
    notes = [f"Found unasked: {' '.join(found)}."] if found else []
    if unused := finder.unused():
        notes.append(f"Columns not loaded: {listing(unused, 12)}. --value and --label load more.")
    return finder.layouts, notes
