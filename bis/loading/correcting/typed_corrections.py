"""The commands set, delete, join and rename. What is typed for them is read and checked as the cells of a sheet are."""

import datetime
import re
import unicodedata
from collections.abc import Mapping as AnyMapping
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import pandas as pd

from bis.errors import BisError, listing, unknown
from bis.formats.cells.cell_faults import CellError
from bis.formats.cells.dates import parse_date, shown_date
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.visits import UNDATED
from bis.formats.tables.columns import known_property
from bis.formats.tables.table import Table
from bis.loading.storing import far_points
from bis.messages import Command, Note, Option, joined
from bis.soil.depth_ranges import Depth, checked_depth, looks_like_metres, shown_depth
from bis.store.corrections import renames, visit_joins
from bis.store.corrections.effects import Correction, correcting
from bis.store.corrections.row_edits import Edits, StoredSite, editing
from bis.store.corrections.selections import Selection, located, site_ids
from bis.store.database import Database
from bis.store.field.property_records import all_properties

_OPTIONS_SHARED_WITH_A_LOAD = {"crs", "anywhere", "x", "y"}
_HOW_TO_WRITE_A_VALUE = (
    "Write one number with a decimal point and its unit, as in '2.4 %', or a limit such as <0.5. To remove a value, "
    "use " + Command("delete") + "."
)
_ISO_DAY_MONTH_OR_YEAR = re.compile(r"\d{4}(-\d\d){0,2}")


@dataclass(frozen=True)
class Changes:
    """What `bis set` changes, as it was typed. A label or a storage without a text is removed."""

    x: float | str | None = None
    y: float | str | None = None
    crs: str | None = None
    anywhere: bool = False
    date: object = None
    new_depth: Sequence[float | None] | None = None
    label: AnyMapping[str, object] = field(default_factory=dict)
    value: AnyMapping[str, object] = field(default_factory=dict)
    new_site: object = None
    new_aliquot: object = None
    storage: object = None
    outcome: str | None = None

    @property
    def moves_site(self) -> bool:
        """Whether a position is given."""
        return self.x is not None or self.y is not None

    @property
    def moves_rows(self) -> bool:
        """Whether a date or depths are given."""
        return self.date is not None or self.new_depth is not None

    @property
    def for_a_sample(self) -> list[str]:
        """The options that are given and that only a sample takes."""
        return [name for name in ("new_site", "new_aliquot", "storage") if getattr(self, name) is not None]

    @property
    def names(self) -> list[str]:
        """What changes, in words."""
        typed_by_name = {
            "position": self.moves_site or None,
            "site": self.new_site,
            "date": self.date,
            "depth": self.new_depth,
            "number": self.new_aliquot,
            "storage": self.storage,
            "outcome": self.outcome,
        }
        labels = [f"label {name}" for name in self.label]
        return [name for name, typed in typed_by_name.items() if typed is not None] + labels + list(self.value)


def _text(typed: object) -> str:
    return "" if typed is None else unicodedata.normalize("NFC", str(typed)).strip()


def _date(typed: object, option: str) -> tuple[datetime.date | None, str]:
    text = _text(typed)
    if text == UNDATED:
        return None, "day"
    try:
        return parse_date(text)
    except CellError as error:
        remedy = f"Write it as 2024-03-14, 2024-03, 2024 or {UNDATED}."
        raise BisError(Option(option) + f" '{text}' " + error.cause, remedy) from None


def _visit(typed: object) -> str:
    text = _text(typed)
    if _ISO_DAY_MONTH_OR_YEAR.fullmatch(text):  # not checked, as a wrong date may lie in the future
        return text
    day, precision = _date(text, "on")
    return shown_date(day, precision) if day else UNDATED


