"""The commands set, delete and rename. What is typed for them is read and checked as the cells of a sheet are."""

import datetime
import math
import re
import unicodedata
from collections.abc import Mapping as AnyMapping
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, listing, unknown
from bis.formats.cells.dates import parse_date, shown_date
from bis.formats.cells.numbers import CellError
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.columns import known_property
from bis.formats.tables.table import Table
from bis.loading.storing import far_points
from bis.store.corrections import row_edits
from bis.store.corrections.effects import Correction, correcting, shown_depth
from bis.store.corrections.row_edits import Edits, editing
from bis.store.corrections.selections import UNDATED, Depth, Selection
from bis.store.database import Database
from bis.store.field.property_records import all_properties

_OPTION_OF_A_LOAD = re.compile(r"--(?!crs|anywhere|x |y\b)")


@dataclass(frozen=True)
class Changes:
    """What `bis set` changes, as it was typed. A label without a text is removed."""

    x: float | str | None = None
    y: float | str | None = None
    crs: str | None = None
    anywhere: bool = False
    date: object = None
    new_depth: Sequence[float | None] | None = None
    label: AnyMapping[str, object] = field(default_factory=dict)
    value: AnyMapping[str, object] = field(default_factory=dict)


def _text(typed: object) -> str:
    return "" if typed is None else unicodedata.normalize("NFC", str(typed)).strip()


def _date(typed: object, option: str) -> tuple[datetime.date | None, str]:
    text = _text(typed)
    try:
        return (None, "day") if text == UNDATED else parse_date(text)
    except CellError as error:
        cause = str(error).partition(". ")[0]
        raise BisError(f"{option} '{text}' {cause}. Write it as 2024-03-14, 2024-03, 2024 or {UNDATED}.") from None


def _depth(typed: Sequence[float | None], option: str) -> Depth:
    top, bottom = (math.inf if each is None else round(float(each), 4) for each in typed)
    if not (-500 <= top <= min(bottom, 100_000) and (bottom <= 100_000 or bottom == math.inf)):
        raise BisError(f"{option} {top:g} {bottom:g} is not a depth range. Give the top and then the bottom, in cm.")
    return top, bottom if bottom < math.inf else None


def selection_of(
    survey: str, site: object, depth: Sequence[float | None] | None = None, on: object = None, **others: Any
) -> Selection:
    """Read the options that say which rows are meant. `others` are property, lab_method and replicate."""
    for name in others.keys() - (known := {"property", "lab_method", "replicate"}):
        raise unknown("option", name, [*known, "depth", "on", *(each.name for each in fields(Changes))])
    visit = None if on is None else _text(on)
    if visit is not None and not re.fullmatch(r"\d{4}(-\d\d){0,2}", visit):  # a wrong date may lie in the future
        day, precision = _date(on, "--on")
        visit = shown_date(day, precision) if day else UNDATED
    layer = None if depth is None else _depth(depth, "--depth")
    return Selection(survey, None if site is None else _text(site), depth=layer, on=visit, **others)


def _required(reason: str) -> str:
    if not _text(reason):
        raise BisError("The reason is empty. Say why the data is corrected, such as where the right value was found.")
    return reason


def _as_a_sheet(database: Database, selection: Selection, cells: dict[str, object], mapping: Mapping) -> FieldData:
    """Read some cells as the one row of a sheet, and refuse them for any fault that a load would find."""
    cells = {"id": selection.site} | cells
    row = pd.DataFrame([[_text(cell) for cell in cells.values()]], dtype="str")
    table = Table("The correction", list(cells), row, np.ones(1, int), "\t")
    data = read_field_data([table], mapping, selection.survey, all_properties(database), database.srid, False)
    for fault in data.ledger.faults():
        *cause, remedy = fault.message.split(". ")
        name = mapping.value[0].partition("=")[0] if mapping.value else "the position"
        if _OPTION_OF_A_LOAD.search(remedy) and "--classes" not in remedy:
            remedy = (
                "Write one number with a decimal point and its unit, as in '2.4 %', or a limit such as <0.5. To remove "
                "a value, use `bis delete`"
            )
        raise BisError(f"This cannot be {name}: {'. '.join([*cause, remedy])}.")
    return data


def _set_position(edits: Edits, selection: Selection, site: Any, changes: Changes) -> None:
    if changes.crs and None in (changes.x, changes.y):
        raise BisError("A position in another CRS needs both --x and --y.")
    cells = {"x": site.x if changes.x is None else changes.x, "y": site.y if changes.y is None else changes.y}
    data = _as_a_sheet(edits.database, selection, cells, Mapping(crs=changes.crs, anywhere=changes.anywhere))
    found = data.sites.iloc[0]
    facts = {name: found[name] for name in ("delivered_x", "delivered_y", "delivered_crs")}
    if found.get("accuracy_m", 0) > (site.accuracy_m or 0):  # the error of a datum shift
        facts["accuracy_m"] = found.accuracy_m
    edits.set_position(site, float(found.x), float(found.y), facts)
    edits.notes += [note for note in data.notes if note.startswith("Warning")] + far_points(edits.database, data)


