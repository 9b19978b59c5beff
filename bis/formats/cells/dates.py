"""Cells that hold a date, a month or a year."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bis.formats.cells.numbers import CellError, faults_by_text, is_missing
from bis.formats.read_options import ReadOptions
from bis.stats.arrays import Integers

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
_UNREADABLE = "is not a date. Write it as 2018-04-12, 2018-04 or 2018"


@dataclass(frozen=True)
class Dates:
    """Each cell's first day (NaT when empty or faulty), its precision, and the faults."""

    days: NDArray[np.datetime64]
    precision: pd.Categorical
    faults: list[tuple[Integers, str]]
    spans: list[str]
    """For each text that is a span of time, how it was stored."""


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
        raise CellError(_UNREADABLE)
    return month


def order_shown(texts: pd.Series) -> str | None:
    """The order, 'dmy' or 'mdy', that all the unambiguous dates show. It is None if they show neither or both."""
    orders = set()
    for parts in map(_parts, texts):
        if len(parts) == 3 and all(map(str.isdecimal, parts)) and len(parts[0]) < 3:
            orders |= {order for order, part in zip(("dmy", "mdy"), parts, strict=False) if 12 < int(part[:3]) < 32}
    return orders.pop() if len(orders) == 1 else None


def parse_date(text: str, order: str | None = None, century: int | None = None) -> tuple[datetime.date, str]:
    """A date and its precision. Refuses what could be read in two ways, unless `order` or `century` settles it."""
    parts = _parts(text)
    words, numbers = [part for part in parts if not part.isdecimal()], [part for part in parts if part.isdecimal()]
    if len(parts) == 1 and numbers and len(numbers[0]) == 5:
        raise CellError("looks like a spreadsheet's day number. Format the column as dates, and save the file again")
    if not numbers or len(words) > 1 or len(parts) > 3 or max(map(len, numbers)) > 4:
        raise CellError(_UNREADABLE)
    year = numbers.pop(0 if len(numbers[0]) == 4 or order == "ymd" else -1)
    year_first = parts[0] == year and (len(year) == 4 or order == "ymd")
    rest = [int(number) for number in numbers]
    if words:
        rest.insert(0, _month(words[0]))
    elif len(rest) == 2 and not year_first:
        rest = _month_and_day(text, rest, order)
    if len(year) == 2 and century is not None and len(parts) > 1:
        year = str(century + int(year))
    elif len(year) == 2 and len(parts) > 1:
        raise CellError("has no century. Write the year in full, or add --century 1900 or --century 2000")
    try:
        day = datetime.date(int(year), *[*rest, 1, 1][:2])
    except ValueError:
        raise CellError("is not a day of the calendar. Correct it") from None
    if not datetime.date(1700, 1, 1) <= day <= datetime.date.today() + datetime.timedelta(days=1):
        raise CellError("lies in the future or before 1700. Correct it")
    return day, ("year", "month", "day")[len(rest)]


def _month_and_day(text: str, pair: list[int], order: str | None) -> list[int]:
    first, second = pair
    if order is None:
        if first <= 12 and second <= 12 and first != second and "." not in text[:3]:  # 03.04.2018 is day first
            raise CellError("could have the day or the month first. Add --date-order dmy or --date-order mdy")
        order = "mdy" if second > 12 else "dmy"
    return [first, second] if order == "mdy" else [second, first]


def _year_end(text: str, first: datetime.date) -> str:
    """Complete the two-digit year at the end of a span, so that the 18 of 2017/18 gives 2018."""
    return str(first.year // 100 * 100 + int(text) + 100 * (int(text) < first.year % 100))


def parse_span(text: str, order: str | None = None) -> tuple[datetime.date, datetime.date] | None:
    """The first day of each end of a span such as March-May 2018, 12-14 March 2018 or 2017/18, or else None."""
    if found := _PART_OF_A_YEAR.fullmatch(text):
        new_year = parse_date(found[1] or found[2])[0]
        return new_year, new_year.replace(month=12)
    text = re.sub(r"^(\d{4}),? ([^\d]+)$", r"\2 \1", text)  # 2018 March-May
    for joint in _JOINT.finditer(text):
        start, end = text[: joint.start()].strip(" ,"), text[joint.end() :].strip(" ,")
        month, year = "".join(re.findall(r"[^\W\d_]{3,}", start or "")[:1]), "".join(re.findall(r"\d{4}", end)[:1])
        try:
            if re.fullmatch(r"\d{4}", start) and re.fullmatch(r"1[3-9]|[2-9]\d|00", end):
                end = _year_end(end, parse_date(start)[0])
                if int(end) - int(start) > 10:
                    continue
            elif month and re.fullmatch(r"\d\d?,? \d{4}", end):  # March 12-14, 2018
                end = f"{month} {end}"
            last, precision = parse_date(end, order)
            if re.fullmatch(r"\d\d?(?:st|nd|rd|th)?", start) and precision == "day" and re.search(r"[a-zA-Z]{3}", end):
                start = f"{last.year}-{last.month}-{start.rstrip('stndrh')}"
            elif month and not re.search(r"\d{4}", start):
                start = f"{start} {int(year or 0) - (_month(month) > last.month)}"
            first, own = parse_date(start, order)
        except CellError:
            continue
        if first <= last and own == precision:
            return first, last
    return None


def _date_or_span(text: str, order: str | None, options: ReadOptions) -> tuple[datetime.date, str, bool]:
    """A span is stored as the month or the year that holds all of it."""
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
            f"runs from {first.year} into {last.year}, and a date has one year. "
            "Choose it with --date-span start or --date-span end"
        )
    if (first.year, first.month) == (last.year, last.month):
        return first.replace(day=1), "month", True
    return datetime.date((last if options.date_span == "end" else first).year, 1, 1), "year", True


def shown_date(day: datetime.date, precision: str) -> str:
    """A date with no more parts than are known: 2018, 2018-04 or 2018-04-12."""
    return day.isoformat()[: {"year": 4, "month": 7}.get(precision, 10)]


def parse_dates(cells: pd.Series, options: ReadOptions) -> Dates:
    """Read a column. Each different text is read once."""
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype="str")
    days = np.full(len(texts), np.datetime64("NaT", "s"))
    precision, problems, spans = np.full(len(texts), "day", object), {}, []
    order = options.date_order or order_shown(texts)
    for index, text in texts[~is_missing(texts, options.missing)].items():
        try:
            day, precision[index], is_span = _date_or_span(text, order, options)
            days[index] = day
            if is_span:
                spans.append(f"'{text}' as {shown_date(day, precision[index])}")
        except CellError as error:
            problems[index] = error
    return Dates(days[codes], pd.Categorical(precision)[codes], faults_by_text(codes, texts, problems), spans)
