"""Which property a title or the name of an analyte means, as far as its words and its unit tell."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

from bis.formats.cells.titles import Title, key_of, words_of
from bis.formats.finder.property_words import KNOWN_TERMS, METHODS, NAMINGS, LooseName, Naming, terms_of
from bis.soil import units
from bis.soil.catalogue import CATIONS, SYNONYMS
from bis.soil.properties import Property

_METHOD_IN_BRACKETS = re.compile(
    r"(?i)leco|walkley|\bwb\b|kjeldahl|dumas|combustion|pipett?e|hydrometer|laser|siev|\bloi\b|ignition|acetate|nh4|"
    r"bacl2|icp|xrf|scheibler|\bcore\b|\biso\b|\bnen\b|\bdin\b|^1 ?: ?[\d.]+$"
)
_TOTAL_NITROGEN_UNITS = ("%", "% w/w", "g/100g", "g/kg", "‰", "mg/g")
"""The other forms of nitrogen are too scarce to be given in these."""
_WHOLE_FRACTIONS_UM = {
    "clay": ((0, 0), (1, 8)),
    "silt": ((0, 8), (16, 75)),
    "sand": ((0, 75), (1000, math.inf)),
    "coarse_fragments": ((1000, 2000), (math.inf, math.inf)),
}
"""The span of each fraction's lower limit and of its upper limit, among the national systems."""
_MOST_UNKNOWN_WORDS, _LEAST_UNKNOWN_WORDS_IN_PROSE = 2, 2
_SHORTEST_CLIPPED_WORD = 3  # letters


class Fit(IntEnum):
    """How closely a title fits a property."""

    LOOSE = 1
    """It has a name that is also used for other things, such as 'carbon'."""
    WORDED = 2
    """Its terms name the property."""
    SYNONYM = 3
    NAMESAKE = 4


@dataclass(frozen=True)
class TitleMeaning:
    """A property that a title may mean."""

    measured: Property
    fit: Fit
    qualifiers: frozenset[str] = frozenset()
    """The further terms that leave it the same property, such as a lab's method."""
    unknown_words: frozenset[str] = frozenset()
    loose_name: LooseName | None = None
    clipped_words: frozenset[str] = frozenset()
    """Words that are taken as the start of a term of its name, as in `BULK_DEN`."""

    @property
    def is_clear(self) -> bool:
        """Whether the title names the property, and has no word that could make it something else."""
        return self.fit > Fit.LOOSE and not self.unknown_words and not self.clipped_words


def method_in(title: Title) -> str:
    """The lab method that a title has in brackets, or ''."""
    return ", ".join(remark for remark in title.remarks if _METHOD_IN_BRACKETS.search(remark))


def terms_in(title: Title) -> frozenset[str]:
    """The terms of a title's name and remarks. A remark in prose counts as one word that is not known."""
    remarks = [remark for remark in title.remarks if remark != title.strange_unit]
    prose = {remark for remark in remarks if len(terms_of(remark) - KNOWN_TERMS) >= _LEAST_UNKNOWN_WORDS_IN_PROSE}
    return terms_of(" ".join([title.name, *(remark for remark in remarks if remark not in prose)])) | prose


def property_named(title: Title, properties: dict[str, Property], unit: str | None = None) -> Property | None:
    """The property that a title clearly names."""
    meanings = title_meanings(title, properties, unit)
    return meanings[0].measured if meanings and meanings[0].is_clear else None


def title_meanings(title: Title, properties: dict[str, Property], unit: str | None = None) -> list[TitleMeaning]:
    """The property that fits a title best, or several that fit equally, as for a bare 'pH'.

    `unit` is one that is stated elsewhere for the same cells.
    """
    if title.text.lower() in properties:
        return [TitleMeaning(properties[title.text.lower()], Fit.NAMESAKE)]
    if not re.search(r"[^\W\d]", title.name):
        return []
    stated_unit = units.listed(title.unit or unit or "")
    meanings = _by_spelling(title, properties, stated_unit) or _by_terms(title, properties, stated_unit)
    return [meaning for meaning in meanings if _is_a_whole_fraction(title, meaning.measured)]


def _is_a_whole_fraction(title: Title, measured: Property) -> bool:
    """Whether the title's particle sizes, if any, span all of the property. Sand of 50 to 250 µm is fine sand."""
    if title.sizes_um is None or measured.name not in _WHOLE_FRACTIONS_UM:
        return True
    limits = zip(title.sizes_um, _WHOLE_FRACTIONS_UM[measured.name], strict=True)
    return all(least <= size_um <= most for size_um, (least, most) in limits)


def _spellings_of(text: str) -> list[str]:
    """Two keys that are the same for a text with its words in any order, or run together."""
    words = words_of(text)
    return [" ".join(sorted(words)), "".join(words)] if words else []


def _synonyms(name: str) -> list[str]:
    return SYNONYMS[name].split(", ") if name in SYNONYMS else []


