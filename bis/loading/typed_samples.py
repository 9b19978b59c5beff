"""The commands that number samples and order their analyses. What is typed for them is read and checked here."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence

from bis.errors import BisError
from bis.formats.cells.cell_faults import CellError
from bis.formats.cells.dates import month_named, parse_date
from bis.formats.sheets.visits import UNDATED
from bis.loading.correcting.typed_corrections import selection_of
from bis.messages import Note, Option
from bis.soil.depth_ranges import checked_depth, looks_like_metres, shown_depth
from bis.store.database import Database
from bis.store.field import lab_orders, sample_numbers
from bis.store.field.sample_choice import SampleChange, SampleChoice
from bis.store.field.sample_numbers import SamplingDate

USUAL_PREFIX = "S-"
_PREFIX = re.compile(r"(?P<first_word>[^\W\d_]+)(?P<rest>[\w-]*)")
_LONGEST_PREFIX = 24

Names = str | Iterable[object]


def _text(typed: object) -> str:
    return "" if typed is None else unicodedata.normalize("NFC", str(typed)).strip()


def _names(typed: Names) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(_text, [typed] if isinstance(typed, str | int) else typed)))


def choice_of(
    survey: str, site: Names = (), on: object = None, depth: Sequence[float | None] | None = None, aliquot: Names = ()
) -> SampleChoice:
    """Read the options that say which layers or samples are meant."""
    selection = selection_of(survey, None, depth, on)
    return SampleChoice(survey, _names(site), selection.on, selection.depth, _names(aliquot))


def _checked_prefix(typed: str) -> str:
    """A prefix with which no spreadsheet takes a number for a figure, a date or a formula."""
    prefix = _text(typed)
    parts = _PREFIX.fullmatch(prefix)
    if not parts or len(prefix) > _LONGEST_PREFIX:
        raise BisError(
            f"'{prefix}' cannot begin the numbers of samples.",
            f"Start with a letter, so that a spreadsheet leaves them alone, and use up to {_LONGEST_PREFIX} letters, "
            "digits, hyphens and underscores, as in F26-.",
        )
    if month_named(parts["first_word"]) and re.fullmatch(r"[\d-]*", parts["rest"]):
        cause = f"A spreadsheet would turn numbers that begin with '{prefix}' into dates."
        raise BisError(cause, "Choose a prefix that is not the name of a month.")
    return prefix


def _date(typed: object, option: str, examples: str) -> SamplingDate:
    try:
        return SamplingDate(*parse_date(_text(typed)))
    except CellError as error:
        raise BisError(Option(option) + f" '{_text(typed)}' " + error.cause, f"Write it as {examples}.") from None


def _sampling_date(typed: object) -> SamplingDate:
    if _text(typed) == UNDATED:
        return SamplingDate(None, "day")
    return _date(typed, "taken_on", f"2024-03-14, 2024-03, 2024 or {UNDATED}")


def _day_of_order(typed: object) -> datetime.date | None:
    day, precision = _date(typed, "ordered_on", "2024-03-14")
    if precision != "day":
        raise BisError(Option("ordered_on") + f" '{_text(typed)}' is not a day.", "Write it as 2024-03-14.")
    return day


def number_samples(
    database: Database,
    choice: SampleChoice,
    prefix: str = USUAL_PREFIX,
    fixed_depth: Sequence[float | None] | None = None,
    taken_on: object = None,
    reason: str | None = None,
    dry_run: bool = False,
) -> SampleChange:
    """Give a number to each chosen layer that has no sample, or to the range `fixed_depth` of each visit."""
    if fixed_depth is not None and choice.depth:
        cause = Option("depth") + " chooses among the stored layers, and " + Option("fixed_depth") + " makes a new one."
        raise BisError(cause, "Give one of them.")
    if taken_on is not None and fixed_depth is None:
        raise BisError(Option("taken_on") + " goes with " + Option("fixed_depth") + ".", "A stored layer has its date.")
    if taken_on is not None and choice.on:
        cause = Option("on") + " chooses among the stored visits, and " + Option("taken_on") + " makes a new one."
        raise BisError(cause, "Give one of them.")
    depth = None if fixed_depth is None else checked_depth(fixed_depth, Option("fixed_depth"))
    date = None if taken_on is None else _sampling_date(taken_on)
    change = sample_numbers.number_samples(database, choice, _checked_prefix(prefix), depth, date, reason, dry_run)
    if depth and looks_like_metres(depth):
        change.notes.append(Note.warning(f"depths are in cm, and {shown_depth(*depth)} looks like metres."))
    return change


def order_analyses(
    database: Database,
    choice: SampleChoice,
    properties: Names,
    lab: str | None = None,
    ordered_on: object = None,
    again: bool = False,
    reason: str | None = None,
    dry_run: bool = False,
) -> SampleChange:
    """Order the analyses that the chosen samples lack, or with `again` also a second one of those that they have."""
    day = None if ordered_on is None else _day_of_order(ordered_on)
    order = lab_orders.Order(_names(properties), _text(lab) or None, day, again)
    return lab_orders.order_analyses(database, choice, order, reason, dry_run)


def cancel_orders(
    database: Database,
    choice: SampleChoice,
    properties: Names = (),
    lab: str | None = None,
    reason: str | None = None,
    dry_run: bool = False,
) -> SampleChange:
    """Cancel the open orders of the chosen samples."""
    return lab_orders.cancel_orders(database, choice, _names(properties), _text(lab) or None, reason, dry_run)
