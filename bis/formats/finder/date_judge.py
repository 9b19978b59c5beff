"""Judging which columns hold the date of sampling.

Only a usual title is sure. A sheet often has other dates too, and a wrong one would make a visit that never was.
"""

import datetime
import re
from collections.abc import Collection

from bis.formats.cells.date_titles import Event, event_named, is_titled_as_dates, is_titled_as_years
from bis.formats.finder.column_profiles import MOST, ColumnProfile, TableProfile
from bis.formats.finder.id_titles import id_title
from bis.formats.finder.title_words import split_words, word_set
from bis.formats.finder.usual_titles import HAS_USUAL_TITLE, USUAL_TITLES, column_titled
from bis.formats.finder.verdicts import DECISIVE, GOOD, HINT, Reason, Verdict, ranked

DATE, YEAR, MONTH, DAY = "date", "year", "month", "day"
_YEAR = r"(?:19|20)\d\d"
_IS_YEAR = rf"^{_YEAR}(?:\.0)?$"
_IS_DAY = rf"^{_YEAR}[-/.]\d\d?[-/.]\d|^\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?(?:$|[ T])|^\d\d?[- ]?[A-Za-z]{{3}}[- ]?\d\d"
_IS_DATE = rf"{_IS_DAY}|^{_YEAR}(?:[01]\d[0-3]\d|[-/]\d\d?)?$|[A-Za-z/,] ?{_YEAR}$"
_IS_PLAINLY_A_DATE = (
    rf"^(?=.*{_YEAR})(?:{_IS_DAY})|^\d\d?([-/.])\d\d?\1\d\d(?:$| )|^\d\d?[- ][A-Za-z]{{3}}[- ]\d\d$"
    rf"|^{_YEAR}(?:0[1-9]|1[0-2])[0-3]\d$|^{_YEAR}[-/](?:0[1-9]|1[0-2])$|^[01]?\d/{_YEAR}$|^{_YEAR} ?[年년]"
    rf"|^(?:\d\d?\.? (?:de )?)?[^\W\d]{{3,10}}\.? (?:de |\d\d?, )?{_YEAR}$"
)
_PARTS = {MONTH: word_set("month mon maand monat mois mes mese"), DAY: word_set("day dag tag jour dia giorno")}
_LETTERS = {YEAR: word_set("y yy yyyy"), MONTH: word_set("m mm mo"), DAY: word_set("d dd")}
_MOST_IN_A_PART = {MONTH: 12, DAY: 31}
_YEAR_WORDS = word_set("year yr jaar jahr annee ano anno")
_OF_NO_EVENT = word_set("cal calendar iso utc local of the de del da do site plot point station core pit layer horizon")
"""They say how a date is written, or what it belongs to."""
_VOCABULARY = frozenset().union(_YEAR_WORDS, *_PARTS.values(), word_set("date obs observation sample samp survey"))
_EARLIEST_YEAR = 1900


def dates(profile: TableProfile, free: Collection[int], is_of_a_receiver: bool = False) -> list[Verdict]:
    """The columns that may hold the date or the year of sampling, the best first. In GPX and KML that is `time`."""
    table, verdicts = profile.table, []
    column = column_titled(table, USUAL_TITLES["date"], free)
    if column is None:  # Datum is Dutch and German for date. A geodetic datum would not be numeric.
        column = column_titled(table, ["time", "timestamp"] if is_of_a_receiver else ["datum"], free)
        column = column if column is not None and profile[column].is_numeric else None
    if column is not None:
        verdicts.append(Verdict(DATE, (column,), (HAS_USUAL_TITLE,)))
    column = column_titled(table, USUAL_TITLES["year"], free)
    if column is not None and profile[column].share_matching(r"\d{4}|^\d\d$"):
        verdicts.append(Verdict(YEAR, (column,), (HAS_USUAL_TITLE,)))
    if verdicts:
        return verdicts
    judged = [verdict for column in free if (verdict := _judged(profile, free, column))]
    return ranked(sorted(judged, key=lambda verdict: (not _says_sampling(profile, verdict), verdict.meaning != DATE)))


