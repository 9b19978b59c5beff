"""Telling from a title which event its dates are of: the sampling, or a step in the lab."""

import re
import unicodedata
from enum import IntEnum

import pandas as pd

from bis.formats.cells.numbers import filled_cells


class Event(IntEnum):
    """What a date is of. The earlier in this list, the better it serves as the date of a lab's result."""

    ANALYSIS = 1
    UNSTATED = 2
    REPORT = 3
    RECEIPT = 4
    OTHER = 5
    SAMPLING = 6

    @property
    def is_in_the_lab(self) -> bool:
        """Whether it is known to come after the sampling."""
        return self in (Event.ANALYSIS, Event.REPORT, Event.RECEIPT)


# English, Dutch, German, French, Spanish, Portuguese and Italian, without accents. A step in the lab is tried before
# the sampling, as in 'Sample received'.
_STEMS = {
    Event.RECEIPT: r"rec(?:ei|ie)v|receipt|recep[ct]|receb|recib|ricev|ricez|\b(?:rec|recd|rcvd|recu)\b|arriv|submi[st]"
    r"|ontvang|binnenkomst|aanlever|eingang|eingegangen",
    Event.REPORT: r"report|rapport|bericht|informe|relatorio|issue|certifica",
    Event.ANALYSIS: r"anal[yi][sz]|\banal\b|(?:\b|date)test|\blab(?:o|\b|dat|year|ja)|\bpruf|gepruft|bepaling|\bessai"
    r"|ensa[yi]o|\bassay",
    Event.SAMPLING: r"sampl|collect|observ|survey|field|taken|visit|cored|monster|veld|probe|nahme|prelev|echantillon"
    r"|muestr|amostr|colh?e[ti]|campion|preliev"
    r"|profi[el]|perfil|pedon|boring|bohrung|sondage|descri|beschr|aufnahme|opname",  # a profile is dug or described
}
_YEAR = r"year|\byr\b|jaar|jahr|annee|\bann?o\b"
_DATE = rf"date|datum|fecha|\b(?:data|dt|day|time|timestamp)\b| (?:on|at|op|am|le|el)$|{_YEAR}"
_ONLY_A_DATE = rf"(?:{_DATE})(?: ?time)?(?: [dmyj]+)*"
_PARTICIPLE = (
    r"(?:samples? )?(?:analy[sz]ed|tested|received|reported|sampled|collected|taken"
    r"|geanalyseerd|ontvangen|gerapporteerd|bemonsterd|analysiert|(?:proben)?eingang|eingegangen|probenahme)"
)
_HINT_OF_A_DATE = re.compile(r"\d{4}|\d\W\d+\W\d|\d\W?[^\W\d]{3}")
_WHOLE_DATE = re.compile(r"(?:(?:19|20)\d\d-\d\d-\d\d|\d\d?([./-])\d\d?\1(?:19|20)\d\d)(?:[ T]\d\d?:.*)?")


def plain_words(title: str) -> str:
    """A title as words of lower-case letters without accents: 'DateReçue' gives 'date recue'."""
    letters = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().replace("'", "")
    return " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", letters).lower()))


def event_named(title: str) -> Event:
    """The event that the title of some dates names."""
    words = plain_words(title)
    for event, stems in _STEMS.items():
        if re.search(stems, words):
            return event
    return Event.UNSTATED if re.fullmatch(_ONLY_A_DATE, words) else Event.OTHER


def is_titled_as_years(title: str) -> bool:
    """Whether a title speaks of a year."""
    return bool(re.search(_YEAR, plain_words(title)))


def is_titled_as_dates(title: str) -> bool:
    """Whether a title speaks of a date or a year, or is a word such as 'Received'."""
    words = plain_words(title)
    return bool(re.search(_DATE, words) or re.fullmatch(_PARTICIPLE, words))


def holds_dates(title: str, cells: pd.Series) -> bool:
    """Whether a column has dates or years, by its title and its cells. Under any other title they must be plain."""
    if is_titled_as_dates(title):
        return any(map(_HINT_OF_A_DATE.search, filled_cells(cells)))
    texts = filled_cells(cells.head(200))
    return bool(texts) and all(map(_WHOLE_DATE.fullmatch, texts))
