"""The properties that can be measured."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace as with_fields
from typing import Any

import psycopg
from psycopg.types.json import Jsonb

from bis.errors import BisError, listing
from bis.soil import units
from bis.soil.catalogue import BUILT_IN, DERIVED, DESCRIPTIONS
from bis.soil.code_lists import ABOUT, STANDARD, checked_classes
from bis.soil.properties import Property
from bis.store.database import Database, Rows
from bis.store.revisions import Revision, revising


def all_properties(database: Database, as_of: int | None = None) -> dict[str, Property]:
    """The properties by name, as they are now or as they were at revision `as_of`."""
    query = """
        SELECT name, unit, minimum, maximum, usual_low, usual_high, whole_profile, scale, classes
        FROM bis.property_at(%s)
        ORDER BY name"""
    return {
        row.name: Property(**row._asdict() | {"classes": tuple(row.classes or ())})
        for row in database.rows(query, [as_of])
    }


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
    rows = [_row(each) | {"description": DESCRIPTIONS[name]} for name, each in BUILT_IN.items()]
    users_own = {name for (name,) in connection.execute("SELECT name FROM bis.property WHERE NOT built_in")}
    for each, description, derivation in DERIVED:
        name = _free_name(each.name, users_own)
        rows.append(_row(each) | {"name": name, "description": description, "derivation": derivation})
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
    database.execute(insert, [Jsonb([_row(each) | {"description": descriptions.get(each.name, "")} for each in new])])


def descriptions(database: Database) -> dict[str, str]:
    """What each property is, in words."""
    return dict(database.rows("SELECT name, description FROM bis.property"))


def _free_name(name: str, taken: set[str]) -> str:
    others = (f"{name}_derived{f'_{number}' if number > 1 else ''}" for number in itertools.count(1))
    return next(each for each in itertools.chain([name], others) if each not in taken)


def renamed_derived(database: Database) -> dict[str, str]:
    """The derived properties whose usual name belongs to a user's own property, each with the name that it has."""
    users_own = set(database.column("SELECT name FROM bis.property WHERE NOT built_in"))
    return {each.name: _free_name(each.name, users_own) for each, *_ in DERIVED if each.name in users_own}


def sources_of(database: Database, name: str, as_of: int | None = None) -> list[str]:
    """The properties from which a property is derived. For most there are none."""
    query = "SELECT bis.sources_of(derivation) FROM bis.property_at(%s) WHERE name = %s"
    return database.value(query, [as_of, name]) or []


def _kept_bounds(old: Property, new: Property) -> dict[str, float]:
    """The bounds of `old` that `new` does not give, in the unit of `new`."""
    kept = {side: bound for side in ("minimum", "maximum") if (bound := getattr(old, side)) is not None}
    kept = {side: bound for side, bound in kept.items() if getattr(new, side) is None}
    if not any(kept.values()):
        return kept
    by = units.factor(old.unit, new.unit)
    if not by:
        raise BisError(
            f"The bounds of {old.name} are in {old.unit}, which cannot be converted to {new.unit}. "
            f"Give {' and '.join('--' + side[:3] for side in kept)} in {new.unit}."
        )
    return {side: float(f"{bound * by:.15g}") for side, bound in kept.items()}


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
    kinds = (unit is not None) + (classes is not None) + munsell
    if kinds != 1 and (kinds or name not in STANDARD):
        raise BisError(
            f"Give one of --unit, --classes and --munsell. Only the standard lists need none: {listing(STANDARD, 20)}."
        )
    if (ordered and classes is None) or (unit is None and (minimum, maximum) != (None, None)):
        raise BisError("--ordered goes with --classes, and --min and --max go with --unit.")
    if not kinds:
        return with_fields(STANDARD[name], whole_profile=whole_profile or STANDARD[name].whole_profile)
    scale = "munsell" if munsell else "ordered" if ordered else None if classes is None else "nominal"
    codes = () if classes is None else checked_classes(classes)
    return Property(name, unit or "", minimum, maximum, whole_profile=whole_profile, scale=scale, classes=codes)


def add_property(database: Database, new: Property, description: str | None = None, replace: bool = False) -> Revision:
    """Add a property. An existing one is changed only with `replace`, and keeps any bound that is not given.

    If its unit changes, such a bound is converted.
    """
    if not re.fullmatch(r"[a-z][a-z0-9_]*", new.name):
        raise BisError(
            f"'{new.name}' cannot name a property. Use lower-case letters, digits and underscores, such as ph_water."
        )
    if not (new.unit.strip() or new.scale) or not new.bounds[0] < new.bounds[1]:
        raise BisError("A property needs a unit (1 if it has none), and a minimum below its maximum.")
    values = _row(new) | {"text": description}
    with revising(database, f"Set the property {new.name}") as revision:
        old = all_properties(database).get(new.name)
        if old is None:
            about = ABOUT[new.name] if new == STANDARD.get(new.name) else ""
            insert_properties(database, [new], {new.name: description or about})
        elif replace:
            update = """
                UPDATE bis.property
                SET unit = %(unit)s, minimum = %(minimum)s, maximum = %(maximum)s,
                    scale = %(scale)s, classes = %(classes)s,
                    whole_profile = whole_profile OR %(whole_profile)s, description = coalesce(%(text)s, description)
                WHERE name = %(name)s"""
            values["scale"] = "ordered" if (old.scale, new.scale) == ("ordered", "nominal") else new.scale
            database.execute(update, values | ({} if new.scale else _kept_bounds(old, new)))
        elif (old.scale, old.classes) != (new.scale, new.classes):
            has = f"the classes {listing(old.classes, 40)}" if old.classes else "colours" if old.scale else "numbers"
            raise BisError(f"The property {old.name} exists, with {has}. Add --replace to change that.")
        elif old.unit != new.unit:
            raise BisError(
                f"The property {old.name} exists, in {old.unit}. Values in {new.unit} are converted when you load "
                f"them as COLUMN:{new.unit}."
            )
        elif new.minimum not in (None, old.minimum) or new.maximum not in (None, old.maximum):
            raise BisError(f"The property {old.name} exists with other bounds. Add --replace to change them.")
    return revision