def selection_of(
    survey: str | None,
    site: object,
    depth: Sequence[float | None] | None = None,
    on: object = None,
    aliquot: object = None,
    **narrowing: Any,
) -> Selection:
    """Read the options that say which rows are meant. `narrowing` may have property, lab_method and replicate."""
    known = ["property", "lab_method", "replicate"]
    changeable = [change.name for change in fields(Changes)]
    for name in narrowing:
        if name not in known:
            raise unknown("option", name, [*known, "depth", "on", "aliquot", *changeable])
    if survey is None and aliquot is None:
        raise BisError("Name a survey, or a sample with " + Option("aliquot") + ".")
    return Selection(
        survey or "",
        None if site is None else _text(site),
        aliquot=None if aliquot is None else _text(aliquot),
        on=None if on is None else _visit(on),
        depth=None if depth is None else checked_depth(depth, Option("depth")),
        **narrowing,
    )


def _required(reason: str) -> str:
    if not _text(reason):
        raise BisError(
            "The reason is empty.", "Say why the data is corrected, such as where the right value was found."
        )
    return reason


def _as_a_sheet(
    database: Database, selection: Selection, what: str, cells: AnyMapping[str, object], mapping: Mapping
) -> FieldData:
    """Read some cells as the one row of a sheet, and refuse them for any fault that a load would find."""
    row = {title: _text(cell) for title, cell in {"id": selection.site, **cells}.items()}
    table = Table.of("The correction", pd.DataFrame([row], dtype="str"), separator="\t")
    data = read_field_data([table], mapping, selection.survey, all_properties(database), database.srid, False)
    if faults := data.ledger.faults():
        fault = faults[0]
        is_remedy_for_a_load = not set(fault.remedy.options) <= _OPTIONS_SHARED_WITH_A_LOAD
        remedy = _HOW_TO_WRITE_A_VALUE if is_remedy_for_a_load else fault.remedy
        raise BisError(f"This cannot be {what}: " + fault.cause, remedy)
    return data


def _set_position(edits: Edits, selection: Selection, site: StoredSite, changes: Changes) -> None:
    if changes.crs and None in (changes.x, changes.y):
        raise BisError("A position in another CRS needs both " + Option("x") + " and " + Option("y") + ".")
    cells = {"x": site.x if changes.x is None else changes.x, "y": site.y if changes.y is None else changes.y}
    mapping = Mapping(crs=changes.crs, anywhere=changes.anywhere)
    data = _as_a_sheet(edits.database, selection, "the position", cells, mapping)
    position = data.sites.iloc[0]
    other_columns = {column: position[column] for column in ("delivered_x", "delivered_y", "delivered_crs")}
    if position.get("accuracy_m", 0) > (site.accuracy_m or 0):  # the error of a datum shift
        other_columns["accuracy_m"] = position.accuracy_m
    edits.set_position(site, float(position.x), float(position.y), other_columns)
    edits.notes += [note for note in data.notes if note.is_warning]
    edits.notes += far_points(edits.database, data)


def _has_a_unit(text: str) -> bool:
    return any(character.isalpha() or character == "%" for character in text.replace(" to ", ""))


def _set_value(edits: Edits, selection: Selection, typed: object, unit_is_shown: bool) -> None:
    measured = known_property(selection.property or "", all_properties(edits.database), classes=True)
    column = "cell"
    if unit_is_shown and not measured.scale and not _has_a_unit(_text(typed)):
        column += f":{measured.unit}"
    mapping = Mapping(value=(f"{measured.name}={column}",))
    data = _as_a_sheet(edits.database, selection, measured.name, {"cell": typed}, mapping)
    if not any(map(len, data.observations)):
        remedy = "To remove one, use " + Command("delete") + " with " + Option("property", measured.name) + "."
        raise BisError(f"'{_text(typed)}' is no value.", remedy)
    observation = data.observations[0].iloc[0]
    if measured.scale:
        edits.set_class(selection, observation["class"], observation.typed)
    else:
        low, high = float(observation.low), float(observation.high)
        edits.set_value(selection, low, high, observation.typed, observation.get("typed_unit"))


def _new_depth(edits: Edits, typed: Sequence[float | None]) -> Depth:
    depth = checked_depth(typed, Option("new_depth"))
    if looks_like_metres(depth):
        edits.notes.append(Note.warning(f"depths are in cm, and {shown_depth(*depth)} looks like metres."))
    return depth


