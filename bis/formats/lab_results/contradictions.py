"""Comparing what a lab's file says of a sample's site, depths and date with what is stored.

Another site or depth suggests that the number is wrong, and is a fault. Another date is only told.
"""

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.cells.dates import Dates, parse_dates, shown_date
from bis.formats.lab_results.known_samples import plain_spelling
from bis.formats.sheets.analyses import days_after
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.layer_depths import read_depths, shown_depths, titled_depths
from bis.formats.tables.columns import Columns
from bis.messages import Command, Note, Option, Words
from bis.stats.arrays import Floats, Mask

_SAME_DEPTH_CM = 0.5
"""A lab may round a depth to whole centimetres."""
_OTHER_DEPTH_UNITS = {"inches": 2.54, "mm": 0.1}


def compare_with_samples(reader: Columns, layout: Layout, samples: pd.DataFrame, depth_unit: str | None) -> None:
    """Record the contradictions. `samples` has the stored sample of each row, and is empty where there is none."""
    roles = layout.roles
    for role, what in (("survey", "survey"), ("id", "site")):
        if role in roles:
            _compare_names(reader, roles[role], samples, what)
    if layout.has_depths:
        top_cm, bottom_cm = _depths_in_file(reader, roles, samples, depth_unit)
        columns = [roles[role] for role in ("depth", "top", "bottom") if role in roles]
        _compare_depths(reader, columns[0], samples, top_cm, bottom_cm, _remedy(reader, columns))
    for batch in layout.batches:
        if batch.has_own_depth:
            top, bottom = titled_depths(None, [batch.title], depth_unit)[batch.title.text]
            positions = batch.quantity.rows_in(reader)
            has_value = np.isin(reader.every, positions) & ~reader.is_empty(batch.column)
            top_cm, bottom_cm = np.where(has_value, top, np.nan), np.where(has_value, bottom, np.nan)
            _compare_depths(reader, batch.column, samples, top_cm, bottom_cm, "Correct the number or the title.")
    if "date" in roles:
        _compare_dates(reader, roles["date"], samples)


def _depths_in_file(
    reader: Columns, roles: dict[str, int], samples: pd.DataFrame, depth_unit: str | None
) -> tuple[Floats, Floats]:
    """The depths in cm. Those without a unit are in inches or mm, if that makes them all equal to the stored ones."""
    earlier_unit_count = len(reader.taken)
    top_cm, bottom_cm = read_depths(reader, roles, depth_unit, profiles=False)
    in_file, stored = np.array([top_cm, bottom_cm]), samples[["top_cm", "bottom_cm"]].to_numpy(float).T
    lacks_unit = all(taken.is_assumed for taken in reader.taken[earlier_unit_count:])
    if lacks_unit and (abs(in_file - stored) > _SAME_DEPTH_CM).any():
        for unit, cm_per_unit in _OTHER_DEPTH_UNITS.items():
            if not (abs(in_file * cm_per_unit - stored) > _SAME_DEPTH_CM).any():
                del reader.taken[earlier_unit_count:]
                reader.note(Note(f"The depths state no unit. In {unit} they are those of the samples."))
                return top_cm * cm_per_unit, bottom_cm * cm_per_unit
    return top_cm, bottom_cm


def _remedy(reader: Columns, columns: list[int]) -> Words:
    ignore = Option("ignore", [reader.table.header[column] for column in columns])
    return "Correct the file, or the sample with " + Command("set") + ", or go by the number alone with " + ignore + "."


def _compare_names(reader: Columns, column: int, samples: pd.DataFrame, what: str) -> None:
    names = reader.text(column)
    differs = names.notna() & samples["number"].notna() & (plain_spelling(names) != plain_spelling(samples[what]))
    remedy = _remedy(reader, [column])
    contradictions = samples[["number", what]].assign(name=names)[differs]
    for _, alike in contradictions.groupby(["number", what, "name"]):
        number, stored, name = alike.iloc[0]
        cause = f"the sample {number} is from the {what} {stored}, and not {name}."
        reader.blame(alike.index.to_numpy(), column, cause, remedy)


def _compare_depths(
    reader: Columns, column: int, samples: pd.DataFrame, top_cm: Floats, bottom_cm: Floats, remedy: Words | str
) -> None:
    stored_top_cm, stored_bottom_cm = samples.top_cm.to_numpy(), samples.bottom_cm.to_numpy()
    is_another_range: Mask = np.fmax(abs(top_cm - stored_top_cm), abs(bottom_cm - stored_bottom_cm)) > _SAME_DEPTH_CM
    is_outside = np.fmax(stored_top_cm - top_cm, top_cm - stored_bottom_cm) > _SAME_DEPTH_CM
    for row in np.flatnonzero(np.where(top_cm == bottom_cm, is_outside, is_another_range)):
        stored = shown_depths(stored_top_cm[row], stored_bottom_cm[row])
        in_file = f"{top_cm[row]:g} cm" if top_cm[row] == bottom_cm[row] else shown_depths(top_cm[row], bottom_cm[row])
        cause = f"the sample {samples['number'].iloc[row]} is from {stored}, and not from {in_file}."
        reader.blame(np.array([row]), column, cause, remedy)
    lacks_depth = samples["number"].notna().to_numpy() & np.isnan(stored_top_cm) & ~np.isnan(top_cm)
    if lacks_depth.any():
        numbers = listing(samples["number"][lacks_depth].unique(), 5)
        cause = f"the file has depths for samples that are stored without any, and they are not used: {numbers}."
        reader.note(Note.warning(cause, "Give the samples their depths with " + Command("set") + "."))


def _compare_dates(reader: Columns, column: int, samples: pd.DataFrame) -> None:
    title, texts = reader.table.header[column], reader.text(column)
    in_file = parse_dates(texts.fillna(""), reader.options)
    stored = Dates(samples.observed_on.to_numpy("datetime64[s]"), pd.Categorical(samples.date_precision), [], [])
    overlaps = (in_file.days < days_after(stored)) & (stored.days < days_after(in_file))
    differing = samples.assign(text=texts)[~np.isnat(in_file.days) & ~overlaps].dropna(subset="number")
    differing = differing.drop_duplicates("number")
    reader.note(Note(f"'{title}' is the date of sampling, and is not loaded: a result has the date of its sample."))
    if in_file.faults:
        unread = counted(sum(len(fault.positions) for fault in in_file.faults), "date")
        cause = f"{unread} in '{title}' could not be compared with the stored ones: " + in_file.faults[0].cause
        reader.note(Note.warning(cause, in_file.faults[0].remedy))
    if len(differing):
        dates = [
            f"{number} ({text}, stored as {shown_date(day.date(), precision) if pd.notna(day) else 'undated'})"
            for number, text, day, precision in differing[
                ["number", "text", "observed_on", "date_precision"]
            ].to_numpy()
        ]
        cause = f"'{title}' differs from the stored date for {counted(len(dates), 'sample')}: {listing(dates, 5)}."
        reader.note(Note.warning(cause, "If the file is right, correct the stored date with " + Command("set") + "."))
