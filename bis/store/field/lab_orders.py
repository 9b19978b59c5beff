"""Ordering analyses of samples, and cancelling orders."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.tables.columns import known_property
from bis.messages import AddOption, Note, WithCommand
from bis.store.database import Database, Rows
from bis.store.field.property_records import all_properties
from bis.store.field.sample_choice import IS_ON_THE_DATE, IS_WITHIN_THE_DEPTHS, SampleChange, SampleChoice, values_of
from bis.store.revisions import revising

_CHOSEN_SAMPLES = f"""
    SELECT a.id
    FROM bis.aliquot a
    JOIN bis.site s ON s.id = a.site_id
    WHERE s.survey_id = %(survey_id)s
      AND (%(sites)s::text[] IS NULL OR s.name = ANY (%(sites)s))
      AND (%(numbers)s::text[] IS NULL OR a.name = ANY (%(numbers)s))
      AND {IS_ON_THE_DATE} AND {IS_WITHIN_THE_DEPTHS}"""


@dataclass(frozen=True)
class Order:
    """Which analyses are asked of which lab, and on which day if not today. With `again`, also those that were done."""

    properties: Sequence[str]
    lab: str | None = None
    ordered_on: datetime.date | None = None
    again: bool = False


def order_analyses(
    database: Database, choice: SampleChoice, order: Order, reason: str | None = None, dry_run: bool = False
) -> SampleChange:
    """Order analyses of the chosen samples. An open order keeps its lab and day, unless these are given."""
    if not order.properties:
        raise BisError("No property is named.", "Say which analyses to order.")
    summary = f"Ordered {listing(order.properties)} for samples of {choice.survey}"
    with revising(database, summary, dry_run=dry_run, reason=reason) as revision:
        values = (
            _checked_values(database, choice, order.properties) | vars(order) | {"properties": list(order.properties)}
        )
        _find_analyses(database, values)
        _store_orders(database, values)
        notes = _on_analyses_passed_over(database, order)
        ordered = _described(database, "SELECT id FROM bis.lab_order WHERE revision = %s", [revision.number])
    return SampleChange(revision.number, ordered, notes)


def cancel_orders(
    database: Database,
    choice: SampleChoice,
    properties: Sequence[str] = (),
    lab: str | None = None,
    reason: str | None = None,
    dry_run: bool = False,
) -> SampleChange:
    """Remove the open orders of the chosen samples: all of them, or those for some properties or at one lab."""
    query = f"""
        SELECT o.id
        FROM bis.survey_orders(%(survey_id)s) o
        JOIN bis.property p ON p.id = o.property_id
        WHERE is_open AND aliquot_id IN ({_CHOSEN_SAMPLES})
          AND (%(properties)s::text[] IS NULL OR p.name = ANY (%(properties)s))
          AND (%(lab)s::text IS NULL OR lab = %(lab)s)"""
    summary = f"Cancelled orders for samples of {choice.survey}"
    with revising(database, summary, dry_run=dry_run, reason=reason) as revision:
        values = _checked_values(database, choice, properties) | {"properties": list(properties) or None, "lab": lab}
        order_ids = database.column(query, values)
        if not order_ids:
            remedy = "What is on order can be seen " + WithCommand("samples waiting", choice.survey) + "."
            raise BisError("No such order is open.", remedy)
        cancelled = _described(database, "SELECT unnest(%s::integer[])", [order_ids])
        database.execute("DELETE FROM bis.lab_order WHERE id = ANY (%s)", [order_ids])
    return SampleChange(revision.number, cancelled)


def _checked_values(database: Database, choice: SampleChoice, properties: Sequence[str]) -> dict[str, object]:
    known_properties = all_properties(database)
    derived = database.column("SELECT name FROM bis.property WHERE derivation IS NOT NULL")
    for name in properties:
        if known_property(name, known_properties, classes=True).whole_profile:
            raise BisError(f"{name} belongs to a whole profile, and is not measured on a sample.", "Leave it out.")
        if name in derived:
            sources = database.value("SELECT derived_from FROM report.property WHERE name = %s", [name])
            raise BisError(f"{name} is computed from {listing(sources)}.", "Order what is missing of those.")
    values = values_of(database, choice)
    if not database.value(f"SELECT EXISTS ({_CHOSEN_SAMPLES})", values):
        remedy = "Choose others, or give the layers numbers " + WithCommand("samples number", choice.survey) + "."
        raise BisError(f"The survey {choice.survey} has no such samples.", remedy)
    return values


def _find_analyses(database: Database, values: dict[str, object]) -> None:
    """Fill the table `asked_analysis`. One `is_done` if it had a result by the day of the order, or met an order."""
    statement = f"""
        CREATE TEMP TABLE asked_analysis ON COMMIT DROP AS
        SELECT aliquot_id, property_id, o.id AS order_id, o.is_open IS TRUE AS is_open,
               coalesce(NOT o.is_open, first_known_on <= coalesce(%(ordered_on)s::date, current_date), false) AS is_done
        FROM ({_CHOSEN_SAMPLES}) AS chosen (aliquot_id)
        CROSS JOIN (SELECT id AS property_id FROM bis.property WHERE name = ANY (%(properties)s)) asked
        LEFT JOIN bis.survey_orders(%(survey_id)s) o USING (aliquot_id, property_id)
        LEFT JOIN (SELECT aliquot_id, property_id, min(known_on) AS first_known_on
                   FROM bis.sample_results(%(survey_id)s)
                   GROUP BY aliquot_id, property_id) done USING (aliquot_id, property_id)"""
    database.execute(statement, values)
    database.execute("ANALYZE asked_analysis")
    query = f"""
        SELECT name, observed_on
        FROM bis.aliquot
        WHERE id IN ({_CHOSEN_SAMPLES}) AND observed_on > %(ordered_on)s::date
        ORDER BY observed_on DESC"""
    if late := database.row(query, values):
        raise BisError(
            f"The sample {late.name} was taken on {late.observed_on}, after the day of the order.",
            "Give a later day, or choose other samples.",
        )


def _store_orders(database: Database, values: dict[str, object]) -> None:
    amend_open_orders = """
        UPDATE bis.lab_order
        SET lab = coalesce(%(lab)s, lab), ordered_on = coalesce(%(ordered_on)s::date, ordered_on)
        WHERE id IN (SELECT order_id FROM asked_analysis WHERE is_open)"""
    # A second analysis needs a new row, because a result meets any order that was first stored before it.
    remove_met_orders = """
        DELETE FROM bis.lab_order
        WHERE %(again)s AND id IN (SELECT order_id FROM asked_analysis WHERE is_done)"""
    add_orders = """
        INSERT INTO bis.lab_order (aliquot_id, property_id, ordered_on, lab)
        SELECT aliquot_id, property_id, coalesce(%(ordered_on)s::date, current_date), %(lab)s
        FROM asked_analysis
        WHERE NOT is_open AND (%(again)s OR NOT is_done)"""
    for statement in (amend_open_orders, remove_met_orders, add_orders):
        database.execute(statement, values)


def _on_analyses_passed_over(database: Database, order: Order) -> list[Note]:
    query = "SELECT count(*) FILTER (WHERE is_open), count(*) FILTER (WHERE is_done) FROM asked_analysis"
    open_count, done_count = database.row(query)
    notes = []
    if open_count:
        notes.append(Note(f"On order already: {counted(open_count, 'analysis', 'analyses')}."))
    if done_count and not order.again:
        cause = f"Passed over {counted(done_count, 'analysis', 'analyses')} with a result."
        notes.append(Note(cause, "For a second analysis, " + AddOption("again", True) + "."))
    return notes


def _described(database: Database, ids_query: str, values: Sequence[object]) -> pd.DataFrame:
    query = f"""
        SELECT a.name AS aliquot, p.name AS property, o.ordered_on, o.lab
        FROM bis.lab_order o
        JOIN bis.aliquot a ON a.id = o.aliquot_id
        JOIN bis.property p ON p.id = o.property_id
        WHERE o.id IN ({ids_query})
        ORDER BY bis.in_number_order(a.name), p.name"""
    names, rows = Rows.of(database.execute(query, values))
    return pd.DataFrame(rows, columns=names)