def _move_rows(edits: Edits, selection: Selection, changes: Changes) -> None:
    if changes.date is not None:
        edits.set_date(selection, *_date(changes.date, "date"))
    if changes.new_depth is not None:
        edits.set_depth(selection, _new_depth(edits, changes.new_depth))


def _set_sample(edits: Edits, selection: Selection, changes: Changes) -> None:
    columns: dict[str, object] = {}
    if changes.new_site is not None:
        new_site = edits.site(selection.survey, _text(changes.new_site))
        if new_site.name != selection.site:
            columns["site_id"] = new_site.id
    if changes.date is not None:
        day, precision = _date(changes.date, "date")
        columns |= {"observed_on": day and day.isoformat(), "date_precision": precision}
    if changes.new_depth is not None:
        columns["top_cm"], columns["bottom_cm"] = _new_depth(edits, changes.new_depth)
    if changes.new_aliquot is not None:
        columns["name"] = _text(changes.new_aliquot)
    if changes.storage is not None:
        columns["storage"] = _text(changes.storage)
    if columns:
        edits.set_sample(selection, columns)


def _refuse_unsuited_for_a_sample(selection: Selection, changes: Changes) -> None:
    if selection.aliquot is None and changes.for_a_sample:
        raise BisError(
            Option(changes.for_a_sample[0]) + " corrects a sample.", "Give its number with " + Option("aliquot") + "."
        )
    chooses_results = selection.property or (selection.is_of_observations() and not changes.value)
    if selection.aliquot is not None and chooses_results and (changes.moves_rows or changes.for_a_sample):
        choosers = joined(", ", map(Option, ("property", "lab_method"))) + " and " + Option("replicate")
        raise BisError("A sample is corrected with all its results.", "Leave out " + choosers + ".")


def _refuse_unsuited_options(selection: Selection, changes: Changes) -> None:
    position = Option("x") + " and " + Option("y")
    if selection.site is None:
        raise BisError("Name a site, or a sample with " + Option("aliquot") + ".")
    _refuse_unsuited_for_a_sample(selection, changes)
    if not changes.names:
        choices = joined(", ", [Option("value"), position, Option("date"), Option("new_depth")])
        raise BisError("Say what to correct, with " + choices + " or " + Option("label") + ".")
    if (changes.crs or changes.anywhere) and not changes.moves_site:
        raise BisError(
            Option("crs") + " and " + Option("anywhere") + " describe a new position.",
            "Give " + position + ", or remove them.",
        )
    if selection.property and not changes.moves_rows and {selection.property} != set(changes.value):
        date_or_depth = Option("date") + " or " + Option("new_depth")
        raise BisError(
            Option("property") + " chooses the observations for " + date_or_depth + ".",
            "Give one of those, or remove it.",
        )
    if selection.is_narrowed() and not (changes.moves_rows or changes.value or changes.for_a_sample):
        raise BisError(
            "A position, a label or an outcome belongs to the whole site.", "Remove the options that narrow it."
        )


def set_data(
    database: Database, selection: Selection, changes: Changes, reason: str, dry_run: bool, unit_is_shown: bool = False
) -> Correction:
    """Correct a site's position, labels or outcome, the date of a visit, the depths of a layer, a sample, or values.

    A bare number that looks like one in another unit is refused, unless the property's unit was shown beside it.
    """
    selection = located(database, selection)
    _refuse_unsuited_options(selection, changes)
    subject = f"sample {selection.aliquot} from site" if selection.aliquot else "site"
    summary = f"Corrected the {listing(changes.names)} of {subject} {selection.site} in {selection.survey}"
    with (
        correcting(database, summary, _required(reason), dry_run) as correction,
        editing(database, correction.notes) as edits,
    ):
        site = edits.site(selection.survey, selection.site or "")
        if changes.moves_site:
            _set_position(edits, selection, site, changes)
        if changes.label:
            edits.set_labels(site, {_text(name): _text(text) or None for name, text in changes.label.items()})
        if changes.outcome is not None:
            edits.set_outcome(site, _text(changes.outcome).lower())
        for name, typed in changes.value.items():
            _set_value(edits, replace(selection, property=name), typed, unit_is_shown)
        if selection.aliquot:
            _set_sample(edits, selection, changes)
        else:
            _move_rows(edits, selection, changes)
        if changes.new_depth is not None or changes.new_site is not None:
            edits.notes += _on_spectra(database, selection)
    return correction