def _set_value(edits: Edits, selection: Selection, typed: object, unit_is_shown: bool) -> None:
    measured = known_property(selection.property or "", all_properties(edits.database), classes=True)
    is_bare = not measured.scale and not any(each.isalpha() or each == "%" for each in _text(typed).replace(" to ", ""))
    unit = f":{measured.unit}" if unit_is_shown and is_bare else ""
    data = _as_a_sheet(edits.database, selection, {"cell": typed}, Mapping(value=(f"{measured.name}=cell{unit}",)))
    if not any(map(len, data.observations)):
        raise BisError(
            f"'{_text(typed)}' is no value. To remove one, use `bis delete` with --property {measured.name}."
        )
    found = data.observations[0].iloc[0]
    if measured.scale:
        edits.set_class(selection, found["class"], found.typed)
    else:
        edits.set_value(selection, float(found.low), float(found.high), found.typed, found.get("typed_unit"))


def set_data(
    database: Database, selection: Selection, changes: Changes, reason: str, dry_run: bool, unit_is_shown: bool = False
) -> Correction:
    """Correct a site's position or labels, the date of a visit, the depths of a layer, or values.

    A bare number that looks like one in another unit is refused, unless the property's unit was shown beside it.
    """
    moves_site, moves_rows = (changes.x, changes.y) != (None, None), (changes.date, changes.new_depth) != (None, None)
    given = {"position": moves_site, "date": changes.date is not None, "depth": changes.new_depth is not None}
    names = [*(name for name in given if given[name]), *(f"label {name}" for name in changes.label), *changes.value]
    if not names:
        raise BisError("Say what to correct, with --value, --x and --y, --date, --new-depth or --label.")
    if (changes.crs or changes.anywhere) and not moves_site:
        raise BisError("--crs and --anywhere describe a new position. Give --x and --y, or remove them.")
    if selection.property and not moves_rows and {selection.property} != set(changes.value):
        raise BisError(
            "--property chooses the observations for --date or --new-depth. Give one of those, or remove it."
        )
    if selection.is_narrowed() and not (moves_rows or changes.value):
        raise BisError("A position or a label belongs to the whole site. Remove the options that narrow it.")
    summary = f"Corrected the {listing(names)} of site {selection.site} in {selection.survey}"
    with correcting(database, summary, _required(reason), dry_run) as done, editing(database, done.notes) as edits:
        site = edits.site(selection.survey, selection.site or "")
        if moves_site:
            _set_position(edits, selection, site, changes)
        if changes.label:
            edits.set_labels(site, {_text(name): _text(text) or None for name, text in changes.label.items()})
        for name, typed in changes.value.items():
            _set_value(edits, replace(selection, property=name), typed, unit_is_shown)
        if changes.date is not None:
            edits.set_date(selection, *_date(changes.date, "--date"))
        if changes.new_depth is not None:
            edits.set_depth(selection, depth := _depth(changes.new_depth, "--new-depth"))
            if (depth[1] or math.inf) <= 3 and any(each % 1 for each in depth if each):
                done.notes.append(f"Warning: depths are in cm, and {shown_depth(*depth)} looks like metres.")
            done.notes += _on_spectra(database, selection)
    return done


def delete_data(database: Database, selection: Selection, reason: str, dry_run: bool) -> Correction:
    """Delete a survey, a site, a visit, a layer or observations. They stay in the history."""
    with correcting(database, f"Deleted {selection}", _required(reason), dry_run) as done:
        with editing(database, done.notes) as edits:
            edits.delete(selection)
        if selection == Selection(selection.survey):
            row_edits.delete_survey(database, selection.survey)
            done.notes += _on_jobs(database, "survey", selection.survey)
        if not selection.is_narrowed():
            done.notes += _on_spectra(database, selection)
    return done


def rename(
    database: Database,
    what: str,
    old: str,
    new: str,
    survey: str | None,
    merge: bool,
    reason: str | None,
    dry_run: bool,
) -> Correction:
    """Rename a site, a survey or a loaded product, as `what` says, or merge a site or a survey into another."""
    if what not in (kinds := ["site", "survey", "product"]):
        raise unknown("kind of name", what, kinds)
    if (what == "site") != (survey is not None):
        raise BisError("Give --survey to rename a site, and only then.")
    if merge and what == "product":
        raise BisError("Products cannot be merged. Load the one as a new version of the other, or remove --merge.")
    old, new = _text(old) if what == "site" else old, _text(new)
    if new in ("", old):
        raise BisError(f"The new name is {'the same as the old one' if new else 'empty'}. Give another.")
    action = f"Merged {what} {old} into {new}" if merge else f"Renamed {what} {old} to {new}"
    with correcting(database, action + (f" in {survey}" if survey else ""), reason, dry_run) as done:
        if survey is not None:
            with editing(database, done.notes) as edits:
                (edits.merge_sites if merge else edits.rename_site)(survey, old, new)
            done.notes += _on_spectra(database, Selection(survey, old))
        elif what == "survey":
            (row_edits.merge_surveys if merge else row_edits.rename_survey)(database, old, new)
            done.notes += _on_jobs(database, what, old) + _on_spectra(database, Selection(old))
        else:
            row_edits.rename_product(database, old, new)
            done.notes += _on_jobs(database, what, old)
    return done


def _on_jobs(database: Database, what: str, name: str) -> list[str]:
    jobs = row_edits.jobs_naming(database, what, name)
    return [
        f"Warning: these jobs name the {what} {name}, and cannot run until that is changed: {listing(jobs)}. "
        "`bis job show JOB > JOB.toml` writes one out, to correct and run."
    ] * bool(jobs)


def _on_spectra(database: Database, selection: Selection) -> list[str]:
    return [
        f"Warning: the spectra {name} know their samples by survey, site and depth, and do not follow this correction. "
        "Correct their file too, and load it again."
        for name in row_edits.spectra_of(database, selection)
    ]