@lru_cache(maxsize=16)
def _names_by_spelling(names: tuple[str, ...]) -> dict[str, str]:
    """The property of each spelling. A property's own name overrules the synonym of another."""
    by_synonym = {key: name for name in reversed(names) for text in _synonyms(name) for key in _spellings_of(text)}
    return by_synonym | {key: name for name in reversed(names) for key in _spellings_of(name)}


def _by_spelling(title: Title, properties: dict[str, Property], unit: units.Unit | None) -> list[TitleMeaning]:
    """The property whose name or synonym the title is, apart from a method in brackets."""
    text = " ".join([title.name, *(remark for remark in title.remarks if not _METHOD_IN_BRACKETS.search(remark))])
    names = _names_by_spelling(tuple(properties))
    name = next((names[key] for key in _spellings_of(text) if key in names), None)
    name = name or _element_named("".join(words_of(text)), unit)
    for measured in properties.values():
        is_only_this = name or title.strange_unit or measured.unit in title.remarks
        if is_only_this and key_of(measured.name) == title.name_key:
            return [TitleMeaning(measured, Fit.NAMESAKE)]
    return [TitleMeaning(properties[name], Fit.SYNONYM)] if name in properties else []


def _element_named(word: str, unit: units.Unit | None) -> str | None:
    """A bare element such as K may be total, extractable or exchangeable, so it counts only if its unit shows which."""
    implied = _terms_implied_by(unit)
    for symbol, element in CATIONS.items():
        if word in (symbol, element) and "exchangeable" in implied:
            return f"exchangeable_{symbol}"
    return "total_nitrogen" if word == "n" and "total" in implied else None


def _terms_implied_by(unit: units.Unit | None) -> set[str]:
    if unit is None:
        return set()
    if re.match(r"cmol|meq|mmol\(", unit.name):
        return {"exchangeable"}
    if unit.kind == units.BY_VOLUME:
        return {"volume"}
    if unit.kind == "conductivity":
        return {"conductance"}
    return {"total"} if unit.name in _TOTAL_NITROGEN_UNITS else set()


@lru_cache(maxsize=1024)
def _names_in_terms(name: str) -> list[tuple[frozenset[str], LooseName | None]]:
    """The sets of terms that name a property, each with its doubt if it has one."""
    naming = NAMINGS.get(name, Naming())
    loose_names = {terms_of(loose_name.words): loose_name for loose_name in naming.loose_names}
    full_names = dict.fromkeys(terms_of(text) for text in (name, *_synonyms(name), *naming.names))
    return [(terms, loose_name) for terms, loose_name in (full_names | loose_names).items() if terms]


def _clipped_terms(name_terms: frozenset[str], terms: frozenset[str]) -> dict[str, str]:
    """The terms of a name that a title cuts short, by its word for each. Another must stand in full to vouch for it."""
    if not name_terms & terms - {"total"}:
        return {}
    words = [word for word in terms - KNOWN_TERMS if len(word) >= _SHORTEST_CLIPPED_WORD]
    return {word: term for word in words for term in name_terms - terms if term.startswith(word)}


def _meanings_for(measured: Property, terms: frozenset[str], implied: set[str]) -> Iterator[TitleMeaning]:
    """The ways in which terms can be read as a property. A known term that does not go with it rules one out."""
    if measured.name != "total_nitrogen":  # of anything else, a part is also given in %
        implied = implied - {"total"}
    for name_terms, loose_name in _names_in_terms(measured.name):
        clipped = {} if loose_name else _clipped_terms(name_terms, terms)
        if not name_terms - terms <= implied.union(clipped.values()):
            continue
        harmless = METHODS.union(NAMINGS.get(measured.name, Naming()).qualifiers.split())
        further_terms = terms.difference(name_terms, clipped)
        unknown_words = further_terms - KNOWN_TERMS
        allowed_unknown_count = 0 if loose_name else _MOST_UNKNOWN_WORDS
        if further_terms - unknown_words <= harmless and len(unknown_words) <= allowed_unknown_count:
            fit = Fit.LOOSE if loose_name else Fit.WORDED
            qualifiers = further_terms - unknown_words
            yield TitleMeaning(measured, fit, qualifiers, unknown_words, loose_name, frozenset(clipped))


def _by_terms(title: Title, properties: dict[str, Property], unit: units.Unit | None) -> list[TitleMeaning]:
    terms, implied = terms_in(title), _terms_implied_by(unit)
    quantities = [measured for measured in properties.values() if not measured.scale]
    meanings = [meaning for measured in quantities for meaning in _meanings_for(measured, terms, implied)]

    def misfit(meaning: TitleMeaning) -> tuple[int, ...]:
        return len(meaning.unknown_words), len(meaning.clipped_words), -meaning.fit, len(meaning.qualifiers)

    least_misfit = min(map(misfit, meanings), default=None)
    return list({meaning.measured: meaning for meaning in meanings if misfit(meaning) == least_misfit}.values())