def delete_data(database: Database, selection: Selection, reason: str, dry_run: bool) -> Correction:
    """Delete a survey, a site, a visit, a layer, a sample or observations. They stay in the history."""
    selection = located(database, selection)
    with correcting(database, f"Deleted {selection}", _required(reason), dry_run) as correction:
        with editing(database, correction.notes) as edits:
            edits.delete(selection)
        if selection == Selection(selection.survey):
            renames.delete_survey(database, selection.survey)
            correction.notes += _on_jobs(database, "survey", selection.survey)
        if not selection.is_narrowed():
            correction.notes += _on_spectra(database, selection)
    return correction


def join_visits(
    database: Database, survey: str, sites: Sequence[object], into: object, any_delay: bool, reason: str, dry_run: bool
) -> Correction:
    """Join the undated and split visits of some sites, or of a whole survey, to the visits that they belong to."""
    period = None if into is None else shown_date(*_date_of_sampling(into))
    names = [_text(site) for site in sites]
    place = f"site {listing(names, 5)} of survey {survey}" if names else f"survey {survey}"
    with correcting(database, f"Joined visits in {place}", _required(reason), dry_run) as correction:
        ids = [site_id for name in names for site_id in site_ids(database, survey, name)]
        correction.notes[:0] = visit_joins.join_stray_visits(database, survey, ids or None, any_delay, period)
    return correction


def _date_of_sampling(into: object) -> tuple[datetime.date, str]:
    day, precision = _date(into, "into")
    if day is None:
        raise BisError("Results can only join a visit that has a date.", "Give that with " + Option("into") + ".")
    return day, precision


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
    kinds = ["site", "survey", "product"]
    if what not in kinds:
        raise unknown("kind of name", what, kinds)
    if (what == "site") != (survey is not None):
        raise BisError("Give " + Option("survey") + " to rename a site, and only then.")
    if merge and what == "product":
        remedy = "Load the one as a new version of the other, or remove " + Option("merge") + "."
        raise BisError("Products cannot be merged.", remedy)
    if what == "site":
        old = _text(old)
    new = _text(new)
    if not new:
        raise BisError("The new name is empty.", "Give another.")
    if new == old:
        raise BisError("The new name is the same as the old one.", "Give another.")
    summary = f"Merged {what} {old} into {new}" if merge else f"Renamed {what} {old} to {new}"
    if survey:
        summary += f" in {survey}"
    with correcting(database, summary, reason, dry_run) as correction:
        if survey is not None:
            with editing(database, correction.notes) as edits:
                rename_site = edits.merge_sites if merge else edits.rename_site
                rename_site(survey, old, new)
            correction.notes += _on_spectra(database, Selection(survey, old))
        elif what == "survey":
            rename_survey = renames.merge_surveys if merge else renames.rename_survey
            rename_survey(database, old, new)
            correction.notes += _on_jobs(database, what, old) + _on_spectra(database, Selection(old))
        else:
            renames.rename_product(database, old, new)
            correction.notes += _on_jobs(database, what, old)
    return correction


def _on_jobs(database: Database, what: str, name: str) -> list[Note]:
    jobs = renames.jobs_naming(database, what, name)
    if not jobs:
        return []
    cause = f"these jobs name the {what} {name}, and cannot run until that is changed: {listing(jobs)}."
    return [Note.warning(cause, Command("job show", "JOB", ">", "JOB.toml") + " writes one out, to correct and run.")]


def _on_spectra(database: Database, selection: Selection) -> list[Note]:
    return [
        Note.warning(
            f"the spectra {name} know their samples by survey, site and depth, and do not follow this correction.",
            "Correct their file too, and load it again.",
        )
        for name in renames.spectra_of(database, selection)
    ]
