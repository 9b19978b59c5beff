"""Cells that hold a date, a month or a year."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bis.formats.numbers import CellError, faults_by_text, is_missing
from bis.formats.table import ReadOptions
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
_UNREADABLE = "is not a date. Write it as 2018-04-12, 2018-04 or 2018"


@dataclass(frozen=True)
class Dates:
    """Each cell's first day (NaT when empty or faulty), its precision, and the faults."""

    days: NDArray[np.datetime64]
    precision: pd.Categorical
    faults: list[tuple[Integers, str]]


def _parts(text: str) -> list[str]:
    text = _ORDINAL.sub("", _WEEKDAY.sub("", _TIME.sub("", " ".join(text.lstrip("'").split()))))
    if re.fullmatch(r"\d{4}[.,]0+", text):  # a year that was stored as a float
        return [text[:4]]
    if re.fullmatch(r"\d{8}", text):
        return [text[:4], text[4:6], text[6:]]
    return re.findall(r"\d+|[^\W\d_]+", text) if re.fullmatch(r"[\w\s./,'–-]+", text) else []


def _month(word: str) -> int:
    months = {
        number
        for number, names in enumerate(_MONTH_NAMES, start=1)
        if len(word) > 2 and any(name.startswith(word.lower()) for name in names.split())
    }
    if len(months) != 1:
        raise CellError(_UNREADABLE)
    return months.pop()


def order_shown(texts: pd.Series) -> str | None:
    """'dmy' or 'mdy' if the dates that can only be one of them all agree."""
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


def parse_dates(cells: pd.Series, options: ReadOptions) -> Dates:
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype="str")
    days = np.full(len(texts), np.datetime64("NaT"), "datetime64[s]")
    precision, problems = np.full(len(texts), "day", object), {}
    order = options.date_order or order_shown(texts)
    for index, text in texts[~is_missing(texts, options.missing)].items():
        try:
            days[index], precision[index] = parse_date(text, order, options.century)
        except CellError as error:
            problems[index] = str(error)
    return Dates(days[codes], pd.Categorical(precision)[codes], faults_by_text(codes, texts, problems))
