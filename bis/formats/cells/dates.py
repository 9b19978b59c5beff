"""Cells that hold a date, a month or a year."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bis.formats.cells.cell_faults import CellError, CellFault, faults_by_text
from bis.formats.cells.numbers import is_missing
from bis.formats.read_options import ReadOptions
from bis.messages import AddOption, Option

_MONTH_NAMES = (  # English, Dutch, German and French
    "january januari januar janvier",
    "february februari februar février",
    "march maart mrt märz mrz mars",
    "april avril",
    "may mei mai",
    "june juni juin",
    "july juli juillet",
    "august augustus août",
    "september septembre",
    "october oktober octobre",
    "november novembre",
    "december dezember décembre",
)
_TIME = re.compile(
    r"(?i)[T ,]+\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?\s*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ORDINAL = re.compile(r"(?i)(?<=\d)(?:st|nd|rd|th)\b(?: of)?")
_JOINT = re.compile(r"(?i) ?(?:[-–—/&]|\.\.|\b(?:to|until|and|t/m|tot|bis)\b) ?")
_PART_OF_A_YEAR = re.compile(
    r"(?i)(?:(?:early|mid|late) )?(?:spring|summer|autumn|fall|winter|early|mid|late|q[1-4])[ ,-]*(?:of )?(\d{4})"
    r"|(\d{4})[ ,-]*(?:spring|summer|autumn|fall|winter|q[1-4])"
)
_EARLIEST_DAY = datetime.date(1700, 1, 1)
_LONGEST_SHORT_SPAN_YEARS = 10
"""Of a span whose end has two digits, as 2017/18 has."""
_PRECISIONS = ("year", "month", "day")


@dataclass(frozen=True)
class Dates:
    """Each cell's first day (NaT when empty or faulty), its precision, and the faults."""

    days: NDArray[np.datetime64]
    precision: pd.Categorical
    faults: list[CellFault]
    spans: list[str]
    """For each text that is a span of time, how it was stored."""


def _unreadable() -> CellError:
    return CellError("is not a date.", "Write it as 2018-04-12, 2018-04 or 2018.")


def _parts(text: str) -> list[str]:
    text = _ORDINAL.sub("", _WEEKDAY.sub("", _TIME.sub("", " ".join(text.lstrip("'").split()))))
    if re.fullmatch(r"\d{4}[.,]0+", text):  # a year that was stored as a float
        return [text[:4]]
    if re.fullmatch(r"\d{8}", text):
        return [text[:4], text[4:6], text[6:]]
    return re.findall(r"\d+|[^\W\d_]+", text) if re.fullmatch(r"[\w\s./,'–-]+", text) else []


def month_named(word: str) -> int | None:
    """The number of the month whose name starts with `word`."""
    months = {
        number
        for number, names in enumerate(_MONTH_NAMES, start=1)
        if len(word) > 2 and any(name.startswith(word.lower()) for name in names.split())
    }
    return months.pop() if len(months) == 1 else None


def _month(word: str) -> int:
    if (month := month_named(word)) is None:
        raise _unreadable()
    return month


def _must_be_a_day(part: str) -> bool:
    return 12 < int(part[:3]) <= 31


def order_shown(texts: pd.Series) -> str | None:
    """The order, 'dmy' or 'mdy', that all the unambiguous dates show. It is None if they show neither or both."""
    orders = set()
    for parts in map(_parts, texts):
        if len(parts) == 3 and all(map(str.isdecimal, parts)) and len(parts[0]) < 3:
            if _must_be_a_day(parts[0]):
                orders.add("dmy")
            if _must_be_a_day(parts[1]):
                orders.add("mdy")
    return orders.pop() if len(orders) == 1 else None


def parse_date(text: str, order: str | None = None, century: int | None = None) -> tuple[datetime.date, str]:
    """A date and its precision. Refuses what could be read in two ways, unless `order` or `century` settles it."""
    parts = _parts(text)
    words = [part for part in parts if not part.isdecimal()]
    numbers = [part for part in parts if part.isdecimal()]
    if len(parts) == 1 and numbers and len(numbers[0]) == 5:
        remedy = "Format the column as dates, and save the file again."
        raise CellError("looks like a spreadsheet's day number.", remedy)
    if not numbers or len(words) > 1 or len(parts) > 3 or max(map(len, numbers)) > 4:
        raise _unreadable()
    year = numbers.pop(0 if len(numbers[0]) == 4 or order == "ymd" else -1)
    is_year_first = parts[0] == year and (len(year) == 4 or order == "ymd")
    month_and_day = [int(number) for number in numbers]  # as far as they are written
    if words:
        month_and_day.insert(0, _month(words[0]))
    elif len(month_and_day) == 2 and not is_year_first:
        month_and_day = _month_first(text, month_and_day, order)
    if len(year) == 2 and len(parts) > 1:
        if century is None:
            remedy_options = AddOption("century", 1900) + " or " + Option("century", 2000)
            raise CellError("has no century.", "Write the year in full, or " + remedy_options + ".")
        year = str(century + int(year))
    month, day_of_month = [*month_and_day, 1, 1][:2]
    try:
        day = datetime.date(int(year), month, day_of_month)
    except ValueError:
        raise CellError("is not a day of the calendar.", "Correct it.") from None
    tomorrow = datetime.date.today() + datetime.timedelta(days=1)  # which has begun in some time zones
    if not _EARLIEST_DAY <= day <= tomorrow:
        raise CellError(f"lies in the future or before {_EARLIEST_DAY.year}.", "Correct it.")
    return day, _PRECISIONS[len(month_and_day)]


