"""Which property a title or the name of an analyte means."""

import re

from bis.formats.cells.titles import read_title, words_of
from bis.soil import units
from bis.soil.catalogue import CATIONS, SYNONYMS
from bis.soil.properties import Property

_METHODS = re.compile(
    r"(?i)leco|walkley|\bwb\b|kjeldahl|dumas|combustion|pipett?e|hydrometer|laser|siev|\bloi\b|ignition|acetate|nh4|"
    r"bacl2|icp|xrf|scheibler|\bcore\b|\biso\b|\bnen\b|\bdin\b|^1 ?: ?[\d.]+$"
)


def property_named(text: str, properties: dict[str, Property], unit: str | None = None) -> tuple[str, str] | None:
    """The property that a column's title or an analyte's name means, and any lab method that it names.

    A bare element such as K may be total, extractable or exchangeable, so it counts only if its `unit` shows which.
    """
    title = read_title(text)
    methods = [remark for remark in title.remarks if _METHODS.search(remark)]
    words = words_of(" ".join([title.name, *(remark for remark in title.remarks if remark not in methods)]))
    if text.lower() in properties:
        return text.lower(), ""
    for spellings in (lambda name: [name], lambda name: SYNONYMS.get(name, "").split(",")):
        for name in properties:
            if any(each and (sorted(each) == sorted(words) or "".join(each) == "".join(words))
                   for each in map(words_of, spellings(name))):  # fmt: skip
                return name, ", ".join(methods)
    stated, word = units.listed(title.unit or unit or ""), "".join(words)
    for symbol, name in CATIONS.items():
        if word in (symbol, name) and stated and re.match(r"cmol|meq|mmol\(", stated.name):
            return f"exchangeable_{symbol}", ", ".join(methods)
    if word == "n" and stated and stated.name in ("%", "% w/w", "g/100g", "g/kg", "‰", "mg/g"):
        return "total_nitrogen", ", ".join(methods)
    return None
