"""Which property a title or the name of an analyte means."""

import re
from typing import NamedTuple

from bis.formats.cells.titles import Title, words_of
from bis.soil import units
from bis.soil.catalogue import CATIONS, SYNONYMS
from bis.soil.properties import Property

_METHODS = re.compile(
    r"(?i)leco|walkley|\bwb\b|kjeldahl|dumas|combustion|pipett?e|hydrometer|laser|siev|\bloi\b|ignition|acetate|nh4|"
    r"bacl2|icp|xrf|scheibler|\bcore\b|\biso\b|\bnen\b|\bdin\b|^1 ?: ?[\d.]+$"
)
_TOTAL_NITROGEN_UNITS = ("%", "% w/w", "g/100g", "g/kg", "‰", "mg/g")


class NamedProperty(NamedTuple):
    """The property that a title means, and the lab method that it names, or ''."""

    name: str
    method: str


def _is_spelt_as(words: list[str], spelling: str) -> bool:
    """Whether the words are those of a spelling, in any order or run together."""
    spelt = words_of(spelling)
    return bool(spelt) and (sorted(spelt) == sorted(words) or "".join(spelt) == "".join(words))


def property_named(title: Title, properties: dict[str, Property], unit: str | None = None) -> NamedProperty | None:
    """The property that a column's title or an analyte's name means.

    A bare element such as K may be total, extractable or exchangeable, so it counts only if its `unit` shows which.
    """
    if title.text.lower() in properties:
        return NamedProperty(title.text.lower(), "")
    methods = [remark for remark in title.remarks if _METHODS.search(remark)]
    other_remarks = [remark for remark in title.remarks if remark not in methods]
    words = words_of(" ".join([title.name, *other_remarks]))
    name = _by_spelling(words, properties) or _by_element("".join(words), title.unit or unit)
    return NamedProperty(name, ", ".join(methods)) if name else None


def _by_spelling(words: list[str], properties: dict[str, Property]) -> str | None:
    for name in properties:
        if _is_spelt_as(words, name):
            return name
    for name in properties:
        if any(_is_spelt_as(words, synonym) for synonym in SYNONYMS.get(name, "").split(",")):
            return name
    return None


def _by_element(element: str, unit_text: str | None) -> str | None:
    unit = units.listed(unit_text or "")
    if unit is None:
        return None
    is_charge = re.match(r"cmol|meq|mmol\(", unit.name)
    for symbol, name in CATIONS.items():
        if element in (symbol, name) and is_charge:
            return f"exchangeable_{symbol}"
    return "total_nitrogen" if element == "n" and unit.name in _TOTAL_NITROGEN_UNITS else None