def _month_first(text: str, pair: list[int], order: str | None) -> list[int]:
    """The month and the day, from the two in the order in which they were written."""
    first, second = pair
    if order is None:
        is_dotted = "." in text[:3]  # 03.04.2018 is day first
        if first <= 12 and second <= 12 and first != second and not is_dotted:
            remedy = AddOption("date_order", "dmy") + " or " + Option("date_order", "mdy") + "."
            raise CellError("could have the day or the month first.", remedy)
        order = "mdy" if second > 12 else "dmy"
    return [first, second] if order == "mdy" else [second, first]


def _year_end(text: str, first: datetime.date) -> str:
    """Complete the two-digit year at the end of a span, so that the 18 of 2017/18 gives 2018."""
    century, year_in_century = divmod(first.year, 100)
    if int(text) < year_in_century:
        century += 1
    return str(100 * century + int(text))


def parse_span(text: str, order: str | None = None) -> tuple[datetime.date, datetime.date] | None:
    """The first day of each end of a span such as March-May 2018, 12-14 March 2018 or 2017/18, or else None."""
    if season := _PART_OF_A_YEAR.fullmatch(text):
        new_year = parse_date(season[1] or season[2])[0]
        return new_year, new_year.replace(month=12)
    text = re.sub(r"^(\d{4}),? ([^\d]+)$", r"\2 \1", text)  # 2018 March-May
    for joint in _JOINT.finditer(text):  # a dash may also stand within a date, so each is tried
        start, end = text[: joint.start()].strip(" ,"), text[joint.end() :].strip(" ,")
        with suppress(CellError):
            if span := _span_between(start, end, order):
                return span
    return None


def _span_between(start: str, end: str, order: str | None) -> tuple[datetime.date, datetime.date] | None:
    """Read the two ends of a span, each of which may leave out what the other says."""
    start_month = re.search(r"[^\W\d_]{3,}", start)
    end_year = re.search(r"\d{4}", end)
    if re.fullmatch(r"\d{4}", start) and re.fullmatch(r"1[3-9]|[2-9]\d|00", end):  # 2017/18; 2017/12 is a month
        end = _year_end(end, parse_date(start)[0])
        if int(end) - int(start) > _LONGEST_SHORT_SPAN_YEARS:
            return None
    elif start_month and re.fullmatch(r"\d\d?,? \d{4}", end):  # March 12-14, 2018
        end = f"{start_month[0]} {end}"
    last, last_precision = parse_date(end, order)
    starts_with_bare_day = re.fullmatch(r"\d\d?(?:st|nd|rd|th)?", start)
    if starts_with_bare_day and last_precision == "day" and re.search(r"[a-zA-Z]{3}", end):  # 12-14 March 2018
        start = f"{last.year}-{last.month}-{start.rstrip('stndrh')}"
    elif start_month and not re.search(r"\d{4}", start):  # March-May 2018
        start_year = int(end_year[0]) if end_year else 0
        if _month(start_month[0]) > last.month:  # November-February 2018
            start_year -= 1
        start = f"{start} {start_year}"
    first, first_precision = parse_date(start, order)
    return (first, last) if first <= last and first_precision == last_precision else None


def _date_or_span(text: str, order: str | None, options: ReadOptions) -> tuple[datetime.date, str, bool]:
    """The day, its precision and whether it stands for a span, as the month or the year that holds all of that."""
    span = parse_span(text, order) if re.search(r"\d ?[-–] ?\d\d? [^\W\d]{3}", text) else None
    try:
        if span is None:
            return *parse_date(text, order, options.century), False
    except CellError:
        if (span := parse_span(text, order)) is None:
            raise
    first, last = span
    if first.year != last.year and not options.date_span:
        raise CellError(
            f"runs from {first.year} into {last.year}, and a date has one year.",
            "Choose it with " + Option("date_span", "start") + " or " + Option("date_span", "end") + ".",
        )
    if (first.year, first.month) == (last.year, last.month):
        return first.replace(day=1), "month", True
    year = last.year if options.date_span == "end" else first.year
    return datetime.date(year, 1, 1), "year", True


def shown_date(day: datetime.date, precision: str) -> str:
    """A date with no more parts than are known: 2018, 2018-04 or 2018-04-12."""
    return day.isoformat()[: {"year": 4, "month": 7}.get(precision, 10)]


def parse_dates(cells: pd.Series, options: ReadOptions) -> Dates:
    """Read a column. Each different text is read once."""
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype="str")
    days = np.full(len(texts), np.datetime64("NaT", "s"))
    precision = np.full(len(texts), "day", object)
    errors: dict[int, CellError] = {}
    spans = []
    order = options.date_order or order_shown(texts)
    is_filled = ~is_missing(texts, options.missing).to_numpy()
    for code, text in zip(np.flatnonzero(is_filled).tolist(), texts[is_filled], strict=True):
        try:
            day, precision[code], is_span = _date_or_span(text, order, options)
        except CellError as error:
            errors[code] = error
            continue
        days[code] = day
        if is_span:
            spans.append(f"'{text}' as {shown_date(day, precision[code])}")
    return Dates(days[codes], pd.Categorical(precision)[codes], faults_by_text(codes, texts, errors), spans)