def _spaced(cells: ColumnProfile) -> str:
    """The title in whole words. A single letter, as in T_Year, names no other event."""
    words = [word for word in split_words(cells.title.text, _VOCABULARY) if len(word) > 1 and word not in _OF_NO_EVENT]
    return " ".join("observation" if word == "obs" else word for word in words)


def _says_sampling(profile: TableProfile, verdict: Verdict) -> bool:
    return event_named(_spaced(profile[verdict.column])) == Event.SAMPLING


def by_cells(cells: ColumnProfile) -> Verdict | None:
    """The verdict on a column of dates or of plausible years, whatever its title and its language."""
    if cells.seems_like(_IS_PLAINLY_A_DATE):
        return Verdict(DATE, (cells.column,), (Reason("it holds dates", HINT),))
    if cells.seems_like(_IS_YEAR) and cells.share_within(_EARLIEST_YEAR, datetime.date.today().year) > MOST:
        return Verdict(YEAR, (cells.column,), (Reason("it holds years", HINT),))
    return None


def _judged(profile: TableProfile, free: Collection[int], column: int) -> Verdict | None:
    cells = profile[column]
    title, columns = _spaced(cells), (column,)
    event = event_named(title)
    if event.is_in_the_lab:
        return None
    if not is_titled_as_dates(title):
        verdict = by_cells(cells)
        month = part_of_date(profile, free, column, MONTH) if verdict and verdict.meaning == YEAR else None
        if verdict and month and month.weight > HINT:
            return Verdict(YEAR, columns, (*verdict.reasons, Reason("months stand beside them", GOOD)))
        return verdict
    meaning = YEAR if is_titled_as_years(title) else DATE
    if cells.share_matching(_IS_YEAR if meaning == YEAR else _IS_DATE) <= MOST:
        return by_cells(cells)
    if event == Event.OTHER:
        in_title = Reason("its title may be of another event", 0)
    else:
        in_title = Reason(f"its title speaks of a {meaning}", GOOD)
    return Verdict(meaning, columns, (Reason(f"it holds {meaning}s", HINT), in_title))


def holds_years(cells: ColumnProfile) -> bool:
    """Whether its dates are bare years."""
    return cells.seems_like(_IS_YEAR)


def part_of_date(profile: TableProfile, free: Collection[int], year_column: int, part: str) -> Verdict | None:
    """The column of the month or the day that goes with a year: it is titled alike, or it follows the year."""
    of_the_year = set(split_words(profile[year_column].title.text, _VOCABULARY)) - _YEAR_WORDS - _LETTERS[YEAR]
    for column in free:
        cells = profile[column]
        words = set(split_words(cells.title.text, _VOCABULARY))
        qualifiers = words - _PARTS[part] - _LETTERS[part]
        is_titled_alike = qualifiers != words and (qualifiers == of_the_year or words <= _PARTS[part])
        if not (is_titled_alike and cells.texts):
            continue
        if cells.share_within(1, _MOST_IN_A_PART[part]) > MOST or (part == MONTH and not cells.is_numeric):
            return Verdict(part, (column,), (Reason("it is titled as the year is", DECISIVE),))
    following = year_column + (1 if part == MONTH else 2)
    return _part_by_cells(profile[following], part) if following in free else None


def _part_by_cells(cells: ColumnProfile, part: str) -> Verdict | None:
    if cells.title.unit or id_title(cells.title) or not cells.is_whole:
        return None
    if cells.share_within(1, _MOST_IN_A_PART[part]) < 1:
        return None
    reasons = [Reason(f"it follows the year with numbers of up to {_MOST_IN_A_PART[part]}", HINT)]
    # A title in Latin letters that is no word for a month is likely a word for something else.
    if not re.search("[A-Za-z]", cells.title.text) and cells.filled_numbers.min() > 1:
        reasons.append(Reason("does not count from 1, as plots do", GOOD))
    return Verdict(part, (cells.column,), tuple(reasons))
