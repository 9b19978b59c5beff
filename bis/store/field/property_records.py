"""The properties that can be measured."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace as with_fields
from typing import Any, NamedTuple

import psycopg
from psycopg.types.json import Jsonb

from bis.errors import BisError, listing
from bis.messages import AddOption, Option, joined
from bis.soil import units
from bis.soil.catalogue import BUILT_IN, DERIVED, DESCRIPTIONS
from bis.soil.code_lists import ABOUT, STANDARD, checked_classes
from bis.soil.properties import Property
from bis.store.database import Database, Rows
from bis.store.revisions import Revision, revising


class _StoredProperty(NamedTuple):
    name: str
    unit: str
    minimum: float | None
    maximum: float | None
    usual_low: float | None
    usual_high: float | None
    whole_profile: bool
    scale: str | None
    classes: list[str] | None


class _NamedProperty(NamedTuple):
    id: int
    name: str
    description: str


def all_properties(database: Database, as_of: int | None = None) -> dict[str, Property]:
    """The properties by name, as they are now or as they were at revision `as_of`."""
    query = """
        SELECT name, unit, minimum, maximum, usual_low, usual_high, whole_profile, scale, classes
        FROM bis.property_at(%s)
        ORDER BY name"""
    properties = {}
    for stored in database.rows_as(_StoredProperty, query, [as_of]):
        fields = stored._asdict()
        fields["classes"] = tuple(stored.classes or ())
        properties[stored.name] = Property(**fields)
    return properties


def _named_properties(database: Database) -> list[_NamedProperty]:
    return database.rows_as(_NamedProperty, "SELECT id, name, description FROM bis.property")


def property_ids(database: Database) -> dict[str, int]:
    """The stored id of each property."""
    return {stored.name: stored.id for stored in _named_properties(database)}


def property_list(database: Database) -> Rows:
    """A row for each property, with its unit, bounds, description and classes."""
    query = """
        SELECT name, unit, minimum, maximum, description,
               coalesce(array_to_string(classes, CASE scale WHEN 'ordered' THEN ' < ' ELSE ', ' END), scale) AS classes
        FROM report.property
        ORDER BY name"""
    return Rows.of(database.execute(query))


def add_built_in(connection: psycopg.Connection[Any]) -> None:
    """Add the built-in properties that a database lacks, as part of its installation or upgrade."""
    rows = [_row(measured) | {"description": DESCRIPTIONS[name]} for name, measured in BUILT_IN.items()]
    names_by_users = {name for (name,) in connection.execute("SELECT name FROM bis.property WHERE NOT built_in")}
    for derived, description, derivation in DERIVED:
        name = _free_name(derived.name, names_by_users)
        rows.append(_row(derived) | {"name": name, "description": description, "derivation": derivation})
    connection.execute("SELECT set_config('bis.summary', 'Added the built-in properties', true)")
    columns = "name, unit, minimum, maximum, usual_low, usual_high, whole_profile, description, derivation"
    insert = f"""
        INSERT INTO bis.property ({columns}, built_in)
        SELECT {columns}, true
        FROM jsonb_populate_recordset(NULL::bis.property, %s)
        WHERE name NOT IN (SELECT name FROM bis.property)"""
    connection.execute(insert, [Jsonb(rows)])


def _row(measured: Property) -> dict[str, Any]:
    return vars(measured) | {"classes": list(measured.classes) or None}


def insert_properties(database: Database, new: Iterable[Property], descriptions: Mapping[str, str]) -> None:
    """Add properties as a part of the revision that is open."""
    insert = """
        INSERT INTO bis.property (name, unit, minimum, maximum, whole_profile, scale, classes, description)
        SELECT name, unit, minimum, maximum, whole_profile, scale, classes, description
        FROM jsonb_populate_recordset(NULL::bis.property, %s)"""
    rows = [_row(measured) | {"description": descriptions.get(measured.name, "")} for measured in new]
    database.execute(insert, [Jsonb(rows)])


def descriptions(database: Database) -> dict[str, str]:
    """What each property is, in words."""
    return {stored.name: stored.description for stored in _named_properties(database)}


def _free_name(name: str, taken: set[str]) -> str:
    """The name itself, or else the first of NAME_derived, NAME_derived_2 and so on that is not taken."""
    candidate, attempt = name, 0
    while candidate in taken:
        attempt += 1
        candidate = f"{name}_derived" if attempt == 1 else f"{name}_derived_{attempt}"
    return candidate


def renamed_derived(database: Database) -> dict[str, str]:
    """The derived properties whose usual name belongs to a user's own property, each with the name that it has."""
    names_by_users = set(database.column("SELECT name FROM bis.property WHERE NOT built_in"))
    return {
        derived.name: _free_name(derived.name, names_by_users)
        for derived, *_ in DERIVED
        if derived.name in names_by_users
    }


def sources_of(database: Database, name: str, as_of: int | None = None) -> list[str]:
    """The properties from which a property is derived. For most there are none."""
    query = "SELECT bis.sources_of(derivation) FROM bis.property_at(%s) WHERE name = %s"
    return database.value(query, [as_of, name]) or []


def _kept_bounds(old: Property, new: Property) -> dict[str, float]:
    """The bounds of `old` that `new` does not give, in the unit of `new`."""
    kept = {}
    if old.minimum is not None and new.minimum is None:
        kept["minimum"] = old.minimum
    if old.maximum is not None and new.maximum is None:
        kept["maximum"] = old.maximum
    if not any(kept.values()):  # zero needs no converting
        return kept
    factor = units.factor(old.unit, new.unit)
    if not factor:
        options = [Option("min" if side == "minimum" else "max") for side in kept]
        raise BisError(
            f"The bounds of {old.name} are in {old.unit}, which cannot be converted to {new.unit}.",
            "Give " + joined(" and ", options) + f" in {new.unit}.",
        )
    return {side: float(f"{bound * factor:.15g}") for side, bound in kept.items()}


def defined(
    name: str,
    unit: str | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
    whole_profile: bool = False,
    classes: Sequence[str] | None = None,
    ordered: bool = False,
    munsell: bool = False,
) -> Property:
    """The property that the options of `bis property add` describe. A standard code list needs only its name."""
    kind_count = sum([unit is not None, classes is not None, munsell])
    is_standard_list = kind_count == 0 and name in STANDARD
    if kind_count != 1 and not is_standard_list:
        kinds = Option("unit") + ", " + Option("classes") + " and " + Option("munsell")
        raise BisError("Give one of " + kinds + f". Only the standard lists need none: {listing(STANDARD, 20)}.")
    if (ordered and classes is None) or (unit is None and (minimum, maximum) != (None, None)):
        bounds = Option("min") + " and " + Option("max")
        raise BisError(
            Option("ordered")
            + " goes with "
            + Option("classes")
            + ", and "
            + bounds
            + " go with "
            + Option("unit")
            + "."
        )
    if is_standard_list:
        return with_fields(STANDARD[name], whole_profile=whole_profile or STANDARD[name].whole_profile)
    if munsell:
        return Property(name, "", whole_profile=whole_profile, scale="munsell")
    if classes is not None:
        scale = "ordered" if ordered else "nominal"
        return Property(name, "", whole_profile=whole_profile, scale=scale, classes=checked_classes(classes))
    return Property(name, unit or "", minimum, maximum, whole_profile=whole_profile)


def add_property(database: Database, new: Property, description: str | None = None, replace: bool = False) -> Revision:
    """Add a property. An existing one is changed only with `replace`, and keeps any bound that is not given.

    If its unit changes, such a bound is converted.
    """
    if not re.fullmatch(r"[a-z][a-z0-9_]*", new.name):
        raise BisError(
            f"'{new.name}' cannot name a property.", "Use lower-case letters, digits and underscores, such as ph_water."
        )
    if not (new.unit.strip() or new.scale) or not new.bounds[0] < new.bounds[1]:
        raise BisError("A property needs a unit (1 if it has none), and a minimum below its maximum.")
    with revising(database, f"Set the property {new.name}") as revision:
        old = all_properties(database).get(new.name)
        if old is None:
            about = ABOUT[new.name] if new == STANDARD.get(new.name) else ""
            insert_properties(database, [new], {new.name: description or about})
        elif replace:
            _replace_property(database, old, new, description)
        else:
            _refuse_differences(old, new)
    return revision


def _replace_property(database: Database, old: Property, new: Property, description: str | None) -> None:
    update = """
        UPDATE bis.property
        SET unit = %(unit)s, minimum = %(minimum)s, maximum = %(maximum)s, scale = %(scale)s, classes = %(classes)s,
            whole_profile = whole_profile OR %(whole_profile)s, description = coalesce(%(description)s, description)
        WHERE name = %(name)s"""
    values = _row(new) | {"description": description}
    if (old.scale, new.scale) == ("ordered", "nominal"):
        values["scale"] = "ordered"
    if not new.scale:
        values |= _kept_bounds(old, new)
    database.execute(update, values)


def _refuse_differences(old: Property, new: Property) -> None:
    if (old.scale, old.classes) != (new.scale, new.classes):
        content = "colours" if old.scale else "numbers"
        if old.classes:
            content = f"the classes {listing(old.classes, 40)}"
        raise BisError(
            f"The property {old.name} exists, with {content}.", AddOption("replace", True) + " to change that."
        )
    if old.unit != new.unit:
        raise BisError(
            f"The property {old.name} exists, in {old.unit}.",
            f"Values in {new.unit} are converted when you load them as COLUMN:{new.unit}.",
        )
    if new.minimum not in (None, old.minimum) or new.maximum not in (None, old.maximum):
        raise BisError(
            f"The property {old.name} exists with other bounds.", AddOption("replace", True) + " to change them."
        )
